//! Cuts a small problem out of the schedule around a conflict, and goes on with its solution.
//!
//! The *disputed* locations are those at which the threads are stuck. A window has the latest events of the order,
//! which may be where it went wrong, and the next few of the threads concerned. Only those that touch a disputed
//! location are for the solver to place. The others keep their order, and pass it on as constraints.

use std::collections::HashMap;

use super::ResolveError;
use super::constraints::{Node, Problem, Use};
use super::events::Kind;
use super::schedule::Schedule;
use super::solver::Solver;

/// A bit for each event of a window.
type Set = u128;

/// The most events that a window takes from the order. It has at most as many again from the future.
const PAST: usize = Set::BITS as usize / 2;
/// The most disputed events from the order, and from each thread's future. The solver's time grows steeply with these.
const DISPUTED_PAST: usize = 8;
const DISPUTED_AHEAD: usize = 4;
/// How many stores to a disputed location may have been put in the wrong order.
const STORES_BACK: usize = 2;
/// The threads of this many pending touches of each disputed location are concerned.
const PENDING: usize = 4;
const MAX_THREADS: usize = 4;

fn members(mut set: Set) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let member = (set != 0).then(|| set.trailing_zeros() as usize);
        set &= set.wrapping_sub(1);
        member
    })
}

/// Runs `goal`, which is one of the `stuck` events, after the best reordering of the window around it.
pub fn settle(schedule: &mut Schedule, goal: u32, stuck: &[u32], solver: &mut Solver) -> Result<(), ResolveError> {
    let mut disputed: Vec<u32> = stuck.iter().filter_map(|&event| schedule.obstacle(event, &[])?.location).collect();
    while let Some(location) = schedule.obstacle(goal, &disputed).and_then(|obstacle| obstacle.location) {
        disputed.push(location);
    }
    disputed.sort_unstable();
    disputed.dedup();

    let start = start_of_past(schedule, &disputed);
    let past = schedule.order.len() - start;
    look_ahead(schedule, goal, stuck, start, &disputed);
    let window = Window::new(schedule.rewind(start), schedule, &disputed);
    let order = solver.order(&window.problem(schedule, &disputed))?;

    // The goal comes right after the past. Whatever else the solution has is left open, for later events to decide.
    let sequence = window.sequence(&order);
    let needed = window.needed(&sequence, (2 << past) - 1, schedule);
    sequence.into_iter().filter(|index| needed >> index & 1 == 1).for_each(|index| schedule.run(window.events[index]));
    Ok(())
}

fn is_disputed(schedule: &Schedule, event: u32, disputed: &[u32]) -> bool {
    schedule.events.touches_of(event).iter().any(|touch| disputed.contains(&touch.location))
}

/// Where in the order the window starts.
fn start_of_past(schedule: &Schedule, disputed: &[u32]) -> usize {
    let (mut start, mut stores) = (schedule.order.len(), vec![0; disputed.len()]);
    let recent = schedule.order.iter().enumerate().rev().take(PAST);
    for (index, &event) in recent.filter(|&(_, &event)| is_disputed(schedule, event, disputed)).take(DISPUTED_PAST) {
        for touch in schedule.events.touches_of(event).iter().filter(|touch| touch.stores) {
            if let Ok(which) = disputed.binary_search(&touch.location) {
                stores[which] += 1;
                start = if stores[which] <= STORES_BACK { index } else { start };
            }
        }
    }
    start
}

/// Runs `goal`, and then the threads concerned for as long as nothing but the disputed locations is in their way.
fn look_ahead(schedule: &mut Schedule, goal: u32, stuck: &[u32], start: usize, disputed: &[u32]) {
    let events = schedule.events;
    let mut concerned: Vec<u32> = stuck.to_vec();
    for &location in disputed {
        concerned.extend(schedule.pending(location).iter().take(PENDING).map(|&touch| events.touch(touch).event));
    }
    concerned.extend(schedule.order[start..].iter().rev());
    let mut threads: Vec<(u32, usize)> = Vec::new();
    for thread in concerned.into_iter().map(|event| events.event(event).thread) {
        if threads.len() < MAX_THREADS && threads.iter().all(|&(known, _)| known != thread) {
            threads.push((thread, DISPUTED_AHEAD));
        }
    }
    schedule.run(goal);
    let (limit, mut before) = (start + Set::BITS as usize, 0);
    while std::mem::replace(&mut before, schedule.order.len()) != schedule.order.len() {
        for (thread, allowance) in threads.iter_mut() {
            if let Some(head) = schedule.head(*thread).filter(|_| *allowance > 0 && schedule.order.len() < limit)
                && schedule.obstacle(head, disputed).is_none()
            {
                *allowance -= usize::from(is_disputed(schedule, head, disputed));
                schedule.run(head);
            }
        }
    }
}

