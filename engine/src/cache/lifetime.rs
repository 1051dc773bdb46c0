//! Establishes that every thread has left a generation of code before it is freed.
//!
//! Each generation has one of a few numbered places, and its code leads to no other. A thread *pins* the newest before it
//! checks its `Resume`, or while it looks code up, and keeps the pin while it runs that code or reads its exits. A new
//! generation expires every `Resume` before it reads the pins. So a thread either has its pin seen, or sees that its
//! `Resume` has expired. A thread that stands still holds on to one generation, however many follow.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use super::generation::GENERATIONS;
use crate::host::thread::Local;

/// A set of places, with a bit for each.
type Places = u64;

static NEWEST: AtomicU64 = AtomicU64::new(1 << Lifetimes::FIRST);

/// Keeps the newest generation from being freed, and lets go of any other.
#[inline]
pub fn pin(local: &Local) {
    let newest = NEWEST.load(SeqCst);
    if local.pin.load(Relaxed) != newest {
        local.pin.store(newest, SeqCst);
    }
}

/// For a thread that may wait for long. It must not use translated code or its exits until it has pinned again.
#[inline]
pub fn unpin(local: &Local) {
    local.pin.store(0, Release);
}

/// A generation that no thread can be in or get to.
pub struct Left(usize);

impl Left {
    pub fn place(&self) -> usize {
        self.0
    }
}

pub struct Lifetimes {
    /// Of the generations that have not been freed.
    kept: Places,
}

impl Lifetimes {
    /// The place of the first generation.
    pub const FIRST: usize = 0;

    pub fn new() -> Self {
        Self { kept: 1 << Self::FIRST }
    }

    /// Frees the generations that are not `pinned`, and returns a place for the next unless all are taken. The pins must
    /// have been read after every `Resume` expired.
    pub fn advance(&mut self, pinned: Places, free: impl FnMut(Left)) -> Option<usize> {
        let left = self.kept & !pinned;
        (0..GENERATIONS).filter(|place| left >> place & 1 == 1).map(Left).for_each(free);
        // A thread that was slow to set its pin may name a place that is free. It has not used that.
        self.kept &= pinned;
        let place = (0..GENERATIONS).find(|place| self.kept >> place & 1 == 0)?;
        self.kept |= 1 << place;
        NEWEST.store(1 << place, SeqCst);
        Some(place)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn advance(lifetimes: &mut Lifetimes, pinned: Places) -> (Vec<usize>, Option<usize>) {
        let mut freed = Vec::new();
        let place = lifetimes.advance(pinned, |left| freed.push(left.place()));
        (freed, place)
    }

    #[test]
    fn a_thread_that_stands_still_keeps_its_generation_and_no_other() {
        let mut lifetimes = Lifetimes::new();
        assert_eq!(advance(&mut lifetimes, 0b1), (vec![], Some(1)));
        for _ in 0..2 * GENERATIONS {
            assert_eq!(advance(&mut lifetimes, 0b1), (vec![1], Some(1)));
        }
        assert_eq!(advance(&mut lifetimes, 0b10), (vec![0], Some(0)));
    }

    #[test]
    fn a_pin_on_a_free_place_keeps_nothing() {
        assert_eq!(advance(&mut Lifetimes::new(), 0b11), (vec![], Some(1)));
    }

    #[test]
    fn the_place_of_a_pinned_generation_is_not_used_again() {
        let mut lifetimes = Lifetimes::new();
        let places: Vec<_> = std::iter::from_fn(|| advance(&mut lifetimes, Places::MAX).1).take(100).collect();
        assert_eq!(places, Vec::from_iter(1..GENERATIONS));
    }
}
