//! Brings about what an entry says.
//!
//! Contract for `unsafe`: a mapping is changed only after `own` has kept the change off ditto's addresses.

#![allow(unsafe_code)]

use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use ditto_format::FileId;
use ditto_format::layout::is_reserved;
use ditto_format::log::{Entry, FileOffset, Span, Stream};
use ditto_format::shared::{Request, waits};
use linux_raw_sys::general as linux;

use super::Replayer;
use super::effects::{checked, move_bytes, show};
use crate::cache;
use crate::host::lock::spin_until;
use crate::host::sys::{self, Scope, error, failed};
use crate::host::tracer::{self, settings, shared};
use crate::mappings::{Backing, EXECUTE, MAPPINGS, Mapping, READ, WRITE, host_protection};
use crate::run::Driver;
use crate::vectors::Vectors;

/// The program's code runs only from the cache, so none of its memory needs to be executable.
fn protection_here(protection: u8) -> u64 {
    host_protection(protection) & u64::from(READ | WRITE)
}

fn call<const N: usize>(number: u32, arguments: [u64; N]) -> i64 {
    // SAFETY: see the module's contract.
    unsafe { sys::call(number, arguments) }
}

impl Replayer {
    #[inline(never)]
    pub(super) fn apply(&mut self, entry: Entry) {
        self.detect(|detector, machine| detector.before_entry(machine, &entry));
        match entry {
            Entry::Return(result) => self.return_from_call(result),
            _ if entry.changes_mappings() => {
                change_mappings(entry, |file| self.request(Request::Unpack(file)));
            }
            Entry::Output { stream, length, checksum, serial } => self.emit(stream, length, checksum, serial),
            Entry::Signal { .. } => {}
            Entry::Registers(registers) => self.machine.jump(registers),
            Entry::Vectors(bytes) => Vectors::from_bytes(bytes).install(&mut self.machine),
            Entry::ThreadPointer(address) => self.set_thread_pointer(address),
            Entry::Spawn(child) => self.spawn(child),
            Entry::Fork(child) => self.fork(child),
            _ => self.move_bytes(entry),
        }
    }

    #[inline(always)]
    pub(super) fn return_from_call(&mut self, result: i64) {
        match self.after_call.take() {
            Some(next) => self.machine.return_from_call(result, next),
            None => self.diverge(format_args!("it is not in the system call that the log returns from")),
        }
    }

    #[inline(always)]
    pub(super) fn move_bytes(&mut self, entry: Entry) {
        move_bytes(entry, &mut self.output).unwrap_or_else(|misfit| self.diverge(format_args!("{misfit}")));
    }

    pub(super) fn set_thread_pointer(&mut self, address: u64) {
        if address >= ditto_format::layout::USER_END {
            self.diverge(format_args!("its log gives it a thread pointer of {address:#x}"));
        }
        let core = self.core();
        self.machine.set_thread_pointer(core, address);
    }

    /// Writes the output that the program has computed again, when its turn comes.
    fn emit(&mut self, stream: Stream, length: u64, checksum: u32, serial: u64) {
        let bytes =
            checked(&self.output, length, checksum).unwrap_or_else(|misfit| self.diverge(format_args!("{misfit}")));
        if let Some(detector) = &self.races {
            return detector.note_output(&self.machine, stream, serial, bytes);
        }
        if super::resume::is_written(serial) {
            return;
        }
        let order = &shared().output;
        let is_due = || order.serial.load(SeqCst) >= serial;
        self.progress.flush();
        if !spin_until(is_due) {
            order.sleepers.fetch_add(1, SeqCst);
            self.progress.blocked(waits::OUTPUT, serial, || {
                while let (turn, false) = (order.turn.load(SeqCst), is_due()) {
                    sys::futex_wait(&order.turn, turn, Scope::Shared, None);
                }
            });
            order.sleepers.fetch_sub(1, Relaxed);
        }
        if let Err(errno) = show(stream, bytes) {
            tracer::fail(format_args!("cannot write the program's output: error {errno}"));
        }
        order.serial.fetch_max(serial + 1, SeqCst);
        order.turn.fetch_add(1, SeqCst);
        if order.sleepers.load(SeqCst) > 0 {
            sys::futex_wake(&order.turn, u32::MAX, Scope::Shared);
        }
    }
}

