//! Follows a stored schedule: ends each stint where it ended before. `turn` then picks the thread of the next.

use alloc::boxed::Box;

use ditto_format::shared::turn::{Ending, Member, Moment, Turn};

use crate::schedule::{Decision, Point, Scheduler};

/// A thread that was to block, and runs on for so many periods instead, may be spinning.
const OVERDUE_PERIODS: u32 = 32;

pub struct Follow {
    turn: &'static Turn,
    /// Takes over where the script ends.
    afterwards: Box<dyn Scheduler>,
    moment: Moment,
    overdue: u32,
}

impl Follow {
    pub fn new(turn: &'static Turn, afterwards: Box<dyn Scheduler>) -> Self {
        Self { turn, afterwards, moment: Moment::default(), overdue: 0 }
    }
}

impl Scheduler for Follow {
    fn decide(&mut self, point: Point) -> Decision {
        let Some(stint) = self.turn.scripted() else { return self.afterwards.decide(point) };
        match point {
            Point::Between { moment, .. } => self.moment = moment,
            Point::Period { .. } if self.moment > stint.moment => self.overdue += 1,
            _ => return Decision::RunOn,
        }
        match stint.ending {
            Ending::Blocked if self.overdue >= OVERDUE_PERIODS => Decision::Switch,
            Ending::Preempted if self.moment >= stint.moment => Decision::Switch,
            Ending::Stalled if self.moment >= stint.moment => Decision::Stall(stint.stall),
            _ => Decision::RunOn,
        }
    }

    fn decided(&mut self, gave_way: bool) {
        self.overdue = if gave_way { 0 } else { self.overdue };
        self.afterwards.decided(gave_way);
    }

    fn child(&self, member: Option<&'static Member>, is_process: bool) -> Box<dyn Scheduler> {
        Box::new(Self::new(self.turn, self.afterwards.child(member, is_process)))
    }
}
