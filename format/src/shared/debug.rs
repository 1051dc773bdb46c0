//! How the tracer directs a replay that is being debugged.
//!
//! Each process of such a replay has a mailbox. The tracer leaves a command there and the process a reply, in turns.
//!
//! Contract for `unsafe`: the contents belong to the side whose turn it is, and change hands by the release and acquire
//! of `turn`.

#![allow(unsafe_code)]

use core::cell::UnsafeCell;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU32};

use super::Text;
use super::checkpoint::Bookmark;
use crate::log::{Registers, Span};
use crate::{FileId, ThreadId};

/// Snapshots and running copies of the process, together.
pub const MAILBOXES: usize = 96;
pub const MAX_BREAKPOINTS: usize = 16384;
pub const MAX_WATCHES: usize = 64;
/// The number of every piece of what comes before a log: the entries that set up a thread, which end with `Start`.
pub const PRELUDE: usize = usize::MAX;
/// The most threads or mappings in one reply.
const LISTED: usize = 256;

/// A place in the one order in which the debugger runs a process's threads: the instructions retired and the log
/// entries applied so far, by all of them. The state at a moment is the same however it is reached.
pub type Moment = u64;
pub const NEVER: Moment = u64::MAX;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Watch {
    pub span: Span,
    pub reads: bool,
    pub writes: bool,
}

/// Ends a run when `thread` has moved on from `position` and `pc`, and is about to run an instruction outside `range`.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Stride {
    /// Zero for none.
    pub thread: ThreadId,
    pub position: u64,
    pub pc: u64,
    pub range: Span,
}

/// Ends a run when `thread` has retired `position` instructions and is about to run the next.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Landmark {
    /// Zero for none.
    pub thread: ThreadId,
    pub position: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Purpose {
    /// To get to `Goal::until` or `Goal::landmark`. Nothing else stops the run.
    #[default]
    Travel,
    /// To stop at the first hit.
    Stop,
    /// To find the last hit before `Goal::until`. Values that the program ignores are inexact from then on.
    Search,
    /// To get to the start of the process that is the last of `Contents::lineage`.
    Descend,
    /// To run only `Goal::only`, and without its log. The process is no replay from then on.
    Call,
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Goal {
    pub purpose: Purpose,
    pub until: Moment,
    /// Output before this moment has been shown already.
    pub shown: Moment,
    /// The one thread whose hits count, or zero for all.
    pub only: ThreadId,
    pub stride: Stride,
    pub landmark: Landmark,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub enum Cause {
    Breakpoint,
    Watch(Watch),
    Signal(u8),
}

/// Something that a debugger stops for. `thread` is about to cause it at `moment`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Hit {
    pub moment: Moment,
    pub thread: ThreadId,
    pub cause: Cause,
}

#[derive(Clone, Copy)]
#[repr(C)]
#[allow(clippy::large_enum_variant, reason = "shared memory cannot hold a box")]
pub enum Stop {
    /// At `Goal::until`, or at the start of the process descended to.
    Arrived,
    /// `Mailbox::pause` was set.
    Paused,
    /// The stride is over, or the landmark is reached.
    Stepped,
    /// The process stands before a breakpoint, and after any other cause. A search has got to `Goal::until`.
    Hit(Hit),
    /// Every thread has got as far as it did when it was recorded.
    End,
    /// The replay cannot go on, for this reason.
    Stuck(Text),
}

/// A signal that has arrived and has not entered a handler. Its number is zero if there is none.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Signal {
    pub number: u8,
    pub code: i32,
    pub address: u64,
}

/// A thread, as a debugger shows it.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct ThreadView {
    pub thread: ThreadId,
    pub registers: Registers,
    pub thread_pointer: u64,
    pub position: u64,
    /// When it began its latest instruction, or `NEVER`.
    pub last_begun: Moment,
    pub signal: Signal,
    /// Padded with zeros. Empty unless the program has set it.
    pub name: [u8; 16],
}

/// A mapping of an embedded file.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct FileView {
    pub span: Span,
    pub file: FileId,
    pub offset: u64,
}

/// What the trace knows of a thread besides its log.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Facts {
    /// The clock at which the thread stops.
    pub horizon: u64,
    /// Whether the recorded thread stopped there too.
    pub whole: bool,
    /// It is the child of a `vfork`, which leaves the process when its log ends.
    pub is_visitor: bool,
    pub tid: u32,
    /// It starts in the middle of its log, at `Contents::bookmark`.
    pub is_resumed: bool,
    /// The next such thread of the process, or zero.
    pub sibling: ThreadId,
}

