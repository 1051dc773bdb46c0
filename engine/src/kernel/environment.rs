//! Sanitizers read their options from `/proc/self/environ`, which does not show what the tracer has added to the
//! environment. So for them, opening that file gives a copy that does.
//!
//! Contract for `unsafe`: the kernel only reads the name and the copy.

#![allow(unsafe_code)]

use alloc::vec::Vec;

use linux_raw_sys::general as linux;

use crate::host::lock::Mutex;
use crate::host::{guest, sys};

pub const PATH: &str = "/proc/self/environ";

static COPY: Mutex<Vec<u8>> = Mutex::new(Vec::new());

/// Copies the environment of a program that starts with this stack pointer.
pub fn remember(stack_pointer: u64) {
    let word = |address: u64| guest::read_array(address).map_or(0, u64::from_le_bytes);
    let pointers = (stack_pointer + 8 * (word(stack_pointer) + 2)..).step_by(8).map(word);
    let mut copy = COPY.lock();
    for start in pointers.take_while(|&pointer| pointer != 0) {
        let bytes = (start..).map_while(guest::read_array).map(|[byte]| byte);
        copy.extend(bytes.take_while(|&byte| byte != 0).chain([0]));
    }
}

/// A descriptor for the copy, if there is one. Only the first reader, the sanitizer, gets it.
pub fn open() -> Option<i64> {
    let copy = core::mem::take(&mut *COPY.lock());
    // SAFETY: see the module's contract.
    (!copy.is_empty()).then(|| unsafe {
        let descriptor = sys::call(linux::__NR_memfd_create, [sys::address(c"environ"), 0]);
        sys::call(linux::__NR_pwrite64, [descriptor as u64, sys::address(&copy[..]), copy.len() as u64, 0]);
        descriptor
    })
}
