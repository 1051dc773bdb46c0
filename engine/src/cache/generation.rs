//! The memory that translations fill. When one generation is full the next starts empty.
//!
//! Everything is appended under the cache's lock and never moves, so threads read exits and origins without it.
//! Huge pages, here or for the program, were measured to gain a few percent at most, and cost memory.
//!
//! Contract for `unsafe`: `areas::CODE` is used only here, and an index or address that translated code reports was
//! written before that code could be reached. A thread uses a generation only while it has that pinned (`lifetime`).

#![allow(unsafe_code)]

use core::ptr::with_exposed_provenance_mut as pointer;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicU64, AtomicUsize};

use ditto_rewriter::{Exit, Operand, Origin, Output, Placement, Profile};

use super::lifetime::Left;
use crate::host::areas::{self, CODE, GIB, LOOKUP, STAGES};

const MIB: u64 = 1 << 20;
/// Offsets into a generation's gibibyte. Hot code is the first to run out.
const HOT: u64 = 0;
const HOT_SIZE: u64 = 64 * MIB;
const COLD: u64 = 128 * MIB;
const EXITS: u64 = 384 * MIB;
const OPERANDS: u64 = 640 * MIB;
const ORIGINS: u64 = 768 * MIB;
/// The low bits of an exit's index count within its generation, and the rest name the generation.
const EXIT_BITS: u32 = 22;
/// More than any one translation has of exits, operands or origins.
const MARGIN: u32 = 4096;

/// As many as `areas::LOOKUP` has room for: it holds two tables for each, and then the profile.
pub const GENERATIONS: usize = 24;
const TABLE: usize = 8 * ditto_rewriter::LOOKUP_ENTRIES;
/// Code is mapped ahead in steps of this size, since faults one page at a time would take longer than translating.
const STRIDE: u64 = 64 << 10;

static ORIGIN_COUNTS: [AtomicUsize; GENERATIONS] = [const { AtomicUsize::new(0) }; GENERATIONS];

const _: () = assert!(GENERATIONS as u64 * GIB <= CODE.end - CODE.start);
const _: () = assert!(LOOKUP.start + (2 * GENERATIONS * TABLE + size_of::<Profile>()) as u64 <= STAGES.start);
const _: () = assert!((size_of::<Exit>() as u64) << EXIT_BITS <= OPERANDS - EXITS);
const _: () = assert!((size_of::<Operand>() as u64) << EXIT_BITS <= ORIGINS - OPERANDS);

fn base(number: usize) -> u64 {
    CODE.start + number as u64 * GIB
}

/// The exit with this index.
#[inline]
pub fn exit(index: u32) -> &'static Exit {
    let table = base((index >> EXIT_BITS) as usize) + EXITS;
    // SAFETY: the exit was written before the code that reports its index.
    unsafe { &*pointer::<Exit>(table as usize).add((index % (1 << EXIT_BITS)) as usize) }
}

/// The start of the generation that `exit` is in.
#[inline]
fn base_of(exit: &'static Exit) -> u64 {
    core::ptr::from_ref(exit).addr() as u64 & !(GIB - 1)
}

