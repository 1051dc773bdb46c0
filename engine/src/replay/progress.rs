//! How replayed threads wait for each other.
//!
//! A thread's position lives in a register, so others see its clock only as of its last visit to the engine. One that
//! waits leaves the clock it wants, and pokes; the awaited thread then comes by at that clock and wakes it.
//!
//! Contract for `unsafe`: in replay `areas::CONTEXTS` holds only stations, and all zeros is one that is not in use.

#![allow(unsafe_code)]

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicU32, fence};

use ditto_format::ThreadId;
use ditto_format::log::Stamp;
use ditto_format::shared::{ThreadRecord, waits};

use super::pool;
use super::waker::Waker;
use crate::host::areas;
use crate::host::lock::{Mutex, Spinner};
use crate::host::per_process::per_process;
use crate::host::tracer::{Line, shared};
use crate::machine::Core;

/// A thread with many entries comes by sooner than it would notice one.
const SPINS_PER_POKE: u32 = 16;
const RECENT_PEERS: usize = 16;

/// What others can see of a thread. A station is reused, so `thread` must be checked along with the rest.
#[repr(C, align(4096))]
struct Station {
    core: Core,
    waiting: Waiting,
}

#[repr(C, align(64))]
struct Waiting {
    thread: AtomicU32,
    waker: Waker,
}

fn station(index: usize) -> &'static Station {
    // SAFETY: see the module's contract.
    unsafe { areas::element(areas::CONTEXTS, size_of::<Station>(), index) }
}

/// The threads of this process.
struct Threads {
    /// The index of each one's record and station.
    live: BTreeMap<ThreadId, usize>,
    /// A bit for each one that has ended.
    ended: Vec<u64>,
}

per_process! {
    static THREADS: Mutex<Threads> = Mutex::new(Threads { live: BTreeMap::new(), ended: Vec::new() });
}

pub struct Progress {
    thread: ThreadId,
    record: &'static ThreadRecord,
    station: &'static Station,
    /// Threads lately waited for, by their id, with the index of each.
    recent_peers: [(ThreadId, usize); RECENT_PEERS],
}

impl Progress {
    pub fn new(thread: ThreadId, line: Line) -> Self {
        let station = station(line.index);
        station.waiting.waker.reset();
        station.waiting.thread.store(thread.0, SeqCst);
        THREADS.lock().live.insert(thread, line.index);
        pool::join();
        // Some may have been waiting since before it had a waker.
        pool::release(thread, 0, &station.waiting.waker);
        Self { thread, record: line.record, station, recent_peers: Default::default() }
    }

    #[inline]
    pub fn core(&self) -> &'static Core {
        &self.station.core
    }

    #[inline]
    pub fn wanted(&self) -> u64 {
        self.station.waiting.waker.wanted()
    }

    #[inline]
    pub fn publish(&self, clock: u64) {
        self.record.clock.store(clock, Release);
        let waker = &self.station.waiting.waker;
        if waker.wanted() <= clock && waker.wake() {
            pool::release(self.thread, clock, waker);
        }
    }

    /// Wakes a waiter that `publish` missed by a hair. A thread that keeps running finds it at its next visit.
    pub fn flush(&self) {
        fence(SeqCst);
        self.publish(self.record.clock.load(Relaxed));
    }

    /// The thread has passed every clock that it ever will.
    pub fn retire(&self) {
        let (mut threads, id) = (THREADS.lock(), self.thread.0 as usize);
        threads.live.remove(&self.thread);
        let words = threads.ended.len().max(id / 64 + 1);
        threads.ended.resize(words, 0);
        threads.ended[id / 64] |= 1 << (id % 64);
        drop(threads);
        self.station.waiting.thread.store(0, SeqCst);
        pool::release(self.thread, u64::MAX, &self.station.waiting.waker);
    }

    /// Returns whether `edge` has been passed, after a short wait at most.
    #[inline]
    pub fn wait_for(&mut self, edge: Stamp) -> bool {
        let peer = match self.locate(edge.thread) {
            Whereabouts::At(index) => Peer { index, edge },
            whereabouts => return matches!(whereabouts, Whereabouts::Ended),
        };
        if peer.has_passed() {
            return true;
        }
        static SPINNER: Spinner = Spinner::new();
        let (mut rounds, mut has_passed) = (0, false);
        SPINNER.until(|| {
            rounds += 1;
            has_passed = peer.has_passed();
            if has_passed || rounds % SPINS_PER_POKE != 0 {
                return has_passed;
            }
            if station(peer.index).waiting.waker.want(edge.clock.0) {
                station(peer.index).core.poke();
            }
            self.publish(self.record.clock.load(Relaxed));
            pool::has_queue()
        });
        has_passed
    }

    /// Asks to be released from the pool, whose lock the caller holds, at `edge`. Fails if that has been passed.
    pub fn enrol(&mut self, edge: Stamp) -> bool {
        match self.locate(edge.thread) {
            Whereabouts::Ended => return false,
            Whereabouts::Unborn => {}
            Whereabouts::At(index) => {
                station(index).waiting.waker.want_parked(edge.clock.0);
                station(index).core.poke();
                if (Peer { index, edge }).has_passed() {
                    return false;
                }
            }
        }
        self.show_wait(waits::EDGE, edge.thread, edge.clock.0);
        true
    }

    /// Leaves word for the tracer of what the thread waits for.
    fn show_wait(&self, kind: u32, thread: ThreadId, value: u64) {
        self.record.awaited_thread.store(thread.0, Relaxed);
        self.record.awaited.store(value, Relaxed);
        self.record.waits_for.store(kind, Release);
    }

    /// Runs `wait`, which may depend on other threads, without counting against the CPUs.
    pub fn blocked<T>(&self, kind: u32, value: u64, wait: impl FnOnce() -> T) -> T {
        self.flush();
        self.show_wait(kind, ThreadId::default(), value);
        pool::leave();
        let result = wait();
        pool::join();
        self.record.waits_for.store(waits::NOTHING, Release);
        result
    }

    #[inline]
    fn locate(&mut self, thread: ThreadId) -> Whereabouts {
        let row = &mut self.recent_peers[thread.0 as usize % RECENT_PEERS];
        if row.0 != thread {
            match look_up(thread) {
                Whereabouts::At(index) => *row = (thread, index),
                elsewhere => return elsewhere,
            }
        }
        Whereabouts::At(row.1)
    }
}

enum Whereabouts {
    Unborn,
    /// The index of its record and station. Another thread may have those by now.
    At(usize),
    Ended,
}

#[cold]
fn look_up(thread: ThreadId) -> Whereabouts {
    let (threads, id) = (THREADS.lock(), thread.0 as usize);
    let has_ended = threads.ended.get(id / 64).is_some_and(|word| word >> (id % 64) & 1 == 1);
    match threads.live.get(&thread) {
        Some(&index) => Whereabouts::At(index),
        None if has_ended || super::resume::is_from_before(thread) => Whereabouts::Ended,
        None => Whereabouts::Unborn,
    }
}

/// The thread that an edge leads to.
#[derive(Clone, Copy)]
struct Peer {
    index: usize,
    edge: Stamp,
}

impl Peer {
    #[inline]
    fn has_passed(self) -> bool {
        shared().record(self.index).clock.load(SeqCst) >= self.edge.clock.0
            || station(self.index).waiting.thread.load(SeqCst) != self.edge.thread.0
    }
}
