//! Which slot a thread runs in.
//!
//! There are more slots than seats, and a thread keeps to its own slot where it can. Moving to another would mean
//! fetching its whole working set again.

use core::sync::atomic::Ordering::Relaxed;

use ditto_format::shim::Call;

use super::Orderer;
use super::slot::Slot;
use super::tuning::serial_phase::{BAN, Progress};
use crate::host::sys;

impl Orderer {
    /// Gives up the slot, because the thread is going to block or end. `release_seat` is followed by a fence.
    #[inline(always)]
    pub fn leave(&mut self, release_seat: impl FnOnce()) {
        // Whoever takes the slot waits for the pause, which has a locked instruction.
        self.slot.release();
        release_seat();
        self.pause();
        self.phase.end_turn();
    }

    /// The same for a thread that hands its seat to another, or keeps it.
    pub fn leave_slot(&mut self) {
        self.pause();
        self.slot.release();
        self.phase.end_turn();
    }

    /// For a thread that has just got a seat. The slot's permissions came from its earlier threads, so this one follows
    /// the last of them.
    #[inline(always)]
    pub fn take_slot(&mut self) {
        if self.phase.is_on() || !(self.has_home && self.slot.try_take()) {
            self.move_house();
        }
        self.resume();
        if self.slot.port().publisher() != self.log.thread {
            self.follow_slot();
        }
    }

    #[inline(never)]
    fn follow_slot(&mut self) {
        self.log.follow(self.slot.port().stamp());
    }

    #[cold]
    fn move_house(&mut self) {
        self.move_out();
        self.slot = if self.phase.is_on() { self.phase.take_turn(self.progress()) } else { Slot::take_least_used() };
        self.has_home = true;
    }

    /// Says that the thread will not come back to its slot.
    pub fn move_out(&mut self) {
        if core::mem::take(&mut self.has_home) {
            self.slot.lose_resident();
        }
    }

    fn progress(&self) -> Progress {
        let counts = &self.log.line.record.calls.counts;
        let calls = [Call::CondSignal, Call::CondBroadcast, Call::SemPost];
        let wake_ups = calls.iter().map(|call| counts[usize::from(call.code())].load(Relaxed)).sum();
        Progress { position: self.log.position(), wake_ups }
    }

    /// Once a period: starts or ends a serial phase, or passes its turn on. Returns whether the thread has moved for that.
    pub fn review_phase(&mut self) -> bool {
        let moves =
            self.phase.needs_review() && self.phase.review(sys::ticks(), self.progress(), self.phase.has_queue(), &BAN);
        if moves {
            self.leave_slot();
            self.move_out();
            self.take_slot();
        }
        moves
    }
}
