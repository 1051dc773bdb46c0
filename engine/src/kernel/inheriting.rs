//! Priority-inheriting futexes in private memory, whose word names their owner.
//!
//! As in Linux, unlocking makes the first waiter the owner, a waiter inherits from an owner that ends, and whoever comes
//! after that gets `ESRCH`. No priority is inherited, since the engine's scheduler knows none.
//!
//! Changing a word may have to wait for another thread, so `WAITERS` is never locked meanwhile. Instead a thread joins
//! the list before it looks at the word, and one that finds itself taken off has been chosen as the next owner.

use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;

use ditto_format::shared::state;
use linux_raw_sys::errno::{EAGAIN, EDEADLK, EFAULT, EINTR, EPERM, ESRCH};
use linux_raw_sys::general::{FUTEX_OWNER_DIED, FUTEX_TID_MASK, FUTEX_WAITERS};

use super::Outcome;
use super::futex::{self, Deadline};
use crate::host::guest;
use crate::host::lock::Mutex;
use crate::host::per_process::per_process;
use crate::host::sys::{self, error};
use crate::host::tracer::shared;
use crate::machine::signals::Interrupted;
use crate::schedule::futexes::ANYONE;
use crate::task::Task;

#[derive(Clone, Copy, PartialEq, Eq)]
struct Waiter {
    address: u64,
    tid: u32,
}

per_process! {
    /// In order of arrival.
    static WAITERS: Mutex<Vec<Waiter>> = Mutex::new(Vec::new());
}

fn take_first(is_wanted: impl Fn(&Waiter) -> bool) -> Option<Waiter> {
    let mut waiters = WAITERS.lock();
    waiters.iter().position(is_wanted).map(|index| waiters.remove(index))
}

/// The futexes that threads are waiting for.
pub fn contended() -> Vec<u64> {
    WAITERS.lock().iter().map(|waiter| waiter.address).collect()
}

fn is_gone(owner: u32) -> bool {
    let may_be_owner = |record: &ditto_format::shared::ThreadRecord| match record.state.load(SeqCst) {
        state::CLAIMED => true,
        _ => record.identity().is_some_and(|thread| thread.tid == owner) && !record.has_left.load(SeqCst),
    };
    // Linux knows a thread for a moment after it has left, and a first thread until its process ends.
    !shared().used_records().iter().any(may_be_owner)
        && (sys::signal_thread(owner, 0) || sys::signal_process(owner, 0) == error(ESRCH))
}

/// Without a deadline it only tries.
pub fn lock(task: &mut Task, address: u64, deadline: Option<Deadline>) -> Outcome {
    let me = Waiter { address, tid: task.tid };
    WAITERS.lock().push(me);
    let outcome = contend(task, me, deadline);
    while take_first(|waiter| *waiter == me).is_none() {
        match task.memory.change_word(address, |word| word) {
            Some(word) if word & FUTEX_TID_MASK == me.tid => return Ok(0),
            Some(_) => task.nap(1),
            None => return Ok(error(EFAULT)),
        }
    }
    outcome
}

/// What comes of the attempt, unless the thread has been chosen meanwhile.
fn contend(task: &mut Task, Waiter { address, tid }: Waiter, deadline: Option<Deadline>) -> Outcome {
    let mut has_waited = false;
    loop {
        // Every change of owner wakes all sleepers, and those that lose set the bit again.
        let old = task.memory.change_word(address, |old| match old & FUTEX_TID_MASK {
            0 => old & FUTEX_OWNER_DIED | tid,
            owner if owner == tid => old,
            _ => old | FUTEX_WAITERS,
        });
        let Some(old) = old else { return Ok(error(EFAULT)) };
        let waited = match (old & FUTEX_TID_MASK, deadline) {
            (0, _) => return Ok(0),
            (owner, _) if owner == tid => return Ok(error(EDEADLK)),
            (owner, _) if !has_waited && is_gone(owner) && guest::read_u32(address) == Some(old | FUTEX_WAITERS) => {
                return Ok(error(ESRCH));
            }
            (_, None) => return Ok(error(EAGAIN)),
            (_, Some(deadline)) => futex::wait(task, address, old | FUTEX_WAITERS, ANYONE, deadline),
        };
        match waited {
            Ok(result) if result == 0 || result == error(EAGAIN) => has_waited = true,
            // Linux always restarts this operation after a signal.
            Ok(result) if result != error(EINTR) => return Ok(result),
            _ => return Err(Interrupted::Before),
        }
    }
}

pub fn unlock(task: &mut Task, address: u64) -> i64 {
    let is_own = |word: u32, tid| word & FUTEX_TID_MASK == tid;
    let tid = task.tid;
    match guest::read_u32(address) {
        None => return error(EFAULT),
        Some(word) if !is_own(word, tid) => return error(EPERM),
        Some(_) => {}
    }
    let next = take_first(|waiter| waiter.address == address);
    let new = next.map_or(0, |next| next.tid | FUTEX_WAITERS);
    let refusal = match task.memory.change_word(address, |old| if is_own(old, tid) { new } else { old }) {
        Some(old) if is_own(old, tid) => return futex::wake(address, i32::MAX as u32, ANYONE).min(0),
        Some(_) => EPERM,
        None => EFAULT,
    };
    if let Some(next) = next {
        WAITERS.lock().insert(0, next);
    }
    error(refusal)
}