#[inline]
pub fn operands(exit: &'static Exit) -> &'static [Operand] {
    let table = pointer::<Operand>((base_of(exit) + OPERANDS) as usize);
    // SAFETY: the operands were written together with the exit.
    unsafe { core::slice::from_raw_parts(table.add(exit.first_operand as usize), exit.operand_count.into()) }
}

/// The code address whose low half is `low`, in the generation of `exit`.
#[inline]
pub fn code_address(exit: &'static Exit, low: u32) -> u64 {
    base_of(exit) | u64::from(low) & (GIB - 1)
}

/// The instruction that the translated code at `address` belongs to.
pub fn origin(address: u64) -> Option<Origin> {
    let number = CODE.contains(&address).then(|| ((address - CODE.start) / GIB) as usize)?;
    let count = ORIGIN_COUNTS[number].load(Acquire);
    // SAFETY: the count is raised only after the origins are written.
    let origins: &[Origin] = unsafe { core::slice::from_raw_parts(pointer((base(number) + ORIGINS) as usize), count) };
    origins[..origins.partition_point(|origin| origin.code <= address as u32)].last().copied()
}

/// Points the jump of a link exit at `target`, which must be in the same generation.
pub fn patch(exit: &'static Exit, target: u64) {
    let end = code_address(exit, exit.resume);
    // SAFETY: the four bytes are a jump's distance, placed so that one store replaces them at once. x86 allows the
    // store to be unaligned, which Rust's atomics do not.
    unsafe {
        core::arch::asm!("mov [{}], {:e}", in(reg) end - 4, in(reg) target.wrapping_sub(end), options(nostack, preserves_flags));
    }
}

pub struct Generation {
    number: usize,
    next: Placement,
}

impl Generation {
    pub fn empty(number: usize) -> Self {
        ORIGIN_COUNTS[number].store(0, Release);
        let (hot, cold, first_exit) = (base(number) + HOT, base(number) + COLD, (number as u32) << EXIT_BITS);
        Self { number, next: Placement { hot, cold, first_exit, first_operand: 0 } }
    }

    pub fn free(left: Left) {
        let (start, tables) = (base(left.place()), LOOKUP.start + (2 * TABLE * left.place()) as u64);
        // SAFETY: a `Left` is made only for a generation that no thread can use.
        unsafe {
            areas::discard(start..start + GIB);
            areas::discard(tables..tables + 2 * TABLE as u64);
        }
    }

    pub fn is_full(&self) -> bool {
        let most = (1 << EXIT_BITS) - MARGIN;
        self.next.hot - base(self.number) > HOT_SIZE
            || self.next.first_exit % (1 << EXIT_BITS) > most
            || self.next.first_operand > most
            || ORIGIN_COUNTS[self.number].load(Acquire) > 4 * most as usize
    }

    /// Its table for checked code or for unchecked, which has yet to be filled.
    pub fn lookup(&self, checked: bool) -> Lookup {
        // SAFETY: this part of the area is mapped, and holds nothing but these tables of atomics.
        Lookup(unsafe { areas::element(LOOKUP, TABLE, 2 * self.number + usize::from(checked)) })
    }

    pub fn placement(&self) -> Placement {
        self.next
    }

    /// Writes `items` from the `index`th place of the table at `table`.
    fn append<T: Copy>(table: u64, index: usize, items: &[T]) {
        let start = table + (index * size_of::<T>()) as u64;
        let end = start + size_of_val(items) as u64;
        if start.next_multiple_of(STRIDE) < end {
            areas::populate(start.next_multiple_of(STRIDE)..end.next_multiple_of(STRIDE));
        }
        // SAFETY: `is_full` keeps each table inside its part of the generation, and nothing refers to the place yet.
        unsafe { core::ptr::copy_nonoverlapping(items.as_ptr(), pointer(start as usize), items.len()) };
    }

    /// Adds a translation that was made for `placement()`.
    pub fn add(&mut self, output: &Output) {
        let (base, next, origins) = (base(self.number), self.next, ORIGIN_COUNTS[self.number].load(Acquire));
        Self::append(next.hot, 0, &output.hot.bytes);
        Self::append(next.cold, 0, &output.cold.bytes);
        Self::append(base + EXITS, (next.first_exit % (1 << EXIT_BITS)) as usize, &output.exits);
        Self::append(base + OPERANDS, next.first_operand as usize, &output.operands);
        Self::append(base + ORIGINS, origins, &output.origins);
        ORIGIN_COUNTS[self.number].store(origins + output.origins.len(), Release);
        self.next = Placement {
            hot: output.hot.address().next_multiple_of(16),
            cold: output.cold.address(),
            first_exit: next.first_exit + output.exits.len() as u32,
            first_operand: next.first_operand + output.operands.len() as u32,
        };
    }
}

/// A table that indirect branches go through. Each generation has its own, so that its code leads to no other's.
#[derive(Clone, Copy)]
pub struct Lookup(&'static [AtomicU64; ditto_rewriter::LOOKUP_ENTRIES]);

impl Lookup {
    pub fn address(self) -> u32 {
        self.0.as_ptr().addr() as u32
    }

    pub fn entry(self, pc: u64) -> &'static AtomicU64 {
        &self.0[pc as u16 as usize]
    }

    pub fn fill(self, code: u64) {
        let start = u64::from(self.address());
        areas::populate(start..start + size_of_val(self.0) as u64);
        self.0.iter().for_each(|entry| entry.store(code, Release));
    }
}

/// It lies after the lookup tables.
pub fn profile() -> &'static Profile {
    // SAFETY: the area is mapped, and all zeros is an empty profile, which is made of atomics.
    unsafe { areas::element(LOOKUP, TABLE, 2 * GENERATIONS) }
}
