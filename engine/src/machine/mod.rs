//! The program's registers while the engine runs, and the switch between the engine and translated code.
//!
//! To the engine, running the program is a call that returns an exit's index. Compiled Rust uses the SSE registers but
//! never AVX, x87 or `mxcsr`, so those stay in the processor and no switch pays for `xsave`. Every flag that a
//! program can set is saved, and is clear while the engine runs.
//!
//! Contract for `unsafe`: `gs` points to a `Core` that the calling thread has to itself, but for its atomic fields.

#![allow(unsafe_code)]

mod access;
mod resume;
pub mod signals;

use core::arch::{asm, global_asm};
use core::cell::UnsafeCell;
use core::mem::offset_of;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU64};

use ditto_format::Position;
use ditto_format::log::{NO_HASH, Registers};
use ditto_format::shared::Calls;
use ditto_rewriter::MAX_STEPS;
use ditto_rewriter::context::{Context, Gpr, POSITION, SCRATCH};
use linux_raw_sys::general as linux;

pub use access::{Access, Fault};
pub use resume::Resume;

use crate::host::sys;

pub const CARRY_FLAG: u64 = 1;
pub const ZERO_FLAG: u64 = 1 << 6;
pub const DIRECTION_FLAG: u64 = 1 << 10;
pub const STATUS_FLAGS: u64 = 0x8d5;
pub const TRAP_FLAG: u64 = 1 << 8;
/// While it is set, a misaligned access faults.
pub const ALIGNMENT_FLAG: u64 = 1 << 18;
/// The nested task flag and the one that probes for `cpuid`. Only `popf` changes them; a signal frame does not.
pub const INERT_FLAGS: u64 = 1 << 14 | 1 << 21;
/// The flags that `sahf` cannot load, and that hardly any program sets.
const RARE_FLAGS: u64 = DIRECTION_FLAG | ALIGNMENT_FLAG | INERT_FLAGS;
/// The bits that are always set in user mode.
pub const FIXED_FLAGS: u64 = 0x202;

/// The exit index by which the signal handler reports a fault in translated code.
pub const FAULT: u32 = u32::MAX;

#[derive(Clone, Default)]
#[repr(C, align(16))]
pub struct Machine {
    pub xmm: [[u8; 16]; 16],
    pub registers: Registers,
    pub position: Position,
    pub thread_pointer: u64,
    engine_stack: u64,
    /// The translated code for `registers.pc`, if it is known.
    pub resume: Option<Resume>,
}

/// What `gs` points to.
#[repr(C)]
pub struct Core {
    context: UnsafeCell<Context>,
    machine: AtomicU64,
    entry: AtomicU64,
}

// SAFETY: other threads use only `poke`, which touches atomic fields.
unsafe impl Sync for Core {}

const _: () = assert!(POSITION.0 == 10 && SCRATCH.0 == 11, "the switch below names these registers");

const _: () = assert!(size_of::<Calls>() == size_of::<ditto_rewriter::context::Calls>());

