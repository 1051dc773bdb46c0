//! Lets one of two threads stand aside while they do little but take memory from each other.
//!
//! A cache line takes longer to cross between cores than hundreds of instructions take to run. So a producer and a
//! consumer that each run alone for a while are several times faster than both at once. They still meet in parallel
//! between truces, and any stall is one that Linux could have caused.

use core::ops::RangeInclusive;

use super::Recorder;
use crate::host::sys::{self, MICROSECOND};
use crate::order::scheduler;

/// A thread that spends this long on fights, and most of its time meanwhile, calls a truce.
const FIGHTING: u64 = 15 * MICROSECOND;
/// A truce lasts twice as long as the one before if the fight has resumed at once.
const DURATIONS: RangeInclusive<u64> = 30 * MICROSECOND..=1000 * MICROSECOND;

/// All in ticks.
#[derive(Default)]
pub struct Fights {
    /// The time spent on them since `since`.
    spent: u64,
    since: u64,
    last_truce: u64,
    last_truce_ended: u64,
}

impl Fights {
    /// Notes a miss that began at `start` and met another thread's recent use.
    #[inline]
    pub fn note(&mut self, start: u64) {
        if self.spent == 0 {
            self.since = start;
        }
        self.spent += sys::ticks().saturating_sub(start);
    }

    #[inline]
    pub fn need_review(&self) -> bool {
        self.spent >= FIGHTING
    }
}

impl Recorder {
    #[cold]
    pub(super) fn review_fights(&mut self) {
        let (fights, now) = (&mut self.fights, sys::ticks());
        // The misses themselves are about half of what a fight costs.
        if 4 * core::mem::take(&mut fights.spent) < now.saturating_sub(fights.since) {
            return;
        }
        let resumed_at_once = fights.since.saturating_sub(fights.last_truce_ended) < *DURATIONS.end();
        fights.last_truce = (2 * fights.last_truce * u64::from(resumed_at_once)).clamp(*DURATIONS.start(), *DURATIONS.end());
        let end = now + fights.last_truce;
        self.order.leave();
        // Sleeping would miss the moment at which the others block.
        while scheduler::anyone_runs() && sys::ticks() < end && !self.inbox.needs_attention() {
            sys::yield_cpu();
        }
        self.join();
        self.fights.last_truce_ended = sys::ticks();
    }
}
