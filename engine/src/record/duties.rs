//! What a thread sees to before it runs the program again: requests, signals, and once a period the scheduler.

use core::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use core::sync::atomic::compiler_fence;

use super::{CHECKED, PERIOD, Recorder, VISIT, needs_checks, relaxed, yielding};
use crate::order::scheduler::Courtesy;
use crate::run::Driver;

impl Recorder {
    /// Lets translated code run to the end of the period, and says whether nothing has to be done first.
    #[inline(always)]
    fn run_on(&self) -> bool {
        self.core().stop_at(self.yielding.period_end(self.next_period, &self.order.log));
        // Whoever poked before that store has left word of why.
        compiler_fence(SeqCst);
        !self.inbox.needs_attention() && !self.order.is_wanted()
    }

    /// All that `attend` comes to outside a hunt, unless something is due.
    #[inline(always)]
    pub(super) fn ends_visit(&mut self) -> bool {
        let is_quiet = self.machine.position + VISIT < self.next_period && self.run_on();
        self.next_period -= if is_quiet { VISIT } else { 0 };
        is_quiet
    }

    #[inline(never)]
    pub(super) fn attend_to_all(&mut self) {
        self.next_period = self.next_period.saturating_sub(VISIT);
        if self.entry.take_if(|entry| *entry == self.machine.registers.pc).is_some() {
            self.serve();
        }
        self.chaos_between();
        // A signal that the thread has just sent itself must arrive before the next instruction.
        if self.order.is_wanted()
            && !self.inbox.needs_attention()
            && let Some(stop) = self.yielding.put_off_answer(&self.order.log, &mut self.random)
        {
            return self.core().stop_at(stop);
        }
        loop {
            self.order.answer();
            if self.machine.position >= self.next_period {
                self.periodic();
            }
            if self.inbox.needs_attention() {
                self.deliver_signals();
            }
            if self.run_on() {
                return;
            }
        }
    }

    #[cold]
    fn periodic(&mut self) {
        self.next_period = self.machine.position + PERIOD + self.random.below(yielding::JITTER);
        self.yielding.round_periods(self.chaos.is_none() && self.is_checked());
        self.order.log.now();
        self.order.note_cpu();
        self.halt_if_ending();
        self.order.core().reset_misses();
        self.order.core().reset_page_misses();
        if self.chaos.is_some() {
            self.chaos_periodically();
        } else {
            if self.order.review_truce() {
                self.occupy_core();
            }
            // Threads that end within their first slice would otherwise always run in the order of their birth.
            let is_early = self.machine.position < PERIOD && self.random.one_in(4);
            self.give_way(if is_early { Courtesy::Always } else { Courtesy::AfterSlice });
        }
        self.rest_if_wanted();
        if CHECKED.load(Relaxed) && !needs_checks() || relaxed::logs_needlessly() {
            // Stopping the world makes this thread follow those that have ended.
            self.alone(|_| {
                relaxed::review_logging();
                if !needs_checks() {
                    CHECKED.store(false, Release);
                    crate::machine::Resume::expire_all();
                }
            });
        }
    }
}