global_asm!(
    ".macro each_register action",
    "    \\action rax, 0", "\\action rcx, 1", "\\action rdx, 2", "\\action rbx, 3", "\\action rsp, 4",
    "    \\action rbp, 5", "\\action rsi, 6", "\\action rdi, 7", "\\action r8, 8", "\\action r9, 9",
    "    \\action r12, 12", "\\action r13, 13", "\\action r14, 14", "\\action r15, 15",
    ".endm",
    ".macro load_register name, number", "mov \\name, [r11 + {general} + 8 * \\number]", ".endm",
    ".macro save_register name, number", "mov [r10 + {general} + 8 * \\number], \\name", ".endm",

    ".globl ditto_enter, ditto_exit",
    ".p2align 6",
    "ditto_enter:",
    "    .irp name, rbx, rbp, r12, r13, r14, r15", "push \\name", ".endr",
    "    mov [rdi + {engine_stack}], rsp",
    "    mov gs:[{machine}], rdi",
    "    mov gs:[{entry}], rsi",
    "    mov r11, rdi",
    "    .irp number, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15",
    "    movaps xmm\\number, [r11 + 16 * \\number]",
    "    .endr",
    "    mov rax, [r11 + {general} + 8 * 10]",
    "    mov gs:[{taken}], rax",
    "    mov rax, [r11 + {general} + 8 * 11]",
    "    mov gs:[{taken} + 8], rax",
    // `popf` takes as long as the rest together.
    "    mov ecx, [r11 + {flags}]",
    "    test ecx, {rare_flags}",
    "    jz 2f",
    "    push rcx",
    "    popfq",
    "2:  bt ecx, 11",
    "    setc al",
    "    mov ah, cl",
    "    add al, 0x7f",
    "    sahf",
    "    mov r10, [r11 + {position}]",
    "    each_register load_register",
    "    jmp gs:[{entry}]",

    ".p2align 6",
    "ditto_exit:",
    "    mov gs:[{entry}], r10",
    "    mov r10, gs:[{machine}]",
    "    each_register save_register",
    "    mov rsp, [r10 + {engine_stack}]",
    "    pushfq",
    "    pop rcx",
    "    and ecx, {kept_flags}",
    "    mov [r10 + {flags}], rcx",
    "    test ecx, {rare_flags}",
    "    jz 2f",
    "    push {fixed_flags}",
    "    popfq",
    "2:  mov rax, gs:[{entry}]",
    "    mov [r10 + {position}], rax",
    "    mov rax, gs:[{taken}]",
    "    mov [r10 + {general} + 8 * 10], rax",
    "    mov rax, gs:[{taken} + 8]",
    "    mov [r10 + {general} + 8 * 11], rax",
    "    .irp number, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15",
    "    movaps [r10 + 16 * \\number], xmm\\number",
    "    .endr",
    "    mov eax, r11d",
    "    .irp name, r15, r14, r13, r12, rbp, rbx", "pop \\name", ".endr",
    "    ret",
    general = const offset_of!(Machine, registers.general),
    flags = const offset_of!(Machine, registers.flags),
    position = const offset_of!(Machine, position),
    engine_stack = const offset_of!(Machine, engine_stack),
    machine = const offset_of!(Core, machine),
    entry = const offset_of!(Core, entry),
    taken = const offset_of!(Context, taken),
    rare_flags = const RARE_FLAGS,
    fixed_flags = const FIXED_FLAGS,
    kept_flags = const STATUS_FLAGS | RARE_FLAGS | FIXED_FLAGS,
);

unsafe extern "C" {
    fn ditto_enter(machine: *mut core::ffi::c_void, code: u64) -> u32;
    fn ditto_exit();
}

/// The code that leaves translated code, with the exit's index in `SCRATCH`.
fn exit_routine() -> u64 {
    sys::address(ditto_exit as *const ())
}

static HAS_BASE_INSTRUCTIONS: AtomicBool = AtomicBool::new(false);

/// Says that the kernel allows `wrgsbase` and `wrfsbase`, which are ten times as fast as `arch_prctl`.
pub fn use_base_instructions() {
    HAS_BASE_INSTRUCTIONS.store(true, Relaxed);
}

impl Machine {
    #[inline]
    pub fn get(&self, register: Gpr) -> u64 {
        self.registers.general[register.index() & 15]
    }

    #[inline]
    pub fn set(&mut self, register: Gpr, value: u64) {
        self.registers.general[register.index() & 15] = value;
    }

    /// Writes a register as an instruction with an operand of `size` bytes does.
    pub fn set_sized(&mut self, register: Gpr, size: u8, value: u64) {
        let kept = if size == 2 { self.get(register) & !0xffff } else { 0 };
        self.set(register, kept | value & u64::MAX >> (64 - 8 * size));
    }

    /// Moves past an instruction that the engine has carried out.
    #[inline]
    pub fn retire(&mut self, next: Next) {
        self.position = self.position.next();
        (self.registers.pc, self.resume) = (next.pc, next.code);
    }

    /// Retires a `syscall` instruction.
    #[inline]
    pub fn return_from_call(&mut self, result: i64, next: Next) {
        self.set(Gpr::RAX, result as u64);
        self.set(Gpr::RCX, next.pc);
        // The processor leaves the flags here. Dead ones depend on the instrumentation, so none are shown.
        self.set(Gpr::R11, FIXED_FLAGS | self.registers.flags & DIRECTION_FLAG);
        self.retire(next);
    }

    /// The state in which a new thread starts, given that this one stands at the `clone` that makes it.
    pub fn child(&self, stack: u64, thread_pointer: u64, next: Next) -> Self {
        let mut child = self.clone();
        child.return_from_call(0, Next { code: None, ..next });
        child.set(Gpr::RSP, stack);
        Self { position: Position(0), thread_pointer, ..child }
    }

    pub fn jump(&mut self, registers: Registers) {
        let flags = registers.flags & (STATUS_FLAGS | RARE_FLAGS) | self.registers.flags & INERT_FLAGS | FIXED_FLAGS;
        (self.registers, self.resume) = (Registers { flags, ..registers }, None);
    }

