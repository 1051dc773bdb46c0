//! Puts the engine into a process that is stopped at `exec`.
//!
//! A system call made through ptrace costs a quarter of a millisecond. So the tracer makes none: it plants a few
//! instructions which attach the shared memory, copy the engine out of it, and jump there.
//!
//! Contract for `unsafe`: the code below is never run in the tracer, only read as bytes.

#![allow(unsafe_code)]

use std::arch::global_asm;
use std::io;
use std::mem::offset_of;
use std::os::unix::fs::FileExt;

use ditto_format::layout::{IMAGE, PAGE, SHARED};
use ditto_format::shared::{Boot, Shared};

use super::segment::Segment;
use super::tracee::Stopped;
use crate::elf::Layout;
use crate::error::Error;

static ENGINE: &[u8] = include_bytes!(env!("DITTO_ENGINE"));

/// What the loader leaves in `rbx`, so that its failure is not taken for the program's own `SIGILL`.
const SIGNATURE: u64 = 0x6469_7474_6f21;

// In: rdi, the segment's id; rbp, the image's offset in it; r12, the image's size; r13, its entry; r14, the thread's record.
global_asm!(
    ".pushsection .rodata",
    ".globl ditto_loader",
    ".hidden ditto_loader",
    "ditto_loader:",
    "    movabs rsi, {shared}",
    "    xor edx, edx",
    "    mov eax, {shmat}",
    "    syscall",
    "    cmp rax, rsi",
    "    jne 2f",
    "    mov r15, rax",
    "    mov edi, {image}",
    "    mov esi, {image_room}",
    "    mov dl, {protection}",
    "    mov r10d, {flags}",
    "    mov eax, {mmap}",
    "    syscall",
    "    cmp rax, rdi",
    "    jne 2f",
    "    lea rsi, [r15 + rbp]",
    "    mov rcx, r12",
    "    rep movsb",
    "    mov rdi, r14",
    "    xor ebx, ebx",
    "    jmp r13",
    "2:  ud2",
    ".org ditto_loader + {size}",
    ".popsection",
    shared = const SHARED.start,
    image = const IMAGE.start,
    image_room = const IMAGE.end - IMAGE.start,
    protection = const libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC,
    flags = const libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE,
    shmat = const libc::SYS_shmat,
    mmap = const libc::SYS_mmap,
    size = const Boot::LOADER_SIZE,
);

unsafe extern "C" {
    safe static ditto_loader: [u8; Boot::LOADER_SIZE];
}

#[derive(Clone, Copy)]
pub struct Image {
    size: u64,
    entry: u64,
}

impl Image {
    /// Lays the engine out in `memory` as it will lie from `IMAGE.start` on.
    pub fn unpack(memory: &mut [u8]) -> Self {
        let layout = Layout::read(|offset, length| ENGINE[offset as usize..][..length].to_vec());
        let layout = layout.expect("the embedded engine is an ELF file");
        let mut size = 0;
        for segment in layout.loaded() {
            let start = (segment.memory.start - IMAGE.start) as usize;
            let bytes = &ENGINE[segment.file.start as usize..segment.file.end as usize];
            memory[start..][..bytes.len()].copy_from_slice(bytes);
            size = size.max(start + bytes.len());
        }
        Self { size: size as u64, entry: layout.entry }
    }
}

/// Makes `tracee` enter the engine when it is resumed. Returns the bytes that the loader has replaced.
pub fn plant(tracee: &Stopped, segment: &Segment, record: usize) -> io::Result<[u8; Boot::LOADER_SIZE]> {
    let (memory, mut registers) = (tracee.memory()?, tracee.registers()?);
    let mut original = [0; Boot::LOADER_SIZE];
    registers.rip &= !(PAGE - 1);
    memory.read_exact_at(&mut original, registers.rip)?;
    memory.write_all_at(&ditto_loader, registers.rip)?;
    (registers.rdi, registers.rbx, registers.rbp) = (segment.id() as u64, SIGNATURE, offset_of!(Shared, image) as u64);
    (registers.r12, registers.r13, registers.r14) = (segment.image().size, segment.image().entry, record as u64);
    tracee.set_registers(registers)?;
    Ok(original)
}

/// Passes a signal on to `tracee`, unless it says that the loader has failed.
pub fn deliver(tracee: Stopped, signal: i32) -> Result<(), Error> {
    let registers = (signal == libc::SIGILL).then(|| tracee.registers().ok()).flatten();
    let Some(registers) = registers.filter(|registers| registers.rbx == SIGNATURE) else {
        tracee.resume(signal);
        return Ok(());
    };
    tracee.kill();
    // The kernel put the image elsewhere if the program is in its way.
    let errno = i32::try_from(registers.rax.wrapping_neg()).unwrap_or(libc::EEXIST);
    Err(Error::System { action: "load the engine into the program", source: io::Error::from_raw_os_error(errno) })
}
