//! Puts the events in one order, following program order, the waits, and each location's chain.
//!
//! The earliest event is run if it can be, and otherwise the next one of the thread that it is waiting for. If that
//! leads in a circle, or to a load whose value is not there, then the versions conflict with the values.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::events::{Bytes, Events, Kind};
use super::scan::{Links, NONE};
use super::solver::Solver;
use super::{ResolveError, window};

/// Overwritten values are kept for more stores than the events of a window can have.
const TRAIL: usize = 1 << 18;

/// Why an event cannot run yet.
#[derive(Clone, Copy)]
pub struct Obstacle {
    /// The thread that has to go first, if that would help.
    pub thread: Option<u32>,
    pub location: Option<u32>,
}

pub struct Schedule<'a> {
    pub events: &'a Events,
    pub links: &'a Links,
    pub order: Vec<u32>,
    /// By thread.
    next: Vec<u32>,
    /// By location: what it holds, and how much of its chain holds nothing up any more.
    memory: Vec<Bytes>,
    passed: Vec<u32>,
    /// What the latest stores overwrote.
    trail: Vec<Bytes>,
    /// The last touch that a store was put before although its chain said otherwise.
    overruled: u32,
}

/// Returns the order of all events, and the number of conflicts.
pub fn find(events: &Events, links: &Links, solver: &mut Solver) -> Result<(Vec<u32>, u64), ResolveError> {
    let mut schedule = Schedule {
        events,
        links,
        order: Vec::with_capacity(events.events.len()),
        next: events.threads.iter().map(|(_, events)| events.start).collect(),
        memory: events.locations.iter().map(|location| location.initial).collect(),
        passed: links.starts.clone(),
        trail: Vec::new(),
        overruled: NONE,
    };
    let mut due: BinaryHeap<_> = (0..events.threads.len() as u32).map(|thread| Reverse((0, thread))).collect();
    let (mut path, mut conflicts) = (Vec::new(), 0);
    while let Some(Reverse((time, thread))) = due.pop() {
        let Some(head) = schedule.head(thread) else { continue };
        if events.event(head).time == time {
            conflicts += u64::from(schedule.advance_towards(head, &mut path, solver)?);
        }
        due.extend(schedule.head(thread).map(|head| Reverse((events.event(head).time, thread))));
    }
    Ok((schedule.order, conflicts))
}

