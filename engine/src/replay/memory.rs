//! Changes the program's mappings as its log says.
//!
//! Contract for `unsafe`: a mapping is changed only after `own` has kept the change off ditto's addresses.

#![allow(unsafe_code)]

use ditto_format::FileId;
use ditto_format::layout::is_reserved;
use ditto_format::log::{Entry, FileOffset, Span};
use ditto_format::shared::files::LENT;
use linux_raw_sys::general as linux;

use crate::cache;
use crate::host::guest;
use crate::host::sys::{self, error, failed};
use crate::host::tracer::{self, settings};
use crate::mappings::{Backing, EXECUTE, MAPPINGS, Mapping, READ, WRITE, host_protection, pages};

/// The program's code runs only from the cache, so none of its memory needs to be executable.
fn protection_here(protection: u8) -> u64 {
    host_protection(protection) & u64::from(READ | WRITE)
}

fn call<const N: usize>(number: u32, arguments: [u64; N]) -> i64 {
    // SAFETY: see the module's contract.
    unsafe { sys::call(number, arguments) }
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
    let place = source.map(|source| unpack(source.file).wrapping_add(source.offset));
    let (descriptor, kind) = if place.is_some() { (settings().files, 0) } else { (-1, linux::MAP_ANONYMOUS) };
    let (offset, is_lent) = place.map_or((0, false), |place| (place & !LENT, place & LENT != 0));
    let flags = (linux::MAP_PRIVATE | linux::MAP_FIXED | linux::MAP_NORESERVE | kind).into();
    let rights = protection_here(if is_lent { READ | WRITE } else { protection });
    own(span, || call(linux::__NR_mmap, [span.start, span.length, rights, flags, descriptor as u64, offset]));
    if is_lent {
        // A write gives the process its own copy of a page.
        let is_copied =
            |page: Span| guest::read_array::<1>(page.start).is_some_and(|byte| guest::write(page.start, &byte));
        own(span, || match pages(span).all(is_copied) {
            true => call(linux::__NR_mprotect, [span.start, span.length, protection_here(protection)]),
            false => error(linux_raw_sys::errno::EFAULT),
        });
    }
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
