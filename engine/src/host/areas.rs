//! How the engine divides the addresses that `ditto_format::layout` reserves for it.
//!
//! Contract for `unsafe`: only those addresses are mapped here, and the program is never allowed to map them.

#![allow(unsafe_code)]

use core::ops::Range;

use ditto_format::layout::{FAR, IMAGE, NEAR, SHARED};
use linux_raw_sys::general as linux;

use super::sys;

pub const GIB: u64 = 1 << 30;

const fn after(previous: Range<u64>, size: u64) -> Range<u64> {
    previous.end..previous.end + size
}

/// The tables that indirect branches go through.
pub const LOOKUP: Range<u64> = IMAGE.end..NEAR.end;
/// For each slot, the copies that staged instructions work on. The tables leave the end of their area free.
pub const STAGES: Range<u64> = LOOKUP.end - (4 << 20)..LOOKUP.end;
/// Mostly scratch for system calls, which can move 2 GiB each.
pub const HEAP: Range<u64> = after(SHARED, 128 * GIB);
pub const CODE: Range<u64> = after(HEAP, 32 * GIB);
/// Recording: a context and a shadow for each slot. Replay: a context for each thread.
pub const CONTEXTS: Range<u64> = after(CODE, 64 * GIB);
/// Who has used which page.
pub const DIRECTORY: Range<u64> = after(CONTEXTS, GIB);
/// The state of locations that are ordered access by access.
pub const CONTENDED: Range<u64> = after(DIRECTORY, GIB);
/// The write versions of `--order relaxed`.
pub const VERSIONS: Range<u64> = after(CONTENDED, 4 * GIB);

const _: () = assert!(VERSIONS.end <= FAR.end);

const READ_WRITE: u32 = linux::PROT_READ | linux::PROT_WRITE;

/// Maps every area, empty. The error is the kernel's.
pub fn reserve() -> Result<(), i64> {
    for range in [LOOKUP, SHARED.end..FAR.end] {
        let flags = linux::MAP_PRIVATE | linux::MAP_ANONYMOUS | linux::MAP_NORESERVE;
        let length = range.end - range.start;
        // SAFETY: without `MAP_FIXED` the address is only a wish, so nothing is replaced.
        let result = unsafe { sys::call(linux::__NR_mmap, [range.start, length, READ_WRITE.into(), flags.into(), !0]) };
        if result as u64 != range.start {
            return Err(if sys::failed(result) { result } else { sys::error(linux_raw_sys::errno::EEXIST) });
        }
    }
    advise(FAR, linux::MADV_DONTDUMP);
    // Where huge pages are the default, each touch of these sparse tables would cost 2 MiB.
    advise(SHARED.end..FAR.end, linux::MADV_NOHUGEPAGE);
    // A forked child has one thread, so nothing is owned or contended in it.
    advise(CONTEXTS.start..VERSIONS.end, linux::MADV_WIPEONFORK);
    let protection = (READ_WRITE | linux::PROT_EXEC).into();
    // SAFETY: the area is the engine's, and only gains a right.
    match unsafe { sys::call(linux::__NR_mprotect, [CODE.start, CODE.end - CODE.start, protection]) } {
        0 => Ok(()),
        error => Err(error),
    }
}

fn advise(range: Range<u64>, advice: u32) {
    // SAFETY: the callers give advice that changes no content, or vouch for it themselves.
    unsafe { sys::call(linux::__NR_madvise, [range.start, range.end - range.start, advice.into()]) };
}

/// Takes the page faults of `range` in one go. Older kernels refuse, and then take them one by one.
pub fn populate(range: Range<u64>) {
    advise(range, linux::MADV_POPULATE_WRITE);
}

/// Returns the pages of `range` to the kernel, so that they read as zeros.
///
/// # Safety
/// Nothing may rely on their content any more.
pub unsafe fn discard(range: Range<u64>) {
    advise(range, linux::MADV_DONTNEED);
}

/// The `index`th `T` of an area that holds one every `stride` bytes.
///
/// # Safety
/// All zeros must be a valid `T`, the area must hold nothing else there, and `T` must be safe to share.
#[inline]
pub unsafe fn element<T>(area: Range<u64>, stride: usize, index: usize) -> &'static T {
    let address = area.start as usize + stride * index;
    debug_assert!(address + size_of::<T>() <= area.end as usize);
    // SAFETY: `reserve` mapped the area for the life of the process; the caller vouches for the rest.
    unsafe { &*core::ptr::with_exposed_provenance(address) }
}
