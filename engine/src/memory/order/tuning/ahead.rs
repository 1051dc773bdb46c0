//! Takes pages before they are needed, for a thread that goes through memory page by page in either direction.
//!
//! One request then serves for many pages. A wrong guess costs a request to get them back.

use crate::memory::order::directory::{PAGES, Page};
use crate::memory::order::{Claim, Slot};

/// The other thread stands still while it gives up this many, for a few microseconds.
const MOST_PAGES: i8 = 32;

/// The pages beside a claimed one that go with it: so many above it, or below if negative.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ahead(pub i8);

impl Ahead {
    /// Their numbers, nearest first. They end where the pages do.
    pub fn of(self, page: u32) -> impl Iterator<Item = u32> {
        let step = i32::from(self.0.signum());
        (1..=i32::from(self.0.unsigned_abs()))
            .map_while(move |distance| page.checked_add_signed(step * distance).filter(|&page| page < PAGES))
    }
}

/// The misses that would go on from earlier ones, and how much to take along with each.
pub struct Streams([(u32, Ahead); 64]);

impl Default for Streams {
    fn default() -> Self {
        Self([Default::default(); _])
    }
}

impl Streams {
    fn row(&mut self, page: u32, writes: bool) -> (&mut (u32, Ahead), u32) {
        let key = page << 1 | u32::from(writes);
        (&mut self.0[key as usize % self.0.len()], key)
    }

    fn wish(&mut self, claim: &Claim) -> Ahead {
        let (row, key) = self.row(claim.page, claim.writes);
        if row.0 == key { core::mem::take(&mut row.1) } else { Ahead(0) }
    }

    /// Locks the pages that are to come with `claim`, which is for a whole page. Only `holders` have to give them up.
    pub fn lock_ahead(&mut self, claim: &Claim, slot: Slot, holders: u64) -> Ahead {
        let wish = self.wish(claim);
        let locks = |&number: &u32| {
            let page = Page::numbered(number);
            if slot.shadow().holds_page(number, claim.writes) || !page.try_lock() {
                return false;
            }
            let is_taken = page.goes_whole() && slot.rivals(&Claim::whole(number, claim.writes)) & !holders == 0;
            if !is_taken {
                page.unlock();
            }
            is_taken
        };
        let taken = wish.of(claim.page).take_while(locks).count() as i8;
        self.go_on(claim, wish, taken);
        Ahead(wish.0.signum() * taken)
    }

    /// Notes that `taken` pages came with `claim`. The next wish is for twice as many.
    fn go_on(&mut self, claim: &Claim, wish: Ahead, taken: i8) {
        for step in [-1, 1].into_iter().filter(|&step| wish.0.signum() != -step) {
            let (row, key) = self.row(claim.page.wrapping_add_signed((step * (taken + 1)).into()), claim.writes);
            *row = (key, Ahead(step * (2 * taken).clamp(1, MOST_PAGES)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The pages that miss in a walk from `page`, when every wish is granted.
    fn misses(mut page: u32, step: i32, count: usize) -> alloc::vec::Vec<u32> {
        let mut streams = Streams::default();
        let miss = |_| {
            let claim = Claim::whole(page, true);
            let wish = streams.wish(&claim);
            streams.go_on(&claim, wish, wish.0.abs());
            page = wish.of(page).last().unwrap_or(page).wrapping_add_signed(step);
            claim.page
        };
        (0..count).map(miss).collect()
    }

    #[test]
    fn a_walk_takes_ever_more_in_its_own_direction() {
        assert_eq!(misses(100, 1, 9), [100, 101, 103, 106, 111, 120, 137, 170, 203]);
        assert_eq!(misses(100, -1, 5), [100, 99, 97, 94, 89]);
    }

    #[test]
    fn scattered_misses_take_nothing_more() {
        assert_eq!(misses(100, 2, 4), [100, 102, 104, 106]);
    }

    #[test]
    fn nothing_lies_beyond_the_first_page_or_the_last() {
        assert!(Ahead(-4).of(2).eq([1, 0]) && Ahead(4).of(PAGES - 2).eq([PAGES - 1]));
    }
}
