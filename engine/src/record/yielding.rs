//! At which position a thread gives memory up: when it answers a request, and when its leases or its period end.
//!
//! Any position is exact. The choice decides which races can show, and how well the edges pack.

use core::ops::RangeInclusive;

use ditto_format::log::ROUND_CLOCK;

use crate::log_writer::LogWriter;
use crate::random::Random;

/// A poke stops fast code at the start of a fragment. Running up to this many instructions more, now and then, lets
/// other threads in between any two accesses. Periods vary by as much, so that they fall all over a loop.
pub const JITTER: u64 = 32;
/// A lease lasts between half and all of its term, in instructions. The term doubles while each lease is followed
/// at once by the next, up to a microsecond or two.
const LEASE_TERMS: RangeInclusive<u64> = 128..=8192;
/// After this many instructions without a lease or without an answer, the next one waits for a round clock.
const QUIET: u64 = 4 * ROUND_CLOCK;

#[derive(Default)]
pub struct Yielding {
    lease_term: u64,
    /// The position at which the leases end, or last did.
    lease_end: u64,
    is_lease_lone: bool,
    /// The position of the answer that has been put off, or else of the last one.
    answer: u64,
    is_answer_put_off: bool,
    rounds_periods: bool,
}

impl Yielding {
    /// Only for threads that run in parallel. Those that take turns show their races by where a period ends.
    pub fn round_periods(&mut self, rounds: bool) {
        self.rounds_periods = rounds;
    }

    /// Where to stop for a period that is over at `position`.
    #[inline]
    pub fn period_end(&self, position: u64, log: &LogWriter) -> u64 {
        position + if self.rounds_periods { log.to_round_clock(position) } else { 0 }
    }

    /// When the leases end, given that the thread has just got one more.
    #[inline]
    pub fn lease_end(&mut self, is_first: bool, log: &LogWriter, random: &mut Random) -> u64 {
        let position = log.position();
        if is_first {
            let is_sustained = position < self.lease_end + JITTER;
            self.is_lease_lone = position > self.lease_end + QUIET || self.is_lease_lone && position < self.lease_end;
            self.lease_term =
                (2 * self.lease_term * u64::from(is_sustained)).clamp(*LEASE_TERMS.start(), *LEASE_TERMS.end());
            self.lease_end = position + self.lease_term - random.below(self.lease_term / 2);
        }
        if self.is_lease_lone {
            self.lease_end = position + 1 + log.to_round_clock(position + 1);
        }
        self.lease_end
    }

    /// The position to run on to before answering, if any. It is chosen once, since a `rep` or a call can overshoot it.
    #[inline]
    pub fn put_off_answer(&mut self, log: &LogWriter, random: &mut Random) -> Option<u64> {
        let position = log.position();
        if !self.is_answer_put_off {
            let delay = match position > self.answer + QUIET {
                true => log.to_round_clock(position),
                false if random.one_in(8) => 1 + random.below(JITTER),
                false => 0,
            };
            self.answer = position + delay;
        }
        self.is_answer_put_off = position < self.answer;
        self.is_answer_put_off.then_some(self.answer)
    }
}
