//! Runs machine code in this process, on registers of its own, until it leaves or raises a signal.
//!
//! Contract for `unsafe`: there is one `Processor` at a time, and the code it runs keeps to the mappings made here.

#![allow(unsafe_code)]

use std::arch::{asm, global_asm};
use std::mem::offset_of;
use std::ops::Range;
use std::ptr::{null_mut, with_exposed_provenance_mut as pointer};
use std::sync::{Mutex, MutexGuard, Once, PoisonError};

use ditto_rewriter::context::{Context, LOCATIONS, SHADOW_OFFSET};

use crate::layout::{self, CACHE, CONTEXT, LOOKUP, Layout};

pub const TRAP_FLAG: u64 = 1 << 8;
/// The status flags and the direction flag.
pub const PROGRAM_FLAGS: u64 = 0xcd5;
const XSAVE_SIZE: usize = 2688;
const SIGNAL_STACK: Range<u64> = CACHE.end..CACHE.end + (64 << 10);

#[derive(Clone)]
#[repr(C, align(64))]
pub struct Registers {
    /// An `xsave` area.
    pub vectors: [u8; XSAVE_SIZE],
    pub general: [u64; 16],
    pub pc: u64,
    pub flags: u64,
}

impl Registers {
    pub fn random(random: &mut fastrand::Rng) -> Self {
        let mut vectors = [0; XSAVE_SIZE];
        random.fill(&mut vectors);
        // Exceptions are masked, and half of the x87 stack is in use.
        vectors[..32].fill(0);
        vectors[..5].copy_from_slice(&[0x7f, 0x03, 0, 0, 0x0f]);
        vectors[24..26].copy_from_slice(&0x1f80_u16.to_le_bytes());
        vectors[512..576].fill(0);
        vectors[512] = components() as u8;
        Self { vectors, general: [(); 16].map(|()| random.u64(..)), pc: 0, flags: random.u64(..) & PROGRAM_FLAGS }
    }

