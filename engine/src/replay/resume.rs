//! What a replay knows when it starts from a checkpoint of the whole run, with threads in the middle of their logs.
//!
//! Each of them is fed entries that end with `Start`, like the first thread of a program, and finds its bookmark in its
//! place. The first of a process is fed the memory too, and then starts the others.
//!
//! Contract for `unsafe`: the tracer has filled in a place before it lets the process start, and leaves it alone after.

#![allow(unsafe_code)]

use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::ThreadId;
use ditto_format::shared::checkpoint::{Bookmark, Place};

use crate::host::tracer::{Line, shared};

fn place(line: Line) -> &'static Place {
    &shared().checkpoints.places[line.index]
}

/// Whether a thread that is not running will never run, because the replay began after its start.
pub fn is_from_before(thread: ThreadId) -> bool {
    thread.0 <= shared().checkpoints.last_thread.load(Relaxed)
}

/// Whether an output was written before the checkpoint, although its thread had yet to come back from the call.
pub fn is_written(serial: u64) -> bool {
    serial < shared().checkpoints.first_output.load(Relaxed)
}

/// Where `thread` goes on, unless that is at the start of its log.
pub fn bookmark(line: Line, thread: ThreadId) -> Option<&'static Bookmark> {
    // SAFETY: see the module's contract.
    place(line).is_resting(thread).then(|| unsafe { &place(line).rest().bookmark })
}

/// The lines of the other threads that the checkpoint has in the process of `first`.
pub fn siblings(line: Line, first: ThreadId) -> Vec<Line> {
    let next = |&line: &Line| place(line).sibling.load(Relaxed).checked_sub(1).map(|next| Line::at(next as usize));
    let second = if place(line).is_resting(first) { next(&line) } else { None };
    core::iter::successors(second, next).collect()
}
