//! A thread's log: what happened to the thread from outside, in order of position.
//!
//! Entries are effects, not causes. A `read` leaves a `Write` and a `Return`; a signal leaves the writes of its
//! frame and new `Registers`. Replay therefore applies entries without knowing how any system call works, and a
//! trace outlives changes to the recorder. A checkpoint is a list of the same entries that ends with `Start`.

pub mod accesses;
mod decode;
mod encode;
mod history;
#[cfg(test)]
mod properties;

pub use decode::{Decoder, Malformed};
pub use encode::Encoder;
pub use history::History;

use crate::{Clock, FileId, GuestAddress, ThreadId};

/// The most bytes that one entry may carry.
pub const MAX_PAYLOAD: usize = 32 << 10;
/// The most that an entry takes besides its payload; `Registers` is the longest.
pub const MAX_OVERHEAD: usize = 256;
/// In place of a call's hash: there is none to compare.
pub const NO_HASH: u16 = 0;
/// Edges whose clocks are multiples of this take less room in a trace.
pub const ROUND_CLOCK: u64 = 512;
/// So do those whose distance from the entry before is a multiple of one of these, and the larger the better.
pub const ROUND_GAPS: [u64; 3] = [4096, 512, 64];

/// A moment in a thread's life. As an entry it is an edge: wait until `thread` has reached `clock`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    pub thread: ThreadId,
    pub clock: Clock,
}

/// The general registers in hardware order (`rax`, `rcx`, `rdx`, `rbx`, `rsp`, …), the next instruction and the flags.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Registers {
    pub general: [u64; 16],
    pub pc: u64,
    pub flags: u64,
}

/// A range of the program's addresses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Span {
    pub start: u64,
    pub length: u64,
}

impl Span {
    pub fn new(start: u64, length: u64) -> Self {
        Self { start, length }
    }

    pub fn between(start: u64, end: u64) -> Self {
        Self { start, length: end - start }
    }

    pub fn end(self) -> u64 {
        self.start.saturating_add(self.length)
    }

    pub fn range(self) -> core::ops::Range<u64> {
        self.start..self.end()
    }
}

/// A place in an embedded file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileOffset {
    pub file: FileId,
    pub offset: u64,
}

/// The streams that replay repeats.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Stream {
    Output = 1,
    Error = 2,
}

/// How a new thread differs from the one that made it. Its `rax` is 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Child {
    pub thread: ThreadId,
    pub stack: u64,
    pub thread_pointer: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry<'a> {
    Edge(Stamp),
    /// The thread stands at a `syscall` instruction, and its registers have this hash.
    Call {
        hash: u16,
    },
    /// The system call returns, which retires its instruction.
    Return(i64),
    /// `rdtsc`, `cpuid` or their like gives these values, and retires.
    Values([u64; 4]),
    /// The kernel or another process wrote these bytes.
    Write {
        address: GuestAddress,
        bytes: &'a [u8],
    },
    /// A private mapping, of zeros unless it has a source, replaces whatever was there.
    Map {
        span: Span,
        protection: u8,
        source: Option<FileOffset>,
    },
    Unmap(Span),
    Protect {
        span: Span,
        protection: u8,
    },
    /// `mremap`. With `keep`, the old range stays mapped and empty.
    Remap {
        from: Span,
        to: Span,
        keep: bool,
    },
    /// An `madvise` that changes what memory holds, now or after a fork.
    Advise {
        span: Span,
        advice: u8,
    },
    /// This memory joins the output that the thread is about to write.
    Capture(Span),
    /// These bytes join that output. They were input, and never passed through the program's memory.
    /// No bytes at all empty it, as `Call` does.
    Stage(&'a [u8]),
    /// The first `length` bytes of that output were written, as the `serial`th output of the trace.
    Output {
        stream: Stream,
        length: u64,
        checksum: u32,
        serial: u64,
    },
    /// A signal arrives. The entries after it enter the handler, if there is one.
    Signal {
        number: u8,
        code: i32,
        address: GuestAddress,
    },
    Registers(Registers),
    /// The x87, SSE and AVX registers, as an `xsave` area in the layout of `docs/trace-format.md`.
    Vectors(&'a [u8]),
    ThreadPointer(u64),
    /// A new thread starts in the same memory, past the `syscall` that this one stands at.
    Spawn(Child),
    /// The same, in a copy of the memory.
    Fork(Child),
    /// The end of a checkpoint: the thread's clock starts here.
    Start,
    /// Values and write versions, as in `accesses`. Only a relaxed log has these, and its clocks do not count them.
    Accesses(&'a [u8]),
}

impl Entry<'_> {
    /// The bytes that the entry carries verbatim.
    pub fn payload(&self) -> &[u8] {
        match self {
            Entry::Write { bytes, .. } | Entry::Stage(bytes) | Entry::Vectors(bytes) => bytes,
            Entry::Accesses(bytes) => bytes,
            _ => &[],
        }
    }

    #[inline]
    pub fn changes_mappings(&self) -> bool {
        matches!(
            self,
            Self::Map { .. } | Self::Unmap(_) | Self::Protect { .. } | Self::Remap { .. } | Self::Advise { .. }
        )
    }
}

/// The low two bits of an entry's first number. The rest is the distance from the entry before.
pub mod tag {
    pub const BITS: u32 = 2;
    pub const EDGE_TO_SAME_THREAD: u64 = 0;
    pub const EDGE: u64 = 1;
    pub const CALL: u64 = 2;
    pub const OTHER: u64 = 3;
}

/// The number after `tag::OTHER`.
mod kind {
    pub const RETURN: u64 = 0;
    pub const VALUES: u64 = 1;
    pub const WRITE: u64 = 2;
    pub const MAP_ZEROS: u64 = 3;
    pub const MAP_FILE: u64 = 4;
    pub const UNMAP: u64 = 5;
    pub const PROTECT: u64 = 6;
    pub const REMAP: u64 = 7;
    pub const ADVISE: u64 = 8;
    pub const CAPTURE: u64 = 9;
    pub const STAGE: u64 = 10;
    pub const OUTPUT: u64 = 11;
    pub const SIGNAL: u64 = 12;
    pub const REGISTERS: u64 = 13;
    pub const VECTORS: u64 = 14;
    pub const THREAD_POINTER: u64 = 15;
    pub const SPAWN: u64 = 16;
    pub const FORK: u64 = 17;
    pub const START: u64 = 18;
    pub const ACCESSES: u64 = 32;
}
