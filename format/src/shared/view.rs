//! What a recorded thread would find the kernel to know of it, where the kernel knows something else.
//!
//! It lies in the thread's record, so that the other processes of the run can show it and an `exec` can keep it.
//! What belongs to a whole process is repeated for each of its threads.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

#[derive(Default)]
#[repr(transparent)]
pub struct Word(AtomicU64);

impl Word {
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(SeqCst)
    }

    pub fn set(&self, value: u64) {
        self.0.store(value, SeqCst);
    }
}

/// A limit on memory. The kernel's own is higher by what ditto uses.
#[derive(Default)]
#[repr(C)]
pub struct MemoryLimit {
    /// Zero until the program sets the limit, and so long the kernel's is the program's.
    pub is_set: Word,
    pub soft: Word,
    pub hard: Word,
}

#[derive(Default)]
#[repr(C)]
pub struct View {
    /// The latest seccomp filter, as `Filters` numbers them, or `STRICT`, or zero.
    pub filter: Word,
    /// Not zero once another thread has passed its `PR_SET_NO_NEW_PRIVS` on to this one.
    pub loses_privileges: Word,
    /// Not zero if `RLIMIT_STACK` has been set since the thread last looked at it.
    pub has_new_stack_limit: Word,
    /// `RLIMIT_AS` and `RLIMIT_DATA`.
    pub limits: [MemoryLimit; 2],

    /// The id of the process that this address space was made for.
    pub space: Word,
    /// Where the program's vDSO is, or zero, and what to add to the address of the kernel's to get there.
    pub vdso: Word,
    pub vdso_shift: Word,
    /// The stack pointer that the program started with.
    pub stack: Word,
    /// The bytes that the shim and the kernel's vDSO add to the address space.
    pub added: Word,
    /// The bytes that mirrors and copies of files add to it, and the most that they add to the data.
    pub doubled: [Word; 2],
    /// The signals that have a handler, and those that are ignored.
    pub caught: Word,
    pub ignored: Word,
    /// The address of the thread's inbox in its own engine.
    pub inbox: Word,

    /// Until a new thread has an identity: the process that it joins.
    pub joins: Word,
    /// The thread of the run that has attached to this one with ptrace, or zero.
    pub tracer: Word,
    /// Counts up before the scheduler narrows the thread's affinity and after it has undone that, so it is odd between.
    pub steerings: Word,
}

impl View {
    pub const STRICT: u64 = u64::MAX;

    fn heritage(&self) -> impl Iterator<Item = &Word> {
        let limits = self.limits.iter().flat_map(|limit| [&limit.is_set, &limit.soft, &limit.hard]);
        let memory = [&self.space, &self.vdso, &self.vdso_shift, &self.stack, &self.added];
        let others =
            [&self.filter, &self.loses_privileges, &self.has_new_stack_limit, &self.caught, &self.ignored, &self.inbox];
        limits.chain(memory).chain(&self.doubled).chain(others)
    }

    pub fn inherit(&self, parent: &Self) {
        self.heritage().zip(parent.heritage()).for_each(|(own, parents)| own.set(parents.get()));
    }

    pub(super) fn clear(&self) {
        self.heritage().chain([&self.joins, &self.tracer, &self.steerings]).for_each(|word| word.0.store(0, Relaxed));
    }
}

/// Every seccomp filter of the run. Each is a word that names the filter before it, its length, and its instructions.
#[repr(C)]
pub struct Filters {
    used: AtomicU64,
    words: [Word; 16 << 20],
}

impl Filters {
    /// Returns the new filter's number, unless there is no room.
    pub fn add(&self, previous: u64, instructions: &[u64]) -> Option<u64> {
        let header = [previous, instructions.len() as u64];
        let size = header.len() + instructions.len();
        let start = self.used.fetch_add(size as u64, Relaxed);
        let words = self.words.get(start as usize..)?.get(..size)?;
        words.iter().zip(header.iter().chain(instructions)).for_each(|(word, &value)| word.set(value));
        Some(start + 1)
    }

    /// The number and the instructions of `latest`, and of each filter before it.
    pub fn chain(&self, mut latest: u64) -> impl Iterator<Item = (u64, &[Word])> {
        core::iter::from_fn(move || {
            let ([previous, length], rest) = self.words.get(latest.checked_sub(1)? as usize..)?.split_first_chunk()?;
            Some((core::mem::replace(&mut latest, previous.get()), &rest[..length.get() as usize]))
        })
    }

    pub(super) fn clear(&self) {
        self.used.store(0, Relaxed);
    }
}
