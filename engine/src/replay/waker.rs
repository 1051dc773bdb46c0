//! How threads that wait for a clock get its owner to tell them.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::sync::{AtomicBool, AtomicU64};

const NOBODY: u64 = u64::MAX;

#[derive(Default)]
pub struct Waker {
    /// The earliest clock that anyone waits for. A wake-up forgets it, so those who still wait say it again.
    wanted: AtomicU64,
    has_parked: AtomicBool,
}

impl Waker {
    pub fn reset(&self) {
        self.wanted.store(NOBODY, Relaxed);
    }

    #[inline]
    pub fn wanted(&self) -> u64 {
        self.wanted.load(Relaxed)
    }

    /// Returns whether that is news to the owner.
    #[inline]
    pub fn want(&self, clock: u64) -> bool {
        self.wanted.load(SeqCst) > clock && self.wanted.fetch_min(clock, SeqCst) > clock
    }

    /// The same for a thread that is parked, and cannot say it again. The caller holds the lock of such threads.
    pub fn want_parked(&self, clock: u64) {
        // The flag goes first. A wake-up that forgets this wish is then certain to see it.
        self.has_parked.store(true, SeqCst);
        self.want(clock);
    }

    /// Returns whether the owner has to take that lock, and either release or `want_parked` for each thread.
    pub fn wake(&self) -> bool {
        self.wanted.store(NOBODY, SeqCst);
        self.has_parked.load(SeqCst) && self.has_parked.swap(false, SeqCst)
    }
}
