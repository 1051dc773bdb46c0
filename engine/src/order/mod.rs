//! Orders the memory accesses of threads that run in parallel, and logs that order as edges.
//!
//! A thread runs the program only while it has a seat and a *slot* (`scheduler`). Each location is in one of two states:
//!
//! - Owned (`owner`): some slots may read it, or one may write it. Translated code tests the slot's `shadow` inline,
//!   and only a change of hands reaches this module.
//! - Contended (`access`): no slot holds it, and every access takes its lock.
//!
//! `policy` moves locations between the two, and `world` stops every slot for what no location can express.
//!
//! Every stamp that a thread follows was taken before it was read, so edges never form a cycle.

mod access;
mod ahead;
mod border;
mod directory;
pub mod exchange;
mod location;
mod owner;
mod policy;
mod port;
mod prefault;
pub mod scheduler;
mod selection;
mod shadow;
mod slot;
pub mod steering;
mod truce;
pub mod versions;
mod world;

use alloc::sync::Arc;
use alloc::vec::Vec;

use ditto_format::layout::PAGE;
use ditto_format::log::Span;
use ditto_format::{Granularity, Order};
use ditto_rewriter::context::{LOCATION_SHIFT, LOCATIONS, PAGE_SHIFT};

use directory::{PAGE_LOCATIONS, Page};
use scheduler::Waiter;
use selection::Selection;
use slot::Slot;
pub use slot::count as slot_count;

use crate::host::sync;
use crate::host::tracer::settings;
use crate::log_writer::LogWriter;
use crate::machine::{Access, Core};

/// Consecutive locations of one page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Run {
    first: u32,
    count: u32,
    writes: bool,
}

impl Run {
    fn end(self) -> u32 {
        self.first + self.count
    }

    #[cfg(test)]
    fn locations(self) -> core::ops::Range<u32> {
        self.first..self.end()
    }

    fn page_number(self) -> u32 {
        self.first / PAGE_LOCATIONS
    }

    fn page(self) -> &'static Page {
        Page::numbered(self.page_number())
    }

    fn whole_page(self) -> Self {
        Self { first: self.page_number() * PAGE_LOCATIONS, count: PAGE_LOCATIONS, ..self }
    }
}

/// Any locations of one page, wanted for reading or for writing.
#[derive(Clone, Copy, Debug)]
struct Claim {
    page: u32,
    locations: Selection,
    writes: bool,
}

impl Claim {
    fn of(run: Run) -> Self {
        Self { page: run.page_number(), locations: Selection::of(run), writes: run.writes }
    }

    fn whole(page: u32, writes: bool) -> Self {
        Self { page, locations: Selection::ALL, writes }
    }
}

/// The logarithm of how many locations count as one.
#[inline]
fn grain() -> u32 {
    match settings().granularity {
        Granularity::Word => 0,
        Granularity::Line => 3,
        Granularity::Page => 9,
    }
}

/// Calls `each` with the runs that `access` touches.
#[inline]
fn split(access: Access, mut each: impl FnMut(Run)) {
    let start = u64::from(access.span.start as u32);
    let mut first = start >> LOCATION_SHIFT >> grain() << grain();
    let last = (start + access.span.length.clamp(1, 1 << 32) - 1) >> LOCATION_SHIFT | ((1 << grain()) - 1);
    while first <= last {
        let end = (first | u64::from(PAGE_LOCATIONS - 1)).min(last) + 1;
        each(Run { first: (first % LOCATIONS as u64) as u32, count: (end - first) as u32, writes: access.writes });
        first = end;
    }
}

/// One thread's part in the ordering.
pub struct Orderer {
    pub log: LogWriter,
    /// The slot that the thread has, or last had.
    slot: Slot,
    has_home: bool,
    seat: usize,
    waiter: Arc<Waiter>,
    /// When it got that seat, in ticks, as of its first periodic stop there.
    running_since: Option<u64>,
    /// How many times the world had been stopped when the thread last resumed.
    stops_seen: u64,
    /// The other slots, while it has stopped the world and so needs no permission for anything.
    stopped: Option<u64>,
    /// Take no neighbours along, so that every first touch of a location is a miss.
    pub exact_grants: bool,
    runs: Vec<Run>,
    held: Vec<access::Held>,
    leases: Vec<access::Held>,
    pub habits: policy::Habits,
    streams: ahead::Streams,
    pub truce: truce::Truce,
}

