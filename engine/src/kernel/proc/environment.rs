//! `environ`, from which AddressSanitizer takes its options.
//!
//! The sanitizer refuses to start behind the shim unless it is told not to mind. So the first reader of the file, which
//! is the sanitizer, finds one more option there. The program's own environment never has it.

use alloc::vec::Vec;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

const VARIABLE: &[u8] = b"ASAN_OPTIONS=";
const OPTION: &[u8] = b"verify_asan_link_order=0\0";

static EXPECTS_SANITIZER: AtomicBool = AtomicBool::new(false);

pub fn expect_sanitizer() {
    EXPECTS_SANITIZER.store(true, Relaxed);
}

/// The sanitizer opens the file again with ever larger buffers, until it has seen the end.
pub fn note_end() {
    EXPECTS_SANITIZER.store(false, Relaxed);
}

pub fn correct(text: Vec<u8>) -> Vec<u8> {
    if !EXPECTS_SANITIZER.load(Relaxed) {
        return text;
    }
    // The first definition counts.
    let given = text.split(|&byte| byte == 0).find(|variable| variable.starts_with(VARIABLE));
    [given.unwrap_or(VARIABLE), b":", OPTION, &text].concat()
}
