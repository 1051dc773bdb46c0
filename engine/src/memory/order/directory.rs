//! What is known about each page of locations.
//!
//! Contract for `unsafe`: `areas::DIRECTORY` holds only pages, and all zeros is a page that nobody has used.

#![allow(unsafe_code)]

use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use super::selection::{Selection, SharedSelection};
use super::slot::Slot;
use super::tuning::border::SharedBorder;
use super::tuning::policy::History;
use crate::host::{areas, sys};

pub const PAGE_LOCATIONS: u32 = 512;
pub const PAGES: u32 = ditto_rewriter::context::LOCATIONS as u32 / PAGE_LOCATIONS;

/// Permissions for a page are granted, and locations become contended or calm, only under its lock.
#[repr(C, align(64))]
pub struct Page {
    /// A bit for each contended location. Every access to one reads this, so it has a cache line to itself.
    pub contended: SharedSelection,
    locked: AtomicBool,
    /// How many shared mappings have an address here. While there is one, every location is contended.
    inputs: AtomicU32,
    /// The slots that have ever held a location here, and those that have held one for writing.
    users: AtomicU64,
    writers: AtomicU64,
    pub history: History,
    pub border: SharedBorder,
    /// The locations that someone last had to ask for while the page bounced: to read them, and to write them.
    pub asked: [SharedSelection; 2],
}

impl Page {
    #[inline]
    pub fn numbered(number: u32) -> &'static Self {
        // SAFETY: see the module's contract.
        unsafe { areas::element(areas::DIRECTORY, size_of::<Self>(), number as usize) }
    }

    /// Maps the entries of `pages`.
    pub fn populate(pages: Range<u32>) {
        areas::populate(sys::address(Self::numbered(pages.start))..sys::address(Self::numbered(pages.end)));
    }

    pub fn try_lock(&self) -> bool {
        !self.locked.load(Relaxed) && !self.locked.swap(true, Acquire)
    }

    pub fn unlock(&self) {
        self.locked.store(false, Release);
    }

    #[inline]
    pub fn is_contended(&self, location: u32) -> bool {
        self.contended.contains(location) || self.is_input()
    }

    /// The part of `selection` that can be owned.
    pub fn owned(&self, selection: Selection) -> Selection {
        selection.without(if self.is_input() { selection } else { self.contended.get() })
    }

    /// Whether all of the page can be owned, and it has lately had one user at a time.
    pub fn goes_whole(&self) -> bool {
        self.history.is_whole() && !self.border.get().is_drawn() && self.owned(Selection::ALL) == Selection::ALL
    }

    #[inline]
    pub fn is_input(&self) -> bool {
        ANY_INPUT.load(Relaxed) && self.inputs.load(Relaxed) > 0
    }

    pub fn count_input(&self, more: bool) {
        ANY_INPUT.store(true, Relaxed);
        self.inputs.fetch_add(if more { 1 } else { u32::MAX }, Relaxed);
    }

    pub fn users(&self) -> impl Iterator<Item = Slot> + use<> {
        Slot::each(self.users.load(Relaxed))
    }

    pub fn writers(&self) -> u64 {
        self.writers.load(Relaxed)
    }

    pub fn add_user(&self, slot: Slot, writes: bool) {
        self.users.store(self.users.load(Relaxed) | slot.bit(), Relaxed);
        self.writers.store(self.writers() | if writes { slot.bit() } else { 0 }, Relaxed);
    }
}

/// Spares most programs a look at the cache line that the page's lock is on.
static ANY_INPUT: AtomicBool = AtomicBool::new(false);