struct Window {
    /// In an order that suits everything but the disputed locations.
    events: Vec<u32>,
    /// For each event: those that have to come before it, whatever happens at the disputed locations.
    ancestors: Vec<Set>,
    /// The events that touch a disputed location, thread by thread.
    nodes: Vec<usize>,
}

impl Window {
    fn new(events: Vec<u32>, schedule: &Schedule, disputed: &[u32]) -> Self {
        let all = schedule.events;
        // By location: the events that load or store it, and those that store it.
        let mut users: HashMap<u32, (Set, Set)> = HashMap::new();
        let mut ancestors: Vec<Set> = Vec::with_capacity(events.len());
        for (index, &event) in events.iter().enumerate() {
            let last_of = |thread: u32, clock: u64| {
                let precedes = |&other: &u32| all.event(other).thread == thread && all.event(other).is_before(clock);
                events[..index].iter().rposition(precedes).map_or(0, |parent| 1 << parent)
            };
            let mut parents: Set = last_of(all.event(event).thread, u64::MAX);
            if let Kind::Wait(thread, clock) = all.event(event).kind {
                parents |= last_of(thread, clock);
            }
            for touch in all.touches_of(event).iter().filter(|touch| !disputed.contains(&touch.location)) {
                let (any, storing) = users.entry(touch.location).or_default();
                parents |= if touch.stores { *any } else { *storing } & !(1 << index);
                (*any, *storing) = (*any | 1 << index, *storing | Set::from(touch.stores) << index);
            }
            ancestors.push(members(parents).fold(parents, |set, parent| set | ancestors[parent]));
        }
        let mut nodes: Vec<usize> =
            (0..events.len()).filter(|&index| is_disputed(schedule, events[index], disputed)).collect();
        nodes.sort_by_key(|&index| events[index]);
        Self { events, ancestors, nodes }
    }

    /// The schedule must stand at the window's start.
    fn problem(&self, schedule: &Schedule, disputed: &[u32]) -> Problem {
        let (events, links) = (schedule.events, schedule.links);
        let is_awaited = |store: u32| {
            let followers = links.chains[links.ranks[store as usize] as usize + 1..].iter().take(PENDING);
            let mut readers = followers.take_while(|&&touch| links.sources[touch as usize] == store);
            readers.any(|&load| {
                let event = events.touch(load).event;
                !schedule.has_run(event) && !self.events.contains(&event)
            })
        };
        let node = |&index: &usize| {
            let event = events.event(self.events[index]);
            let uses = event.touches.clone().filter_map(|number| {
                let touch = events.touch(number);
                let (location, awaited) =
                    (disputed.binary_search(&touch.location).ok()?, touch.stores && is_awaited(number));
                Some(Use { location, bytes: touch.bytes, stores: touch.stores, version: touch.version, awaited })
            });
            let follows = (0..self.nodes.len()).filter(|&other| self.ancestors[index] >> self.nodes[other] & 1 == 1);
            Node { thread: event.thread, guess: index, follows: follows.collect(), uses: uses.collect() }
        };
        Problem {
            initial: disputed.iter().map(|&location| schedule.holds(location)).collect(),
            nodes: self.nodes.iter().map(node).collect(),
        }
    }

    /// All events, given the order of the nodes.
    fn sequence(&self, order: &[usize]) -> Vec<usize> {
        let (mut sequence, mut placed) = (Vec::new(), 0);
        for index in order.iter().map(|&node| self.nodes[node]).chain(0..self.events.len()) {
            let new = (self.ancestors[index] | 1 << index) & !placed;
            sequence.extend(members(new));
            placed |= new;
        }
        sequence
    }

    /// `wanted`, and the events that must run before those for them to come out as in `sequence`.
    fn needed(&self, sequence: &[usize], mut wanted: Set, schedule: &Schedule) -> Set {
        let touches = |index: usize| schedule.events.touches_of(self.events[index]);
        let clash = |a: usize, b: usize| {
            touches(a).iter().any(|a| touches(b).iter().any(|b| a.location == b.location && (a.stores || b.stores)))
        };
        for (place, &index) in sequence.iter().enumerate().rev() {
            if wanted >> index & 1 == 1 {
                wanted |= self.ancestors[index];
                let rivals = sequence[..place].iter().filter(|earlier| self.nodes.contains(earlier));
                for &earlier in rivals.take(if self.nodes.contains(&index) { place } else { 0 }) {
                    wanted |= Set::from(wanted >> earlier & 1 == 0 && clash(index, earlier)) << earlier;
                }
            }
        }
        wanted
    }
}
