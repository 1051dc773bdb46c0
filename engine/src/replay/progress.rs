//! How replayed threads wait for each other.
//!
//! A thread's position lives in a register, so others see its clock only as of its last visit to the engine. One that
//! waits leaves the clock it wants, and pokes; the awaited thread then comes by at that clock and rings.
//!
//! Contract for `unsafe`: in replay `areas::CONTEXTS` holds only stations, and all zeros is one that is not in use.

#![allow(unsafe_code)]

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicU32, fence};

use ditto_format::ThreadId;
use ditto_format::log::Stamp;
use ditto_format::shared::{ThreadRecord, waits};

use super::bell::Bell;
use crate::host::areas;
use crate::host::lock::{Mutex, Spinner, linger};
use crate::host::sys::{self, Scope};
use crate::host::tracer::{Line, settings, shared};
use crate::machine::Core;

/// Spins before the first poke. A thread with many entries comes by sooner than it would notice one.
const PATIENCE: u32 = 16;

/// What others can see of a thread. A station is reused, so `thread` must be checked along with the rest.
#[repr(C, align(4096))]
struct Station {
    core: Core,
    waiting: Waiting,
}

#[repr(C, align(64))]
struct Waiting {
    thread: AtomicU32,
    bell: Bell,
}

fn station(index: usize) -> &'static Station {
    // SAFETY: see the module's contract.
    unsafe { areas::element(areas::CONTEXTS, size_of::<Station>(), index) }
}

/// The threads of this process.
struct Census {
    /// The index of each one's record and station.
    live: BTreeMap<ThreadId, usize>,
    /// A bit for each one that has ended.
    ended: Vec<u64>,
}

static CENSUS: Mutex<Census> = Mutex::new(Census { live: BTreeMap::new(), ended: Vec::new() });
/// Changes whenever a thread starts.
static BIRTHS: AtomicU32 = AtomicU32::new(0);
/// The threads that want a CPU.
static AWAKE: AtomicU32 = AtomicU32::new(0);

/// Runs `fork` while no thread is looking at the census. If it returns zero, this is a child with no threads yet.
pub fn across_fork(fork: impl FnOnce() -> i64) -> i64 {
    let mut census = CENSUS.lock();
    let result = fork();
    if result == 0 {
        census.live.clear();
        AWAKE.store(0, Relaxed);
    }
    result
}

pub struct Progress {
    thread: ThreadId,
    record: &'static ThreadRecord,
    station: &'static Station,
    /// Threads lately waited for, by their id, with the index of each.
    acquaintances: [(ThreadId, usize); 16],
}

impl Progress {
    pub fn new(thread: ThreadId, line: Line) -> Self {
        let station = station(line.index);
        station.waiting.bell.reset();
        station.waiting.thread.store(thread.0, SeqCst);
        CENSUS.lock().live.insert(thread, line.index);
        AWAKE.fetch_add(1, Relaxed);
        BIRTHS.fetch_add(1, Release);
        sys::futex_wake(&BIRTHS, u32::MAX, Scope::Process);
        Self { thread, record: line.record, station, acquaintances: Default::default() }
    }

    pub fn thread(&self) -> ThreadId {
        self.thread
    }

    #[inline]
    pub fn core(&self) -> &'static Core {
        &self.station.core
    }

    #[inline]
    pub fn wanted(&self) -> u64 {
        self.station.waiting.bell.wanted()
    }

    #[inline]
    pub fn publish(&self, clock: u64) {
        self.record.clock.store(clock, Release);
        if self.wanted() <= clock {
            self.station.waiting.bell.ring();
        }
    }

    /// Wakes a waiter that `publish` missed by a hair. A thread that keeps running finds it at its next visit.
    pub fn flush(&self) {
        fence(SeqCst);
        self.publish(self.record.clock.load(Relaxed));
    }

    /// The thread has passed every clock that it ever will.
    pub fn retire(&self) {
        let (mut census, id) = (CENSUS.lock(), self.thread.0 as usize);
        census.live.remove(&self.thread);
        let words = census.ended.len().max(id / 64 + 1);
        census.ended.resize(words, 0);
        census.ended[id / 64] |= 1 << (id % 64);
        drop(census);
        AWAKE.fetch_sub(1, Relaxed);
        self.station.waiting.thread.store(0, SeqCst);
        self.station.waiting.bell.ring();
    }

    #[inline]
    pub fn wait_for(&mut self, edge: Stamp) {
        let Some(index) = self.locate(edge) else { return };
        let (peer, clock) = (station(index), &shared().record(index).clock);
        let passed = || clock.load(SeqCst) >= edge.clock.0 || peer.waiting.thread.load(SeqCst) != edge.thread.0;
        if passed() {
            return;
        }
        let mut rounds = 0;
        static SPINNER: Spinner = Spinner::new();
        let mut look = || {
            rounds += 1;
            if rounds % PATIENCE == 0 {
                if peer.waiting.bell.want(edge.clock.0) {
                    peer.core.poke();
                }
                self.publish(self.record.clock.load(Relaxed));
            }
            passed()
        };
        if SPINNER.until(&mut look) || linger(|| AWAKE.load(Relaxed) <= settings().cores, look) {
            return;
        }
        self.asleep(waits::EDGE, edge.thread, edge.clock.0, || {
            peer.waiting.bell.sleep_unless(edge.clock.0, || {
                peer.core.poke();
                passed()
            });
            passed()
        });
    }

    /// Repeats `sleep` until it says it is done, with word for the tracer of what the thread waits for.
    pub fn asleep(&self, kind: u32, thread: ThreadId, value: u64, mut sleep: impl FnMut() -> bool) {
        self.flush();
        self.record.awaited_thread.store(thread.0, Relaxed);
        self.record.awaited.store(value, Relaxed);
        self.record.waits_for.store(kind, Release);
        AWAKE.fetch_sub(1, Relaxed);
        while !sleep() {}
        AWAKE.fetch_add(1, Relaxed);
        self.record.waits_for.store(waits::NOTHING, Release);
    }

    /// The index of the thread that `edge` leads to, or `None` if it has ended. Waits for it to start.
    #[inline]
    fn locate(&mut self, edge: Stamp) -> Option<usize> {
        let row = edge.thread.0 as usize % self.acquaintances.len();
        if self.acquaintances[row].0 != edge.thread {
            self.acquaintances[row] = (edge.thread, self.look_up(edge)?);
        }
        Some(self.acquaintances[row].1)
    }

    #[cold]
    fn look_up(&self, edge: Stamp) -> Option<usize> {
        let id = edge.thread.0 as usize;
        let known = || {
            let census = CENSUS.lock();
            let ended = census.ended.get(id / 64).is_some_and(|word| word >> (id % 64) & 1 == 1);
            let ended = ended || super::resume::is_from_before(edge.thread);
            census.live.get(&edge.thread).map(|&index| Some(index)).or(ended.then_some(None))
        };
        if known().is_none() {
            self.asleep(waits::EDGE, edge.thread, edge.clock.0, || {
                let births = BIRTHS.load(Acquire);
                known().is_some() || {
                    sys::futex_wait(&BIRTHS, births, Scope::Process, None);
                    false
                }
            });
        }
        known().flatten()
    }
}
