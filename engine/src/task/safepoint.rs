//! What a task does between two instructions: it answers other threads, and asks its scheduler what to do.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::compiler_fence;

use ditto_format::log::Span;
use ditto_format::shared::activity;

use super::{Task, turns};
use crate::cache;
use crate::host::sys;
use crate::host::tracer::shared;
use crate::memory::checks;
use crate::schedule::seats::{self, Courtesy};
use crate::schedule::{Decision, Point};

impl Task {
    /// Lets translated code run to the end of the period, and says whether nothing has to be done first.
    #[inline(always)]
    pub fn run_on(&self) -> bool {
        let order = &self.memory.order;
        order.core().stop_at(order.yielding.period_stop(&order.log));
        // Whoever poked before that store has left word of why.
        compiler_fence(SeqCst);
        !self.inbox().needs_attention() && !order.is_wanted()
    }

    /// All that a visit to the engine comes to, unless something is due.
    #[inline(always)]
    pub fn ends_visit(&mut self) -> bool {
        let is_quiet = self.memory.order.yielding.has_time_for_visit(self.machine.position) && self.run_on();
        if is_quiet {
            self.memory.order.yielding.count_visit();
        }
        is_quiet
    }

    /// Whether the thread runs on a little before it answers another.
    pub fn puts_off_answer(&mut self) -> bool {
        // A signal that the thread has just sent itself must arrive before the next instruction.
        let may_run_on = !self.inbox().needs_attention();
        let order = &mut self.memory.order;
        let stop = (may_run_on && order.is_wanted()).then(|| order.yielding.put_off_answer(&order.log)).flatten();
        stop.map(|stop| order.core().stop_at(stop)).is_some()
    }

    /// Gives up what other threads have asked for, and starts the next period if it is time.
    pub fn answer(&mut self) {
        self.memory.order.answer();
        if self.memory.order.yielding.is_period_over(self.machine.position) {
            self.start_period();
        }
    }

    #[cold]
    fn start_period(&mut self) {
        let position = self.machine.position;
        self.memory.order.yielding.start_period(position, !self.is_serial() && checks::are_on());
        self.memory.order.log.now();
        if shared().ending.load(Relaxed) {
            self.leave();
            self.halt_if_ending();
        }
        self.core().reset_misses();
        self.core().reset_page_misses();
        if !self.is_serial() {
            self.note_cpu();
            if self.memory.order.review_phase() {
                self.occupy_core();
            }
            self.at(Point::Period { position, now: sys::ticks(), has_queue: seats::has_queue() });
        }
        self.rest_if_wanted();
        if checks::are_needless() {
            self.alone(|_| checks::review());
        }
    }

    /// Stands still if the tracer is ending the run, so that it can say where. The thread must have no slot.
    pub(super) fn halt_if_ending(&self) {
        if shared().ending.load(Relaxed) {
            self.show(activity::HALTED);
            sys::sleep_forever();
        }
    }

    /// Does what the scheduler decides at `point`.
    #[inline(never)]
    pub fn at(&mut self, point: Point) {
        let gave_way = match self.scheduler.decide(point) {
            Decision::RunOn => false,
            Decision::GiveWay(courtesy) => self.give_way(courtesy),
            Decision::Yield => {
                if !self.give_way(Courtesy::Always) {
                    self.away(|_| sys::yield_cpu());
                }
                false
            }
            decision @ (Decision::Defer | Decision::Switch | Decision::Stall(_)) => turns::pass(self, decision),
            Decision::Retranslate(pc) => {
                self.alone(|_| cache::lock().invalidate(Span::new(pc.0, 1)));
                return self.at(point);
            }
        };
        self.scheduler.decided(gave_way);
        self.memory.order.exact_grants = self.scheduler.needs().exact_grants;
    }

    fn give_way(&mut self, courtesy: Courtesy) -> bool {
        let gives_way = self.seat.give_way(courtesy, || self.memory.order.leave_slot());
        if gives_way {
            self.await_seat();
        }
        gives_way
    }
}
