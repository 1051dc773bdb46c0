//! Works out the entries that make a replay follow an order of the events, and see the values that were logged.
//!
//! Edges are those of `--order access`: a load follows the last store, and a store follows that and the loads since.
//! A load whose value the order does not explain is given it by a `Write` just before, and a second `Write` puts the
//! old value back just after. To other threads the three count as one store.

use std::collections::HashMap;

use ditto_format::ThreadId;

use super::events::{Bytes, Event, Events, Kind};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Addition {
    /// An edge to a thread's clock in the relaxed log.
    Edge(ThreadId, u64),
    /// A `Write` of the first `length` bytes of `value`.
    Write { address: u64, value: u64, length: u8 },
}

/// Where in the relaxed log an entry goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub clock: u64,
    /// It belongs to what starts at this clock, and not to what ends there. So nobody who waits for the clock waits for it.
    pub opens: bool,
}

#[derive(Default)]
pub struct ThreadPlan {
    /// In order of place.
    pub additions: Vec<(Place, Addition)>,
    /// The clock after the thread's last event.
    pub end: u64,
}

#[derive(Default)]
pub struct Plan {
    pub threads: HashMap<ThreadId, ThreadPlan>,
    pub by_value: u64,
}

impl Plan {
    /// What a clock of the relaxed log becomes, now that the additions count too.
    pub fn shifted(&self, thread: ThreadId, clock: u64) -> u64 {
        let additions = self.threads.get(&thread).map_or(&[][..], |plan| &plan.additions);
        clock.saturating_add(additions.partition_point(|&(place, _)| place <= Place { clock, opens: false }) as u64)
    }
}

/// What a location holds, and the events that the next access to it may have to follow.
struct State {
    holds: Bytes,
    store: Option<u32>,
    loads: Vec<u32>,
}

#[derive(Default)]
struct Planner {
    plan: ThreadPlan,
    /// By the index of a thread: the latest clock of it that this one has waited for.
    followed: HashMap<u32, u64>,
}

impl Planner {
    /// Notes a wait, and says whether it is news.
    fn follow(&mut self, thread: u32, clock: u64) -> bool {
        let latest = self.followed.entry(thread).or_default();
        std::mem::replace(latest, clock.max(*latest)) < clock
    }

    /// Adds a `Write` for each run of `bytes`.
    fn write(&mut self, place: Place, address: u64, bytes: Bytes) {
        let mut rest = u32::from(bytes.which);
        while rest != 0 {
            let first = rest.trailing_zeros();
            let length = (rest >> first).trailing_ones();
            let (address, value) = (address + u64::from(first), bytes.value >> (8 * first));
            self.plan.additions.push((place, Addition::Write { address, value, length: length as u8 }));
            rest = rest >> (first + length) << (first + length);
        }
    }
}

pub fn make(events: &Events, order: &[u32]) -> Plan {
    let unused = |initial| State { holds: initial, store: None, loads: Vec::new() };
    let mut states: Vec<State> = events.locations.iter().map(|location| unused(location.initial)).collect();
    let mut planners: Vec<Planner> = events.threads.iter().map(|_| Planner::default()).collect();
    let mut by_value = 0;
    for &index in order {
        let event = events.event(index);
        let planner = &mut planners[event.thread as usize];
        match event.kind {
            Kind::Wait(thread, clock) => _ = planner.follow(thread, clock),
            Kind::Access => {
                add_edges(events, index, &mut states, planner);
                by_value += u64::from(add_values(events, index, &mut states, planner));
                planner.plan.end = event.end;
            }
            // Every other thread is standing still, so these need no edges, and what they write stays.
            Kind::Outcome => {
                for touch in events.touches_of(index) {
                    let wrong = touch.bytes.only(states[touch.location as usize].holds.lacks(touch.bytes));
                    let address = events.locations[touch.location as usize].address;
                    planner.write(Place { clock: event.end, opens: false }, address, wrong);
                    by_value += u64::from(wrong.which != 0);
                }
            }
        }
    }
    let threads = events.threads.iter().zip(planners).map(|((thread, _), planner)| (*thread, planner.plan));
    Plan { threads: threads.collect(), by_value }
}

fn add_edges(events: &Events, index: u32, states: &mut [State], planner: &mut Planner) {
    let Event { thread, start, .. } = *events.event(index);
    for touch in events.touches_of(index) {
        let state = &mut states[touch.location as usize];
        let writes = touch.stores || state.holds.lacks(touch.bytes) != 0;
        let loads = if writes { &state.loads[..] } else { &[] };
        for earlier in loads.iter().chain(&state.store).map(|&earlier| events.event(earlier)) {
            if earlier.thread != thread && planner.follow(earlier.thread, earlier.end) {
                let edge = Addition::Edge(events.threads[earlier.thread as usize].0, earlier.end);
                planner.plan.additions.push((Place { clock: start, opens: true }, edge));
            }
        }
        state.loads.retain(|&load| !writes && events.event(load).thread != thread);
        if writes {
            state.store = Some(index);
        } else {
            state.loads.push(index);
        }
    }
}

/// Gives the event's loads the values that memory lacks, and makes its stores. Returns whether it lacked any.
fn add_values(events: &Events, index: u32, states: &mut [State], planner: &mut Planner) -> bool {
    let Event { start, end, .. } = *events.event(index);
    let address = |location: u32| events.locations[location as usize].address;
    let mut displaced: Vec<(u32, Bytes)> = Vec::new();
    for touch in events.touches_of(index) {
        let holds = &mut states[touch.location as usize].holds;
        if touch.stores {
            let restored = displaced.iter_mut().filter(|(location, _)| *location == touch.location);
            restored.for_each(|(_, old)| *old = old.only(!touch.bytes.which));
            *holds = holds.overwritten_by(touch.bytes);
        } else if let lacking @ 1.. = holds.lacks(touch.bytes) {
            // One `Write` for the whole load is shorter than one for each byte that differs.
            planner.write(Place { clock: start, opens: true }, address(touch.location), touch.bytes);
            displaced.push((touch.location, holds.only(touch.bytes.which)));
            // Bytes whose old value nobody saw cannot be put back, and need not be.
            *holds = holds.overwritten_by(touch.bytes.only(lacking & !holds.which));
        }
    }
    displaced
        .iter()
        .for_each(|&(location, old)| planner.write(Place { clock: end, opens: false }, address(location), old));
    !displaced.is_empty()
}
