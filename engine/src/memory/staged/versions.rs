//! Write versions, after OREO: a counter for each location that stores raise and loads look at, without any lock.
//!
//! A store raises the version first, and a load looks at it afterwards. So a load's version bounds the stores that it
//! can have seen. Two stores may well take the same version; `ditto reproduce` sorts that out.
//!
//! Versions count from zero in each *epoch*, which ends whenever the world is stopped. Whatever runs after that
//! without a log, such as a lone thread or a forked child, needs memory exactly as it was. So the end of an epoch logs
//! the locations that several slots have written, whose last store nothing else might tell.
//!
//! Contract for `unsafe`: `areas::VERSIONS` holds only `Cell`s, and all zeros is one that nobody has written. A slot's
//! set of written locations is used by the thread that has the slot, or by the one that has stopped the world.

#![allow(unsafe_code)]

use alloc::vec::Vec;
use core::cell::UnsafeCell;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicU8, AtomicU64, compiler_fence};

use ditto_format::log::MAX_PAYLOAD;
use ditto_format::log::accesses::{Codec, Item, MAX_HEADING, MAX_ITEM, Payload, Subject, nonzero_bytes};
use ditto_format::shared::MAX_SLOTS;
use hashbrown::HashMap;

use crate::host::{areas, guest, sys};
use crate::log_writer::LogWriter;
use crate::memory::order::{Slot, members};

/// Addresses that share a cell only loosen each other's bounds.
const CELLS: u64 = (areas::VERSIONS.end - areas::VERSIONS.start) / size_of::<Cell>() as u64;
/// A store that is interrupted halfway sets its location's version back. To keep that from lasting, versions also
/// follow the time, in steps of about a microsecond that each leave room for more stores than a location can take.
const TICKS_PER_STEP: u64 = 4096;
const VERSIONS_PER_STEP: u64 = 64;
/// A set of written locations has a bit for each location of a block.
const BLOCK: u64 = 8 * u64::BITS as u64;

#[repr(C)]
struct Cell {
    version: AtomicU64,
    /// Whether each byte has been written in this epoch. Flags that are only ever set cannot lose an update.
    written: Flags,
}

/// Stored byte by byte or whole, and loaded whole, which x86 makes atomic either way.
#[repr(C)]
union Flags {
    all: core::mem::ManuallyDrop<AtomicU64>,
    each: core::mem::ManuallyDrop<[AtomicU8; 8]>,
}

impl Cell {
    #[inline]
    fn of(address: u64) -> &'static Self {
        // Each round through the table starts elsewhere, since programs like distances that are powers of two.
        let location = address / 8;
        let index = location.wrapping_add((location / CELLS).wrapping_mul(0x9e37_7900)) % CELLS;
        // SAFETY: see the module's contract.
        unsafe { areas::element(areas::VERSIONS, size_of::<Self>(), index as usize) }
    }

    #[inline]
    fn flags(&self) -> (&AtomicU64, &[AtomicU8; 8]) {
        // SAFETY: any eight bytes are valid as either field.
        unsafe { (&self.written.all, &self.written.each) }
    }
}

#[repr(align(64))]
struct Written(UnsafeCell<Option<HashMap<u64, u64>>>);

// SAFETY: see the module's contract.
unsafe impl Sync for Written {}

static WRITTEN: [Written; MAX_SLOTS] = [const { Written(UnsafeCell::new(None)) }; MAX_SLOTS];
static EPOCH: AtomicU64 = AtomicU64::new(0);
static EPOCH_START: AtomicU64 = AtomicU64::new(0);

#[inline]
pub fn epoch() -> u64 {
    EPOCH.load(Relaxed)
}

/// The least version that a store made now should have.
#[inline]
pub fn floor() -> u64 {
    sys::ticks().0.saturating_sub(EPOCH_START.load(Relaxed)) / TICKS_PER_STEP * VERSIONS_PER_STEP
}

/// Whether so much time lies between two floors that other threads may have got far meanwhile.
#[inline]
pub fn is_long(from: u64, to: u64) -> bool {
    to > from + VERSIONS_PER_STEP
}

/// Completes the item of a load that has been made.
#[inline]
pub fn bound(load: &mut Item) {
    compiler_fence(SeqCst);
    let cell = Cell::of(load.address);
    load.version = cell.version.load(Relaxed);
    load.pristine = load.bytes & !nonzero_bytes(cell.flags().0.load(Relaxed));
}

/// Gives a version to a store that is about to be made.
#[inline]
pub fn raise(slot: Slot, store: &mut Item, floor: u64) {
    let cell = Cell::of(store.address);
    store.version = floor.max(cell.version.load(Relaxed) + 1);
    cell.version.store(store.version, Relaxed);
    let (all, each) = cell.flags();
    if store.bytes & !nonzero_bytes(all.load(Relaxed)) != 0 {
        (0..8).filter(|byte| store.bytes >> byte & 1 == 1).for_each(|byte| each[byte].store(1, Relaxed));
    }
    // SAFETY: the thread has the slot.
    let written = unsafe { &mut *WRITTEN[slot.number()].0.get() };
    let block = written.get_or_insert_with(|| HashMap::with_capacity(1024)).entry(store.address / BLOCK);
    *block.or_default() |= 1 << (store.address % BLOCK / 8);
    compiler_fence(SeqCst);
}

/// To be called once the world has stopped.
pub fn end_epoch(log: &mut LogWriter) {
    // For each block: the locations that any slot has written, and those that several have.
    let mut blocks = HashMap::<u64, (u64, u64)>::new();
    for slot in Slot::each(Slot::used()) {
        // SAFETY: no other thread has a slot.
        let written = unsafe { &mut *WRITTEN[slot.number()].0.get() };
        for (block, locations) in written.iter_mut().flat_map(HashMap::drain) {
            let (any, several) = blocks.entry(block).or_default();
            (*any, *several) = (*any | locations, *several | *any & locations);
        }
    }
    let mut outcome = Vec::new();
    for (block, (any, several)) in blocks {
        for location in members(any) {
            let address = block * BLOCK + 8 * location as u64;
            if several >> location & 1 == 1
                && let Some(value) = guest::read_array(address).map(u64::from_le_bytes)
            {
                outcome.push(Item { address, value, bytes: u8::MAX, ..Item::default() });
            }
            let cell = Cell::of(address);
            cell.version.store(0, Relaxed);
            cell.flags().0.store(0, Relaxed);
        }
    }
    outcome.sort_unstable_by_key(|item| item.address);
    for items in outcome.chunks((MAX_PAYLOAD - MAX_HEADING) / MAX_ITEM) {
        let (mut codec, mut room) = (Codec::default(), alloc::vec![0; MAX_HEADING + items.len() * MAX_ITEM]);
        let mut payload = Payload::new(&mut room);
        codec.encode_heading(Subject::Outcome, epoch(), &mut payload);
        items.iter().for_each(|item| codec.encode(item, &mut payload));
        log.note_accesses(payload.bytes());
    }
    EPOCH.store(epoch() + 1, Relaxed);
    EPOCH_START.store(sys::ticks().0, Relaxed);
}
