//! The process's entry point, which leaves signals and descriptors for the program as ditto got them.
//!
//! Contract of the `unsafe` code: only the C runtime calls `main`, once and before any thread exists.

#![allow(unsafe_code)]

use std::ffi::{CStr, OsStr, c_char, c_int};
use std::os::unix::ffi::OsStrExt;
use std::{panic, slice};

use crate::error::CANNOT_GO_ON;
use crate::output;

#[cfg_attr(not(test), unsafe(no_mangle))]
unsafe extern "C" fn main(count: c_int, words: *const *const c_char) -> c_int {
    reserve_standard_descriptors();
    // SAFETY: the C runtime passes an array of `count` pointers, which lives as long as the process.
    let words = unsafe { slice::from_raw_parts(words, count as usize) };
    // SAFETY: each of them points to a string that ends in NUL.
    let words = words.iter().map(|&word| OsStr::from_bytes(unsafe { CStr::from_ptr(word) }.to_bytes()).to_owned());
    let status = match panic::catch_unwind(|| crate::run(words.collect())) {
        Ok(Ok(status)) => status,
        Ok(Err(error)) => {
            output::message(&error);
            error.exit_status()
        }
        Err(_) => {
            output::message(&"internal error; please report it with the lines above");
            CANNOT_GO_ON
        }
    };
    status.into()
}

/// If a standard stream is closed, the trace could get its number, and messages would land in the trace.
/// A placeholder prevents that, and closes on `exec`, so that the program finds the stream closed still.
fn reserve_standard_descriptors() {
    for descriptor in 0..3 {
        // SAFETY: F_GETFD changes nothing, and the path is a C string. `open` takes the lowest free number.
        unsafe {
            if libc::fcntl(descriptor, libc::F_GETFD) == -1 {
                libc::open(c"/dev/null".as_ptr(), libc::O_RDWR | libc::O_CLOEXEC);
            }
        }
    }
}