    /// The area without its header and the x87 pointers, which depend on the kernel and on where the code is.
    pub fn vector_values(&self) -> [&[u8]; 3] {
        [&self.vectors[..5], &self.vectors[24..416], &self.vectors[576..]]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Signal {
    pub number: i32,
    /// The address of a page fault.
    pub address: Option<u64>,
}

#[repr(C)]
struct Switch {
    registers: Registers,
    host_stack: u64,
    host_thread_pointer: u64,
    running: bool,
    signal: Option<Signal>,
}

// SAFETY: all zeros is a valid value of each field.
static mut SWITCH: Switch = unsafe { std::mem::zeroed() };

global_asm!(
    ".macro each_register action",
    ".set .Lfield, 0",
    ".irp name, rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15",
    "\\action \\name", ".set .Lfield, .Lfield + 8",
    ".endr",
    ".endm",
    ".macro load_register name", ".ifnc \\name,rsp", "mov \\name, [rip + {switch} + {general} + .Lfield]", ".endif", ".endm",
    ".macro save_register name", "mov [rip + {switch} + {general} + .Lfield], \\name", ".endm",
    ".macro arch_prctl request", "mov edi, \\request", "mov eax, {arch_prctl}", "syscall", ".endm",
    ".macro vectors action", "mov eax, 0xe7", "xor edx, edx", "\\action [rip + {switch}]", ".endm",

    ".globl processor_enter, processor_leave",
    "processor_enter:",
    "    .irp name, rbx, rbp, r12, r13, r14, r15", "push \\name", ".endr",
    "    push 0x1f80",
    "    mov [rip + {switch} + {host_stack}], rsp",
    "    mov rax, fs:[0]",
    "    mov [rip + {switch} + {host_thread_pointer}], rax",
    "    mov rbx, rdi",
    "    arch_prctl {set_gs}",
    "    mov rsi, rbx",
    "    arch_prctl {set_fs}",
    "    vectors xrstor64",
    // Only `iretq` sets the stack, the flags and the next instruction at once.
    "    mov eax, ss", "push rax",
    "    push [rip + {switch} + {general} + 8 * 4]",
    "    push [rip + {switch} + {flags}]",
    "    mov eax, cs", "push rax",
    "    push [rip + {switch} + {pc}]",
    "    each_register load_register",
    "    iretq",

    "processor_leave:",
    "    each_register save_register",
    "    mov rsp, [rip + {switch} + {host_stack}]",
    "    pushfq",
    "    pop [rip + {switch} + {flags}]",
    "    cld",
    "    vectors xsave64",
    "    fninit",
    "    ldmxcsr [rsp]",
    "    mov rsi, [rip + {switch} + {host_thread_pointer}]",
    "    arch_prctl {set_fs}",
    "    .irp name, rax, r15, r14, r13, r12, rbp, rbx", "pop \\name", ".endr",
    "    ret",
    switch = sym SWITCH,
    general = const offset_of!(Switch, registers.general),
    pc = const offset_of!(Switch, registers.pc),
    flags = const offset_of!(Switch, registers.flags),
    host_stack = const offset_of!(Switch, host_stack),
    host_thread_pointer = const offset_of!(Switch, host_thread_pointer),
    arch_prctl = const libc::SYS_arch_prctl,
    set_gs = const 0x1001,
    set_fs = const 0x1002,
);

unsafe extern "C" {
    fn processor_enter(fs: u64, gs: u64);
    fn processor_leave();
}

fn components() -> u32 {
    let enabled: u32;
    // SAFETY: ditto needs `xsave` anyway.
    unsafe { asm!("xgetbv", in("ecx") 0, out("eax") enabled, out("edx") _, options(nomem, nostack)) };
    enabled & 0xe7
}

/// Runs with the program's `fs`, so it must not use thread-local storage.
extern "C" fn on_signal(number: i32, info: &libc::siginfo_t, frame: &mut libc::ucontext_t) {
    // SAFETY: while `running`, the switch belongs to the interrupted thread, which is not in Rust code.
    unsafe {
        if !SWITCH.running {
            libc::signal(number, libc::SIG_DFL);
            return;
        }
        let is_page_fault = number == libc::SIGSEGV && info.si_code != libc::SI_KERNEL;
        SWITCH.signal = Some(Signal { number, address: is_page_fault.then(|| info.si_addr().addr() as u64) });
        let saved = &mut frame.uc_mcontext.gregs;
        SWITCH.registers.pc = saved[libc::REG_RIP as usize] as u64;
        saved[libc::REG_RIP as usize] = Processor::exit_routine() as i64;
        saved[libc::REG_EFL as usize] &= !TRAP_FLAG as i64;
    }
}

fn map(range: Range<u64>) {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | libc::MAP_FIXED_NOREPLACE;
    let (start, length) = (pointer(range.start as usize), (range.end - range.start) as usize);
    // SAFETY: the flags keep it from replacing anything.
    let mapped =
        unsafe { libc::mmap(start, length, libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC, flags, -1, 0) };
    assert_eq!(mapped, start, "cannot map {range:x?}");
}

fn prepare_process() {
    let context = CONTEXT..CONTEXT + (SHADOW_OFFSET + LOCATIONS) as u64 + layout::PAGE;
    [CACHE, SIGNAL_STACK, LOOKUP, context].into_iter().for_each(map);
    Layout::ALL.into_iter().flat_map(|layout| [layout.code(), layout.data()]).for_each(map);
    for number in [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE, libc::SIGTRAP] {
        // SAFETY: all zeros is a valid action, and the handler has the signature that `SA_SIGINFO` calls for.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            (action.sa_sigaction, action.sa_flags) =
                (on_signal as *const () as usize, libc::SA_SIGINFO | libc::SA_ONSTACK);
            assert_eq!(libc::sigaction(number, &action, null_mut()), 0);
        }
    }
}

/// The right to run code, and to use the memory of `layout`.
pub struct Processor {
    _turn: MutexGuard<'static, ()>,
}

impl Processor {
    pub fn take() -> Self {
        static TURN: Mutex<()> = Mutex::new(());
        static PREPARED: Once = Once::new();
        let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        PREPARED.call_once(prepare_process);
        let ss_size = (SIGNAL_STACK.end - SIGNAL_STACK.start) as usize;
        let stack = libc::stack_t { ss_sp: pointer(SIGNAL_STACK.start as usize), ss_flags: 0, ss_size };
        // SAFETY: the stack is mapped for good, and only the thread whose turn it is raises signals.
        assert_eq!(unsafe { libc::sigaltstack(&stack, null_mut()) }, 0);
        Self { _turn: turn }
    }

    pub fn exit_routine() -> u64 {
        processor_leave as *const () as u64
    }

    /// Runs from `registers.pc`. After a signal, that is where it was raised; otherwise it is unchanged.
    pub fn run(&mut self, registers: &mut Registers, fs: u64, gs: u64) -> Option<Signal> {
        // SAFETY: see the module's contract.
        unsafe {
            (SWITCH.registers, SWITCH.signal, SWITCH.running) = (registers.clone(), None, true);
            processor_enter(fs, gs);
            SWITCH.running = false;
            *registers = (&raw const SWITCH.registers).read();
            registers.flags &= PROGRAM_FLAGS;
            SWITCH.signal
        }
    }

    /// `range` must lie in one of the areas of `layout`.
    pub fn memory(&mut self, range: Range<u64>) -> &mut [u8] {
        // SAFETY: the areas are mapped for good, and no code runs while `self` is borrowed.
        unsafe { std::slice::from_raw_parts_mut(pointer(range.start as usize), (range.end - range.start) as usize) }
    }

    pub fn write(&mut self, address: u64, bytes: &[u8]) {
        self.memory(address..address + bytes.len() as u64).copy_from_slice(bytes);
    }

    pub fn context(&mut self) -> &mut Context {
        // SAFETY: as for `memory`; any bytes are a valid context.
        unsafe { &mut *pointer(CONTEXT as usize) }
    }
}
