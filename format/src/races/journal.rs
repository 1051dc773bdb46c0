//! What a replayed thread notes for `ditto timeline`, and the page in which it hands its notes to the tracer.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};

use crate::log::{Stamp, Stream};
use crate::shim::Call;
use crate::{Clock, Position, ThreadId};

pub const TEXT_PIECE: usize = 24;
const WORDS: usize = 7;
/// A page takes 32 KiB.
const ROWS: usize = 585;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Happening {
    Start,
    End,
    /// The thread stands at one of `Board::stops`.
    Stop,
    Edge(Stamp),
    /// The objects are those of `shim`.
    Enter {
        call: Call,
        object: u64,
        second: u64,
    },
    Leave {
        call: Call,
        object: u64,
        second: u64,
        result: i64,
    },
    /// With its first two arguments.
    SystemCall {
        number: u32,
        first: u64,
        second: u64,
    },
    Return(i64),
    /// Its first bytes follow as text.
    Output {
        stream: Stream,
        serial: u64,
        length: u64,
    },
    Text {
        length: u8,
        bytes: [u8; TEXT_PIECE],
    },
    Signal(u8),
    Spawn {
        child: ThreadId,
        thread_pointer: u64,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Row {
    /// If it is due to an entry of the log, the clock counts that entry.
    pub clock: Clock,
    pub position: Position,
    /// A byte of the instruction, or of the call to the library.
    pub pc: u64,
    pub what: Happening,
}

impl Row {
    fn encode(&self) -> [u64; WORDS] {
        let (kind, detail, [a, b, c]): (u8, u32, _) = match self.what {
            Happening::Start => (0, 0, [0; 3]),
            Happening::End => (1, 0, [0; 3]),
            Happening::Stop => (2, 0, [0; 3]),
            Happening::Edge(stamp) => (3, stamp.thread.0, [stamp.clock.0, 0, 0]),
            Happening::Enter { call, object, second } => (4, call.code().into(), [object, second, 0]),
            Happening::Leave { call, object, second, result } => {
                (5, call.code().into(), [object, second, result as u64])
            }
            Happening::SystemCall { number, first, second } => (6, number, [first, second, 0]),
            Happening::Return(result) => (7, 0, [result as u64, 0, 0]),
            Happening::Output { stream, serial, length } => (8, stream as u32, [serial, length, 0]),
            Happening::Text { length, bytes } => {
                (9, length.into(), core::array::from_fn(|word| u64::from_le_bytes(bytes.as_chunks().0[word])))
            }
            Happening::Signal(number) => (10, number.into(), [0; 3]),
            Happening::Spawn { child, thread_pointer } => (11, child.0, [thread_pointer, 0, 0]),
        };
        [self.clock.0, self.position.0, self.pc, u64::from(detail) << 8 | u64::from(kind), a, b, c]
    }

    fn decode([clock, position, pc, head, a, b, c]: [u64; WORDS]) -> Option<Self> {
        let detail = (head >> 8) as u32;
        let what = match head as u8 {
            0 => Happening::Start,
            1 => Happening::End,
            2 => Happening::Stop,
            3 => Happening::Edge(Stamp { thread: ThreadId(detail), clock: Clock(a) }),
            4 => Happening::Enter { call: Call::from_code(detail as u8)?, object: a, second: b },
            5 => Happening::Leave { call: Call::from_code(detail as u8)?, object: a, second: b, result: c as i64 },
            6 => Happening::SystemCall { number: detail, first: a, second: b },
            7 => Happening::Return(a as i64),
            8 => {
                let stream = if detail == Stream::Error as u32 { Stream::Error } else { Stream::Output };
                Happening::Output { stream, serial: a, length: b }
            }
            9 => Happening::Text {
                length: (detail as u8).min(TEXT_PIECE as u8),
                bytes: [a, b, c].map(u64::to_le_bytes).as_flattened().try_into().ok()?,
            },
            10 => Happening::Signal(detail as u8),
            11 => Happening::Spawn { child: ThreadId(detail), thread_pointer: a },
            _ => return None,
        };
        Some(Self { clock: Clock(clock), position: Position(position), pc, what })
    }
}

/// The thread adds rows. The tracer takes them while the thread waits for its reply, or once the thread is gone.
#[repr(C)]
pub struct Page {
    thread: AtomicU32,
    used: AtomicU32,
    rows: [[AtomicU64; WORDS]; ROWS],
}

impl Page {
    /// Returns whether the page is now full, and must be taken before the next row.
    pub fn add(&self, thread: ThreadId, row: &Row) -> bool {
        let used = self.used.load(Relaxed);
        self.rows[used as usize].iter().zip(row.encode()).for_each(|(cell, word)| cell.store(word, Relaxed));
        self.thread.store(thread.0, Relaxed);
        self.used.store(used + 1, Release);
        used as usize + 1 == ROWS
    }

    /// Empties the page, and gives the thread whose rows it had.
    pub fn take(&self) -> (ThreadId, impl Iterator<Item = Row>) {
        let rows = self.rows.iter().take(self.used.swap(0, Acquire) as usize);
        let rows = rows.filter_map(|row| Row::decode(row.each_ref().map(|cell| cell.load(Relaxed))));
        (ThreadId(self.thread.load(Relaxed)), rows)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_survive_encoding() {
        for what in [
            Happening::Start,
            Happening::End,
            Happening::Stop,
            Happening::Edge(Stamp { thread: ThreadId(u32::MAX), clock: Clock(9) }),
            Happening::Enter { call: Call::CondWait, object: 4, second: 5 },
            Happening::Leave { call: Call::Join, object: 4, second: 5, result: i64::MIN },
            Happening::SystemCall { number: 202, first: 6, second: 7 },
            Happening::Return(-11),
            Happening::Output { stream: Stream::Error, serial: 8, length: 9 },
            Happening::Text { length: 24, bytes: *b"abcdefghijklmnopqrstuvwx" },
            Happening::Signal(11),
            Happening::Spawn { child: ThreadId(2), thread_pointer: 10 },
        ] {
            let row = Row { clock: Clock(1), position: Position(2), pc: 3, what };
            assert_eq!(Row::decode(row.encode()), Some(row));
        }
    }
}
