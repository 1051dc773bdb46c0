//! System V shared memory.
//!
//! `shmdt` takes the address at which a segment begins, even if the program has unmapped that part, and detaches
//! whatever is left of it. Linux sees only aliases, so each mirror remembers its place in its segment.

use alloc::vec::Vec;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::layout::{PAGE, is_reserved};
use ditto_format::log::Span;
use linux_raw_sys::errno::EINVAL;
use linux_raw_sys::general as linux;

use super::{forget, linux_call, make_mirror, note_loss, refuse_reserved, unmap};
use crate::host::sys::{self, error, failed};
use crate::mappings::{EXECUTE, Mapping, READ, SegmentPlace, WRITE};
use crate::memory::mirror;
use crate::task::Task;

const IPC_STAT: u64 = 2;
const SHM_READ_ONLY: u64 = 0o10000;
const SHM_REMAP: u64 = 0o40000;
const SHM_EXECUTE: u64 = 0o100000;

static ATTACHMENTS: AtomicU32 = AtomicU32::new(0);

pub fn attach(task: &mut Task, id: u64, address: u64, flags: u64) -> i64 {
    // A `shmid64_ds`, whose seventh word is the size.
    let mut status = [0_u64; 14];
    let result = linux_call(linux::__NR_shmctl, [id, IPC_STAT, sys::address(&raw mut status)]);
    if failed(result) {
        return result;
    }
    let wish = Span::new(address - address % PAGE, status[6].next_multiple_of(PAGE));
    let replaces = flags & SHM_REMAP != 0;
    if replaces && is_reserved(&wish.range()) {
        return refuse_reserved(task, wish);
    }
    let start = linux_call(linux::__NR_shmat, [id, address, flags]);
    if !failed(start) {
        let span = Span::new(start as u64, wish.length);
        let write = if flags & SHM_READ_ONLY == 0 { WRITE } else { 0 };
        let execute = if flags & SHM_EXECUTE == 0 { 0 } else { EXECUTE };
        let place = SegmentPlace { attachment: ATTACHMENTS.fetch_add(1, Relaxed), offset: 0 };
        forget(task, span);
        make_mirror(task, span, READ | write | execute, Some(place));
    } else if replaces {
        note_loss(task, wish);
    }
    start
}

pub fn detach(task: &mut Task, address: u64) -> i64 {
    let attachment = |part: &Mapping| {
        let place = part.segment().filter(|place| part.span.start.checked_sub(place.offset) == Some(address));
        place.map(|place| place.attachment)
    };
    let mirrors: Vec<_> = mirror::mirrors_in(Span::new(address, !0));
    let Some(first) = mirrors.iter().find_map(attachment) else { return error(EINVAL) };
    // Unmapping the last part of an attachment is what detaches it.
    mirrors.iter().filter(|part| attachment(part) == Some(first)).for_each(|part| _ = unmap(task, part.span));
    0
}
