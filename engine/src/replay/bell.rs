//! How threads that wait for a clock get its owner to wake them.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::sync::{self, AtomicBool, AtomicU32, AtomicU64};

const NOBODY: u64 = u64::MAX;

#[derive(Default)]
pub struct Bell {
    /// The earliest clock that anyone waits for.
    wanted: AtomicU64,
    /// Changes whenever `wanted` has been passed, so that later waiters say again what they want.
    rings: AtomicU32,
    has_sleepers: AtomicBool,
}

impl Bell {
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

    pub fn ring(&self) {
        self.wanted.store(NOBODY, SeqCst);
        // The flag goes first. Otherwise one who has read the new count could lose the flag, and sleep through later rings.
        let has_sleepers = self.has_sleepers.load(SeqCst) && self.has_sleepers.swap(false, SeqCst);
        self.rings.fetch_add(1, SeqCst);
        if has_sleepers {
            sync::wake_all(&self.rings);
        }
    }

    /// Asks for `clock`, and sleeps until the next ring unless `has_passed`.
    pub fn sleep_unless(&self, clock: u64, has_passed: impl FnOnce() -> bool) {
        let seen = self.rings.load(SeqCst);
        self.has_sleepers.store(true, SeqCst);
        self.want(clock);
        if !has_passed() {
            sync::sleep_on(&self.rings, seen);
        }
    }
}
