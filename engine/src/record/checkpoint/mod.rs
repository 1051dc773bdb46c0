//! A thread's part in a checkpoint: it rests, and the tracer does the work. See `ditto_format::shared::checkpoint`.
//!
//! A resting thread may still log edges, as it gets a slot, and the `Output` of the call that it is in. Neither changes
//! memory or registers, so those entries simply come after the checkpoint.
//!
//! Contract for `unsafe`: a thread writes only its own place, and only while it is not resting.

#![allow(unsafe_code)]

mod layout;

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use ditto_format::ThreadId;
use ditto_format::log::{Entry, Span};
use ditto_format::shared::Birth;
use ditto_format::shared::checkpoint::{Area, Board, Place};

use super::Recorder;
use crate::host::sys::{self, Scope};
use crate::host::tracer::{self, Line, shared};
use crate::machine::Next;
use crate::vectors::Vectors;

/// The first thread of this address space.
static SPACE: AtomicU32 = AtomicU32::new(0);

#[inline]
fn board() -> &'static Board {
    &shared().checkpoints
}

#[inline]
fn is_enabled() -> bool {
    board().enabled.load(Relaxed)
}

#[inline]
fn is_wanted() -> bool {
    board().wanted.load(SeqCst) != 0
}

/// Keeps the picture of the address space in step with the log. The world is stopped for every entry that changes it.
#[inline]
pub fn observe(entry: &Entry) {
    if entry.changes_mappings() && is_enabled() {
        layout::change(|layout| layout.apply(entry));
    }
}

/// What a checkpoint needs to know of the system call that a thread is in.
#[derive(Default)]
pub struct CallState {
    after_call: u64,
    is_writing_output: bool,
}

impl Recorder {
    #[inline]
    fn place(&self) -> &'static Place {
        &board().places[self.order.log.line.index]
    }

    /// No checkpoint can be taken until the child that gets `line` runs, unless this thread is killed first.
    pub(super) fn expect_child(&self, line: Line) {
        if is_enabled() {
            board().places[line.index].parent.store(self.order.log.thread.0, SeqCst);
        }
    }

    /// To be called by a new thread.
    pub(super) fn join_checkpoints(&self) {
        let Some(identity) = self.order.log.line.record.identity().filter(|_| is_enabled()) else { return };
        self.place().parent.store(0, SeqCst);
        if matches!(identity.birth, Birth::Exec | Birth::Fork) {
            SPACE.store(identity.thread.0, Relaxed);
            layout::change(|layout| layout.retain(|area| area.at_fork & Area::DONT_FORK == 0));
        }
    }

    /// The thread stands at a `syscall` that it has not logged yet.
    #[inline]
    pub(super) fn before_call(&mut self, next: Next) {
        self.rest_if_wanted();
        self.call_state.after_call = next.pc;
    }

    /// The thread's next rest is in the call that writes `self.output`.
    #[inline]
    pub(super) fn keep_output_at_rest(&mut self) {
        self.call_state.is_writing_output = true;
    }

    /// To be called between two instructions.
    #[inline]
    pub(super) fn rest_if_wanted(&mut self) {
        if is_wanted() {
            self.begin_rest();
            self.end_rest();
        }
    }

    /// From here to `end_rest` the thread must leave the program's memory, its registers and its output alone.
    #[inline]
    pub(super) fn begin_rest(&mut self) {
        if is_enabled() {
            self.leave_state();
        }
    }

    /// Returns once no checkpoint is being taken. The thread has a slot before and after, but perhaps another one.
    #[inline]
    pub(super) fn end_rest(&mut self) {
        if is_enabled() {
            self.wait_for_tracer();
        }
    }

    #[inline(never)]
    fn leave_state(&mut self) {
        let vectors = Vectors::capture(&self.machine);
        let output = if core::mem::take(&mut self.call_state.is_writing_output) { &self.output[..] } else { &[] };
        // SAFETY: see the module's contract.
        let rest = unsafe { self.place().rest() };
        rest.bookmark = self.order.log.bookmark(self.call_state.after_call);
        (rest.registers, rest.thread_pointer) = (self.machine.registers, self.machine.thread_pointer);
        rest.vectors_length = vectors.bytes().len();
        rest.vectors[..rest.vectors_length].copy_from_slice(vectors.bytes());
        rest.output = Span::new(sys::address(output), output.len() as u64);
        (rest.space, rest.areas) = (ThreadId(SPACE.load(Relaxed)), layout::address());
        self.place().set_resting(Some(self.order.log.now().thread));
        if is_wanted() {
            tracer::ring();
        }
    }

    #[inline(never)]
    fn wait_for_tracer(&mut self) {
        loop {
            // The tracer sets its flag and then reads this one, so at least one of the two sees the other's.
            self.place().set_resting(None);
            if !is_wanted() {
                return;
            }
            self.place().set_resting(Some(self.order.log.thread));
            self.order.leave();
            tracer::ring();
            while is_wanted() {
                sys::futex_wait(&board().wanted, 1, Scope::Shared, None);
            }
            self.join();
        }
    }
}
