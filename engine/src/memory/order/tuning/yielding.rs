//! At which position a thread gives memory up: when it answers a request, and when its leases or its period end.
//!
//! Any position is exact. The choice decides which races can show, and how well the edges pack.

use core::ops::RangeInclusive;

use ditto_format::log::ROUND_CLOCK;
use ditto_format::{Instructions, Position};

use crate::log_writer::LogWriter;
use crate::random::Random;
use crate::schedule::PERIOD;

/// A visit to the engine takes about as long as this many instructions, and counts as that towards the period.
const VISIT: Instructions = Instructions(200);
/// A poke stops fast code at the start of a fragment. Running up to this many instructions more, now and then, lets
/// other threads in between any two accesses. Periods vary by as much, so that they fall all over a loop.
const JITTER: Instructions = Instructions(32);
/// A lease lasts between half and all of its term. The term doubles while each lease is followed at once by the next,
/// up to a microsecond or two.
const LEASE_TERMS: RangeInclusive<Instructions> = Instructions(128)..=Instructions(8192);
/// After this long without a lease or without an answer, the next one waits for a round clock.
const QUIET: Instructions = Instructions(4 * ROUND_CLOCK);

#[derive(Default)]
pub struct Yielding {
    random: Random,
    period_end: Position,
    rounds_periods: bool,
    /// Where a schedule wants the thread back, whatever is left of the period.
    pub limit: Option<Position>,
    lease_term: Instructions,
    /// Where the leases end, or last did.
    lease_end: Position,
    is_lease_lone: bool,
    /// That of the answer that has been put off, or else of the last one.
    answer: Position,
    is_answer_put_off: bool,
}

impl Yielding {
    pub fn new(seed: u64) -> Self {
        let mut yielding = Self { random: Random::new(seed), ..Self::default() };
        yielding.period_end = Position(0) + yielding.below(PERIOD / 16);
        yielding
    }

    #[inline]
    fn below(&mut self, bound: Instructions) -> Instructions {
        Instructions(self.random.below(bound.0))
    }

    /// Only threads that run in parallel should `round`. Those that take turns show their races by where a period ends.
    pub fn start_period(&mut self, position: Position, round: bool) {
        (self.period_end, self.rounds_periods) = (position + PERIOD + self.below(JITTER), round);
    }

    #[inline]
    pub fn count_visit(&mut self) {
        self.period_end -= VISIT;
    }

    /// Whether the period would go on after one more visit at `position`.
    #[inline]
    pub fn has_time_for_visit(&self, position: Position) -> bool {
        position + VISIT < self.period_end
    }

    #[inline]
    pub fn rest_of_period(&self, position: Position) -> Instructions {
        self.period_end.min(self.limit.unwrap_or(Position::NEVER)) - position
    }

    #[inline]
    pub fn is_period_over(&self, position: Position) -> bool {
        position >= self.period_end
    }

    /// Where to stop for the end of the period.
    #[inline]
    pub fn period_stop(&self, log: &LogWriter) -> Position {
        if self.rounds_periods {
            log.round_clock_from(self.period_end)
        } else {
            self.period_end.min(self.limit.unwrap_or(Position::NEVER))
        }
    }

    /// When the leases end, given that the thread has just got one more.
    #[inline]
    pub fn lease_end(&mut self, is_first: bool, log: &LogWriter) -> Position {
        let position = log.position();
        if is_first {
            let is_sustained = position < self.lease_end + JITTER;
            self.is_lease_lone = position > self.lease_end + QUIET || self.is_lease_lone && position < self.lease_end;
            let term = if is_sustained { self.lease_term * 2 } else { Instructions(0) };
            self.lease_term = term.clamp(*LEASE_TERMS.start(), *LEASE_TERMS.end());
            self.lease_end = position + (self.lease_term - self.below(self.lease_term / 2));
        }
        if self.is_lease_lone {
            self.lease_end = log.round_clock_from(position.next());
        }
        self.lease_end
    }

    /// The position to run on to before answering, if any. It is chosen once, since a `rep` or a call can overshoot it.
    #[inline]
    pub fn put_off_answer(&mut self, log: &LogWriter) -> Option<Position> {
        let position = log.position();
        if !self.is_answer_put_off {
            self.answer = match position > self.answer + QUIET {
                true => log.round_clock_from(position),
                false if self.random.one_in(8) => position.next() + self.below(JITTER),
                false => position,
            };
        }
        self.is_answer_put_off = position < self.answer;
        self.is_answer_put_off.then_some(self.answer)
    }
}
