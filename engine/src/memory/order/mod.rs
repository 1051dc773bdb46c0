//! Orders the memory accesses of threads that run in parallel, and logs that order as edges.
//!
//! A thread runs the program only while it has a *slot* (`residence`). Each location is in one of two states:
//!
//! - Owned (`owner`): some slots may read it, or one may write it. Translated code tests the slot's `shadow` inline,
//!   and only a change of hands reaches this module.
//! - Contended (`access`): no slot holds it, and every access takes its lock.
//!
//! `tuning` moves locations between the two, and `world` stops every slot for what no location can express.
//!
//! Every stamp that a thread follows was taken before it was read, so edges never form a cycle.

mod access;
mod directory;
mod location;
mod owner;
mod port;
mod residence;
mod selection;
mod shadow;
mod slot;
mod tuning;
mod world;

use alloc::vec::Vec;

use ditto_format::layout::PAGE;
use ditto_format::log::{Entry, Span};
use ditto_format::{Granularity, GuestAddress, Order, Ticks};
use ditto_rewriter::context::{LOCATION_SHIFT, LOCATIONS, PAGE_SHIFT};

use directory::{PAGE_LOCATIONS, Page};
pub use port::members;
use selection::Selection;
pub use slot::{Slot, count as slot_count};
use tuning::{ahead, policy, serial_phase::SerialPhase, yielding::Yielding};

use crate::host::tracer::settings;
use crate::host::{guest, sync, sys};
use crate::log_writer::LogWriter;
use crate::machine::{Access, Core};
use crate::schedule::turn;

/// Consecutive locations of one page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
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
pub struct Claim {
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

/// The time that policies go by. In a scheduled run it must not be the machine's.
#[inline]
fn now() -> Ticks {
    if turn::is_on() { Ticks::from_micros(turn::clock::now().0) / 1000 } else { sys::ticks() }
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
    pub slot: Slot,
    has_home: bool,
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
    pub phase: SerialPhase,
    pub yielding: Yielding,
}

impl Orderer {
    /// The thread starts without a slot.
    pub fn new(log: LogWriter) -> Self {
        Self {
            log,
            slot: Slot::numbered(0),
            has_home: false,
            stops_seen: 0,
            stopped: None,
            exact_grants: false,
            runs: Vec::new(),
            held: Vec::new(),
            leases: Vec::new(),
            habits: policy::Habits::default(),
            streams: ahead::Streams::default(),
            phase: SerialPhase::default(),
            yielding: Yielding::new(now().0),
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

    /// Runs `work` with the right to `access`. It must log an entry if it touches the memory, to move the clock.
    #[inline(always)]
    pub fn holding<T>(&mut self, access: Access, work: impl FnOnce(&mut Self) -> T) -> T {
        if !super::checks::are_on() || self.owns(access) {
            return work(self);
        }
        self.acquire(&[access]);
        let result = work(self);
        self.release();
        result
    }

    /// Writes memory that the thread has the right to, and logs that.
    #[inline(always)]
    pub fn store(&mut self, address: u64, bytes: &[u8]) -> bool {
        let stored = guest::write(address, bytes);
        if stored {
            self.log.push(&Entry::Write { address: GuestAddress(address), bytes });
        }
        stored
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
