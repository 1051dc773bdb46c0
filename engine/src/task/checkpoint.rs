//! A thread's part in a checkpoint: it rests, and the tracer does the work. See `ditto_format::shared::checkpoint`.
//!
//! A resting thread may still log edges, as it gets a slot, and the `Output` of the call that it is in. Neither changes
//! memory or registers, so those entries simply come after the checkpoint.
//!
//! Contract for `unsafe`: a thread writes only its own place, and only while it is not resting.

#![allow(unsafe_code)]

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use ditto_format::ThreadId;
use ditto_format::log::{Entry, Span};
use ditto_format::shared::Birth;
use ditto_format::shared::checkpoint::{Area, Board, Place};

use super::layout;
use crate::host::sys::{self, Scope};
use crate::host::tracer::{self, Line, shared};
use crate::log_writer::LogWriter;
use crate::machine::Machine;
use crate::vectors::Vectors;

/// The first thread of this address space.
static SPACE: AtomicU32 = AtomicU32::new(0);

#[inline]
fn board() -> &'static Board {
    &shared().checkpoints
}

#[inline]
pub(super) fn is_enabled() -> bool {
    board().enabled.load(Relaxed)
}

#[inline]
pub(super) fn is_wanted() -> bool {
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
    /// The address of the next instruction.
    pub after_call: u64,
    /// The output that the thread's next rest is in the middle of writing.
    pub output: Span,
}

#[inline]
fn place(line: Line) -> &'static Place {
    &board().places[line.index]
}

/// No checkpoint can be taken until the child that gets `line` runs, unless `parent` is killed first.
pub fn expect_child(parent: ThreadId, line: Line) {
    if is_enabled() {
        place(line).parent.store(parent.0, SeqCst);
    }
}

/// To be called by a new thread.
pub(super) fn join(log: &LogWriter) {
    let Some(identity) = log.line.record.identity().filter(|_| is_enabled()) else { return };
    place(log.line).parent.store(0, SeqCst);
    if matches!(identity.birth, Birth::Exec | Birth::Fork) {
        SPACE.store(identity.thread.0, Relaxed);
        layout::change(|layout| layout.retain(|area| area.at_fork & Area::DONT_FORK == 0));
    }
}

/// Starts a rest.
#[inline(never)]
pub(super) fn leave_state(machine: &Machine, log: &LogWriter, call: &mut CallState) {
    let vectors = Vectors::capture(machine);
    // SAFETY: see the module's contract.
    let rest = unsafe { place(log.line).rest() };
    rest.bookmark = log.bookmark(call.after_call);
    (rest.registers, rest.thread_pointer) = (machine.registers, machine.thread_pointer);
    rest.vectors_length = vectors.bytes().len();
    rest.vectors[..rest.vectors_length].copy_from_slice(vectors.bytes());
    rest.output = core::mem::take(&mut call.output);
    (rest.space, rest.areas) = (ThreadId(SPACE.load(Relaxed)), layout::address());
    place(log.line).set_resting(Some(log.now().thread));
    if is_wanted() {
        tracer::ring();
    }
}

/// Ends the rest, unless a checkpoint is being taken.
#[inline(never)]
pub(super) fn try_to_go_on(log: &LogWriter) -> bool {
    // The tracer sets its flag and then reads this one, so at least one of the two sees the other's.
    place(log.line).set_resting(None);
    let is_wanted = is_wanted();
    if is_wanted {
        place(log.line).set_resting(Some(log.thread));
    }
    !is_wanted
}

pub(super) fn wait_until_taken() {
    tracer::ring();
    while is_wanted() {
        sys::futex_wait(&board().wanted, 1, Scope::Shared, None);
    }
}