impl Orderer {
    /// The thread starts without a seat.
    pub fn new(log: LogWriter, waiter: Arc<Waiter>) -> Self {
        let (has_home, seat, running_since, stops_seen, stopped, exact_grants, runs, held, leases) = Default::default();
        Self {
            log,
            slot: Slot::numbered(0),
            has_home,
            seat,
            waiter,
            running_since,
            stops_seen,
            stopped,
            exact_grants,
            runs,
            held,
            leases,
            truce: truce::Truce::default(),
            habits: policy::Habits::default(),
            streams: ahead::Streams::default(),
        }
    }

    #[inline]
    pub fn core(&self) -> &'static Core {
        self.slot.core()
    }

    /// Gets the right to make all of `accesses` at once, and logs what they follow.
    ///
    /// The right lasts until the thread next answers, waits or calls `release`. It must call `release` first,
    /// once its clock has moved past the accesses. Only leases may be kept from one `acquire` to the next.
    #[inline]
    pub fn acquire(&mut self, accesses: &[Access]) {
        if self.stopped.is_some() {
            return;
        }
        self.runs.clear();
        accesses.iter().for_each(|&access| split(access, |run| self.runs.push(run)));
        loop {
            let only_contended = self.list_contended();
            if self.has_leases() {
                if !(only_contended && self.lock_beside_leases()) {
                    // Whoever has to be waited for may be waiting for one of the leases.
                    self.end_leases();
                    continue;
                }
            } else if only_contended {
                self.lock_held();
            } else if self.take_pages() {
                break;
            } else {
                continue;
            }
            // With no page lock, a location may have become owned before its own lock was had.
            if self.held.iter().all(|held| is_contended(held.unit.first)) {
                break;
            }
            self.unlock_unused();
        }
        self.order_held();
    }

    /// A quick look at whether `access` needs no `acquire`. False says nothing.
    #[inline(always)]
    pub fn owns(&self, Access { span, writes }: Access) -> bool {
        let page = (span.start as u32 >> PAGE_SHIFT, (span.end().wrapping_sub(1) as u32) >> PAGE_SHIFT);
        span.length <= PAGE && page.0 == page.1 && self.slot.shadow().holds_page(page.0, writes)
    }

    /// Lists the contended locations of the runs in `held`. Fails if the slot lacks one of the others.
    #[inline]
    fn list_contended(&mut self) -> bool {
        self.held.clear();
        let shadow = self.slot.shadow();
        for run in &self.runs {
            let mut next = run.first;
            while let Some(location) = shadow.first_missing(Run { first: next, count: run.end() - next, ..*run }) {
                if !is_contended(location) {
                    self.held.clear();
                    return false;
                }
                self.held.push(access::Held::new(location, run.writes || run.page().is_input()));
                next = access::unit_of(location, false).end().min(run.end());
            }
        }
        true
    }

    /// Whether `acquire` left locks that `release` has to undo.
    #[inline]
    pub fn holds_locks(&self) -> bool {
        !self.held.is_empty()
    }

    /// Whether another thread is waiting for this one to call `answer`.
    #[inline]
    pub fn is_wanted(&self) -> bool {
        self.slot.port().has_requests() || world::is_stopping()
    }

    /// Gives up what other slots have asked for, and stands still if the world is being stopped.
    #[inline]
    pub fn answer(&mut self) {
        if self.slot.port().has_requests() {
            self.slot.port().publish(self.log.now());
            self.slot.serve();
        }
        if world::is_stopping() && self.stopped.is_none() {
            self.pause();
            self.resume();
        }
    }

    /// Lets others serve themselves from the slot, because the thread is going to wait.
    #[inline(always)]
    fn pause(&mut self) {
        self.slot.pause(self.log.now());
    }

    /// Marks `span` as memory that changes from outside, or takes one such mark away. The world must be stopped.
    pub fn mark_input(&mut self, span: Span, input: bool) {
        split(Access { span, writes: true }, |run| {
            run.page().count_input(input);
            run.page().users().for_each(|slot| slot.shadow().revoke(run.whole_page()));
        });
    }
}

#[inline]
fn is_contended(location: u32) -> bool {
    settings().order == Order::Access || Page::numbered(location / PAGE_LOCATIONS).is_contended(location)
}
