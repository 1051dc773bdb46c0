//! The engine as an executable image: its entry, and what Rust expects a C library to provide.
//!
//! Contract for `unsafe`: the loader jumps to `_start` once, with the index of the thread's record in `rdi`.

#![no_std]
#![no_main]
#![allow(unsafe_code)]

use core::arch::global_asm;

use ditto_engine::host::{heap::Heap, thread::STACK, tracer};

#[global_allocator]
static HEAP: Heap = Heap;

#[panic_handler]
fn panic(info: &core::panic::PanicInfo) -> ! {
    tracer::fail(format_args!("internal error: {info}"))
}

extern "C" fn start(record: usize) -> ! {
    ditto_engine::start(record)
}

// Only SSE is used, because the program's AVX registers stay in the processor while the engine runs.
global_asm!(
    ".lcomm first_stack, {stack}",
    ".globl _start, memcpy, memmove, memset, memcmp, bcmp, rust_eh_personality, _Unwind_Resume",
    "_start:",
    "    lea rsp, [rip + first_stack + {stack}]",
    "    and rsp, -16",
    "    call {start}",

    // Up to 32 bytes are loaded before any is stored, so they may overlap either way.
    "memmove:",
    "    mov rax, rdi",
    "    sub rax, rsi",
    "    cmp rax, rdx",
    "    jae memcpy",
    "    cmp rdx, 32",
    "    jbe memcpy",
    "    mov rax, rdi",
    "    movups xmm1, [rsi]",
    "2:  movups xmm0, [rsi + rdx - 16]",
    "    movups [rdi + rdx - 16], xmm0",
    "    sub rdx, 16",
    "    cmp rdx, 16",
    "    ja 2b",
    "    movups [rdi], xmm1",
    "    ret",

    "memcpy:",
    "    mov rax, rdi",
    "    cmp rdx, 16",
    "    jb 4f",
    "    cmp rdx, 512",
    "    jae 3f",
    "    movups xmm1, [rsi + rdx - 16]",
    "    lea rcx, [rdi + rdx - 16]",
    "2:  movups xmm0, [rsi]",
    "    movups [rdi], xmm0",
    "    add rsi, 16",
    "    add rdi, 16",
    "    cmp rdi, rcx",
    "    jb 2b",
    "    movups [rcx], xmm1",
    "    ret",
    "3:  mov rcx, rdx",
    "    rep movsb",
    "    ret",
    "4:  cmp edx, 8",
    "    jb 5f",
    "    mov rcx, [rsi]",
    "    mov rsi, [rsi + rdx - 8]",
    "    mov [rdi], rcx",
    "    mov [rdi + rdx - 8], rsi",
    "    ret",
    "5:  cmp edx, 4",
    "    jb 6f",
    "    mov ecx, [rsi]",
    "    mov esi, [rsi + rdx - 4]",
    "    mov [rdi], ecx",
    "    mov [rdi + rdx - 4], esi",
    "    ret",
    "6:  test edx, edx",
    "    jz 7f",
    "    movzx ecx, byte ptr [rsi]",
    "    movzx r8d, byte ptr [rsi + rdx - 1]",
    "    mov r9d, edx",
    "    shr r9d, 1",
    "    movzx esi, byte ptr [rsi + r9]",
    "    mov [rdi], cl",
    "    mov [rdi + r9], sil",
    "    mov [rdi + rdx - 1], r8b",
    "7:  ret",

    "memset:",
    "    mov r8, rdi",
    "    mov eax, esi",
    "    mov rcx, rdx",
    "    rep stosb",
    "    mov rax, r8",
    "    ret",

    "memcmp:",
    "bcmp:",
    "    xor eax, eax",
    "    xor ecx, ecx",
    "2:  cmp rcx, rdx",
    "    je 3f",
    "    movzx eax, byte ptr [rdi + rcx]",
    "    movzx r8d, byte ptr [rsi + rcx]",
    "    inc rcx",
    "    sub eax, r8d",
    "    jz 2b",
    "3:  ret",

    // The precompiled `alloc` refers to these, but nothing unwinds.
    "rust_eh_personality:",
    "_Unwind_Resume:",
    "    ud2",
    stack = const STACK,
    start = sym start,
);
