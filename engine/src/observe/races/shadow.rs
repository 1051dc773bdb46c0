//! For each word of the program, the accesses that a later one could race with.
//!
//! Contract for `unsafe`: in replay, `AREA` is used only here, and all zeros is valid for everything in it. A word's
//! list belongs to whoever has locked the word.

#![allow(unsafe_code)]

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};

use ditto_format::layout::PAGE;
use ditto_format::log::Span;

use crate::host::areas::{self, CONTEXTS, GIB};
use crate::host::{lock, sys, tracer};

/// What replay's contexts leave free. A forked child finds it empty, which suits a process with one thread.
const AREA: Range<u64> = CONTEXTS.start + GIB..CONTEXTS.end;
const ADDRESS_BITS: u32 = 47;
const POSITION_BITS: u32 = 44;
pub const MAX_THREADS: usize = 1 << (63 - POSITION_BITS);
pub const MAX_SITES: usize = 1 << 24;
pub const WORD: u64 = 8;

/// An access to some bytes of a word. One without bytes is empty.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cell {
    stamp: u64,
    site_and_bytes: u32,
}

impl Cell {
    /// The cell has no bytes yet.
    #[inline]
    pub fn new(thread: usize, position: u64, writes: bool, site: u32) -> Self {
        let stamp = u64::from(writes) << 63 | (thread as u64) << POSITION_BITS | position & ((1 << POSITION_BITS) - 1);
        Self { stamp, site_and_bytes: site << 8 }
    }

    #[inline]
    pub fn thread(self) -> usize {
        (self.stamp >> POSITION_BITS) as usize % MAX_THREADS
    }

    #[inline]
    pub fn position(self) -> u64 {
        self.stamp & ((1 << POSITION_BITS) - 1)
    }

    #[inline]
    pub fn writes(self) -> bool {
        self.stamp >> 63 == 1
    }

    #[inline]
    pub fn site(self) -> u32 {
        self.site_and_bytes >> 8
    }

    /// A bit for each byte of the word.
    #[inline]
    pub fn bytes(self) -> u8 {
        self.site_and_bytes as u8
    }

    #[inline]
    pub fn with_bytes(self, bytes: u8) -> Self {
        Self { site_and_bytes: self.site_and_bytes & !0xff | u32::from(bytes), ..self }
    }
}

/// The bits of `Word::state`. Above the list's address are a byte of atomic bytes and one of bytes that have raced.
const LOCKED: u64 = 1;
const HAS_OBJECTS: u64 = 2;
const LIST: u64 = (1 << ATOMIC_SHIFT) - 8;
const ATOMIC_SHIFT: u32 = 48;
const RACED_SHIFT: u32 = 56;

/// Two cells serve memory that is private or handed over. Further readers go into a list.
#[repr(C, align(32))]
pub struct Word {
    state: AtomicU64,
    stamps: [AtomicU64; 2],
    sites_and_bytes: [AtomicU32; 2],
}

type Leaf = [Word; (PAGE / WORD) as usize];
type Directory = [AtomicU64; (GIB / PAGE) as usize];

#[repr(C, align(4096))]
struct Root {
    directories: [AtomicU64; (1 << ADDRESS_BITS) / GIB as usize],
    allocated: AtomicU64,
}

#[inline]
fn root() -> &'static Root {
    // SAFETY: see the module's contract.
    unsafe { areas::element(AREA, 0, 0) }
}

/// What an entry of a table leads to. Each entry is only ever used with one `T`.
#[inline]
fn existing<T>(entry: &AtomicU64) -> Option<&'static T> {
    // SAFETY: the entry is zero or from `create`, and the memory is never given back.
    unsafe { core::ptr::with_exposed_provenance::<T>(entry.load(Acquire) as usize).as_ref() }
}

#[cold]
fn create<T>(entry: &AtomicU64) -> &'static T {
    let size = size_of::<T>() as u64;
    let start = AREA.start + size_of::<Root>() as u64 + root().allocated.fetch_add(size, Relaxed);
    if start + size > AREA.end {
        let most = (AREA.end - AREA.start) / GIB / (size_of::<Word>() as u64 / WORD);
        tracer::fail(format_args!("cannot look for races in a process that touches more than {most} GiB"));
    }
    // The loser of a tie leaves its memory untouched.
    let _ = entry.compare_exchange(0, start, AcqRel, Acquire);
    existing(entry).expect("the entry has just been set")
}

