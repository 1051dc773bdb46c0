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

    /// If the locations up to `last` show a pattern twice, all those after it that the pattern goes on to.
    pub fn repeated_after(self, last: u32) -> Option<Self> {
        let (word, bit) = (last as usize / 64, last % 64);
        // The highest bit is `last`, and the others go back from there.
        let before = word.checked_sub(1).map_or(0, |word| self.0[word].unbounded_shr(bit + 1));
        let window = self.0[word] << (63 - bit) | before;
        let period = (2..=32).find(|&period| (window ^ window << period) >> (64 - period) == 0)?;
        let mut rest = [0; WORDS];
        for location in last + 1..PAGE_LOCATIONS {
            let is_in = window >> (64 - period + (location - last - 1) % period) & 1;
            rest[location as usize / 64] |= is_in << (location % 64);
        }
        Some(Self(rest))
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

    fn selection(locations: impl Iterator<Item = u32>) -> Selection {
        let one = |first| Selection::of(Run { first, count: 1, writes: false });
        locations.map(one).fold(Selection([0; _]), Selection::with)
    }

    #[test]
    fn a_pattern_goes_on_once_it_has_shown_twice() {
        let fields = |range: core::ops::Range<u32>| selection(range.filter(|location| location % 6 >= 3));
        assert_eq!(fields(54..70).repeated_after(69), Some(fields(70..PAGE_LOCATIONS)));
        assert_eq!(fields(54..64).repeated_after(63), None);
    }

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
