//! Watchpoints at translated speed. Code checks the same shadow as in a recording, which here allows every access that
//! does not touch a watched location. It starts empty, and is filled where the program first misses.
//!
//! Contract for `unsafe`: when debugging, `areas::CONTEXTS` holds one `Core` and its shadow, and zeros are valid in both.

#![allow(unsafe_code)]

use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::log::Span;
use ditto_format::shared::debug::Watch;
use ditto_rewriter::context::{
    Gpr, LOCATION_SHIFT, LOCATIONS, PAGE_OVERHANG, PAGE_SHIFT, PAGES_OFFSET, READ_BITS, RUNS, SHADOW_OFFSET, WRITE_BITS,
};
use hashbrown::HashSet;

use crate::host::areas::{self, CONTEXTS};
use crate::machine::{Core, DIRECTION_FLAG, Machine};

/// The bytes of a table that are filled in at once.
const BATCH: usize = 4096;
const TABLES: Range<u64> = CONTEXTS.start + PAGES_OFFSET as u64..CONTEXTS.start + (SHADOW_OFFSET + LOCATIONS) as u64;
/// The most bytes in one iteration of a `rep`.
const ITERATION: u64 = 8;

pub fn core() -> &'static Core {
    // SAFETY: see the module's contract.
    unsafe { areas::element(CONTEXTS, 0, 0) }
}

/// One of the two tables that translated code tests. Each has a byte for every unit of memory in 4 GiB.
struct Table {
    offset: usize,
    shift: u32,
    /// For each of the low bits of a byte: how far from the start of its unit it allows reads. The high bits are for writes.
    reaches: [u64; 4],
}

const BY_PAGE: Table =
    Table { offset: PAGES_OFFSET, shift: PAGE_SHIFT, reaches: [(1 << PAGE_SHIFT) + PAGE_OVERHANG as u64; 4] };
const BY_LOCATION: Table = Table {
    offset: SHADOW_OFFSET,
    shift: LOCATION_SHIFT,
    reaches: [
        RUNS[0] << LOCATION_SHIFT,
        RUNS[1] << LOCATION_SHIFT,
        RUNS[2] << LOCATION_SHIFT,
        RUNS[3] << LOCATION_SHIFT,
    ],
};

/// Whether `watch` has a byte among the `length` from `start`, in the low 32 bits by which the tables go.
fn meets(watch: &Watch, start: u32, length: u64) -> bool {
    let first = watch.span.start as u32;
    u64::from(start.wrapping_sub(first)) < watch.span.length || u64::from(first.wrapping_sub(start)) < length
}

impl Table {
    /// Where the batch with the byte for `address` lies.
    fn batch(&self, address: u64) -> usize {
        self.offset + ((address as u32 >> self.shift) as usize & !(BATCH - 1))
    }

    fn fill(&self, batch: usize, watches: &[Watch]) {
        // SAFETY: see the module's contract.
        let bytes: &[AtomicU8; BATCH] = unsafe { areas::element(CONTEXTS, 1, batch) };
        bytes.iter().for_each(|rights| rights.store(READ_BITS | WRITE_BITS, Relaxed));
        let start_of = |index: usize| ((batch - self.offset + index) << self.shift) as u32;
        for watch in watches.iter().filter(|watch| meets(watch, start_of(0), (2 * BATCH as u64) << self.shift)) {
            // The right to write also covers reads.
            let at_stake = WRITE_BITS | if watch.reads { READ_BITS } else { 0 };
            for (index, rights) in bytes.iter().enumerate() {
                let bits = (0..4).filter(|&bit| meets(watch, start_of(index), self.reaches[bit]));
                rights.store(rights.load(Relaxed) & !(bits.map(|bit| 0x11 << bit).sum::<u8>() & at_stake), Relaxed);
            }
        }
    }
}

#[derive(Default)]
pub struct Watches {
    set: Vec<Watch>,
    filled: HashSet<usize>,
}

impl Watches {
    #[inline]
    pub fn any(&self) -> bool {
        !self.set.is_empty()
    }

    pub fn replace(&mut self, set: &[Watch]) {
        if set != self.set {
            // SAFETY: an empty shadow only makes translated code miss.
            unsafe { areas::discard(TABLES) };
            self.filled.clear();
            self.set = set.to_vec();
            // Threads may have to change between checked and unchecked code.
            crate::machine::Resume::expire_all();
        }
    }

    /// The shadow does not outlive a fork.
    pub fn forget_shadow(&mut self) {
        self.filled.clear();
    }

    /// Allows what may be allowed near `span`. Returns whether a check of it, however padded, is sure to pass.
    pub fn grant_around(&mut self, span: Span) -> bool {
        for table in [BY_PAGE, BY_LOCATION] {
            let batches = [span.start, span.end()].map(|address| table.batch(address));
            batches
                .into_iter()
                .filter(|&batch| self.filled.insert(batch))
                .for_each(|batch| table.fill(batch, &self.set));
        }
        let padded = span.length + u64::from(PAGE_OVERHANG);
        !self.set.iter().any(|watch| meets(watch, span.start as u32 & u32::MAX << LOCATION_SHIFT, padded))
    }

    /// The watchpoint that an access sets off.
    #[inline]
    pub fn touched(&self, span: Span, reads: bool, writes: bool) -> Option<Watch> {
        let overlaps = |watch: &Watch| span.start < watch.span.end() && watch.span.start < span.end();
        self.set.iter().copied().find(|watch| (watch.reads && reads || watch.writes && writes) && overlaps(watch))
    }

    /// How many iterations of a `rep` are sure to set off none.
    pub fn iterations_clear(&self, machine: &Machine) -> u64 {
        let backwards = machine.registers.flags & DIRECTION_FLAG != 0;
        let distance = |address: u64, watch: &Watch| match backwards {
            false if address < watch.span.end() => watch.span.start.saturating_sub(address),
            true if address.saturating_add(ITERATION) > watch.span.start => address.saturating_sub(watch.span.end()),
            _ => u64::MAX,
        };
        let distances = |watch| [Gpr::RSI, Gpr::RDI].map(|pointer| distance(machine.get(pointer), watch));
        self.set.iter().flat_map(distances).min().unwrap_or(u64::MAX) / ITERATION
    }
}
