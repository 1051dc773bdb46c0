//! What applying an entry comes to, whether the replay runs freely or under the debugger.
//!
//! Contract for `unsafe`: the one system call only reads its bytes.

#![allow(unsafe_code)]

use alloc::vec::Vec;
use core::fmt::{self, Display};

use ditto_format::log::{Entry, Stream};
use linux_raw_sys::errno::{EAGAIN, EINTR};
use linux_raw_sys::general as linux;

use crate::host::guest;
use crate::host::sys::{self, error, failed};

/// Why the entry cannot be applied, which means that the replay has diverged.
pub enum Misfit {
    Unwritable(u64),
    Unreadable(u64),
    OtherOutput,
    OutOfPlace,
}

impl Display for Misfit {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Unwritable(address) => {
                write!(out, "its memory at {address:#x} cannot take what the recording read into it")
            }
            Self::Unreadable(address) => write!(out, "its output at {address:#x} cannot be read"),
            Self::OtherOutput => out.write_str("its output differs from the recording's"),
            Self::OutOfPlace => out.write_str("its log has an entry out of place"),
        }
    }
}

/// Applies an entry that only moves bytes: into memory, or to the `output` that the thread is about to write.
#[inline(always)]
pub fn move_bytes(entry: Entry, output: &mut Vec<u8>) -> Result<(), Misfit> {
    match entry {
        Entry::Write { address, bytes } if !guest::write(address.0, bytes) => {
            return Err(Misfit::Unwritable(address.0));
        }
        Entry::Capture(span) if !guest::append(span.start, span.length as usize, output) => {
            return Err(Misfit::Unreadable(span.start));
        }
        Entry::Write { .. } | Entry::Capture(_) => {}
        Entry::Stage([]) => output.clear(),
        Entry::Stage(bytes) => output.extend_from_slice(bytes),
        _ => return Err(Misfit::OutOfPlace),
    }
    Ok(())
}

/// The part of `output` that the recording wrote.
pub fn checked(output: &[u8], length: u64, checksum: u32) -> Result<&[u8], Misfit> {
    output.get(..length as usize).filter(|bytes| crate::checksum(bytes) == checksum).ok_or(Misfit::OtherOutput)
}

/// Writes the program's output. The error is the kernel's.
pub fn show(stream: Stream, mut bytes: &[u8]) -> Result<(), i64> {
    while !bytes.is_empty() {
        // SAFETY: see the module's contract.
        match unsafe { sys::call(linux::__NR_write, [stream as u64, sys::address(bytes), bytes.len() as u64]) } {
            result if result == error(EAGAIN) || result == error(EINTR) => sys::sleep(1000),
            result if failed(result) => return Err(-result),
            written => bytes = &bytes[written as usize..],
        }
    }
    Ok(())
}
