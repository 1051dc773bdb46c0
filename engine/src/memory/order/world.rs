//! Stopping every slot, for what affects all of memory at once: a change of mappings, a fork, the end of the process.
//!
//! The thread that stops the world follows every slot, and every thread follows it when it next resumes. So in replay
//! too, no other thread runs the program in between. A stop costs in proportion to the slots in use.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicU32, AtomicU64};

use ditto_format::log::Stamp;

use super::Orderer;
use super::slot::Slot;
use crate::host::lock::{Mutex, spin_until, wait_briefly};
use crate::host::per_process::per_process;
use crate::host::sys::{self, Scope};

const TURNING: u32 = 0;
const STOPPING: u32 = 1;
const STOPPING_WITH_SLEEPERS: u32 = 2;

per_process! {
    static STATE: AtomicU32 = AtomicU32::new(TURNING);
    static STOPS: AtomicU64 = AtomicU64::new(0);
    static LAST_STOP: Mutex<Option<Stamp>> = Mutex::new(None);
}

#[inline]
pub fn is_stopping() -> bool {
    STATE.load(SeqCst) != TURNING
}

fn wait_until_turning() {
    while !spin_until(|| !is_stopping()) {
        if STATE.compare_exchange(STOPPING, STOPPING_WITH_SLEEPERS, Relaxed, Relaxed) != Err(TURNING) {
            sys::futex_wait(&STATE, STOPPING_WITH_SLEEPERS, Scope::Process, None);
        }
    }
}

impl Orderer {
    /// Takes the slot back after `pause`.
    #[inline(always)]
    pub(super) fn resume(&mut self) {
        if is_stopping() || !self.slot.port().try_resume() {
            self.wait_to_resume();
        }
        if STOPS.load(Acquire) != self.stops_seen {
            self.follow_last_stop();
        }
    }

    #[cold]
    fn wait_to_resume(&self) {
        wait_briefly(|| {
            wait_until_turning();
            self.slot.port().try_resume()
        });
    }

    #[cold]
    fn follow_last_stop(&mut self) {
        self.stops_seen = STOPS.load(Acquire);
        let stamp = *LAST_STOP.lock();
        if let Some(stamp) = stamp {
            self.log.follow(stamp);
        }
    }

    /// Returns when no other thread of the process is running the program or holds a contended location.
    pub fn stop_world(&mut self) {
        while STATE.compare_exchange(TURNING, STOPPING, SeqCst, Relaxed).is_err() {
            self.answer();
        }
        // A thread that takes a slot after this finds the world stopping.
        let stopped = Slot::used() & !self.slot.bit();
        self.stopped = Some(stopped);
        let others = || Slot::each(stopped);
        others().filter(|slot| !slot.port().is_paused()).for_each(|slot| slot.core().poke());
        for slot in others() {
            let mut rounds = 0_u32;
            wait_briefly(|| {
                // The slot may be asleep, waiting for an answer that it would never get.
                self.answer();
                rounds += 1;
                if rounds.is_multiple_of(64) {
                    slot.core().poke();
                }
                slot.port().try_claim()
            });
        }
        self.follow_slots(stopped);
    }

    /// Whether the thread has stopped the world.
    pub fn is_alone(&self) -> bool {
        self.stopped.is_some()
    }

    pub fn start_world(&mut self) {
        *LAST_STOP.lock() = Some(self.log.now());
        self.stops_seen = STOPS.fetch_add(1, Release) + 1;
        Slot::each(self.stopped.take().unwrap_or(0)).for_each(Slot::unclaim);
        if STATE.swap(TURNING, Release) == STOPPING_WITH_SLEEPERS {
            sys::futex_wake(&STATE, u32::MAX, Scope::Process);
        }
    }
}
