//! What the child of a fork starts afresh.
//!
//! A child has one thread, so whatever describes its parent's threads is wrong there, and a lock that one of them held
//! would never come free. Such statics are declared with `per_process!`, which gathers them in one section. `reset` copies
//! that section from the engine's image again. What they owned on the heap is leaked, not dropped.
//!
//! Contract for `unsafe`: the statics change only through atomics and locks, and the forking thread holds no guard of one.

#![allow(unsafe_code)]

use ditto_format::layout::IMAGE;

use super::tracer;

/// Declares statics that have their first value again in the child of a fork.
macro_rules! per_process {
    ($($(#[$attribute:meta])* $visibility:vis static $name:ident: $kind:ty = $value:expr;)*) => {$(
        $(#[$attribute])*
        #[allow(unsafe_code, reason = "the section holds ordinary data")]
        #[unsafe(link_section = "ditto_per_process")]
        #[used]
        $visibility static $name: $kind = $value;
    )*};
}
pub(crate) use per_process;

unsafe extern "C" {
    static mut __start_ditto_per_process: u8;
    static mut __stop_ditto_per_process: u8;
}

/// # Safety
/// The caller must be the only thread of its address space.
pub(super) unsafe fn reset() {
    let (start, stop) = (&raw mut __start_ditto_per_process, &raw mut __stop_ditto_per_process);
    let first_values = &tracer::shared().image[start.addr() - IMAGE.start as usize..][..stop.addr() - start.addr()];
    // SAFETY: the image has the section as it was linked, and nobody is using the statics.
    unsafe { core::ptr::copy_nonoverlapping(first_values.as_ptr(), start, first_values.len()) };
}
