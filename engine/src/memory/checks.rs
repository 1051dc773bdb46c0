//! Whether translated code checks its accesses. A lone thread with no shared memory needs no checks, and runs faster.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::{mirror, order};
use crate::host::per_process::per_process;
use crate::machine::Resume;
use crate::schedule;

per_process! {
    static CHECKED: AtomicBool = AtomicBool::new(false);
    /// Whether threads can be running in parallel. Checks are also on without that, while any memory is input.
    static PARALLEL: AtomicBool = AtomicBool::new(false);
    static KEPT: AtomicBool = AtomicBool::new(false);
}

#[inline]
pub fn are_on() -> bool {
    CHECKED.load(Acquire)
}

#[inline]
pub(super) fn are_for_threads() -> bool {
    PARALLEL.load(Relaxed)
}

fn can_run_in_parallel() -> bool {
    schedule::has_other_threads() && order::slot_count() > 1
}

fn are_needed() -> bool {
    can_run_in_parallel() || mirror::any() || KEPT.load(Relaxed)
}

/// Keeps checks on for the rest of the program, so that a hunt sees what a forked child does with its parent's memory.
pub fn keep() {
    KEPT.store(true, Relaxed);
}

/// Turns checks on if they have become necessary. No other thread may be running unchecked code.
pub fn require() {
    PARALLEL.fetch_or(can_run_in_parallel(), Relaxed);
    if are_needed() && !CHECKED.swap(true, Release) {
        Resume::expire_all();
    }
}

/// Whether `review` would save any work.
pub fn are_needless() -> bool {
    are_on() && !are_needed() || are_for_threads() && !can_run_in_parallel()
}

/// Turns off what is no longer needed. The world must be stopped, so that the caller follows the threads that have ended.
pub fn review() {
    PARALLEL.store(can_run_in_parallel(), Relaxed);
    if !are_needed() {
        CHECKED.store(false, Release);
        Resume::expire_all();
    }
}
