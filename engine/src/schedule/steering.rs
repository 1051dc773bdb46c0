//! Keeps a thread that is woken for a seat off the CPUs of the other seats.
//!
//! The kernel picks a CPU at the moment of waking, when the thread that gives up the seat is still running. So it
//! often queues the woken one behind another seat's thread, and the CPU that was meant for it stays idle for
//! milliseconds. The waker therefore narrows the sleeper's affinity, and the sleeper widens it again before it runs
//! the program.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicU32, AtomicUsize};

use ditto_format::Ticks;
use ditto_format::shared::view::View;

use crate::host::cpus::Cpus;
use crate::host::lock::{BriefMutex, wait_briefly};
use crate::host::per_process::per_process;
use crate::host::sys;
use crate::host::tracer::shared;

/// With this many CPUs to choose from, the kernel finds an idle one by itself.
const PLENTY: u32 = 4;

per_process! {
    /// The threads whose affinity may not be their own.
    static STEERED: AtomicUsize = AtomicUsize::new(0);
    /// The system calls under way that see or set an affinity.
    static ONLOOKERS: AtomicUsize = AtomicUsize::new(0);
}

#[derive(Default)]
pub struct Steering {
    /// Zero until the thread has started.
    tid: AtomicU32,
    /// The index of its record.
    record: AtomicUsize,
    /// Its own affinity, while it has another.
    own: BriefMutex<Option<Cpus>>,
}

impl Steering {
    pub fn belongs_to(&self, tid: u32, record: usize) {
        self.record.store(record, Relaxed);
        self.tid.store(tid, SeqCst);
    }

    fn count_step(&self) {
        let steerings = &shared().record(self.record.load(Relaxed)).view.steerings;
        steerings.set(steerings.get() + 1);
    }

    /// The thread must not be able to go on before this returns, and must then call `undo`.
    pub fn away_from(&self, busy: impl Iterator<Item = u32>) {
        let (tid, mut busy) = (self.tid.load(SeqCst), busy.peekable());
        if tid == 0 || busy.peek().is_none() {
            return;
        }
        STEERED.fetch_add(1, SeqCst);
        self.count_step();
        let narrows = |own: &Cpus| {
            let free = busy.fold(*own, Cpus::without);
            free != *own && (1..PLENTY).contains(&free.count()) && free.allow(tid)
        };
        match (ONLOOKERS.load(SeqCst) == 0).then(|| Cpus::allowed(tid)).flatten().filter(narrows) {
            Some(own) => *self.own.lock() = Some(own),
            None => {
                self.count_step();
                STEERED.fetch_sub(1, SeqCst);
            }
        }
    }

    pub fn undo(&self) {
        let own = self.own.lock().take();
        if let Some(own) = own {
            own.allow(0);
            self.count_step();
            STEERED.fetch_sub(1, SeqCst);
        }
    }
}

/// Runs `call` while every thread has its own affinity.
pub fn suspended<T>(call: impl FnOnce() -> T) -> T {
    ONLOOKERS.fetch_add(1, SeqCst);
    // A process that shares this memory can be killed or stopped on its way, and must not hang the others.
    let start = sys::ticks();
    wait_briefly(|| STEERED.load(SeqCst) == 0 || sys::ticks() - start > Ticks::from_micros(1_000_000));
    let result = call();
    ONLOOKERS.fetch_sub(1, SeqCst);
    result
}

/// Repeats `call` until the thread with this `view`, which may be in another process, had its own affinity throughout.
pub fn while_unsteered<T>(view: &View, mut call: impl FnMut() -> T) -> T {
    let start = sys::ticks();
    loop {
        let (before, result) = (view.steerings.get(), call());
        if before.is_multiple_of(2) && view.steerings.get() == before
            || sys::ticks() - start > Ticks::from_micros(1_000_000)
        {
            return result;
        }
        sys::yield_cpu();
    }
}
