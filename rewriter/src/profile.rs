//! The counts that fast code keeps at first, and by which it is laid out anew once it has proved hot.
//!
//! Cells are found by address, and threads update them without locks. Collisions and races only blur a guess.

use alloc::vec::Vec;
use core::cmp::Reverse;
use core::mem::offset_of;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

const CELLS: usize = 1 << 15;
const SITES: usize = 1 << 11;
/// An indirect branch leaves its target in one of this many cells, chosen by the position. Their offsets fill a byte.
const TARGETS: usize = 32;
pub(crate) const GUESSES: usize = 3;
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
    /// An indirect branch's address, and the first `Guess` that was made for it.
    guesses: [[AtomicU64; 2 + GUESSES]; SITES],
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

    pub(crate) fn target_cells(&self, pc: u64) -> i32 {
        self.address(offset_of!(Self, targets) + 8 * TARGETS * row(pc, SITES))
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

    /// Where the indirect branch at `pc` goes, if that is mostly to a few places.
    pub(crate) fn guess(&self, pc: u64) -> Option<Guess> {
        // As with `fixed_trips`, only the first round of a hot loop still leaves its target, and that may be unusual.
        let [site, share, targets @ ..] = &self.guesses[row(pc, SITES)];
        if site.load(Relaxed) != pc {
            let guess = Guess::from_samples(self.targets[row(pc, SITES)].each_ref().map(|cell| cell.load(Relaxed)))?;
            targets.iter().zip(guess.targets).for_each(|(cell, target)| cell.store(target, Relaxed));
            share.store(guess.share.into(), Relaxed);
            site.store(pc, Relaxed);
        }
        Some(Guess { targets: targets.each_ref().map(|cell| cell.load(Relaxed)), share: share.load(Relaxed) as u32 })
    }
}

/// The targets of an indirect branch that are worth a comparison each. A processor foresees a comparison better than
/// a jump through a table, and notices sooner when it was wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Guess {
    /// The likeliest first, and zero where there is none.
    pub targets: [u64; GUESSES],
    /// How often in 256 times it goes to the first.
    pub share: u32,
}

impl Guess {
    /// Zero is no sample.
    fn from_samples(mut samples: [u64; TARGETS]) -> Option<Self> {
        samples.sort_unstable();
        let samples = &samples[samples.partition_point(|&target| target == 0)..];
        let mut groups: Vec<&[u64]> = samples.chunk_by(|a, b| a == b).collect();
        groups.sort_unstable_by_key(|group| Reverse(group.len()));
        groups.truncate(GUESSES);
        groups.retain(|group| 10 * group.len() >= samples.len());
        let covered: usize = groups.iter().map(|group| group.len()).sum();
        (2 * covered > samples.len()).then(|| Self {
            targets: core::array::from_fn(|rank| groups.get(rank).map_or(0, |group| group[0])),
            share: (256 * groups[0].len() / samples.len()) as u32,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::Guess;

    fn guess(target: impl Fn(u64) -> u64) -> Option<Guess> {
        Guess::from_samples(core::array::from_fn(|cell| target(cell as u64)))
    }

    #[test]
    fn only_frequent_targets_are_guessed() {
        assert_eq!(guess(|cell| if cell == 5 { 9 } else { 7 }), Some(Guess { targets: [7, 0, 0], share: 248 }));
        assert_eq!(guess(|cell| if cell < 8 { 7 } else { 9 }), Some(Guess { targets: [9, 7, 0], share: 192 }));
        assert_eq!(guess(|cell| if cell == 5 { 9 } else { 0 }), Some(Guess { targets: [9, 0, 0], share: 256 }));
    }

    #[test]
    fn scattered_or_missing_samples_give_no_guess() {
        assert_eq!((guess(|cell| 1 + cell % 8), guess(|_| 0)), (None, None));
    }
}
