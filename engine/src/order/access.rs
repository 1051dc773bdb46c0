//! Per-access ordering, after the Ditto paper: a load follows the last store, and a store follows that and the loads since.
//!
//! The paper's logical clocks are stamps here. Its two kinds of pruning, by program order and by the table of latest
//! interactions, are in `LogWriter::follow`.
//!
//! Contract for `unsafe`: `areas::CONTENDED` holds only `State`s, and all zeros is one that nobody has used.

#![allow(unsafe_code)]

use ditto_format::Order;

use super::directory::{PAGE_LOCATIONS, Page};
use super::location::State;
use super::{Orderer, Run, grain};
use crate::host::areas;
use crate::host::tracer::settings;

/// The paper's cap on states. Locations that share one are only ordered more than they need be.
const STATES: u32 = 1 << 18;
/// After this many accesses without a conflict, a location has cost about as much as one change of hands.
const CALM: u32 = 32;

/// A contended location of the instruction under way.
#[derive(Clone, Copy, Debug)]
pub struct Held {
    state: u32,
    pub location: u32,
    writes: bool,
}

impl Held {
    #[inline]
    pub fn new(location: u32, writes: bool) -> Self {
        Self { state: (location >> grain()) % STATES, location, writes }
    }

    #[inline]
    fn state(self) -> &'static State {
        // SAFETY: see the module's contract.
        unsafe { areas::element(areas::CONTENDED, size_of::<State>(), self.state as usize) }
    }
}

/// Each state once, and whether any of its locations is written.
#[inline]
fn states(held: &[Held]) -> impl Iterator<Item = (&'static State, bool)> {
    held.chunk_by(|a, b| a.state == b.state).map(|same| (same[0].state(), same.iter().any(|held| held.writes)))
}

impl Orderer {
    /// Takes the locks in one order. Their holders wait for nothing else, so there is no need to answer meanwhile.
    #[inline]
    pub(super) fn lock_held(&mut self) {
        if self.held.len() > 1 {
            self.held.sort_unstable_by_key(|held| held.state);
        }
        states(&self.held).for_each(|(state, _)| state.lock());
    }

    pub(super) fn unlock_unused(&mut self) {
        states(&self.held).for_each(|(state, _)| state.unlock());
        self.held.clear();
    }

    /// Logs what the accesses follow.
    #[inline]
    pub(super) fn order_held(&mut self) {
        let mut calm = 0;
        for (state, writes) in states(&self.held) {
            calm = state.before_access(self.log.thread, writes, |stamp| self.log.follow(stamp));
        }
        if calm >= CALM && settings().order == Order::Auto {
            self.make_owned();
        }
    }

    /// Stamps and unlocks the contended locations of the last `acquire`.
    #[inline]
    pub fn release(&mut self) {
        if self.holds_locks() {
            let now = self.log.now();
            for (state, writes) in states(&self.held) {
                state.after_access(now, writes);
                state.unlock();
            }
            self.held.clear();
        }
    }

    /// Starts the history of a location that was owned until now, and that this thread has taken from everyone.
    pub(super) fn take_over(&mut self, location: u32) {
        let state = Held::new(location, true).state();
        state.lock();
        state.before_access(self.log.thread, true, |stamp| self.log.follow(stamp));
        state.after_access(self.log.now(), true);
        state.forget_calm();
        state.unlock();
    }

    /// Gives the last of the held locations to this slot, unless its page is busy.
    #[cold]
    fn make_owned(&mut self) {
        let Some(&held) = self.held.last() else { return };
        let page = Page::numbered(held.location / PAGE_LOCATIONS);
        if page.is_input() || !page.try_lock() {
            return;
        }
        held.state().before_access(self.log.thread, true, |stamp| self.log.follow(stamp));
        let run = Run { first: held.location >> grain() << grain(), count: 1 << grain(), writes: true };
        page.set_contended(run, false);
        page.add_user(self.slot, true);
        self.slot.shadow().grant(run);
        page.unlock();
    }
}
