//! Writes what the replayed program prints.
//!
//! Contract for `unsafe`: the one system call only reads its bytes.

#![allow(unsafe_code)]

use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use ditto_format::log::Stream;
use linux_raw_sys::errno::{EAGAIN, EINTR};
use linux_raw_sys::general as linux;

use crate::host::lock::spin_until;
use crate::host::sys::{self, Scope, error, failed};
use crate::host::tracer::{self, shared};

/// Writes the program's output. The error is the kernel's.
pub fn show(stream: Stream, mut bytes: &[u8]) -> Result<(), i64> {
    while !bytes.is_empty() {
        // SAFETY: see the module's contract.
        match unsafe { sys::call(linux::__NR_write, [stream as u64, sys::address(bytes), bytes.len() as u64]) } {
            result if result == error(EAGAIN) || result == error(EINTR) => sys::sleep(1000),
            result if failed(result) => return Err(-result),
            written => bytes = &bytes[written as usize..],
        }
    }
    Ok(())
}

/// Writes the output with this `serial` after all before it, of any process. A long wait is handed to `block`.
pub fn show_in_order(stream: Stream, serial: u64, bytes: &[u8], block: impl FnOnce(&dyn Fn())) {
    let outputs = &shared().output;
    let is_due = || outputs.serial.load(SeqCst) >= serial;
    if !spin_until(is_due) {
        outputs.sleepers.fetch_add(1, SeqCst);
        block(&|| {
            while let (turn, false) = (outputs.turn.load(SeqCst), is_due()) {
                sys::futex_wait(&outputs.turn, turn, Scope::Shared, None);
            }
        });
        outputs.sleepers.fetch_sub(1, Relaxed);
    }
    if let Err(errno) = show(stream, bytes) {
        tracer::fail(format_args!("cannot write the program's output: error {errno}"));
    }
    outputs.serial.fetch_max(serial + 1, SeqCst);
    outputs.turn.fetch_add(1, SeqCst);
    if outputs.sleepers.load(SeqCst) > 0 {
        sys::futex_wake(&outputs.turn, u32::MAX, Scope::Shared);
    }
}