/// Applies `entry` if it changes the mappings. `unpack` gives a file's offset in `Settings::files`.
pub fn change_mappings(entry: Entry, unpack: impl FnOnce(FileId) -> u64) {
    match entry {
        Entry::Map { span, protection, source } => map(span, protection, source, unpack),
        Entry::Unmap(span) => {
            own(span, || call(linux::__NR_munmap, [span.start, span.length]));
            MAPPINGS.lock().remove(span);
        }
        Entry::Protect { span, protection } => {
            own(span, || call(linux::__NR_mprotect, [span.start, span.length, protection_here(protection)]));
            MAPPINGS.lock().protect(span, protection & (READ | WRITE | EXECUTE));
        }
        Entry::Remap { from, to, keep } => remap(from, to, keep),
        Entry::Advise { span, advice } => {
            own(span, || call(linux::__NR_madvise, [span.start, span.length, advice.into()]));
            cache::lock().note_advice(span, advice.into());
        }
        _ => {}
    }
}

/// Makes a call that changes the program's memory at `span`. Every other thread is waiting at an edge.
fn own(span: Span, change: impl FnOnce() -> i64) {
    let result = if is_reserved(&span.range()) { error(linux_raw_sys::errno::EEXIST) } else { change() };
    if failed(result) {
        tracer::fail(format_args!(
            "cannot set up the program's memory at {:#x}..{:#x}: error {}",
            span.start,
            span.end(),
            -result
        ));
    }
    cache::lock().invalidate(span);
}

fn map(span: Span, protection: u8, source: Option<FileOffset>, unpack: impl FnOnce(FileId) -> u64) {
    let (descriptor, offset, kind) = match source {
        Some(source) => (settings().files, unpack(source.file).wrapping_add(source.offset), 0),
        None => (-1, 0, linux::MAP_ANONYMOUS),
    };
    let flags = (linux::MAP_PRIVATE | linux::MAP_FIXED | linux::MAP_NORESERVE | kind).into();
    let arguments = [span.start, span.length, protection_here(protection), flags, descriptor as u64, offset];
    own(span, || call(linux::__NR_mmap, arguments));
    let backing = if source.is_some() { Backing::File(source) } else { Backing::Zeros };
    MAPPINGS.lock().insert(Mapping { span, protection, backing });
}

fn remap(from: Span, to: Span, keep: bool) {
    own(from, || 0);
    own(to, || {
        let moving = if to.start == from.start { 0 } else { linux::MREMAP_MAYMOVE | linux::MREMAP_FIXED };
        let flags = moving | if keep { linux::MREMAP_DONTUNMAP } else { 0 };
        match call(linux::__NR_mremap, [from.start, from.length, to.length, flags.into(), to.start]) {
            result if failed(result) => remap_in_pieces(from, to, flags),
            result => result,
        }
    });
    MAPPINGS.lock().remap(from, to, keep);
    cache::lock().note_remap(from, to);
}

/// What was one mapping to the recording's kernel may be several to this one, which `mremap` refuses.
fn remap_in_pieces(from: Span, to: Span, flags: u32) -> i64 {
    const PAGE: u64 = ditto_format::layout::PAGE;
    let kept = from.length.min(to.length);
    let result = (0..kept).step_by(PAGE as usize).map(|offset| {
        let new_length = if offset + PAGE == kept { to.length - offset } else { PAGE };
        call(linux::__NR_mremap, [from.start + offset, PAGE, new_length, flags.into(), to.start + offset])
    });
    let result = result.min().unwrap_or(0);
    if from.length > kept {
        result.min(call(linux::__NR_munmap, [from.start + kept, from.length - kept]))
    } else {
        result
    }
}