#[inline]
fn directory_entry(address: u64) -> &'static AtomicU64 {
    &root().directories[(address % (1 << ADDRESS_BITS) / GIB) as usize]
}

#[inline]
fn existing_leaf(address: u64) -> Option<&'static Leaf> {
    existing(&existing::<Directory>(directory_entry(address))?[(address % GIB / PAGE) as usize])
}

/// The word that `address` is in, unless its page has no past.
#[inline]
pub fn find(address: u64) -> Option<&'static Word> {
    Some(&existing_leaf(address)?[(address % PAGE / WORD) as usize])
}

/// Remembers the page of the last `find`.
#[derive(Default)]
pub struct Recent {
    page: u64,
    leaf: Option<&'static Leaf>,
}

impl Recent {
    #[inline]
    pub fn find(&mut self, address: u64) -> Option<&'static Word> {
        if self.page != address / PAGE {
            (self.page, self.leaf) = (address / PAGE, existing_leaf(address));
        }
        Some(&self.leaf?[(address % PAGE / WORD) as usize])
    }
}

#[inline]
pub fn word(address: u64) -> &'static Word {
    find(address).unwrap_or_else(|| {
        let entry = directory_entry(address);
        let directory: &Directory = existing(entry).unwrap_or_else(|| create(entry));
        &create::<Leaf>(&directory[(address % GIB / PAGE) as usize])[(address % PAGE / WORD) as usize]
    })
}

/// Visits the words that overlap `span`, with their addresses, but skips pages without a past.
#[inline]
pub fn each_existing(span: Span, mut visit: impl FnMut(u64, &'static Word)) {
    let (mut address, end) = (span.start & !(WORD - 1), span.end().min(1 << ADDRESS_BITS));
    while address < end {
        let step = if directory_entry(address).load(Relaxed) == 0 { GIB } else { PAGE };
        let next = (address + 1).next_multiple_of(step);
        if let Some(leaf) = existing_leaf(address) {
            let words = &leaf[(address % PAGE / WORD) as usize..];
            let count = (next.min(end) - address).div_ceil(WORD) as usize;
            (0..).zip(words.iter().take(count)).for_each(|(index, word)| visit(address + index * WORD, word));
        }
        address = next;
    }
}

/// Empties the words of `span`, and names those that had synchronisation objects.
pub fn clear(span: Span, mut had_objects: impl FnMut(u64)) {
    each_existing(span, |address, word| {
        if word.state.load(Relaxed) != 0 {
            let mut locked = word.lock();
            let state = core::mem::take(&mut locked.state);
            if state & LIST != 0 {
                // SAFETY: the list came from `Box::into_raw`, and the word no longer refers to it.
                drop(unsafe { Box::from_raw(list_in(state)) });
            }
            drop(locked);
            if state & HAS_OBJECTS != 0 {
                had_objects(address);
            }
        }
        // Storing only where there is something keeps untouched pages of the shadow unmapped.
        word.sites_and_bytes.iter().filter(|cell| cell.load(Relaxed) != 0).for_each(|cell| cell.store(0, Relaxed));
    });
}

fn list_in(state: u64) -> *mut Vec<Cell> {
    core::ptr::with_exposed_provenance_mut((state & LIST) as usize)
}

impl Word {
    /// The bytes that are known to be an atomic variable.
    #[inline]
    pub fn atomic(&self) -> u8 {
        (self.state.load(Relaxed) >> ATOMIC_SHIFT) as u8
    }

    #[inline]
    fn cell(&self, index: usize) -> Cell {
        Cell { stamp: self.stamps[index].load(Relaxed), site_and_bytes: self.sites_and_bytes[index].load(Relaxed) }
    }

    /// A quick look without the lock. False does not mean that any access fails the test.
    #[inline]
    pub fn surely_all(&self, test: impl Fn(Cell) -> bool) -> bool {
        self.state.load(Relaxed) == 0
            && [self.cell(0), self.cell(1)].iter().all(|&cell| cell.bytes() == 0 || test(cell))
    }

    /// Makes a store the word's only access, which `surely_all` has shown it to replace. This needs no lock, because
    /// replay lets no other thread's instruction touch the word meanwhile.
    #[inline]
    pub fn replace_all(&self, store: Cell) {
        self.stamps[0].store(store.stamp, Relaxed);
        self.sites_and_bytes[0].store(store.site_and_bytes, Relaxed);
        self.sites_and_bytes[1].store(0, Relaxed);
    }

    #[inline]
    pub fn first(&self) -> Cell {
        self.cell(0)
    }

    #[inline]
    pub fn lock(&self) -> Locked<'_> {
        if self.state.fetch_or(LOCKED, Acquire) & LOCKED != 0 {
            self.wait();
        }
        Locked { word: self, state: self.state.load(Relaxed) & !LOCKED }
    }

    #[cold]
    fn wait(&self) {
        lock::wait_briefly(|| self.state.fetch_or(LOCKED, Acquire) & LOCKED == 0);
    }
}

