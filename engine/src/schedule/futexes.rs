//! The queues of futexes in private memory. The engine keeps them itself, so that waking a thread can hand it a seat.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::GuestAddress;
use ditto_format::shared::{ThreadRecord, activity};
use linux_raw_sys::general as linux;

use super::seats::Waiter;
use super::{THREADS, turn};
use crate::host::lock::{Mutex, MutexGuard};
use crate::host::per_process::per_process;
use crate::host::{sys, tracer};

pub const ANYONE: u32 = linux::FUTEX_BITSET_MATCH_ANY;

per_process! {
    pub static QUEUES: Mutex<Queues> = Mutex::new(Queues { sleepers: BTreeMap::new(), tickets: 0 });
}

/// A futex's address, and a number that puts its sleepers in order of arrival.
type Key = (GuestAddress, u64);

pub struct Sleeper {
    pub waiter: Arc<Waiter>,
    pub bits: u32,
    pub record: &'static ThreadRecord,
}

pub struct Queues {
    sleepers: BTreeMap<Key, Sleeper>,
    tickets: u64,
}

impl Queues {
    pub fn add(&mut self, address: GuestAddress, sleeper: Sleeper) -> Key {
        self.tickets += 1;
        self.sleepers.insert((address, self.tickets), sleeper);
        (address, self.tickets)
    }

    fn take(&mut self, address: GuestAddress, count: u32, bits: u32) -> Vec<Sleeper> {
        let matching = self.sleepers.extract_if((address, 0)..=(address, !0), |_, sleeper| sleeper.bits & bits != 0);
        matching.take(count as usize).map(|(_, sleeper)| sleeper).collect()
    }

    /// If no thread is left to wake the sleepers, notes whether an alarm will. Returns whether the tracer wants to know.
    pub fn note_standstill(&self) -> bool {
        if self.sleepers.is_empty() || self.sleepers.len() < THREADS.load(Relaxed) {
            return false;
        }
        let has_alarm = sys::has_alarm();
        self.sleepers.values().for_each(|sleeper| sleeper.record.has_alarm.store(has_alarm, Relaxed));
        tracer::settings().ends_when_stuck
    }

    /// Takes a thread out again, unless it has been woken.
    pub fn withdraw(&mut self, key: Key, waiter: &Arc<Waiter>) -> bool {
        let requeued = |_: &Key, sleeper: &mut Sleeper| Arc::ptr_eq(&sleeper.waiter, waiter);
        self.sleepers.remove(&key).is_some() || self.sleepers.extract_if(.., requeued).next().is_some()
    }
}

fn rouse(sleepers: Vec<Sleeper>) -> i64 {
    for sleeper in &sleepers {
        sleeper.record.activity.store(activity::RUNNING, Relaxed);
        sleeper.waiter.make_runnable();
    }
    sleepers.len() as i64
}

/// Wakes up to `count` threads that sleep on a private futex.
pub fn wake(address: GuestAddress, count: u32, bits: u32) -> i64 {
    // Like the kernel, wake one thread even when asked for none.
    let count = (count as i32).max(1) as u32;
    if turn::is_on() {
        return turn::futexes::wake(turn::futexes::private(address), count, bits);
    }
    let sleepers = QUEUES.lock().take(address, count, bits);
    rouse(sleepers)
}

/// Wakes up to `wakes` sleepers of `from`, and moves up to `moves` more to `to`. Returns how many that were.
pub fn requeue(mut queues: MutexGuard<Queues>, from: GuestAddress, wakes: u32, to: GuestAddress, moves: u32) -> i64 {
    if turn::is_on() {
        let [from, to] = [from, to].map(turn::futexes::private);
        return turn::futexes::wake(from, wakes, ANYONE) + turn::futexes::shift(from, to, moves);
    }
    let (woken, moved) = (queues.take(from, wakes, ANYONE), queues.take(from, moves, ANYONE));
    let count = moved.into_iter().map(|sleeper| queues.add(to, sleeper)).count();
    drop(queues);
    rouse(woken) + count as i64
}
