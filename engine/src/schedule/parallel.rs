//! Lets threads run at once, and shares the seats among them in slices of time.

use alloc::boxed::Box;

use ditto_format::shared::turn::Member;
use ditto_format::{Position, Ticks};

use super::seats::Courtesy;
use super::{Decision, PERIOD, Point, Scheduler};
use crate::host::sys;
use crate::random::Random;

/// Long enough to make a switch cheap, short enough that threads still interleave as they would under Linux.
const SLICE: Ticks = Ticks::from_micros(3000);
/// A thread that has just woken is often on the critical path, and brief.
const SLICE_BEFORE_WOKEN: Ticks = Ticks::from_micros(250);

pub struct Parallel {
    random: Random,
    /// When the thread first found another waiting for the seat that it has.
    slice_start: Option<Ticks>,
}

impl Parallel {
    pub fn new(seed: u64) -> Self {
        Self { random: Random::new(seed), slice_start: None }
    }

    fn courtesy(&mut self, position: Position, now: Ticks) -> Option<Courtesy> {
        // Threads that end within their first slice would otherwise always run in the order of their birth.
        if position < Position(0) + PERIOD && self.random.one_in(4) {
            return Some(Courtesy::Always);
        }
        match now - *self.slice_start.get_or_insert(now) {
            ran if ran >= SLICE => Some(Courtesy::Always),
            ran => (ran >= SLICE_BEFORE_WOKEN).then_some(Courtesy::ToWoken),
        }
    }
}

impl Scheduler for Parallel {
    fn decide(&mut self, point: Point) -> Decision {
        match point {
            Point::Period { position, now, has_queue: true } => {
                self.courtesy(position, now).map_or(Decision::RunOn, Decision::GiveWay)
            }
            Point::Yield => Decision::Yield,
            _ => Decision::RunOn,
        }
    }

    fn child(&self, _: Option<&'static Member>, _: bool) -> Box<dyn Scheduler> {
        Box::new(Self::new(sys::ticks().0))
    }

    fn seated(&mut self) {
        self.slice_start = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(scheduler: &mut Parallel, position: u64, microseconds: u64, has_queue: bool) -> Decision {
        scheduler.decide(Point::Period {
            position: Position(position),
            now: Ticks::from_micros(microseconds),
            has_queue,
        })
    }

    #[test]
    fn a_slice_starts_when_another_thread_waits_and_again_with_each_seat() {
        let mut scheduler = Parallel::new(1);
        assert_eq!(at(&mut scheduler, 1 << 20, 0, false), Decision::RunOn);
        let decisions = [9000, 9249, 9250, 11_999, 12_000].map(|time| at(&mut scheduler, 1 << 20, time, true));
        let (woken, always) = (Decision::GiveWay(Courtesy::ToWoken), Decision::GiveWay(Courtesy::Always));
        assert_eq!(decisions, [Decision::RunOn, Decision::RunOn, woken, woken, always]);
        scheduler.seated();
        assert_eq!(at(&mut scheduler, 1 << 20, 20_000, true), Decision::RunOn);
    }

    #[test]
    fn some_threads_give_way_in_their_first_period() {
        let early = (0..400).filter(|&seed| at(&mut Parallel::new(seed), 1000, 0, true) != Decision::RunOn).count();
        assert!((70..130).contains(&early), "{early}");
    }
}
