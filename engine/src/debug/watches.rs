//! Watchpoints at translated speed. Code checks the same shadow as in a recording, which here allows every access that
//! does not touch a watched location. It starts empty, and is filled where the program first misses.
//!
//! Contract for `unsafe`: when debugging, `areas::CONTEXTS` holds one `Core` and its shadow, and zeros are valid in both.

#![allow(unsafe_code)]

use alloc::vec::Vec;
use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::log::Span;
use ditto_format::shared::debug::Watch;
use ditto_rewriter::context::{Gpr, LOCATION_SHIFT, LOCATIONS, READ_BITS, RUNS, SHADOW_OFFSET, WRITE_BITS};
use hashbrown::HashSet;

use crate::cache;
use crate::host::areas::{self, CONTEXTS};
use crate::machine::{Core, DIRECTION_FLAG, Machine};

/// The locations that are filled in at once: a page of the shadow.
const BATCH: usize = 4096;
const SHADOW: u64 = CONTEXTS.start + SHADOW_OFFSET as u64;
/// The most bytes in one iteration of a `rep`.
const ITERATION: u64 = 8;

pub fn core() -> &'static Core {
    // SAFETY: see the module's contract.
    unsafe { areas::element(CONTEXTS, 0, 0) }
}

fn shadow(batch: usize) -> &'static [AtomicU8; BATCH] {
    // SAFETY: see the module's contract.
    unsafe { areas::element(SHADOW..CONTEXTS.end, BATCH, batch) }
}

/// The first location of `span` and how many it touches. Both wrap around, like the shadow's index.
fn locations(span: Span) -> (u64, u64) {
    let first = span.start >> LOCATION_SHIFT;
    (first % LOCATIONS as u64, span.end().div_ceil(1 << LOCATION_SHIFT) - first)
}

/// The rights that `watch` takes from `location`.
fn denied(watch: &Watch, location: u64) -> u8 {
    let (first, count) = locations(watch.span);
    let (behind, ahead) =
        (location.wrapping_sub(first) % LOCATIONS as u64, first.wrapping_sub(location) % LOCATIONS as u64);
    let runs = RUNS.iter().enumerate().filter(|&(_, &run)| behind < count || ahead < run);
    let bits = runs.fold(0, |bits, (bit, _)| bits | 0x11 << bit);
    // The right to write also covers reads.
    bits & (WRITE_BITS | if watch.reads { READ_BITS } else { 0 })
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
            unsafe { areas::discard(SHADOW..SHADOW + LOCATIONS as u64) };
            self.filled.clear();
            self.set = set.to_vec();
            // Threads may have to change between checked and unchecked code.
            cache::expire_resumes();
        }
    }

    /// The shadow does not outlive a fork.
    pub fn forget_shadow(&mut self) {
        self.filled.clear();
    }

    /// Allows what may be allowed near `span`.
    pub fn grant_around(&mut self, span: Span) {
        let (first, count) = locations(span);
        for batch in [first, first + count].map(|location| location as usize % LOCATIONS / BATCH) {
            if !self.filled.insert(batch) {
                continue;
            }
            let start = (batch * BATCH) as u64;
            shadow(batch).iter().for_each(|rights| rights.store(READ_BITS | WRITE_BITS, Relaxed));
            let is_near = |watch: &&Watch| {
                let (first, count) = locations(watch.span);
                (start + 2 * BATCH as u64).wrapping_sub(first) % (LOCATIONS as u64) < count + 2 * BATCH as u64
            };
            for watch in self.set.iter().filter(is_near) {
                for (location, rights) in (start..).zip(shadow(batch)) {
                    rights.store(rights.load(Relaxed) & !denied(watch, location), Relaxed);
                }
            }
        }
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
