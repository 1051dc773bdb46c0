//! Finds where one thread's part of a page ends and another's begins, as between two rows of a matrix.
//!
//! Such a page may change hands too seldom to bounce, yet thousands of them do so in every round. If the two slots
//! keep missing on their own sides, each gets only its side. The gap between the sides halves with each further miss.

use core::ops::Range;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use zerocopy::{FromBytes, IntoBytes};

use crate::memory::order::directory::PAGE_LOCATIONS;

/// A border is drawn after this many changes of hands, and four times as many for each one that has proved wrong.
const EVIDENCE: u16 = 3;
const MOST_FAILURES: u8 = 6;

/// The span of one slot's misses in the page. It is empty if the side is not taken.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes)]
#[repr(C)]
struct Side {
    slot: u16,
    first: u16,
    end: u16,
}

#[derive(Clone, Copy, Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Border {
    /// That of the latest miss is first.
    sides: [Side; 2],
    changes: u16,
    failures: u8,
    unused: u8,
}

impl Border {
    pub fn is_drawn(&self) -> bool {
        self.changes >= EVIDENCE << (2 * self.failures)
    }

    /// Notes that `slot` misses these locations of the page. Returns its part, if there is a border.
    pub fn note(&mut self, slot: usize, missed: Range<u32>, is_walking: bool) -> Option<Range<u32>> {
        let (miss, was_drawn) =
            (Side { slot: slot as u16, first: missed.start as u16, end: missed.end as u16 }, self.is_drawn());
        if self.sides[0].slot != miss.slot {
            self.sides.reverse();
            self.changes = self.changes.saturating_add(1);
        }
        let [own, other] = &mut self.sides;
        let is_third = own.end != 0 && own.slot != miss.slot;
        *own = if own.end == 0 {
            miss
        } else {
            Side { first: own.first.min(miss.first), end: own.end.max(miss.end), ..miss }
        };
        let (own, other) = (*own, *other);
        if is_third || other.end == 0 || own.first < other.end && other.first < own.end {
            let failures = MOST_FAILURES.min(self.failures + u8::from(was_drawn));
            *self = Self { sides: [miss, Side::default()], failures, ..Self::default() };
        }
        self.is_drawn().then(|| match own.first < other.first {
            true if is_walking => 0..other.first.into(),
            true => 0..own.end.midpoint(other.first).into(),
            false => other.end.midpoint(own.first).into()..PAGE_LOCATIONS,
        })
    }
}

/// It changes only under the page's lock.
pub struct SharedBorder([AtomicU64; 2]);

impl SharedBorder {
    pub fn get(&self) -> Border {
        zerocopy::transmute!(self.0.each_ref().map(|word| word.load(Relaxed)))
    }

    pub fn set(&self, border: Border) {
        let words: [u64; 2] = zerocopy::transmute!(border);
        self.0.iter().zip(words).for_each(|(cell, word)| cell.store(word, Relaxed));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::Random;

    /// How many of `accesses`, each a slot and a location, find that another slot has the location.
    fn misses(accesses: impl Iterator<Item = (usize, u32)>) -> usize {
        let (mut border, mut owners) = (Border::default(), [usize::MAX; PAGE_LOCATIONS as usize]);
        let miss = |&(slot, location): &(usize, u32)| {
            let is_missing = owners[location as usize] != slot;
            if is_missing {
                let part = border.note(slot, location..location + 1, false).unwrap_or(0..PAGE_LOCATIONS);
                assert!(part.contains(&location));
                owners[part.start as usize..part.end as usize].fill(slot);
            }
            is_missing
        };
        accesses.filter(miss).count()
    }

    #[test]
    fn two_parts_of_a_page_stop_changing_hands() {
        let mut random = Random::new(3);
        for border in [1, 77, 256, 511] {
            let parts = [0..border, border..PAGE_LOCATIONS];
            let turns = || (0..200).map(|turn| (turn % 2, parts[turn % 2].clone()));
            assert!(misses(turns().flat_map(|(slot, part)| part.map(move |location| (slot, location)))) < 24);
            let scattered =
                |(slot, part): (usize, Range<u32>)| (slot, part.start + random.below(part.len() as u64) as u32);
            assert!(misses(turns().map(scattered)) < 24);
        }
    }

    #[test]
    fn a_page_that_both_use_whole_costs_hardly_more_than_a_miss_a_turn() {
        let turn =
            |turn: usize| (0..PAGE_LOCATIONS).map(move |step| (turn % 2, (step + 300 * (turn as u32 % 2)) % 512));
        assert!((1000..1050).contains(&misses((0..1000).flat_map(turn))));
    }
}
