//! Ownership, after ORDER: a location stays with its last users, and only a change of hands is logged.
//!
//! It is a cache coherence directory in software. A writer takes a location from everyone, and follows each of them.
//! A reader takes only the right to write, and follows the slots that may have written.
//!
//! An edge leads to where the holder stood when it answered, which can be long after its last use of the memory. So replayed
//! threads keep the recording's pace relative to each other. Handing pages back unasked would only add edges.

use core::sync::atomic::Ordering::Relaxed;

use ditto_format::Order;
use ditto_format::log::Span;
use ditto_format::shared::Mode;
use ditto_rewriter::context::{LOCATION_SHIFT, RUNS};

use super::directory::Page;
use super::selection::Selection;
use super::slot::Slot;
use super::tuning::ahead::Ahead;
use super::{Access, Claim, Orderer, Run, access, grain, is_contended, policy};
use crate::host::lock::{Spinner, wait_briefly};
use crate::host::tracer::settings;
use crate::host::{cpus, sys};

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

    /// Takes what a check of `access` tests: with `padded`, whole runs as far as they reach at the worst alignment.
    /// Says whether that was free, and so `None` if some of it is contended.
    pub fn gather(&mut self, mut access: Access, padded: bool) -> Option<bool> {
        if padded {
            let (locations, longest) = ((access.span.length + 7).div_ceil(8), RUNS[RUNS.len() - 1]);
            let whole_runs = (locations - 1) / longest * longest;
            let rest = RUNS.into_iter().find(|&run| whole_runs + run >= locations).unwrap_or(longest);
            access.span = Span::new(access.span.start & !7, (whole_runs + rest) << LOCATION_SHIFT);
        }
        self.habits.site = 0;
        let before = self.log.now();
        self.acquire(&[access]);
        let is_free = (!self.holds_locks()).then(|| self.log.now() == before);
        self.unlock_unused();
        is_free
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
        let wanted = if self.exact_grants { Selection::of(needed) } else { Selection::ALL };
        let mut claim = Claim { locations: page.owned(wanted), ..Claim::of(needed) };
        let is_walking = self.habits.is_walking(needed);
        let mut holders = self.slot.rivals(&claim);
        if holders != 0 {
            // Exact grants come with a schedule, under which threads take turns and nothing is contended for long.
            let may_heat = settings().order == Order::Auto && !is_walking && !self.exact_grants;
            if may_heat && self.slot.rivals(&Claim::of(needed)) != 0 && policy::is_hot(needed, grain(), super::now()) {
                self.make_contended(access::unit_of(needed.first, true));
                return self.take(needed);
            }
            if !self.exact_grants {
                let locations = page.owned(self.habits.extent(needed, self.slot, is_walking, super::now()));
                if core::mem::replace(&mut claim.locations, locations) != locations {
                    holders = self.slot.rivals(&claim);
                }
            }
        }
        // A hunt learns from first touches, which a page that came early would not have.
        let looks_ahead = claim.locations == Selection::ALL && settings().mode != Mode::Scheduled;
        let ahead = if looks_ahead { self.streams.lock_ahead(&claim, self.slot, holders) } else { Ahead(0) };
        if holders != 0 {
            // Scattered misses are a fight too, even if each page comes back only now and then.
            self.habits.has_fought |= !is_walking && ahead == Ahead(0);
            self.collect(holders, &claim, ahead);
        }
        self.follow_slots(holders);
        self.receive(&claim);
        for number in ahead.of(claim.page) {
            self.receive(&Claim::whole(number, claim.writes));
            Page::numbered(number).unlock();
        }
    }

    /// Enters what the other slots have given up.
    fn receive(&mut self, claim: &Claim) {
        let page = Page::numbered(claim.page);
        // A location that others only read was last written by a slot that has published a stamp since.
        self.follow_slots(if claim.writes { 0 } else { page.writers() });
        page.add_user(self.slot, claim.writes);
        // The page may have become input while the thread waited.
        self.slot.grant(&Claim { locations: page.owned(claim.locations), ..*claim });
    }

    /// Takes `unit` away from every slot, so that its accesses are ordered one by one from now on.
    fn make_contended(&mut self, unit: Run) {
        let (claim, page) = (Claim::of(unit), unit.page());
        let holders = self.slot.rivals(&claim);
        self.collect(holders, &claim, Ahead(0));
        self.follow_slots(holders);
        self.slot.shadow().revoke(unit);
        self.take_over(unit);
        page.contended.set(page.contended.get().with(claim.locations));
    }

    pub(super) fn follow_slots(&mut self, slots: u64) {
        for slot in Slot::each(slots & !self.slot.bit()) {
            self.log.follow(slot.port().stamp());
        }
    }

    /// Has `holders` give up what `claim` conflicts with.
    fn collect(&mut self, holders: u64, claim: &Claim, ahead: Ahead) {
        let me = self.slot;
        me.ask(holders, claim, ahead);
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
                    // It cannot answer while this thread has its CPU.
                    if cpus::current() == Some(holder.cpu().load(Relaxed)) {
                        sys::yield_cpu();
                    }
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
