//! The function that each wrapper stands in front of, found at its first call.
//!
//! Contract for `unsafe`: only the wrappers' assembly calls into this module.

#![allow(unsafe_code)]

use core::arch::naked_asm;
use core::sync::atomic::{AtomicUsize, Ordering};

use ditto_format::shim::{Call, MAX_CALLS};

use crate::text::Text;
use crate::{missing, symbols};

/// By call code; 0 until resolved. Threads that race to fill an entry store the same address.
pub static FUNCTIONS: [AtomicUsize; MAX_CALLS] = [const { AtomicUsize::new(0) }; MAX_CALLS];

/// Takes a call's code in `eax` and its name in `r11`, and returns its function in `rax`. Keeps four arguments.
#[unsafe(naked)]
pub unsafe extern "C" fn resolve_keeping_arguments() {
    naked_asm!(
        ".cfi_startproc",
        ".irp register, rdi, rsi, rdx, rcx",
        "push \\register",
        ".cfi_adjust_cfa_offset 8",
        ".endr",
        "mov edi, eax",
        "mov rsi, r11",
        "call {resolve}",
        ".irp register, rcx, rdx, rsi, rdi",
        "pop \\register",
        ".cfi_adjust_cfa_offset -8",
        ".endr",
        "ret",
        ".cfi_endproc",
        resolve = sym resolve,
    )
}

unsafe extern "C" fn resolve(call: Call, name: *const u8) -> usize {
    // SAFETY: each wrapper passes its own name, a C string in the shim's code.
    let Some(function) = symbols::find_next(unsafe { Text::new(name) }) else {
        // Not remembered, since a later `dlopen` may bring the real one.
        return missing::stand_in(call);
    };
    FUNCTIONS[usize::from(call.code())].store(function, Ordering::Relaxed);
    function
}