#[derive(Clone, Copy)]
#[repr(C)]
pub enum Command {
    /// Gives `Reply::Stopped`, perhaps after requests.
    Run(Goal),
    /// Makes a copy of the process that serves this mailbox. Gives `Reply::Number` with its pid, or minus an error.
    Fork { mailbox: usize },
    /// Fills `Contents::threads`, skipping this many.
    ListThreads { skip: usize },
    /// Fills `Contents::files`, skipping this many.
    ListFiles { skip: usize },
    /// Puts the thread's vector registers in `Contents::bytes`.
    ReadVectors(ThreadId),
    /// Replaces a thread's registers. The vector ones are in `Contents::bytes`.
    WriteRegisters { thread: ThreadId, registers: Registers, thread_pointer: u64 },
    /// Answers `Reply::WantsFacts`.
    Facts(Facts),
    /// Answers `Reply::WantsLog` with `Contents::bytes`, which are empty past the last piece.
    Log { is_rest: bool },
    /// Answers `Reply::WantsFile` with its offset in `Settings::files`.
    File { offset: u64, is_missing: bool },
}

#[derive(Clone, Copy)]
#[repr(C)]
#[allow(clippy::large_enum_variant, reason = "shared memory cannot hold a box")]
pub enum Reply {
    Done,
    Number(i64),
    Stopped { stop: Stop, moment: Moment, thread: ThreadId },
    WantsFacts(ThreadId),
    WantsLog { thread: ThreadId, piece: usize, offset: usize },
    WantsFile(FileId),
}

/// Up to `N` items.
#[repr(C)]
pub struct List<T, const N: usize> {
    length: usize,
    items: [T; N],
}

impl<T, const N: usize> List<T, N> {
    pub fn get(&self) -> &[T] {
        &self.items[..self.length.min(N)]
    }

    /// Keeps as many of `items` as fit.
    pub fn set(&mut self, items: impl IntoIterator<Item = T>) {
        self.length = self.items.iter_mut().zip(items).map(|(place, item)| *place = item).count();
    }

    /// The same from a slice.
    pub fn copy_from(&mut self, items: &[T])
    where
        T: Copy,
    {
        self.length = items.len().min(N);
        self.items[..self.length].copy_from_slice(&items[..self.length]);
    }

    pub fn is_full(&self) -> bool {
        self.length >= N
    }
}

#[repr(C)]
pub struct Contents {
    pub command: Command,
    pub reply: Reply,
    /// For `Command::Run`.
    pub watches: List<Watch, MAX_WATCHES>,
    /// For `Command::Run`, in rising order.
    pub breakpoints: List<u64, MAX_BREAKPOINTS>,
    /// For `Purpose::Descend`: the first thread of a checkpoint, and then that of each forked process to follow.
    pub lineage: List<ThreadId, 1024>,
    /// For `Command::Facts`.
    pub bookmark: Bookmark,
    pub threads: List<ThreadView, LISTED>,
    pub files: List<FileView, LISTED>,
    pub bytes: List<u8, { super::BUFFER }>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Side {
    Tracer = 0,
    Engine = 1,
}

#[repr(C, align(4096))]
pub struct Mailbox {
    /// A futex that holds a `Side`.
    pub turn: AtomicU32,
    /// Asks a run to stop soon.
    pub pause: AtomicBool,
    contents: UnsafeCell<Contents>,
}

// SAFETY: see the module's contract.
unsafe impl Sync for Mailbox {}

impl Mailbox {
    pub fn is_turn_of(&self, side: Side) -> bool {
        self.turn.load(Acquire) == side as u32
    }

    pub fn hand_to(&self, side: Side) {
        self.turn.store(side as u32, Release);
    }

    /// # Safety
    /// It must be the caller's turn, and the reference must be the only one and be gone before the turn ends.
    #[allow(clippy::mut_from_ref, reason = "the caller vouches for being alone")]
    pub unsafe fn contents(&self) -> &mut Contents {
        // SAFETY: as the caller promises. All zeros is a valid `Contents`.
        unsafe { &mut *self.contents.get() }
    }
}
