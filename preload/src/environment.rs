//! Takes the shim out of the environment, so that the program sees the one it would have had without ditto.
//!
//! The tracer appends the shim's path to `LD_PRELOAD` after a colon, or adds that variable with the path alone, and
//! adds `DITTO_PRELOAD` with the same path.
//!
//! Removing entries from the initial array leaves a gap before the auxiliary vector, which some programs find by
//! walking past the array's NULL. The vector cannot move, since libc holds its address, so the gap is filled with
//! `AT_IGNORE` entries. Those take two words each. To make the gap even, the tracer adds `DITTO_PRELOAD` twice when the
//! program has an `LD_PRELOAD` of its own. After an odd gap such a walk finds an empty vector, as it does after
//! `unsetenv`.
//!
//! Contract for `unsafe`: this runs as a constructor, when no other thread uses the environment.

#![allow(unsafe_code)]

use core::{ptr, slice};

use crate::loader;
use crate::text::Text;

const SHIM_VARIABLE: Text = Text::literal(c"DITTO_PRELOAD=");
pub(crate) const PRELOAD_VARIABLE: Text = Text::literal(c"LD_PRELOAD=");

const AT_IGNORE: usize = 1;

type Entry = *mut u8;

#[cfg(all(feature = "image", not(feature = "sketch")))]
#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: unsafe extern "C" fn(i32, *const Entry, *mut Entry) = restore;

/// The shim's constructor.
///
/// # Safety
///
/// Only the dynamic loader may call it.
pub unsafe extern "C" fn restore(_count: i32, _arguments: *const Entry, initial: *mut Entry) {
    for array in arrays(initial) {
        // SAFETY: it is an environment.
        unsafe {
            if let Some(path) = entries(array).find_map(|entry| entry.strip_prefix(SHIM_VARIABLE)) {
                remove(array, SHIM_VARIABLE, path);
            }
        }
    }
}

/// The process's environments, given a constructor's third argument.
pub(crate) fn arrays(initial: *mut Entry) -> impl Iterator<Item = *mut Entry> {
    // musl passes constructors nothing. With glibc, `environ` may not be set yet, or another constructor may have
    // replaced it with a copy.
    let initial = if loader::is_musl() { ptr::null_mut() } else { initial };
    [initial, loader::environment()].into_iter().filter(|array| !array.is_null())
}

/// # Safety
///
/// `array` must be an array of C strings that ends with NULL.
pub(crate) unsafe fn entries(array: *const Entry) -> impl Iterator<Item = Text> {
    // SAFETY: the walk stops at the NULL.
    (0..).map_while(move |index| unsafe { Some(Text::new(ptr::NonNull::new(array.add(index).read())?.as_ptr())) })
}

/// Takes out the variables that start with `added`, and takes `path` off the end of `LD_PRELOAD`.
///
/// # Safety
///
/// `array` must be a writable array of writable C strings that ends with NULL.
pub(crate) unsafe fn remove(array: *mut Entry, added: Text, path: Text) {
    // SAFETY: the count stops at the NULL, and the slice includes it.
    let slots = unsafe { slice::from_raw_parts_mut(array, entries(array).count() + 1) };
    // SAFETY: every slot but the last is a C string.
    let text = |entry: Entry| (!entry.is_null()).then(|| unsafe { Text::new(entry) });

    let mut kept = 0;
    for index in 0..slots.len() {
        let entry = slots[index];
        let preloads = text(entry).and_then(|entry| entry.strip_prefix(PRELOAD_VARIABLE));
        let is_added = text(entry).is_some_and(|entry| entry.strip_prefix(added).is_some());
        if is_added || preloads.is_some_and(|preloads| preloads.equals(path)) {
            continue;
        }
        if let Some(separator) = preloads.and_then(|preloads| separator_before(preloads, path)) {
            // SAFETY: the separator is a byte of a writable string.
            unsafe { separator.cast_mut().write(0) };
        }
        if let Some(slot) = slots.get_mut(kept) {
            *slot = entry;
        }
        kept += 1;
    }

    let gap = slots.get_mut(kept..).unwrap_or_default();
    let filler = if gap.len().is_multiple_of(2) { AT_IGNORE } else { 0 };
    for (index, slot) in gap.iter_mut().enumerate() {
        let word = if index.is_multiple_of(2) { filler } else { 0 };
        // SAFETY: `slot` is a reference. The write is volatile so that the loop does not become a call of `memset`.
        unsafe { ptr::write_volatile(slot, ptr::without_provenance_mut(word)) };
    }
}

/// The separator before `path`, if that is the last element of `list`.
fn separator_before(mut list: Text, path: Text) -> Option<*const u8> {
    loop {
        let position = list.as_ptr();
        if matches!(list.next()?, b':' | b' ') && list.equals(path) {
            return Some(position);
        }
    }
}
