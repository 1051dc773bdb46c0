//! The engine's mutex, and how long it spins before it sleeps.
//!
//! Contract for `unsafe`: `RawMutex` is implemented by a word that only one thread at a time sees turn from `FREE`.

#![allow(unsafe_code)]

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use ditto_format::Ticks;

use super::sys::{self, Scope};

pub type Mutex<T> = lock_api::Mutex<FutexLock, T>;
pub type BriefMutex<T> = lock_api::Mutex<BriefLock, T>;
pub type MutexGuard<'a, T> = lock_api::MutexGuard<'a, FutexLock, T>;

/// About 40 µs of `pause`. Waking a thread on another core can take longer than that, so sleeping sooner gains nothing.
const SPINS: u32 = 2000;
static SPIN_LIMIT: AtomicU32 = AtomicU32::new(SPINS);

/// With one CPU, whoever is awaited cannot run until the waiter gives way.
pub fn never_spin() {
    SPIN_LIMIT.store(0, Relaxed);
}

/// Spins until `done`, or until it is time to sleep instead.
#[inline]
pub fn spin_until(done: impl FnMut() -> bool) -> bool {
    spin(SPIN_LIMIT.load(Relaxed), done)
}

#[inline]
fn spin(rounds: u32, mut done: impl FnMut() -> bool) -> bool {
    for _ in 0..rounds {
        if done() {
            return true;
        }
        core::hint::spin_loop();
    }
    done()
}

/// Spins for less and less long while that keeps failing, as it does when the awaited thread has no CPU.
pub struct Spinner {
    failures: AtomicU32,
}

impl Spinner {
    #[expect(clippy::new_without_default, reason = "spinners are statics")]
    pub const fn new() -> Self {
        Self { failures: AtomicU32::new(0) }
    }

    #[inline]
    pub fn until(&self, done: impl FnMut() -> bool) -> bool {
        let failures = self.failures.load(Relaxed);
        // Now and then a long try finds out whether things have changed.
        let shift = if failures % 32 == 31 { 0 } else { failures.min(5) };
        let succeeded = spin(SPIN_LIMIT.load(Relaxed) >> shift, done);
        if !succeeded || failures > 0 {
            self.failures.store(if succeeded { failures.min(5) - 1 } else { failures.wrapping_add(1) }, Relaxed);
        }
        succeeded
    }
}

/// Waits up to a millisecond while `has_spare_cpu`, and lets anyone else have the CPU meanwhile. A CPU that goes idle in
/// a virtual machine takes as long to wake as a hundred thousand instructions do to run.
pub fn linger(has_spare_cpu: impl Fn() -> bool, mut done: impl FnMut() -> bool) -> bool {
    let start = sys::ticks();
    while SPIN_LIMIT.load(Relaxed) > 0 && has_spare_cpu() && sys::ticks() - start < Ticks::from_micros(1000) {
        sys::yield_cpu();
        if spin(64, &mut done) {
            return true;
        }
    }
    false
}

/// Waits for a thread that needs nothing but a moment of CPU time, and so will not wake anyone.
#[inline]
pub fn wait_briefly(mut done: impl FnMut() -> bool) {
    if spin_until(&mut done) {
        return;
    }
    for round in 0_u64.. {
        // Yielding is quick if that thread wants this CPU. If it has lost another one, sleeping frees this for it.
        if round < 4 {
            sys::yield_cpu()
        } else {
            sys::sleep(50)
        }
        if done() {
            return;
        }
    }
}

const FREE: u32 = 0;
const HELD: u32 = 1;
const AWAITED: u32 = 2;

pub struct FutexLock(AtomicU32);

// SAFETY: `lock` and `try_lock` succeed only by replacing `FREE`, with acquire and release ordering.
unsafe impl lock_api::RawMutex for FutexLock {
    const INIT: Self = Self(AtomicU32::new(FREE));
    type Guard = ();

    #[inline]
    fn lock(&self) {
        if self.try_lock().is_some() || spin_until(|| !self.is_locked() && self.try_lock().is_some()) {
            return;
        }
        while self.0.swap(AWAITED, Acquire) != FREE {
            sys::futex_wait(&self.0, AWAITED, Scope::Process, None);
        }
    }

    #[inline]
    fn try_lock(&self) -> Option<()> {
        self.0.compare_exchange(FREE, HELD, Acquire, Relaxed).ok().map(drop)
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.0.load(Relaxed) != FREE
    }

    #[inline]
    unsafe fn unlock(&self, (): ()) {
        if self.0.swap(FREE, Release) == AWAITED {
            sys::futex_wake(&self.0, 1, Scope::Process);
        }
    }
}

/// For what is held for a few instructions on a hot path. Nobody is woken, so unlocking is a plain store.
pub struct BriefLock(AtomicU32);

// SAFETY: as for `FutexLock`.
unsafe impl lock_api::RawMutex for BriefLock {
    const INIT: Self = Self(AtomicU32::new(FREE));
    type Guard = ();

    #[inline]
    fn lock(&self) {
        if self.try_lock().is_none() {
            wait_briefly(|| !self.is_locked() && self.try_lock().is_some());
        }
    }

    #[inline]
    fn try_lock(&self) -> Option<()> {
        (self.0.swap(HELD, Acquire) == FREE).then_some(())
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.0.load(Relaxed) != FREE
    }

    #[inline]
    unsafe fn unlock(&self, (): ()) {
        self.0.store(FREE, Release);
    }
}
