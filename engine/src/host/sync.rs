//! What `Port`, a location's `State` and `Bell` are built from, so that a model checker can stand in for it.

pub use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, fence};

pub use crate::host::lock::wait_briefly;
use crate::host::sys::{self, Scope};

/// Sleeps until `word` is no longer `seen`, or for no reason.
pub fn sleep_on(word: &AtomicU32, seen: u32) {
    sys::futex_wait(word, seen, Scope::Process, None);
}

pub fn wake_all(word: &AtomicU32) {
    sys::futex_wake(word, u32::MAX, Scope::Process);
}
