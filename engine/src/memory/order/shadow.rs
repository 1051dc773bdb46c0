//! One slot's permissions: a byte for each location, as `ditto_rewriter::context::RUNS` describes.
//!
//! Each slot has its own table, so testing it never misses the cache on another's account. Only the slot's thread or
//! a claimer writes it. The lowest bit of each half says what the slot holds; the others are derived from the
//! neighbours. Tables are handled eight locations at a time.

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU8, AtomicU64};

use ditto_rewriter::context::{LOCATIONS, PAGE_OVERHANG, PAGES_OFFSET, READ_BITS, RUNS, SHADOW_OFFSET, WRITE_BITS};

use super::directory::PAGE_LOCATIONS;
use super::selection::Selection;
use super::{Claim, Run};
use crate::host::{areas, sys};

const EACH_BYTE: u64 = u64::MAX / 0xff;
const HOLDS: u64 = 0x11 * EACH_BYTE;

const _: () = assert!(PAGE_OVERHANG as u64 == 8 * RUNS[3], "`summarise` takes the longest run for the overhang");
const _: () = assert!(matches!(RUNS, [1, 2, 5, 9]), "`derive` computes these runs");

/// The words before the first location and after the last stay zero, so no run wraps around.
#[repr(C)]
pub struct Shadow {
    /// Bits 1 and 5 say that the whole page is held. Bits 0 and 4 also need the start of the next page.
    pages: [AtomicU8; SHADOW_OFFSET - 8 - PAGES_OFFSET],
    words: [AtomicU64; LOCATIONS / 8 + 2],
}

const PAGE_WORDS: usize = PAGE_LOCATIONS as usize / 8;

/// The permission bytes of eight locations, given their own and the next eight's.
fn derive(word: u64, next: u64) -> u64 {
    let one = u128::from(word & HOLDS) | u128::from(next & HOLDS) << 64;
    let two = one & one >> 8;
    let five = two & two >> 16 & one >> 32;
    let nine = five & five >> 32;
    (one | two << 1 | five << 2 | nine << 3) as u64
}

/// Locations that are wanted for reading or for writing.
pub(super) trait Region: Copy {
    fn writes(self) -> bool;
    fn page(self) -> usize;

    /// Each word of the table that it touches, in order, with a mask of the bytes that are in it.
    fn words(self) -> impl Iterator<Item = (usize, u64)>;

    /// Those words, if they are one range and all their bytes are in it: a lease's line, or a whole page.
    fn whole_words(self) -> Option<Range<usize>>;
}

impl Region for Run {
    fn page(self) -> usize {
        self.page_number() as usize
    }

    #[inline]
    fn whole_words(self) -> Option<Range<usize>> {
        (self.first | self.count).is_multiple_of(8).then(|| self.first as usize / 8 + 1..self.end() as usize / 8 + 1)
    }

    fn writes(self) -> bool {
        self.writes
    }

    #[inline]
    fn words(self) -> impl Iterator<Item = (usize, u64)> {
        let (first, end) = (self.first as usize, self.end() as usize);
        (first / 8..end.div_ceil(8)).map(move |word| {
            let (before, after) = (first.saturating_sub(8 * word), (8 * word + 8).saturating_sub(end));
            (word + 1, u64::MAX << (8 * before) & u64::MAX >> (8 * after))
        })
    }
}

impl Region for &Claim {
    fn page(self) -> usize {
        self.page as usize
    }

    #[inline]
    fn whole_words(self) -> Option<Range<usize>> {
        let page = Run { first: self.page * PAGE_LOCATIONS, count: PAGE_LOCATIONS, writes: self.writes };
        page.whole_words().filter(|_| self.locations == Selection::ALL)
    }

    fn writes(self) -> bool {
        self.writes
    }

    #[inline]
    fn words(self) -> impl Iterator<Item = (usize, u64)> {
        /// For each byte, a word with a byte of ones for each of its bits.
        const SPREAD: [u64; 256] = {
            let (mut table, mut bits) = ([0; 256], 1);
            while bits < 256 {
                table[bits] = (table[bits >> 1] << 8) | ((bits as u64 & 1) * 0xff);
                bits += 1;
            }
            table
        };
        let bytes = zerocopy::IntoBytes::as_bytes(&self.locations.0);
        let words = ((self.page * PAGE_LOCATIONS / 8) as usize + 1..).zip(bytes);
        words.filter(|&(_, &bits)| bits != 0).map(|(word, &bits)| (word, SPREAD[usize::from(bits)]))
    }
}

/// The bit, in every byte, that says a location may be read or written.
fn right(writes: bool) -> u64 {
    EACH_BYTE << if writes { 4 } else { 0 }
}

impl Shadow {
    /// The table's offset from the slot's context.
    pub const START: usize = PAGES_OFFSET;

