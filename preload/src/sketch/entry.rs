//! The assembly between the program and the real functions.
//!
//! Cancellation and C++ exceptions unwind through the real functions, which they may not do through Rust built with
//! `panic = "abort"`. So Rust runs before and after such a call, never around it.
//!
//! Contract for `unsafe`: `enter` is jumped to from the first instruction of a C function with at most six arguments,
//! all of them integers.

use core::arch::naked_asm;
use core::mem::offset_of;

use super::functions::Function;

/// From the Itanium C++ ABI: the pass that really unwinds, and the answer that lets it go on.
const UA_CLEANUP_PHASE: i32 = 2;
const URC_CONTINUE_UNWIND: i32 = 8;

/// A call under way, on the caller's stack.
#[repr(C)]
pub struct Frame {
    pub arguments: [usize; 6],
    pub function: &'static Function,
    /// What the real function has returned, and then what the program gets.
    pub result: isize,
    /// What `before` leaves for `after`.
    pub state: usize,
    pub recorded: i64,
    /// For `pthread_once`: the program's routine, and the call whose routine has made this one.
    pub routine: usize,
    pub outer_once: *mut Frame,
    _alignment: usize,
    /// The return address, which the program's call has pushed.
    pub site: usize,
}

/// What `enter` does next.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Next {
    function: usize,
    returns: usize,
}

impl Next {
    /// Return the frame's result to the program.
    pub const DONE: Self = Self { function: 0, returns: 0 };

    /// Call the real function with the frame's arguments, and then `after`.
    pub fn call(function: &Function) -> Self {
        Self { function: function.real(), returns: 1 }
    }

    /// Let the real function return straight to the program.
    pub fn jump(function: &Function) -> Self {
        Self { function: function.real(), returns: 0 }
    }

    pub fn returns_to_shim(self) -> bool {
        self.returns != 0
    }
}

/// Takes the `Function` in `rax`.
#[unsafe(naked)]
pub unsafe extern "C" fn enter() {
    naked_asm!(
        ".cfi_startproc",
        // 0x1b: a signed 32-bit offset, which needs no relocation.
        ".cfi_personality 0x1b, {on_unwind}",
        "sub rsp, {size}",
        ".cfi_adjust_cfa_offset {size}",
        "mov [rsp], rdi",
        "mov [rsp + 8], rsi",
        "mov [rsp + 16], rdx",
        "mov [rsp + 24], rcx",
        "mov [rsp + 32], r8",
        "mov [rsp + 40], r9",
        "mov [rsp + {function}], rax",
        "mov rdi, rsp",
        "call {before}",
        "2: test rax, rax",
        "jz 4f",
        "test edx, edx",
        "mov rdi, [rsp]",
        "mov rsi, [rsp + 8]",
        "mov rdx, [rsp + 16]",
        "mov rcx, [rsp + 24]",
        "mov r8, [rsp + 32]",
        "mov r9, [rsp + 40]",
        "jz 3f",
        "call rax",
        "mov [rsp + {result}], rax",
        "mov rdi, rsp",
        "call {after}",
        "jmp 2b",
        "3: add rsp, {size}",
        ".cfi_adjust_cfa_offset -{size}",
        "jmp rax",
        ".cfi_adjust_cfa_offset {size}",
        "4: mov rax, [rsp + {result}]",
        "add rsp, {size}",
        ".cfi_adjust_cfa_offset -{size}",
        "ret",
        ".cfi_endproc",
        size = const offset_of!(Frame, site),
        function = const offset_of!(Frame, function),
        result = const offset_of!(Frame, result),
        before = sym super::before,
        after = sym super::after,
        on_unwind = sym unwind_call,
    )
}

const _: () = assert!(offset_of!(Frame, site) % 16 == 8, "calls need an aligned stack");

extern "C" fn unwind_call(_version: i32, actions: i32) -> i32 {
    if actions & UA_CLEANUP_PHASE != 0 {
        super::unwound();
    }
    URC_CONTINUE_UNWIND
}

extern "C" fn unwind_thread(_version: i32, actions: i32) -> i32 {
    if actions & UA_CLEANUP_PHASE != 0 {
        super::end_thread();
    }
    URC_CONTINUE_UNWIND
}

/// Stands in for the routine of a `pthread_once`.
#[unsafe(naked)]
pub unsafe extern "C" fn once_routine() {
    naked_asm!(
        ".cfi_startproc",
        "push rax",
        ".cfi_adjust_cfa_offset 8",
        "call {begin}",
        "pop rcx",
        ".cfi_adjust_cfa_offset -8",
        "jmp rax",
        ".cfi_endproc",
        begin = sym super::begin_once_routine,
    )
}

#[repr(C)]
pub struct Routine {
    pub function: u64,
    pub argument: u64,
}

/// Stands in for a thread's routine. Its argument is for `begin_thread`.
#[unsafe(naked)]
pub unsafe extern "C" fn thread_routine() {
    naked_asm!(
        ".cfi_startproc",
        ".cfi_personality 0x1b, {on_unwind}",
        "push rax",
        ".cfi_adjust_cfa_offset 8",
        "call {begin}",
        "mov rdi, rdx",
        "call rax",
        "mov [rsp], rax",
        "call {end}",
        "pop rax",
        ".cfi_adjust_cfa_offset -8",
        "ret",
        ".cfi_endproc",
        begin = sym super::begin_thread,
        end = sym super::end_thread,
        on_unwind = sym unwind_thread,
    )
}
