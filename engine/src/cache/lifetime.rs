//! Establishes that every thread has left a generation of code before it is freed.
//!
//! Generations have serial numbers from 1. A thread *pins* the newest before it checks its `Resume` or looks code up, and
//! keeps the pin while it runs that code or reads its exits. Code leads only to its own generation and later ones, so a
//! pin protects those too. A new generation expires every `Resume` before it reads the pins. So a thread either has its
//! pin seen, or sees that its `Resume` has expired.

use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use super::generation::GENERATIONS;
use crate::host::thread::Local;

static NEWEST: AtomicU64 = AtomicU64::new(1);

/// Keeps the newest generation and its successors from being freed, and lets go of older ones.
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
pub struct Left(u64);

impl Left {
    pub fn serial(&self) -> u64 {
        self.0
    }
}

pub struct Lifetimes {
    /// The serial numbers of the generations that have not been freed.
    kept: Range<u64>,
}

impl Default for Lifetimes {
    fn default() -> Self {
        Self { kept: 1..2 }
    }
}

impl Lifetimes {
    pub fn newest(&self) -> u64 {
        self.kept.end - 1
    }

    /// Adds a generation, once every `Resume` has expired. Returns those to free, or `None` if it would lie on a pinned one.
    pub fn advance(&mut self, oldest_pin: impl FnOnce() -> Option<u64>) -> Option<Vec<Left>> {
        let newest = self.kept.end;
        NEWEST.store(newest, SeqCst);
        // A thread that was slow to set its pin may name a freed generation. It has not used it.
        let oldest = oldest_pin().unwrap_or(newest).clamp(self.kept.start, newest);
        let left = self.kept.start..oldest;
        self.kept = oldest..newest + 1;
        (newest - oldest < GENERATIONS as u64).then(|| left.map(Left).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn advance(lifetimes: &mut Lifetimes, pin: Option<u64>) -> Option<Vec<u64>> {
        Some(lifetimes.advance(|| pin)?.iter().map(Left::serial).collect())
    }

    #[test]
    fn a_pinned_generation_and_its_successors_stay_until_the_thread_moves_on() {
        let mut lifetimes = Lifetimes::default();
        assert_eq!(advance(&mut lifetimes, None), Some(vec![1]));
        for _ in 0..5 {
            assert_eq!(advance(&mut lifetimes, Some(2)), Some(vec![]));
        }
        assert_eq!(advance(&mut lifetimes, Some(5)), Some(vec![2, 3, 4]));
        assert_eq!(advance(&mut lifetimes, Some(1)), Some(vec![]));
        assert_eq!(advance(&mut lifetimes, None), Some(vec![5, 6, 7, 8, 9]));
    }

    #[test]
    fn the_place_of_a_pinned_generation_is_not_used_again() {
        let mut lifetimes = Lifetimes::default();
        let added = (0..100).take_while(|_| advance(&mut lifetimes, Some(1)).is_some()).count();
        assert_eq!(added, GENERATIONS - 1);
    }
}
