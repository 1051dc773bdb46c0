//! Any set of the locations of one page.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::Run;
use super::directory::PAGE_LOCATIONS;

pub const WORDS: usize = PAGE_LOCATIONS as usize / 64;

#[derive(Clone, Copy, Debug)]
pub struct Selection(pub [u64; WORDS]);

/// Comparing arrays would call `memcmp`.
impl PartialEq for Selection {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.combine(*other, |own, other| own ^ other).0.iter().fold(0, |any, word| any | word) == 0
    }
}

impl Selection {
    pub const ALL: Self = Self([u64::MAX; WORDS]);

    #[inline]
    pub(super) fn of(run: Run) -> Self {
        let first = run.first % PAGE_LOCATIONS;
        let below = |location: u32, word: usize| !u64::MAX.unbounded_shl(location.saturating_sub(64 * word as u32));
        Self(core::array::from_fn(|word| below(first + run.count, word) & !below(first, word)))
    }

    #[inline]
    fn combine(self, other: Self, bits: impl Fn(u64, u64) -> u64) -> Self {
        Self(core::array::from_fn(|word| bits(self.0[word], other.0[word])))
    }

    pub fn without(self, other: Self) -> Self {
        self.combine(other, |own, other| own & !other)
    }

    pub fn with(self, other: Self) -> Self {
        self.combine(other, |own, other| own | other)
    }

    pub fn meets(self, other: Self) -> bool {
        self.without(other) != self
    }
}

/// A selection that one thread at a time changes, while others may look.
#[derive(Default)]
#[repr(C, align(64))]
pub struct SharedSelection([AtomicU64; WORDS]);

impl SharedSelection {
    #[inline]
    pub fn get(&self) -> Selection {
        Selection(core::array::from_fn(|word| self.0[word].load(Acquire)))
    }

    /// Leaves the cache line alone if nothing changes.
    #[inline]
    pub fn set(&self, selection: Selection) {
        for (cell, bits) in self.0.iter().zip(selection.0).filter(|(cell, bits)| cell.load(Relaxed) != *bits) {
            cell.store(bits, Release);
        }
    }

    #[inline]
    pub fn contains(&self, location: u32) -> bool {
        self.0[(location % PAGE_LOCATIONS / 64) as usize].load(Acquire) >> (location % 64) & 1 == 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_selects_its_locations_and_no_others() {
        for (first, count) in [(0, 512), (0, 1), (63, 2), (64, 64), (130, 200), (511, 1)] {
            let (run, shared) =
                (Run { first: 3 * PAGE_LOCATIONS + first, count, writes: false }, SharedSelection::default());
            shared.set(Selection::of(run));
            assert!(
                run.whole_page()
                    .locations()
                    .all(|location| shared.contains(location) == run.locations().contains(&location))
            );
        }
    }
}
