//! Runs replayed threads on kernel threads, its *carriers*, of which one for each CPU is awake.
//!
//! A replayed thread makes no system call of its own, so any carrier will do. One that has to wait at an edge is
//! parked, and its carrier takes another that is ready. That costs a tenth of a switch in the kernel, which besides
//! often wakes a thread on the busy CPU and leaves the other idle. There are as many carriers as threads, so that one is
//! spare whenever another has to block.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, VecDeque};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU32};

use ditto_format::ThreadId;
use ditto_format::log::Stamp;

use super::replayer::Replayer;
use super::waker::Waker;
use crate::host::lock::{Mutex, MutexGuard, linger, spin_until};
use crate::host::per_process::per_process;
use crate::host::sys::{self, Scope};
use crate::host::thread;
use crate::host::tracer::{self, settings};
use crate::run;

/// Why a thread has come back to its carrier.
#[derive(Clone, Copy)]
pub enum Pause {
    Edge(Stamp),
    SliceOver,
    End,
}

#[derive(Default)]
struct Pool {
    /// By the thread and the clock that each waits for, and its own id.
    parked: BTreeMap<(ThreadId, u64, ThreadId), Box<Replayer>>,
    ready: VecDeque<Box<Replayer>>,
    /// The carriers that want a CPU, and those of them that have no thread.
    awake: u32,
    idle: u32,
}

per_process! {
    static POOL: Mutex<Pool> = Mutex::new(Pool { parked: BTreeMap::new(), ready: VecDeque::new(), awake: 0, idle: 0 });
    /// Whether a thread is ready, and whether there are more of those than idle carriers.
    static HAS_READY: AtomicBool = AtomicBool::new(false);
    static HAS_QUEUE: AtomicBool = AtomicBool::new(false);
    /// How many sleeping carriers have been woken, and count as awake and idle already.
    static WAKE_UPS: AtomicU32 = AtomicU32::new(0);
}

/// Whether a thread could run but for want of a carrier.
#[inline]
pub fn has_queue() -> bool {
    HAS_QUEUE.load(Relaxed)
}

/// Ends every change to the pool: wakes carriers for as many ready threads as there are free CPUs.
fn settle(mut pool: MutexGuard<Pool>) {
    let wake_ups = (pool.ready.len() as u32).saturating_sub(pool.idle).min(settings().cores.saturating_sub(pool.awake));
    (pool.awake, pool.idle) = (pool.awake + wake_ups, pool.idle + wake_ups);
    HAS_READY.store(!pool.ready.is_empty(), Relaxed);
    HAS_QUEUE.store(pool.ready.len() > pool.idle as usize, Relaxed);
    drop(pool);
    if wake_ups > 0 {
        WAKE_UPS.fetch_add(wake_ups, Release);
        sys::futex_wake(&WAKE_UPS, wake_ups, Scope::Process);
    }
}

/// Counts the caller as awake: it is a new carrier, or has stopped blocking.
pub fn join() {
    POOL.lock().awake += 1;
}

/// The caller is going to end, or to wait for something that other threads may have to bring about.
pub fn leave() {
    let mut pool = POOL.lock();
    pool.awake -= 1;
    settle(pool);
}

/// Makes those ready who wait for `thread` to reach `clock` or less, and tells `waker` of the next.
#[cold]
pub fn release(thread: ThreadId, clock: u64, waker: &Waker) {
    let (mut pool, first, last) = (POOL.lock(), ThreadId(0), ThreadId(u32::MAX));
    let Pool { parked, ready, .. } = &mut *pool;
    ready.extend(parked.extract_if((thread, 0, first)..=(thread, clock, last), |_, _| true).map(|(_, passed)| passed));
    if let Some((&(_, next, _), _)) = parked.range((thread, clock, last)..=(thread, u64::MAX, last)).next() {
        waker.want_parked(next);
    }
    settle(pool);
}

/// The life of a carrier, which starts with its own thread.
pub fn carry(mut replayer: Box<Replayer>) -> ! {
    let (local, tid) = (replayer.local, sys::tid());
    loop {
        run::run_until_paused(&mut *replayer);
        let edge = match replayer.pause.take() {
            Some(Pause::Edge(edge)) => Some(edge),
            Some(Pause::SliceOver) | None => None,
            Some(Pause::End) => break,
        };
        replayer.thread.vectors.save();
        replayer = exchange(replayer, edge);
        replayer.move_to(local, tid);
    }
    let line = replayer.line;
    drop(replayer);
    leave();
    line.hang_up();
    tracer::ring();
    thread::exit(0)
}

/// Parks `replayer` until `edge` has been passed, and waits for a thread that is ready.
fn exchange(mut replayer: Box<Replayer>, edge: Option<Stamp>) -> Box<Replayer> {
    replayer.progress.flush();
    let mut pool = POOL.lock();
    match edge.filter(|&edge| replayer.progress.enrol(edge)) {
        Some(edge) => _ = pool.parked.insert((edge.thread, edge.clock.0, replayer.thread.id), replayer),
        None => pool.ready.push_back(replayer),
    }
    pool.idle += 1;
    let mut may_spin = true;
    loop {
        let is_needed = pool.awake <= settings().cores;
        if is_needed && let Some(next) = pool.ready.pop_front() {
            pool.idle -= 1;
            settle(pool);
            return next;
        }
        if is_needed && may_spin {
            settle(pool);
            let has_work = || HAS_READY.load(Relaxed);
            may_spin = spin_until(has_work) || linger(|| true, has_work);
        } else {
            (pool.awake, pool.idle) = (pool.awake - 1, pool.idle - 1);
            settle(pool);
            while WAKE_UPS.fetch_update(Acquire, Relaxed, |wake_ups| wake_ups.checked_sub(1)).is_err() {
                sys::futex_wait(&WAKE_UPS, 0, Scope::Process, None);
            }
            may_spin = true;
        }
        pool = POOL.lock();
    }
}
