//! Ownership, after ORDER: a location stays with its last users, and only a change of hands is logged.
//!
//! It is a cache coherence directory in software. A writer takes a location from everyone, and follows each of them.
//! A reader takes only the right to write, and follows the slots that may have written.

use ditto_format::Order;
use ditto_format::log::Span;
use ditto_rewriter::context::{LOCATION_SHIFT, RUNS};

use super::slot::Slot;
use super::{Access, Orderer, Run, grain, is_contended, policy, split};
use crate::host::lock::{Spinner, wait_briefly};
use crate::host::tracer::settings;

static ANSWERS: Spinner = Spinner::new();

impl Orderer {
    /// Gets every owned location of `runs`, and locks the contended ones. Fails if it has to be tried again.
    ///
    /// Nobody can ask for a location without its page's lock. So with all the locks, taken in one order, an
    /// instruction gathers its locations without losing any meanwhile, and without livelock.
    pub(super) fn take_pages(&mut self) -> bool {
        self.runs.sort_unstable_by_key(|run| run.first);
        let opens_page =
            |runs: &[Run], index: usize| index == 0 || runs[index - 1].page_number() != runs[index].page_number();
        for index in 0..self.runs.len() {
            if opens_page(&self.runs, index) {
                let page = self.runs[index].page();
                self.wait_answering(|| page.try_lock());
            }
        }
        (0..self.runs.len()).for_each(|index| self.take(self.runs[index]));
        // Only a thread that stopped the world can have taken something away.
        let complete = self.list_contended();
        self.lock_held();
        (0..self.runs.len())
            .filter(|&index| opens_page(&self.runs, index))
            .for_each(|index| self.runs[index].page().unlock());
        complete
    }

    /// If the slot holds `accesses` already, their inline check failed for want of the locations just after them.
    pub fn take_neighbours(&mut self, accesses: &[Access]) {
        let [access] = *accesses else { return };
        let mut held = true;
        split(access, |run| held &= self.slot.shadow().first_missing(run).is_none());
        if held {
            let length =
                RUNS.into_iter().map(|run| run << LOCATION_SHIFT).find(|&length| length >= access.span.length + 7);
            let span = Span::new(access.span.start & !7, length.unwrap_or(access.span.length + 64));
            self.acquire(&[Access { span, ..access }]);
            self.unlock_unused();
        }
    }

    fn take(&mut self, run: Run) {
        let mut rest = run;
        while let Some(first) = self.slot.shadow().first_missing(rest) {
            rest = Run { first, count: run.end() - first, ..run };
            if !is_contended(first) {
                return self.take_missing(rest);
            }
            rest = Run { first: first + 1, count: rest.count - 1, ..run };
        }
    }

    /// Takes `needed` and as many of its neighbours as look worthwhile.
    fn take_missing(&mut self, needed: Run) {
        let page = needed.page();
        let mut run = if self.exact_grants { needed } else { needed.whole_page() };
        let mut holders = self.holders(run);
        if holders != 0 {
            // Exact grants come with a schedule, under which threads take turns and nothing is contended for long.
            if settings().order == Order::Auto
                && !self.exact_grants
                && self.holders(needed) != 0
                && policy::is_hot(needed)
            {
                return self.make_contended(needed);
            }
            run = if self.exact_grants { needed } else { policy::extent(needed, page, self.slot) };
            holders = self.holders(run);
            self.collect(holders, run);
        }
        // A location that others only read was last written by a slot that has published a stamp since.
        let earlier = holders | if run.writes { 0 } else { page.writers() };
        self.follow_slots(earlier);
        page.add_user(self.slot, run.writes);
        page.owned_parts(run, |part| self.slot.shadow().grant(part));
    }

    /// Takes `run` away from every slot, so that its accesses are ordered one by one from now on.
    fn make_contended(&mut self, run: Run) {
        let run = Run { writes: true, ..run };
        let holders = self.holders(run);
        self.collect(holders, run);
        self.follow_slots(holders);
        self.slot.shadow().revoke(run);
        run.page().owned_parts(run, |part| {
            part.locations().step_by(1 << grain()).for_each(|location| self.take_over(location));
        });
        run.page().set_contended(run, true);
    }

    /// The other slots that hold something which `run` conflicts with.
    fn holders(&self, run: Run) -> u64 {
        let conflicting = run.page().users().filter(|&slot| slot != self.slot && slot.shadow().conflicts_with(run));
        conflicting.fold(0, |set, slot| set | slot.bit())
    }

    pub(super) fn follow_slots(&mut self, slots: u64) {
        for slot in Slot::each(slots & !self.slot.bit()) {
            self.log.follow(slot.port().stamp());
        }
    }

    /// Has `holders` give up what `run` conflicts with.
    fn collect(&mut self, holders: u64, run: Run) {
        let me = self.slot;
        Slot::each(holders).for_each(|holder| holder.ask(me, run));
        let answered = |holder: Slot| {
            if holder.port().is_asked_by(me.number()) && holder.port().try_claim() {
                holder.serve();
                holder.unclaim();
            }
            !holder.port().is_asked_by(me.number())
        };
        for holder in Slot::each(holders) {
            let mut rounds = 0_u32;
            while !ANSWERS.until(|| {
                self.answer();
                rounds += 1;
                if rounds.is_multiple_of(64) {
                    holder.core().poke();
                }
                answered(holder)
            }) {
                self.pause();
                me.port().sleep_unless(|| !holder.port().is_asked_by(me.number()) || holder.port().is_paused());
                self.resume();
            }
        }
    }

    /// Waits for a thread that may itself be waiting for this one's answer.
    fn wait_answering(&mut self, mut done: impl FnMut() -> bool) {
        let answering = || {
            self.answer();
            done()
        };
        if !ANSWERS.until(answering) {
            self.pause();
            wait_briefly(done);
            self.resume();
        }
    }
}