    /// What replay compares at each system call. Flags are left out, since dead ones may differ.
    #[inline]
    pub fn hash(&self) -> u16 {
        let registers = (1..).zip(self.registers.general);
        let folded =
            registers.fold(self.registers.pc, |sum, (index, value)| sum.wrapping_add(value.rotate_left(11 * index)));
        ((folded ^ folded >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48) as u16
    }

    #[inline]
    pub fn fits(&self, hash: u16) -> bool {
        hash == NO_HASH || hash == self.hash()
    }

    /// Sets the program's `fs` base. The address must be one that the kernel would take.
    pub fn set_thread_pointer(&mut self, core: &Core, address: u64) {
        self.thread_pointer = address;
        // SAFETY: the engine has no thread-local storage, and the context is this thread's.
        unsafe {
            (*core.context.get()).thread_pointer = address;
            if HAS_BASE_INSTRUCTIONS.load(Relaxed) {
                asm!("wrfsbase {}", in(reg) address, options(nostack, preserves_flags));
            } else {
                sys::call(linux::__NR_arch_prctl, [sys::ARCH_SET_FS, address]);
            }
        }
    }

    /// Runs translated code from `code` until it leaves, and returns the index of its exit.
    #[inline]
    pub fn run(&mut self, code: Resume) -> u32 {
        // SAFETY: a `Resume` is the address of translated code, which keeps to the program's memory and the context.
        unsafe { ditto_enter((&raw mut *self).cast(), code.address()) }
    }
}

/// The instruction after one that the engine carries out.
#[derive(Clone, Copy)]
pub struct Next {
    pub pc: u64,
    pub code: Option<Resume>,
}

impl Core {
    /// Fills in what belongs to the calling thread. No other thread may be using the core.
    #[inline]
    pub fn occupy(&self, thread_pointer: u64, calls: &Calls) {
        // SAFETY: the thread has the context to itself.
        unsafe {
            let context = self.context.get();
            (*context).thread_pointer = thread_pointer;
            (*context).calls = sys::address(calls);
            (*context).exit_routine = exit_routine();
        }
    }

    /// Points the calling thread's `gs` here.
    pub fn attach(&'static self) {
        // SAFETY: the engine does not address its own data through `gs`.
        unsafe {
            if HAS_BASE_INSTRUCTIONS.load(Relaxed) {
                asm!("wrgsbase {}", in(reg) self, options(nostack, preserves_flags));
            } else {
                sys::call(linux::__NR_arch_prctl, [sys::ARCH_SET_GS, sys::address(self)]);
            }
        }
    }

    #[inline]
    pub fn context(&self) -> &Context {
        // SAFETY: the plain fields change only in translated code and in this module, never while this is held.
        unsafe { &*self.context.get() }
    }

    /// Has translated code leave when the position is `position`.
    #[inline]
    pub fn stop_at(&self, position: Position) {
        self.stop_between(position, position);
    }

    /// Has it leave at `latest`, or up to `MAX_STEPS` after `soon` if that is earlier. The second way is cheaper, since
    /// no exact code has to creep up on the place.
    #[inline]
    pub fn stop_between(&self, Position(soon): Position, Position(latest): Position) {
        self.context().stop_at.store(soon.min(latest), Relaxed);
        self.context().slow_at.store(soon.min(latest.saturating_sub(MAX_STEPS)), Relaxed);
    }

    /// Has translated code leave as soon as it can. This races with `stop_at`, so whoever pokes first leaves word
    /// of the reason, and keeps poking or relies on the next periodic stop.
    #[inline]
    pub fn poke(&self) {
        self.stop_at(Position(0));
    }

    /// Allows this many failed checks in fast code before the last is reported.
    #[inline]
    pub fn reset_misses(&self) {
        // SAFETY: only the thread that is attached calls this.
        unsafe { (*self.context.get()).misses_left = 16 };
    }

    /// Allows this many failed tests of a page's byte, of a few nanoseconds each, before the last is reported.
    #[inline]
    pub fn reset_page_misses(&self) {
        // SAFETY: only the thread that is attached calls this.
        unsafe { (*self.context.get()).page_misses_left = 512 };
    }
}

/// `Core::poke` for a signal handler, which knows its core only through `gs`.
fn poke_own_core() {
    // SAFETY: `gs` points to a core whenever signals are unblocked, and the two fields are atomic.
    unsafe {
        asm!(
            "mov qword ptr gs:[{stop_at}], 0",
            "mov qword ptr gs:[{slow_at}], 0",
            stop_at = const offset_of!(Context, stop_at),
            slow_at = const offset_of!(Context, slow_at),
            options(nostack, preserves_flags),
        );
    }
}
