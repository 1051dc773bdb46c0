//! How one slot asks another to give something up.
//!
//! A running slot answers at its next stop. A paused one cannot, so whoever asks claims it and answers in its place.
//! Either way the slot's stamp is then one that comes after its last use of what it gave up.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use ditto_format::log::Stamp;
use ditto_format::shared::MAX_SLOTS;
use ditto_format::{Clock, ThreadId};

use super::sync::{self, AtomicBool, AtomicU32, AtomicU64, fence};

const PAUSED: u32 = 0;
const RUNNING: u32 = 1;
const CLAIMED: u32 = 2;

/// All zeros is a paused port. What one exchange between the first slots touches is on one cache line.
#[repr(C, align(64))]
pub struct Port {
    state: AtomicU32,
    /// Odd while the stamp is being written.
    stamp_version: AtomicU32,
    stamp_clock: AtomicU64,
    stamp_thread: AtomicU32,
    /// The slots that wait for an answer.
    requests: AtomicU64,
    /// What each of them wants.
    wishes: [AtomicU64; MAX_SLOTS],
    /// For this slot's own thread to sleep on while it waits for an answer.
    waker: AtomicU32,
    asleep: AtomicBool,
}

/// The members of a set of slots.
pub fn members(mut set: u64) -> impl Iterator<Item = usize> {
    core::iter::from_fn(move || {
        let member = (set != 0).then(|| set.trailing_zeros() as usize);
        set &= set.wrapping_sub(1);
        member
    })
}

impl Port {
    /// Only the running thread may call this.
    #[inline]
    pub fn publish(&self, stamp: Stamp) {
        let version = self.stamp_version.load(Relaxed);
        self.stamp_version.store(version.wrapping_add(1), Relaxed);
        fence(Release);
        self.stamp_thread.store(stamp.thread.0, Relaxed);
        self.stamp_clock.store(stamp.clock.0, Relaxed);
        self.stamp_version.store(version.wrapping_add(2), Release);
    }

    /// A moment after everything that the slot has given up, and after all its earlier threads.
    #[inline]
    pub fn stamp(&self) -> Stamp {
        let mut stamp = Stamp::default();
        sync::wait_briefly(|| {
            let version = self.stamp_version.load(Acquire);
            stamp = Stamp {
                thread: ThreadId(self.stamp_thread.load(Relaxed)),
                clock: Clock(self.stamp_clock.load(Relaxed)),
            };
            fence(Acquire);
            version.is_multiple_of(2) && self.stamp_version.load(Relaxed) == version
        });
        stamp
    }

    /// The thread of that stamp. Only the running thread may call this.
    #[inline]
    pub fn publisher(&self) -> ThreadId {
        ThreadId(self.stamp_thread.load(Relaxed))
    }

    /// Leaves a request from `asker`, which must have no other one here.
    pub fn post(&self, asker: usize, wish: u64) {
        self.wishes[asker].store(wish, Relaxed);
        self.requests.fetch_or(1 << asker, SeqCst);
    }

    #[inline]
    pub fn has_requests(&self) -> bool {
        self.requests.load(Relaxed) != 0
    }

    pub fn is_asked_by(&self, asker: usize) -> bool {
        self.requests.load(SeqCst) >> asker & 1 == 1
    }

    /// Calls `grant` with every wish, and returns the askers, whom the caller must `ring`.
    /// The caller is the running thread, having published its stamp, or has claimed the port.
    pub fn serve(&self, mut grant: impl FnMut(u64)) -> u64 {
        let askers = self.requests.load(Acquire);
        members(askers).for_each(|asker| grant(self.wishes[asker].load(Relaxed)));
        self.requests.fetch_and(!askers, SeqCst);
        askers
    }

    /// The running thread steps aside. Returns the askers, whom the caller must `ring` so that they serve themselves.
    #[inline]
    pub fn pause(&self) -> u64 {
        self.state.swap(PAUSED, SeqCst);
        self.requests.load(SeqCst)
    }

    #[inline]
    pub fn try_resume(&self) -> bool {
        self.leave_pause(RUNNING)
    }

    /// Takes a paused port, until `pause`.
    pub fn try_claim(&self) -> bool {
        self.leave_pause(CLAIMED)
    }

    #[inline]
    fn leave_pause(&self, to: u32) -> bool {
        self.is_paused() && self.state.compare_exchange(PAUSED, to, SeqCst, Relaxed).is_ok()
    }

    #[inline]
    pub fn is_paused(&self) -> bool {
        self.state.load(SeqCst) == PAUSED
    }

    /// Sleeps until the next `ring`, unless `ready`.
    pub fn sleep_unless(&self, ready: impl FnOnce() -> bool) {
        let seen = self.waker.load(Acquire);
        self.asleep.swap(true, SeqCst);
        if !ready() {
            sync::sleep_on(&self.waker, seen);
        }
        self.asleep.store(false, Relaxed);
    }

    #[inline]
    pub fn ring(&self) {
        if self.asleep.load(SeqCst) {
            self.waker.fetch_add(1, Release);
            sync::wake_all(&self.waker);
        }
    }
}

/// The model checker's atomics cannot be made of zeros.
#[cfg(test)]
impl Default for Port {
    fn default() -> Self {
        Self {
            state: AtomicU32::default(),
            stamp_version: AtomicU32::default(),
            stamp_clock: AtomicU64::default(),
            stamp_thread: AtomicU32::default(),
            requests: AtomicU64::default(),
            wishes: core::array::from_fn(|_| AtomicU64::default()),
            waker: AtomicU32::default(),
            asleep: AtomicBool::default(),
        }
    }
}
