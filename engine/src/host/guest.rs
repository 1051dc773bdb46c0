//! Reading and writing the program's memory, which may not be there.
//!
//! These copies know nothing of ordering. Contract for `unsafe`: addresses that ditto reserves are refused, so no
//! Rust value is touched, and the signal handler turns a fault inside `ditto_copy` into a return.

#![allow(unsafe_code)]

use core::arch::global_asm;

use ditto_format::layout::{PAGE, is_reserved};

use super::sys;

global_asm!(
    ".globl ditto_copy, ditto_copy_end",
    "ditto_copy:",
    "    mov rcx, rdx",
    "    cmp rdx, 256",
    "    jae 4f",
    // `rep movsb` is slow to start, and most copies are a few words. One move for each size also keeps an aligned
    // access atomic, which `--order relaxed` relies on.
    "    cmp rcx, 16",
    "    jb 3f",
    "2:  movups xmm0, [rsi]",
    "    movups [rdi], xmm0",
    "    add rsi, 16",
    "    add rdi, 16",
    "    sub rcx, 16",
    "    jz ditto_copy_end",
    "    cmp rcx, 16",
    "    jae 2b",
    ".macro copy_part size, register",
    "    test cl, \\size",
    "    jz 5f",
    "    mov \\register, [rsi]",
    "    mov [rdi], \\register",
    "    add rsi, \\size",
    "    add rdi, \\size",
    "    sub rcx, \\size",
    "    jz ditto_copy_end",
    "5:",
    ".endm",
    "3:  copy_part 8, rax",
    "    copy_part 4, eax",
    "    copy_part 2, ax",
    "    copy_part 1, al",
    "    jmp ditto_copy_end",
    "4:  rep movsb",
    "ditto_copy_end:",
    "    mov rax, rcx",
    "    ret",
);

unsafe extern "C" {
    /// Returns how many bytes it did not copy.
    fn ditto_copy(to: u64, from: u64, length: usize) -> usize;
    fn ditto_copy_end();
}

/// Where the engine goes on after a fault at `pc`, if that was in one of these copies.
pub fn recovery(pc: u64) -> Option<u64> {
    let (start, end) = (sys::address(ditto_copy as *const ()), sys::address(ditto_copy_end as *const ()));
    (start..end).contains(&pc).then_some(end)
}

fn is_programs(address: u64, length: usize) -> bool {
    !is_reserved(&(address..address.saturating_add(length as u64)))
}

#[must_use]
#[inline]
pub fn read(address: u64, into: &mut [u8]) -> bool {
    // SAFETY: the destination is a live slice, and a bad source only ends the copy.
    is_programs(address, into.len()) && unsafe { ditto_copy(sys::address(into.as_mut_ptr()), address, into.len()) == 0 }
}

#[must_use]
#[inline]
pub fn write(address: u64, from: &[u8]) -> bool {
    // SAFETY: the destination is not the engine's, and a bad one only ends the copy.
    is_programs(address, from.len()) && unsafe { ditto_copy(address, sys::address(from), from.len()) == 0 }
}

/// Reads an argument of a staged call, which may point to scratch as well as to the program's memory.
pub fn read_staged<T: zerocopy::FromBytes + zerocopy::IntoBytes>(address: u64) -> Option<T> {
    let mut value = T::new_zeroed();
    // SAFETY: the destination is a live value, and a bad source only ends the copy.
    unsafe { ditto_copy(sys::address(value.as_mut_bytes().as_mut_ptr()), address, size_of::<T>()) == 0 }
        .then_some(value)
}

/// Writes a result of a staged call in the kernel's stead.
///
/// # Safety
/// `Staging` must have put `address` in place of a pointer to at least so many bytes that the call writes.
pub unsafe fn write_staged(address: u64, from: &[u8]) -> bool {
    // SAFETY: the destination is scratch, or else faults, which only ends the copy.
    unsafe { ditto_copy(address, sys::address(from), from.len()) == 0 }
}

pub fn read_array<const N: usize>(address: u64) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    read(address, &mut bytes).then_some(bytes)
}

pub fn read_u32(address: u64) -> Option<u32> {
    read_array(address).map(u32::from_le_bytes)
}

/// The path at `address`, if it is as short as those that the engine cares about.
pub fn short_path(address: u64, buffer: &mut [u8; 32]) -> Option<&str> {
    let in_page = buffer.len().min((PAGE - address % PAGE) as usize);
    let (first, second) = buffer.split_at_mut(in_page);
    (read(address, first) && (first.contains(&0) || read(address + in_page as u64, second))).then_some(())?;
    core::ffi::CStr::from_bytes_until_nul(buffer).ok()?.to_str().ok()
}

/// Appends the program's bytes to `buffer`, or nothing if they cannot all be read.
#[must_use]
pub fn append(address: u64, length: usize, buffer: &mut alloc::vec::Vec<u8>) -> bool {
    if !is_programs(address, length) || buffer.try_reserve(length).is_err() {
        return false;
    }
    // SAFETY: the spare capacity holds `length` bytes, and the length only grows over bytes that were copied.
    unsafe {
        let whole = ditto_copy(sys::address(buffer.spare_capacity_mut().as_mut_ptr()), address, length) == 0;
        buffer.set_len(buffer.len() + if whole { length } else { 0 });
        whole
    }
}
