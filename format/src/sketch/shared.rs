//! The memory that the tracer shares with every process while it records a sketch. All zeros is a valid state.

use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};

use crate::shim::MAX_CALLS;

/// Threads alive at once, over all processes.
pub const MAX_THREADS: usize = 8192;
/// A thread's id and its clock share a word.
pub const ID_BITS: u32 = 24;
pub const RING: usize = 1 << 16;

/// Values of `Record::origin`.
pub mod origin {
    pub const THREAD: u32 = 0;
    pub const FORK: u32 = 1;
    pub const PROGRAM: u32 = 2;
}

/// Where a log stands. It is one word, so that a thread may be killed at any instruction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Commit {
    /// The bytes written to the ring, modulo [`Self::LAP`].
    pub head: u32,
    /// The interval that is still growing.
    pub steps: u32,
    pub hash: u32,
}

impl Commit {
    pub const LAP: u32 = 1 << 20;
    pub const MAX_STEPS: u32 = (1 << 12) - 1;

    pub fn pack(self) -> u64 {
        u64::from(self.head % Self::LAP) << 44 | u64::from(self.steps) << 32 | u64::from(self.hash)
    }

    pub fn unpack(word: u64) -> Self {
        Self { head: (word >> 44) as u32, steps: (word >> 32) as u32 & Self::MAX_STEPS, hash: word as u32 }
    }

    /// The bytes in the ring, if the tracer has read up to `tail`.
    pub fn unread(self, tail: u32) -> usize {
        (self.head.wrapping_sub(tail) % Self::LAP) as usize
    }
}

/// What a new thread is to run, and the clock that it starts with.
#[repr(C)]
pub struct Start {
    pub routine: AtomicU64,
    pub argument: AtomicU64,
    pub clock: AtomicU64,
}

/// What the tracer knows of a thread.
#[repr(C, align(64))]
pub struct Record {
    /// A [`Commit`].
    pub commit: AtomicU64,
    pub clock: AtomicU64,
    /// The object that the thread may be blocked on for good, or zero. Then the call's code, and where it returns to.
    pub awaited: AtomicU64,
    pub awaiting_call: AtomicU64,
    pub awaiting_site: AtomicU64,
    /// How far the tracer has read the ring. A futex.
    pub tail: AtomicU32,
    /// One of [`crate::shared::state`].
    pub state: AtomicU32,
    pub thread: AtomicU32,
    pub parent: AtomicU32,
    pub origin: AtomicU32,
    pub pid: AtomicU32,
    pub tid: AtomicU32,
    /// The fatal signal that the thread has taken, and a byte of the instruction or call that caused it.
    pub signal: AtomicU32,
    pub signal_site: AtomicU64,
    /// Its `pthread_t`.
    pub handle: AtomicU64,
    pub start: Start,
    pub calls: [AtomicU64; MAX_CALLS],
}

#[repr(C)]
pub struct Shared {
    /// A futex that anyone changes to get the tracer's attention.
    pub doorbell: AtomicU32,
    pub tracer_asleep: AtomicBool,
    /// Asks the tracer to free the records of threads that have ended.
    pub wants_records: AtomicBool,
    /// A thread without a log has synchronised.
    pub has_strangers: AtomicBool,
    /// Whether threads are to be delayed at random, and what the delays are drawn from.
    pub has_delays: AtomicBool,
    pub seed: AtomicU64,
    pub last_thread: AtomicU32,
    /// Counts the records that have been tried. They are used in turn.
    pub claims: AtomicU64,
    /// A bit for each id that a program has taken. One that ditto is not in may pass its id on to several.
    pub taken: [AtomicU64; 1 << (ID_BITS - 6)],
    pub records: [Record; MAX_THREADS],
    pub rings: [[AtomicU8; RING]; MAX_THREADS],
}
