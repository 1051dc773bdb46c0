//! Per-access ordering, after the Ditto paper: a load follows the last store, and a store follows that and the loads since.
//!
//! The paper's logical clocks are stamps here. Its two kinds of pruning, by program order and by the table of latest
//! interactions, are in `LogWriter::follow`.
//!
//! Under `Order::Auto` a lock covers a cache line, and is kept as a *lease* for the next few instructions, during which
//! the slot holds the line. A critical section then costs a visit to the engine for each line, not two for each access.
//!
//! Contract for `unsafe`: `areas::CONTENDED` holds only `State`s, and all zeros is one that nobody has used.

#![allow(unsafe_code)]

use ditto_format::Order;
use ditto_format::shared::Baseline;

use super::location::State;
use super::selection::Selection;
use super::{Orderer, Run, grain};
use crate::host::areas;
use crate::host::tracer::settings;

/// The paper's cap on states. Locations that share one are only ordered more than they need be.
const STATES: u32 = 1 << 18;
/// After this many accesses without a conflict, a location has cost about as much as one change of hands.
const CALM: u32 = 24;
/// Each miss looks through the leases, so there must not be many.
const MAX_LEASES: usize = 32;

/// The logarithm of how many locations share a lock.
#[inline]
pub(super) fn lock_grain() -> u32 {
    grain().max(if settings().order == Order::Auto { 3 } else { 0 })
}

/// The locations that share a lock with `location`.
#[inline]
pub(super) fn unit_of(location: u32, writes: bool) -> Run {
    Run { first: location >> lock_grain() << lock_grain(), count: 1 << lock_grain(), writes }
}

/// Contended locations that the instruction under way touches, or that are leased.
#[derive(Clone, Copy, Debug)]
pub struct Held {
    state: u32,
    pub(super) unit: Run,
}

impl Held {
    #[inline]
    pub fn new(location: u32, writes: bool) -> Self {
        let states = if settings().baseline == Baseline::GlobalOrder { 1 } else { STATES };
        Self { state: (location >> lock_grain()) & (states - 1), unit: unit_of(location, writes || states == 1) }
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
    held.chunk_by(|a, b| a.state == b.state).map(|same| (same[0].state(), same.iter().any(|held| held.unit.writes)))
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

    /// Takes the one lock that the instruction needs while keeping the leases, if that is possible without waiting.
    #[inline]
    pub(super) fn lock_beside_leases(&mut self) -> bool {
        let [wanted] = self.held[..] else { return false };
        match self.leases.iter().position(|lease| lease.state == wanted.state) {
            // A store after a load: the lock is there already.
            Some(index) if self.leases[index].unit.first == wanted.unit.first => {
                self.slot.shadow().revoke(Run { writes: true, ..self.leases.swap_remove(index).unit });
                true
            }
            Some(_) => false,
            None => self.leases.len() < MAX_LEASES && wanted.state().try_lock(),
        }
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
            self.habits.has_fought |= calm == 0;
        }
        // Threads that share a slot in a serial phase own things together.
        if (calm >= CALM || self.phase.is_on()) && settings().order == Order::Auto {
            self.make_owned();
        }
    }

    /// Turns the lock of the last `acquire` into a lease, if it is one that can be.
    #[inline]
    pub fn lease(&mut self) {
        if let [held] = self.held[..]
            && settings().order == Order::Auto
            && !held.unit.page().is_input()
        {
            self.slot.shadow().lend(held.unit);
            self.leases.push(held);
            self.held.clear();
        }
    }

    #[inline]
    pub fn has_leases(&self) -> bool {
        !self.leases.is_empty()
    }

    /// Stamps and unlocks the contended locations of the last `acquire`, and ends all leases.
    #[inline(always)]
    pub fn release(&mut self) {
        if self.holds_locks() || self.has_leases() {
            self.release_all();
        }
    }

    fn release_all(&mut self) {
        if self.holds_locks() {
            let now = self.log.now();
            for (state, writes) in states(&self.held) {
                state.after_access(now, writes);
                state.unlock();
            }
            self.held.clear();
        }
        if self.has_leases() {
            self.end_leases();
        }
    }

    pub(super) fn end_leases(&mut self) {
        let now = self.log.now();
        for lease in self.leases.drain(..) {
            lease.state().after_access(now, lease.unit.writes);
            lease.state().unlock();
            self.slot.shadow().revoke(Run { writes: true, ..lease.unit });
        }
    }

    /// Starts the history of locations that were owned until now, and that this thread has taken from everyone.
    pub(super) fn take_over(&mut self, unit: Run) {
        let state = Held::new(unit.first, true).state();
        state.lock();
        state.before_access(self.log.thread, true, |stamp| self.log.follow(stamp));
        state.after_access(self.log.now(), true);
        state.forget_calm();
        state.unlock();
    }

    /// Gives the locations of the last lock that is held to this slot, unless their page is busy.
    #[cold]
    fn make_owned(&mut self) {
        let Some(&held) = self.held.last() else { return };
        let (page, unit) = (held.unit.page(), Run { writes: true, ..held.unit });
        if page.is_input() || !page.try_lock() {
            return;
        }
        held.state().before_access(self.log.thread, true, |stamp| self.log.follow(stamp));
        page.contended.set(page.contended.get().without(Selection::of(unit)));
        page.add_user(self.slot, true);
        self.slot.shadow().grant(unit);
        page.unlock();
        // Nobody else can get at them now. Other locations of the instruction may still need the state.
        if self.held.len() == 1 {
            self.unlock_unused();
        }
    }
}
