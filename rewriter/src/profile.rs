//! The counts that fast code keeps at first, and by which it is laid out anew once it has proved hot.
//!
//! Cells are found by address, and threads update them without locks. Collisions and races only blur a guess.

use core::mem::offset_of;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

const CELLS: usize = 1 << 15;
const SITES: usize = 1 << 11;
/// How many of an indirect branch's latest targets are kept.
pub(crate) const TARGETS: usize = 4;
/// A fragment's cell overflows after 4096 entries. Translating it again costs about as much as that many save.
pub(crate) const HEAT_STEP: u32 = 1 << 20;
/// Out of 256. Threads that run one loop at once lose some of each other's counts.
const TRIPS_TOLERANCE: u32 = 24;
const VARYING_TRIPS: u8 = u8::MAX;

/// All zeros is an empty profile. Translated code reaches it with 32-bit addresses, so it lies below 2 GiB.
#[repr(C)]
pub struct Profile {
    heat: [AtomicU32; CELLS / 2],
    /// At a conditional branch's address, how often it ran; at the next, how often it fell through.
    branches: [AtomicU32; CELLS],
    targets: [[AtomicU64; TARGETS]; SITES],
    /// By a branch's address: the rounds that its loop was first seen to make, or zero.
    trips: [AtomicU8; CELLS],
}

/// How a fast fragment is made.
#[derive(Clone, Copy)]
pub enum Tier {
    /// Straight on from its start, with no profile.
    Plain,
    /// The same, keeping counts until it leaves with `ExitKind::Hot`.
    Counting(&'static Profile),
    /// Along the likeliest path, into and out of calls, with short loops unrolled.
    Hot(&'static Profile),
}

fn row(pc: u64, rows: usize) -> usize {
    (pc ^ pc >> 15) as usize % rows
}

impl Profile {
    fn address(&self, offset: usize) -> i32 {
        i32::try_from(core::ptr::from_ref(self).addr() + offset).expect("the profile lies below 2 GiB")
    }

    pub(crate) fn heat_cell(&self, pc: u64) -> i32 {
        self.address(offset_of!(Self, heat) + 4 * row(pc, self.heat.len()))
    }

    pub(crate) fn branch_cell(&self, pc: u64, fell_through: bool) -> i32 {
        self.address(offset_of!(Self, branches) + 4 * row(pc + u64::from(fell_through), CELLS))
    }

    pub(crate) fn target_cell(&self, pc: u64, age: usize) -> i32 {
        self.address(offset_of!(Self, targets) + 8 * (TARGETS * row(pc, SITES) + age))
    }

    /// How often in 256 times the branch at `pc` is taken, if it has run enough to tell.
    pub(crate) fn taken(&self, pc: u64) -> Option<u32> {
        let [ran, fell] = [pc, pc + 1].map(|pc| u64::from(self.branches[row(pc, CELLS)].load(Relaxed)));
        (ran >= 16).then(|| (ran.saturating_sub(fell) * 256 / ran) as u32)
    }

    /// How many rounds the loop that the branch at `pc` closes makes, if that looks to be always the same few.
    pub(crate) fn fixed_trips(&self, pc: u64) -> Option<usize> {
        // The loop gets hot before the code around it, which then goes on counting only the first round.
        let known = &self.trips[row(pc, CELLS)];
        if known.load(Relaxed) == 0 {
            let exits = 256 - self.taken(pc)?;
            let trips = (2..=4).find(|&trips| (u32::from(trips) * exits).abs_diff(256) <= TRIPS_TOLERANCE);
            known.store(trips.unwrap_or(VARYING_TRIPS), Relaxed);
        }
        Some(known.load(Relaxed)).filter(|&trips| trips != VARYING_TRIPS).map(usize::from)
    }

    /// Where the indirect branch at `pc` has lately always gone.
    pub(crate) fn target(&self, pc: u64) -> Option<u64> {
        let [latest, earlier @ ..] = self.targets[row(pc, SITES)].each_ref().map(|target| target.load(Relaxed));
        (latest != 0 && earlier.iter().all(|&target| target == latest)).then_some(latest)
    }
}
