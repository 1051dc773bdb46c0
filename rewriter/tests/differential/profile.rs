//! The one profile, which only the holder of the `Processor` uses.
//!
//! Contract for `unsafe`: `PROFILE` is mapped once and for good, and `Cells` and `Profile` are the same atomics.

#![allow(unsafe_code)]

use std::sync::Once;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

use ditto_rewriter::Profile;
use fastrand::Rng;

use crate::layout::PROFILE;
use crate::programs::Program;

#[repr(C)]
struct Cells {
    heat: [AtomicU32; 1 << 14],
    branches: [AtomicU32; 1 << 15],
    targets: [[AtomicU64; 32]; 1 << 11],
    trips: [AtomicU8; 1 << 15],
    guesses: [[AtomicU64; 5]; 1 << 11],
}

const _: () = assert!(size_of::<Cells>() == size_of::<Profile>());

fn cells() -> &'static Cells {
    static MAPPED: Once = Once::new();
    MAPPED.call_once(|| {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE;
        // SAFETY: this replaces no mapping.
        let start =
            unsafe { libc::mmap(PROFILE as _, size_of::<Cells>(), libc::PROT_READ | libc::PROT_WRITE, flags, -1, 0) };
        assert_eq!(start as u64, PROFILE, "the place of the profile is taken");
    });
    // SAFETY: see the module's contract.
    unsafe { &*(PROFILE as *const Cells) }
}

pub fn get() -> &'static Profile {
    // SAFETY: see the module's contract.
    unsafe { &*std::ptr::from_ref(cells()).cast() }
}

fn forget_decisions() {
    cells().trips.iter().for_each(|cell| cell.store(0, Relaxed));
    cells().guesses.as_flattened().iter().for_each(|cell| cell.store(0, Relaxed));
}

/// Forgets all counts, and has every fragment prove hot at this entry.
pub fn reset(entry: u32) {
    cells().heat.iter().for_each(|cell| cell.store((entry << 20).wrapping_neg(), Relaxed));
    cells().branches.iter().for_each(|cell| cell.store(0, Relaxed));
    forget_decisions();
    cells().targets.as_flattened().iter().for_each(|cell| cell.store(0, Relaxed));
}

/// Makes the counts of one short run look like those of many.
pub fn amplify() {
    cells().branches.iter().for_each(|cell| cell.store(16 * cell.load(Relaxed), Relaxed));
}

/// Fills in counts and targets that have nothing to do with what the program does.
pub fn invent(program: &Program, random: &mut Rng) {
    let counts = [0, 16, 300, 400, 600, 1200, 1200, u32::MAX];
    cells().branches.iter().for_each(|cell| cell.store(counts[random.usize(..counts.len())], Relaxed));
    forget_decisions();
    let places: Vec<_> = program.instructions.keys().copied().collect();
    for site in &cells().targets {
        for cells in site.chunks(site.len().div_ceil(random.usize(1..=4))) {
            let target = if random.u8(..8) == 0 { random.u64(..) } else { places[random.usize(..places.len())] };
            cells.iter().for_each(|cell| cell.store(target, Relaxed));
        }
    }
}
