//! What the tracer and the engine tell each other while they look for data races. None of it reaches a trace.
//!
//! The tracer can read symbols, so it says what the code of each file means. The engine says which accesses raced.

mod hooks;
pub mod journal;

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

pub use hooks::{Amount, HOOKS, Hook, Transfer};

use crate::log::{FileOffset, Registers, Span};
use crate::{Position, ThreadId};

/// What a replay does about races.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Pass {
    #[default]
    None,
    /// Watches every access, and sends a `Message::Race` for each pair of instructions that races.
    Detect,
    /// Watches only locks, and sends a `Message::Stop` at each of `Board::stops`.
    Describe,
    /// Watches no access, and notes for `ditto timeline` what each thread does and when it is at one of `Board::stops`.
    Journal,
}

/// How the accesses of some code count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum Class {
    /// They can race, and those to atomic variables synchronise.
    #[default]
    Program,
    /// Only those to atomic variables count, as in the C++ library.
    Library,
    /// All of them synchronise, as in an OpenMP runtime.
    Synchronising,
    /// None counts, as in libc, whose functions are known by what they mean.
    Hidden,
}

/// A fact about the code at an offset of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Note {
    /// The code from here to the next such note.
    Class(Class),
    /// A function starts here, which has this row of `HOOKS`.
    Hook(u8),
    /// The instruction is an atomic load or store.
    Atomic,
    /// The file is the shim. The offset is zero.
    Shim,
}

impl Note {
    /// Encoded notes sort by their kind, and then by their offset.
    pub fn encode(self, offset: u64) -> u64 {
        let (kind, value) = match self {
            Self::Class(class) => (0, class as u8),
            Self::Hook(row) => (1, row),
            Self::Atomic => (2, 0),
            Self::Shim => (3, 0),
        };
        kind << 60 | offset << 12 >> 4 | u64::from(value)
    }

    /// The offset and the note.
    pub fn decode(word: u64) -> (u64, Self) {
        let classes = [Class::Program, Class::Library, Class::Synchronising, Class::Hidden];
        let note = match word >> 60 {
            0 => Self::Class(classes[word as usize & 3]),
            1 => Self::Hook(word as u8),
            2 => Self::Atomic,
            _ => Self::Shim,
        };
        (word << 4 >> 12, note)
    }
}

/// Lists that the tracer writes once, before it tells the engine where they are.
#[repr(C)]
pub struct Board {
    /// The list of each thread and position to stop at, two words each, in order.
    pub stops: AtomicU64,
    used: AtomicU64,
    words: [AtomicU64; 1 << 22],
    /// The exception: each is written by the thread whose record has that index.
    pub pages: [journal::Page; crate::layout::MAX_THREADS],
}

impl Board {
    /// Adds a list and returns its handle, unless the board is full.
    pub fn post(&self, list: &[u64]) -> Option<u64> {
        let start = self.used.load(Relaxed);
        let room = self.words.get(start as usize..start as usize + list.len())?;
        room.iter().zip(list).for_each(|(cell, &word)| cell.store(word, Relaxed));
        self.used.store(start + list.len() as u64, Relaxed);
        Some(start << 32 | list.len() as u64)
    }

    pub fn list(&self, handle: u64) -> &[AtomicU64] {
        let start = (handle >> 32) as usize;
        self.words.get(start..start + handle as u32 as usize).unwrap_or_default()
    }
}

#[derive(Clone, Copy, Debug)]
#[repr(C)]
#[expect(clippy::large_enum_variant, reason = "a box would be in another process")]
pub enum Message {
    /// Code is being mapped from a file. The reply is the handle of its notes, in order.
    Mapped {
        span: Span,
        source: FileOffset,
    },
    Race(Sighting),
    /// This plain load or store has raced on a variable that has now turned out to be atomic.
    Atomic(FileOffset),
    /// The thread stands at one of `Board::stops` until the reply.
    Stop(Stop),
    End(Ending),
    /// This one of `Board::pages` is to be emptied.
    Journal {
        page: usize,
    },
}

/// How far a thread had got when its log ended.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Ending {
    /// As in `Sighting`.
    pub depth: u64,
    pub position: Position,
    /// From here on, its depth grew only by its own instructions.
    pub alone_since: Position,
}

#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Sighting {
    pub address: u64,
    pub owner: Owner,
    /// The earlier access first.
    pub sides: [Side; 2],
    /// When the later one was made: the most instructions along any chain of happens-before that leads to it.
    pub depth: u64,
}

/// One access of a race.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Side {
    pub thread: ThreadId,
    pub position: Position,
    /// A byte of the instruction that made the access, or that called the function which did.
    pub pc: u64,
    pub source: Option<FileOffset>,
    pub writes: bool,
    /// Zero for a range.
    pub size: u8,
    /// It is a load or store that a compiler also emits for an atomic one.
    pub may_be_atomic: bool,
    /// The row in `HOOKS` of the function that made it.
    pub hook: Option<u8>,
}

/// Whose memory an address is, as far as the engine knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub enum Owner {
    Unknown,
    /// The thread entered the allocator at this position.
    Heap {
        block: Span,
        thread: ThreadId,
        position: Position,
    },
    Stack(ThreadId),
    ThreadLocal(ThreadId),
}

#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Stop {
    /// The position that was asked for.
    pub position: Position,
    pub registers: Registers,
    /// The locks taken last.
    pub locks: [Option<HeldLock>; 16],
}

#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct HeldLock {
    pub address: u64,
    /// Of the call that took it.
    pub return_address: u64,
    pub shared: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn notes_survive_encoding_and_sort_by_kind_first() {
        let notes =
            [(1 << 40, Note::Class(Class::Hidden)), (7, Note::Hook(255)), (8, Note::Hook(0)), (0, Note::Atomic)];
        let words = notes.map(|(offset, note)| note.encode(offset));
        assert!(words.is_sorted());
        assert_eq!(words.map(Note::decode), notes);
        assert!(HOOKS.len() <= 256);
    }
}
