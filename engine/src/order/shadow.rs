//! One slot's permissions: a byte for each location, as `ditto_rewriter::context::RUNS` describes.
//!
//! Each slot has its own table, so testing it never misses the cache on another's account. Only the slot's thread or
//! a claimer writes it. The lowest bit of each half says what the slot holds; the others are derived from the
//! neighbours. Tables are handled eight locations at a time.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use ditto_rewriter::context::{LOCATIONS, READ_BITS, RUNS, SHADOW_OFFSET, WRITE_BITS};

use super::Run;

const EACH_BYTE: u64 = u64::MAX / 0xff;
const HOLDS: u64 = 0x11 * EACH_BYTE;

const _: () = assert!(matches!(RUNS, [1, 2, 5, 9]), "`derive` computes these runs");

/// The words before the first location and after the last stay zero, so no run wraps around.
#[repr(C)]
pub struct Shadow([AtomicU64; LOCATIONS / 8 + 2]);

/// The permission bytes of eight locations, given their own and the next eight's.
fn derive(word: u64, next: u64) -> u64 {
    let one = u128::from(word & HOLDS) | u128::from(next & HOLDS) << 64;
    let two = one & one >> 8;
    let five = two & two >> 16 & one >> 32;
    let nine = five & five >> 32;
    (one | two << 1 | five << 2 | nine << 3) as u64
}

/// Each word that `run` touches, with a mask of the bytes that are in the run.
#[inline]
fn words(run: Run) -> impl Iterator<Item = (usize, u64)> {
    let (first, end) = (run.first as usize, run.end() as usize);
    (first / 8..end.div_ceil(8)).map(move |word| {
        let (before, after) = (first.saturating_sub(8 * word), (8 * word + 8).saturating_sub(end));
        (word + 1, u64::MAX << (8 * before) & u64::MAX >> (8 * after))
    })
}

/// The bit, in every byte, that says a location may be read or written.
fn right(writes: bool) -> u64 {
    EACH_BYTE << if writes { 4 } else { 0 }
}

impl Shadow {
    /// The table's offset from the slot's context.
    pub const START: usize = SHADOW_OFFSET - 8;

    /// The first location that the slot may not access as `run` does.
    #[inline]
    pub(super) fn first_missing(&self, run: Run) -> Option<u32> {
        words(run).find_map(|(word, mask)| {
            let missing = !self.0[word].load(Relaxed) & mask & right(run.writes);
            (missing != 0).then(|| 8 * (word as u32 - 1) + missing.trailing_zeros() / 8)
        })
    }

    /// Whether the slot holds something that another would need it to give up for `run`.
    pub(super) fn conflicts_with(&self, run: Run) -> bool {
        words(run).any(|(word, mask)| self.0[word].load(Relaxed) & mask & right(!run.writes) != 0)
    }

    pub(super) fn grant(&self, run: Run) {
        let bits = u64::from(READ_BITS | if run.writes { WRITE_BITS } else { 0 }) * EACH_BYTE;
        self.change(run, |word, mask| word | mask & bits);
    }

    /// Gives up what `run` conflicts with.
    pub(super) fn revoke(&self, run: Run) {
        let bits = u64::from(WRITE_BITS | if run.writes { READ_BITS } else { 0 }) * EACH_BYTE;
        self.change(run, |word, mask| word & !(mask & bits));
    }

    #[inline]
    fn change(&self, run: Run, new: impl Fn(u64, u64) -> u64) {
        for (word, mask) in words(run) {
            self.0[word].store(new(self.0[word].load(Relaxed), mask), Relaxed);
        }
        // Inside the run every derived bit is right already. Only those that look across its ends are not.
        let (first, last) = (run.first as usize / 8 + 1, (run.end() as usize - 1) / 8 + 1);
        for word in [first - 1, first, last - 1, last] {
            let old = self.0[word].load(Relaxed);
            let derived = derive(old, self.0[word + 1].load(Relaxed));
            // Storing the same value would still cost a page of memory, or another core its cache line.
            if derived != old {
                self.0[word].store(derived, Relaxed);
            }
        }
    }
}

#[cfg(test)]
mod tests;
