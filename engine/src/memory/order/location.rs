//! The state of one contended location: its lock, its last store, and the loads since.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use ditto_format::log::Stamp;
use ditto_format::{Clock, ThreadId};

use super::sync::{self, AtomicBool, AtomicU32, AtomicU64};

/// The store and three loads fill a cache line.
const STAMPS: usize = 4;
const STORE: usize = 0;

/// The fields after the lock are atomic only so that they can be shared; the lock is what guards them.
#[derive(Default)]
#[repr(C, align(64))]
pub struct State {
    locked: AtomicBool,
    /// Accesses since the last one that conflicted with another thread's.
    calm: AtomicU32,
    /// Thread zero marks an unused load.
    threads: [AtomicU32; STAMPS],
    clocks: [AtomicU64; STAMPS],
}

impl State {
    #[inline]
    pub fn lock(&self) {
        if !self.try_lock() {
            sync::wait_briefly(|| !self.locked.load(Relaxed) && self.try_lock());
        }
    }

    #[inline]
    pub fn try_lock(&self) -> bool {
        !self.locked.swap(true, Acquire)
    }

    #[inline]
    pub fn unlock(&self) {
        self.locked.store(false, Release);
    }

    #[inline]
    fn stamp(&self, index: usize) -> Stamp {
        Stamp { thread: ThreadId(self.threads[index].load(Relaxed)), clock: Clock(self.clocks[index].load(Relaxed)) }
    }

    /// Where a load by `thread` is noted: over its own earlier one, else in a free place, else over another's.
    #[inline]
    fn load_index(&self, thread: ThreadId) -> usize {
        let usable = |&index: &usize| [thread.0, 0].contains(&self.threads[index].load(Relaxed));
        (1..STAMPS).find(usable).unwrap_or(1 + thread.0 as usize % (STAMPS - 1))
    }

    /// Calls `follow` with each stamp that an access by `thread` must come after.
    /// Returns for how many accesses the location has now been calm.
    #[inline]
    pub fn before_access(&self, thread: ThreadId, writes: bool, mut follow: impl FnMut(Stamp)) -> u32 {
        let store = self.stamp(STORE);
        follow(store);
        let conflict = if writes {
            let loads = (1..STAMPS).map(|index| self.stamp(index)).filter(|load| load.thread != ThreadId::default());
            loads.fold(store.thread != thread, |conflict, load| {
                follow(load);
                conflict | (load.thread != thread)
            })
        } else {
            // A load that takes another's place follows it, so that the next store comes after both.
            let replaced = self.stamp(self.load_index(thread));
            follow(replaced);
            store.thread != thread && replaced.thread == ThreadId::default()
        };
        let calm = if conflict { 0 } else { self.calm.load(Relaxed).saturating_add(1) };
        self.calm.store(calm, Relaxed);
        calm
    }

    #[inline]
    pub fn after_access(&self, now: Stamp, writes: bool) {
        let index = if writes { STORE } else { self.load_index(now.thread) };
        self.threads[index].store(now.thread.0, Relaxed);
        self.clocks[index].store(now.clock.0, Relaxed);
        if writes {
            self.threads[1..].iter().for_each(|thread| thread.store(0, Relaxed));
        }
    }

    pub fn forget_calm(&self) {
        self.calm.store(0, Relaxed);
    }
}
