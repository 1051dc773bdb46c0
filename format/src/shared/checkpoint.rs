//! How the tracer and the threads agree on a checkpoint of the whole run.
//!
//! A thread *rests* while it neither runs the program nor touches its memory: in a call that may block, or because the
//! tracer has asked. It leaves its state in its `Place` first, and does not go on while a checkpoint is wanted. So once
//! every thread rests, their places and the memory are a consistent cut, and nobody had to be interrupted for it.
//!
//! In replay the tracer fills the same places, for the threads to start from.
//!
//! Contract for `unsafe`: a `Rest` is handed from one side to the other by `Place::resting`.

#![allow(unsafe_code)]

use core::cell::UnsafeCell;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use super::MAX_THREADS;
use crate::log::{FileOffset, History, Registers, Span};
use crate::{FileId, Position, ThreadId};

/// The size of the largest `Entry::Vectors`.
pub const VECTORS: usize = crate::xsave::SIZE;

/// Where a thread stands in its log.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Bookmark {
    pub position: Position,
    /// The entries behind it, and the bytes that they take.
    pub entries: u64,
    pub offset: u64,
    /// The instruction after its latest `syscall`, where an `Entry::Return` goes on.
    pub after_call: u64,
    /// What the next entry is encoded against.
    pub history: History,
}

/// A resting thread.
#[derive(Clone)]
pub struct Rest {
    pub bookmark: Bookmark,
    pub registers: Registers,
    pub thread_pointer: u64,
    pub vectors: [u8; VECTORS],
    pub vectors_length: usize,
    /// Where the engine has the output that the thread is writing.
    pub output: Span,
    /// The first thread of its address space. The child of a `vfork` is a process without one of its own.
    pub space: ThreadId,
    /// Where the engine has two words: the address of its `Area`s, and their number.
    pub areas: u64,
}

/// A mapping as replay has it. It is made of whole words, so that the tracer can read it out of a process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Area {
    pub span: Span,
    pub protection: u64,
    /// `DONT_FORK` and `WIPE_ON_FORK`.
    pub at_fork: u64,
    /// Zero for a mapping of zeros.
    pub file: u64,
    pub offset: u64,
}

impl Area {
    pub const DONT_FORK: u64 = 1;
    pub const WIPE_ON_FORK: u64 = 2;
    pub const WORDS: usize = size_of::<Self>() / 8;

    pub fn new(span: Span, protection: u8, source: Option<FileOffset>) -> Self {
        let (file, offset) = source.map_or((0, 0), |source| (source.file.0.into(), source.offset));
        Self { span, protection: protection.into(), at_fork: 0, file, offset }
    }

    pub fn from_words([start, length, protection, at_fork, file, offset]: [u64; Self::WORDS]) -> Self {
        Self { span: Span::new(start, length), protection, at_fork, file, offset }
    }

    pub fn words(&self) -> [u64; Self::WORDS] {
        [self.span.start, self.span.length, self.protection, self.at_fork, self.file, self.offset]
    }

    pub fn source(&self) -> Option<FileOffset> {
        (self.file != 0).then_some(FileOffset { file: FileId(self.file as u32), offset: self.offset })
    }
}

#[repr(C, align(64))]
pub struct Place {
    /// The id of the thread while it rests. Ids are never reused, so what an earlier thread left here means nothing.
    resting: AtomicU32,
    /// Recording: the thread that is starting this one, until this one runs.
    pub parent: AtomicU32,
    /// Replay: one more than the index of the next thread of the same process, or zero.
    pub sibling: AtomicU32,
    rest: UnsafeCell<Rest>,
}

// SAFETY: see the module's contract.
unsafe impl Sync for Place {}

impl Place {
    pub fn is_resting(&self, thread: ThreadId) -> bool {
        self.resting.load(SeqCst) == thread.0
    }

    #[inline]
    pub fn set_resting(&self, thread: Option<ThreadId>) {
        self.resting.store(thread.unwrap_or_default().0, SeqCst);
    }

    /// # Safety
    /// Recording: the caller is the thread and is not resting, or has seen it rest since it set `Board::wanted`.
    /// Replay: the caller is the tracer and the thread has not started, or is the thread.
    #[allow(clippy::mut_from_ref, reason = "the caller vouches for being alone")]
    pub unsafe fn rest(&self) -> &mut Rest {
        // SAFETY: as the caller promises.
        unsafe { &mut *self.rest.get() }
    }
}

#[repr(C, align(64))]
pub struct Board {
    /// Set before the first process starts, if the recording takes checkpoints.
    pub enabled: AtomicBool,
    /// A futex that is 1 while the tracer wants every thread to rest.
    pub wanted: AtomicU32,
    /// Replay: threads up to this one that are not in the checkpoint had ended by then.
    pub last_thread: AtomicU32,
    /// Replay: outputs before this one had been written by then.
    pub first_output: AtomicU64,
    /// By the index of the thread's record.
    pub places: [Place; MAX_THREADS],
}