    /// Maps the permissions for `pages`.
    pub(super) fn populate(&self, pages: Range<u32>) {
        let address = |page: u32| sys::address(&self.words[page as usize * PAGE_WORDS + 1]);
        areas::populate(address(pages.start)..address(pages.end));
    }

    /// The first location that the slot may not access as `run` does.
    #[inline]
    pub(super) fn first_missing(&self, run: Run) -> Option<u32> {
        run.words().find_map(|(word, mask)| {
            let missing = !self.words[word].load(Relaxed) & mask & right(run.writes);
            (missing != 0).then(|| 8 * (word as u32 - 1) + missing.trailing_zeros() / 8)
        })
    }

    /// Whether the slot holds something that another would need it to give up for `claim`.
    pub(super) fn conflicts_with(&self, claim: &Claim) -> bool {
        let needed = if claim.writes { 1 } else { 0x10 };
        if self.whole_rights(claim.page()) & needed != 0 {
            return claim.locations.meets(Selection::ALL);
        }
        claim.words().any(|(word, mask)| self.words[word].load(Relaxed) & mask & right(!claim.writes) != 0)
    }

    #[inline]
    pub(super) fn holds_page(&self, page: u32, writes: bool) -> bool {
        self.whole_rights(page as usize) & right(writes) as u8 != 0
    }

    pub(super) fn grant(&self, what: impl Region) {
        self.lend(what);
        let words = &self.words[what.page() * PAGE_WORDS + 1..][..PAGE_WORDS];
        // Most partial grants leave something out at either end.
        let ends = words[0].load(Relaxed) & words[PAGE_WORDS - 1].load(Relaxed);
        let common = if ends & right(false) == right(false) {
            words.iter().fold(ends, |all, word| all & word.load(Relaxed))
        } else {
            0
        };
        let [read, write] = [false, true].map(|writes| u8::from(common & right(writes) == right(writes)));
        self.summarise(what.page(), read | write << 4);
    }

    /// Grants without looking whether that makes the page whole, as for a lease.
    #[inline]
    pub(super) fn lend(&self, what: impl Region) {
        let bits = u64::from(READ_BITS | if what.writes() { WRITE_BITS } else { 0 }) * EACH_BYTE;
        self.change(what, |word, mask| word | mask & bits);
    }

    /// Sets the bytes of `page` and of the one before, given which of the rights `0x11` cover all of it.
    #[inline]
    fn summarise(&self, page: usize, whole: u8) {
        let set = |page: usize, whole: u8| {
            let overhang = || self.words[(page + 1) * PAGE_WORDS + 1].load(Relaxed) as u8 >> 3;
            let byte = if whole == 0 { 0 } else { whole << 1 | whole & overhang() };
            if self.pages[page].load(Relaxed) != byte {
                self.pages[page].store(byte, Relaxed);
            }
        };
        set(page, whole);
        page.checked_sub(1).into_iter().for_each(|before| set(before, self.whole_rights(before)));
    }

    #[inline]
    fn whole_rights(&self, page: usize) -> u8 {
        self.pages[page].load(Relaxed) >> 1 & 0x11
    }

    /// Gives up whatever conflicts with `what`.
    pub(super) fn revoke(&self, what: impl Region) {
        let bits = u64::from(WRITE_BITS | if what.writes() { READ_BITS } else { 0 }) * EACH_BYTE;
        self.change(what, |word, mask| word & !(mask & bits));
        self.summarise(what.page(), self.whole_rights(what.page()) & !(bits as u8));
    }

    #[inline]
    fn change(&self, region: impl Region, new: impl Fn(u64, u64) -> u64) {
        if let Some(words) = region.whole_words() {
            self.words[words.clone()].iter().for_each(|word| word.store(new(word.load(Relaxed), u64::MAX), Relaxed));
            self.rederive(words.end - 1);
            return self.rederive(words.start - 1);
        }
        // Among words that change as a whole, the derived bits are right already. The rest look across an edge.
        let mut previous = None;
        for (word, mask) in region.words() {
            self.update(word, new(self.words[word].load(Relaxed), mask));
            if previous != Some((word - 1, u64::MAX)) || mask != u64::MAX {
                previous.into_iter().for_each(|(earlier, _)| self.rederive(earlier));
                self.rederive(word - 1);
            }
            previous = Some((word, mask));
        }
        previous.into_iter().for_each(|(last, _)| self.rederive(last));
    }

    #[inline]
    fn rederive(&self, word: usize) {
        self.update(word, derive(self.words[word].load(Relaxed), self.words[word + 1].load(Relaxed)));
    }

    /// Storing the same value would still cost a page of memory, or another core its cache line.
    #[inline]
    fn update(&self, word: usize, value: u64) {
        if self.words[word].load(Relaxed) != value {
            self.words[word].store(value, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests;
