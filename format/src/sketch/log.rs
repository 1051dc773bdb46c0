//! The entries of a sketch's logs: a tag, then LEB128 numbers, then any bytes. `docs/sketches.md` lists them.

use super::Action;
use crate::leb128;

/// The result of a wait that was left by cancellation.
pub const CANCELLED: i64 = i64::MIN;
/// The most that an entry takes besides its bytes.
pub const MAX_OVERHEAD: usize = 48;
/// The most bytes in an entry that the shim writes.
pub const MAX_BYTES: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry<'a> {
    /// Steps in a row whose result was 0, with the hash of their actions and objects.
    Interval { steps: u32, hash: u32 },
    /// The interval that was still growing when the log was last written out. It counts only as the last entry.
    Unfinished { steps: u32, hash: u32 },
    /// The next step comes after `thread` has reached `clock`.
    Edge { thread: u32, clock: u64 },
    /// One step and its result. For a step that starts a thread or a process, that is the new thread.
    Step { action: Action, result: i64 },
    /// The next part of what the latest step wrote to memory.
    Bytes(&'a [u8]),
    /// An executable or library that the process started with, and what the loader added to its addresses.
    /// The tracer fills in the file's size and CRC-32.
    Module { bias: u64, size: u64, checksum: u32, path: &'a [u8] },
    /// A variable of the first program's environment, as `NAME=VALUE`.
    Variable(&'a [u8]),
}

fn take_number<T: TryFrom<u64>>(log: &mut &[u8]) -> Option<T> {
    leb128::read(log).ok()?.try_into().ok()
}

fn take_bytes<'a>(log: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = take_number(log)?;
    log.split_off(..length)
}

impl<'a> Entry<'a> {
    #[inline]
    pub fn encode(&self, mut put: impl FnMut(u8)) {
        let mut write = |numbers: &[u64], bytes: &[u8]| {
            numbers.iter().for_each(|&number| leb128::write(number, &mut put));
            bytes.iter().for_each(|&byte| put(byte));
        };
        match *self {
            Self::Interval { steps, hash } => write(&[1, steps.into()], &hash.to_le_bytes()),
            Self::Unfinished { steps, hash } => write(&[2, steps.into()], &hash.to_le_bytes()),
            Self::Edge { thread, clock } => write(&[3, thread.into(), clock], &[]),
            Self::Step { action, result } => write(&[4, action.0.into(), leb128::zigzag(result)], &[]),
            Self::Bytes(bytes) => write(&[5, bytes.len() as u64], bytes),
            Self::Module { bias, size, checksum, path } => {
                write(&[6, bias, size, checksum.into(), path.len() as u64], path)
            }
            Self::Variable(text) => write(&[7, text.len() as u64], text),
        }
    }

    /// Takes the first entry off `log`. `None` if that is empty or malformed.
    pub fn decode(log: &mut &'a [u8]) -> Option<Self> {
        let hash = |log: &mut &[u8]| Some(u32::from_le_bytes(*log.split_off(..4)?.first_chunk()?));
        let steps = |log: &mut &[u8]| take_number::<u32>(log).filter(|&steps| steps != 0);
        Some(match take_number::<u8>(log)? {
            1 => Self::Interval { steps: steps(log)?, hash: hash(log)? },
            2 => Self::Unfinished { steps: steps(log)?, hash: hash(log)? },
            3 => Self::Edge { thread: take_number(log)?, clock: take_number(log)? },
            4 => Self::Step { action: Action(take_number(log)?), result: leb128::unzigzag(take_number(log)?) },
            5 => Self::Bytes(take_bytes(log)?),
            6 => Self::Module {
                bias: take_number(log)?,
                size: take_number(log)?,
                checksum: take_number(log)?,
                path: take_bytes(log)?,
            },
            7 => Self::Variable(take_bytes(log)?),
            _ => return None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bytes_are_as_documented_and_a_cut_entry_is_refused() {
        let cancelled = [&[4, 64][..], &[0xff; 9], &[1]].concat();
        for (entry, expected) in [
            (Entry::Interval { steps: 300, hash: 0x0403_0201 }, &[1, 0xac, 2, 1, 2, 3, 4][..]),
            (Entry::Unfinished { steps: 1, hash: 9 }, &[2, 1, 9, 0, 0, 0]),
            (Entry::Edge { thread: 2, clock: 128 }, &[3, 2, 0x80, 1]),
            (Entry::Step { action: Action(1), result: -2 }, &[4, 1, 3]),
            (Entry::Step { action: Action::WAKE, result: CANCELLED }, &cancelled),
            (Entry::Bytes(b"ab"), b"\x05\x02ab"),
            (Entry::Module { bias: 1, size: 2, checksum: 3, path: b"/a" }, b"\x06\x01\x02\x03\x02/a"),
            (Entry::Variable(b"A=b"), b"\x07\x03A=b"),
        ] {
            let mut bytes = Vec::new();
            entry.encode(|byte| bytes.push(byte));
            assert_eq!(bytes, expected);
            assert_eq!(Entry::decode(&mut &bytes[..]), Some(entry));
            assert!((0..bytes.len()).all(|length| Entry::decode(&mut &bytes[..length]).is_none()));
        }
    }

    #[test]
    fn the_hash_never_changes() {
        assert_eq!(super::super::fold(0, Action(0), 0), 0x9e37_79b1);
        assert_eq!(super::super::fold(1, Action(4), 3), 0x9e37_79b1_u32.wrapping_mul(40));
    }
}