impl Schedule<'_> {
    /// Runs what `event` is waiting for and then `event`, or up to a circle. Returns whether it has settled a conflict.
    fn advance_towards(
        &mut self,
        mut event: u32,
        path: &mut Vec<u32>,
        solver: &mut Solver,
    ) -> Result<bool, ResolveError> {
        path.clear();
        let circle = loop {
            let Some(obstacle) = self.obstacle(event, &[]) else {
                self.run(event);
                let Some(waiting) = path.pop() else { return Ok(false) };
                event = waiting;
                continue;
            };
            path.push(event);
            event = obstacle.thread.and_then(|thread| self.head(thread)).unwrap_or(event);
            if let Some(start) = path.iter().position(|&earlier| earlier == event) {
                break &path[start..];
            }
        };
        let accesses =
            || circle.iter().copied().filter(|&event| !matches!(self.events.event(event).kind, Kind::Wait(..)));
        // A load whose value is there already loses nothing by taking it now.
        let is_served = |&event: &u32| {
            let touches = self.events.touches_of(event);
            touches.iter().all(|touch| !touch.stores && self.holds(touch.location).lacks(touch.bytes) == 0)
        };
        if let Some(load) = accesses().find(is_served) {
            self.run(load);
            return Ok(false);
        }
        let goal = accesses().min_by_key(|&event| self.events.event(event).time).ok_or(ResolveError::Circular)?;
        window::settle(self, goal, circle, solver)?;
        self.overrule(goal);
        Ok(true)
    }

    /// The next event of `thread`.
    pub fn head(&self, thread: u32) -> Option<u32> {
        Some(self.next[thread as usize]).filter(|&next| next < self.events.threads[thread as usize].1.end)
    }

    pub fn has_run(&self, event: u32) -> bool {
        event < self.next[self.events.event(event).thread as usize]
    }

    pub fn holds(&self, location: u32) -> Bytes {
        self.memory[location as usize]
    }

    /// The rest of a location's chain, from its first touch that has not run.
    pub fn pending(&mut self, location: u32) -> &[u32] {
        let (mut passed, end) = (self.passed[location as usize], self.links.starts[location as usize + 1]);
        while passed < end && self.has_run(self.events.touch(self.links.chains[passed as usize]).event) {
            passed += 1;
        }
        self.passed[location as usize] = passed;
        &self.links.chains[passed as usize..end as usize]
    }

    /// What keeps `event`, the next of its thread, from running. The locations in `ignored` do not count.
    pub fn obstacle(&mut self, event: u32, ignored: &[u32]) -> Option<Obstacle> {
        let (events, links) = (self.events, self.links);
        if let Kind::Wait(thread, clock) = events.event(event).kind {
            let behind = self.head(thread).is_some_and(|head| events.event(head).is_before(clock));
            return behind.then_some(Obstacle { thread: Some(thread), location: None });
        }
        let mut mismatch = None;
        for index in events.event(event).touches.clone() {
            let touch = events.touch(index);
            let location = Some(touch.location);
            let earlier = match touch.stores {
                _ if ignored.contains(&touch.location) => continue,
                true => self.first_before(index),
                false => Some(links.sources[index as usize]).filter(|&source| source != NONE),
            };
            if let Some(earlier) = earlier.map(|touch| events.touch(touch).event).filter(|&event| !self.has_run(event))
            {
                return Some(Obstacle { thread: Some(events.event(earlier).thread), location });
            }
            if !touch.stores && self.holds(touch.location).lacks(touch.bytes) != 0 {
                mismatch = Some(Obstacle { thread: None, location });
            }
        }
        mismatch
    }

    /// The first touch that has yet to run, among those before `store` in its chain.
    fn first_before(&mut self, store: u32) -> Option<u32> {
        let (location, ranks) = (self.events.touch(store).location, &self.links.ranks);
        self.pending(location).first().copied().filter(|&first| ranks[first as usize] < ranks[store as usize])
    }

    /// A touch that has been overtaken twice is in the wrong place, and must not hold up the rest of its chain.
    fn overrule(&mut self, event: u32) {
        let events = self.events;
        for store in events.event(event).touches.clone().filter(|&touch| events.touch(touch).stores) {
            if let Some(first) = self.first_before(store)
                && std::mem::replace(&mut self.overruled, first) == first
            {
                self.passed[events.touch(store).location as usize] += 1;
            }
        }
    }

    /// Appends `event`, the next of its thread, to the order.
    pub fn run(&mut self, event: u32) {
        if self.trail.len() > 2 * TRAIL {
            self.trail.drain(..TRAIL);
        }
        for touch in self.events.touches_of(event).iter().filter(|touch| touch.stores) {
            let held = &mut self.memory[touch.location as usize];
            self.trail.push(*held);
            *held = held.overwritten_by(touch.bytes);
        }
        self.next[self.events.event(event).thread as usize] += 1;
        self.order.push(event);
    }

    /// Takes back the events from the `length`th of the order on, and returns them.
    pub fn rewind(&mut self, length: usize) -> Vec<u32> {
        let undone = self.order.split_off(length);
        for &event in undone.iter().rev() {
            self.next[self.events.event(event).thread as usize] -= 1;
            for index in self.events.event(event).touches.clone().rev() {
                let location = self.events.touch(index).location as usize;
                self.passed[location] = self.passed[location].min(self.links.ranks[index as usize]);
                if self.events.touch(index).stores {
                    self.memory[location] = self.trail.pop().unwrap_or_default();
                }
            }
        }
        undone
    }
}
