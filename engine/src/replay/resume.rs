//! Starts threads in the middle of their logs, from a checkpoint of the whole run.
//!
//! Each of them is fed entries that end with `Start`, like the first thread of a program, and finds its bookmark in its
//! place. The first of a process is fed the memory too, and then starts the others.
//!
//! Contract for `unsafe`: the tracer has filled in a place before it lets the process start, and leaves it alone after.

#![allow(unsafe_code)]

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use ditto_format::shared::checkpoint::Place;

use super::Replayer;
use super::spawn::{THREAD, check};
use crate::host::sys::{self, Scope};
use crate::host::thread;
use crate::host::thread::Local;
use crate::host::tracer::{Line, shared};
use crate::machine::{Machine, Next};

fn place(line: Line) -> &'static Place {
    &shared().checkpoints.places[line.index]
}

/// Whether a thread that is not running will never run, because the replay began after its start.
pub fn is_from_before(thread: ditto_format::ThreadId) -> bool {
    thread.0 <= shared().checkpoints.last_thread.load(Relaxed)
}

/// Whether an output was written before the checkpoint, although its thread had yet to come back from the call.
pub fn is_written(serial: u64) -> bool {
    serial < shared().checkpoints.first_output.load(Relaxed)
}

/// Lets no thread run until all can be found, since one that cannot be found counts as ended.
fn meet(missing: &AtomicU32) {
    if missing.fetch_sub(1, Release) == 1 {
        sys::futex_wake(missing, u32::MAX, Scope::Process);
    }
    while let count @ 1.. = missing.load(Acquire) {
        sys::futex_wait(missing, count, Scope::Process, None);
    }
}

impl Replayer {
    /// To be called at the `Start` of a process's first thread, with the decoder restarted.
    pub(super) fn resume_process(&mut self) {
        if !place(self.line).is_resting(self.progress.thread()) {
            return;
        }
        let next = |&line: &Line| place(line).sibling.load(Relaxed).checked_sub(1).map(|next| Line::at(next as usize));
        let siblings: Vec<_> = core::iter::successors(next(&self.line), next).collect();
        let missing = Arc::new(AtomicU32::new(siblings.len() as u32 + 1));
        for line in siblings {
            let missing = missing.clone();
            let life = move |local| Self::resume_sibling(line, local, &missing);
            check(thread::spawn(THREAD.into(), &mut 0, Box::new(life)));
        }
        self.go_to_bookmark();
        meet(&missing);
    }

    fn resume_sibling(line: Line, local: &'static Local, missing: &AtomicU32) {
        let thread = line.record.identity().expect("the tracer introduces the threads of a checkpoint").thread;
        let mut replayer = Self::new(Machine::default(), thread, line, local);
        replayer.load_checkpoint();
        replayer.go_to_bookmark();
        meet(missing);
        replayer.reader.advance(&replayer.progress);
        super::pool::carry(replayer)
    }

    fn go_to_bookmark(&mut self) {
        // SAFETY: see the module's contract.
        let bookmark = unsafe { &place(self.line).rest().bookmark };
        (self.machine.position, self.entries) = (bookmark.position.0, bookmark.entries);
        self.after_call = Some(Next { pc: bookmark.after_call, code: None });
        self.reader.resume(bookmark.history.clone());
    }
}