pub struct Locked<'a> {
    word: &'a Word,
    state: u64,
}

impl Drop for Locked<'_> {
    #[inline]
    fn drop(&mut self) {
        self.word.state.store(self.state, Release);
    }
}

impl Locked<'_> {
    #[inline]
    fn list(&mut self) -> Option<&mut Vec<Cell>> {
        // SAFETY: the word is locked.
        unsafe { list_in(self.state).as_mut() }
    }

    pub fn set_atomic(&mut self, bytes: u8) {
        self.state = self.state & !(0xff << ATOMIC_SHIFT) | u64::from(bytes) << ATOMIC_SHIFT;
    }

    pub fn raced(&self) -> u8 {
        (self.state >> RACED_SHIFT) as u8
    }

    pub fn note_race(&mut self, bytes: u8) {
        self.state |= u64::from(bytes) << RACED_SHIFT;
    }

    pub fn note_objects(&mut self) {
        self.state |= HAS_OBJECTS;
    }

    /// Leaves each access that has any of `bytes` with the bytes that `keep` returns for it.
    #[inline]
    pub fn retain(&mut self, bytes: u8, mut keep: impl FnMut(Cell) -> u8) {
        for index in 0..2 {
            let cell = self.word.cell(index);
            if cell.bytes() & bytes != 0 {
                self.word.sites_and_bytes[index].store(cell.with_bytes(keep(cell)).site_and_bytes, Relaxed);
            }
        }
        if let Some(list) = self.list() {
            list.retain_mut(|cell| {
                if cell.bytes() & bytes != 0 {
                    *cell = cell.with_bytes(keep(*cell));
                }
                cell.bytes() != 0
            });
        }
    }

    /// Adds an access by a thread whose latest release was at `epoch`.
    #[inline]
    pub fn add(&mut self, cell: Cell, epoch: u64) {
        match (0..2).find(|&index| self.word.cell(index).bytes() == 0) {
            Some(index) => {
                self.word.stamps[index].store(cell.stamp, Relaxed);
                self.word.sites_and_bytes[index].store(cell.site_and_bytes, Relaxed);
            }
            None => self.add_to_full(cell, epoch),
        }
    }

    /// A loop over bytes would take eight cells a word. Its later rounds share the cell of an earlier one instead.
    fn add_to_full(&mut self, cell: Cell, epoch: u64) {
        let alike = |old: Cell| old.site() == cell.site() && old.thread() == cell.thread() && old.position() >= epoch;
        if let Some(index) = (0..2).rfind(|&index| alike(self.word.cell(index))) {
            let merged = self.word.cell(index).site_and_bytes | u32::from(cell.bytes());
            return self.word.sites_and_bytes[index].store(merged, Relaxed);
        }
        match self.list() {
            Some(list) => match list.iter_mut().find(|old| alike(**old)) {
                Some(old) => *old = old.with_bytes(old.bytes() | cell.bytes()),
                None => list.push(cell),
            },
            None => self.state |= sys::address(Box::into_raw(Box::new(Vec::from([cell])))),
        }
    }
}
