//! The one signal handler that the kernel knows of, and system calls that it can interrupt without a race.
//!
//! The handler only takes note. The program's own handlers are entered later, at a position that the log names.
//!
//! Contract for `unsafe`: the handler runs on the thread's signal stack with every signal blocked, and touches only
//! the frame that the kernel gave it, the thread's inbox and its core.

#![allow(unsafe_code)]

use core::arch::global_asm;
use core::sync::atomic::Ordering::SeqCst;

use ditto_format::shared::KICK;
use ditto_rewriter::CodeComparison;
use ditto_rewriter::context::{Gpr, SCRATCH};
use linux_raw_sys::general as linux;

use super::{ALIGNMENT_FLAG, FAULT, TRAP_FLAG, ZERO_FLAG};
use crate::host::areas::CODE;
use crate::host::inbox::{FAULTS, Inbox, Signal, bit};
use crate::host::{guest, sys, thread, tracer};

/// The kernel's `ucontext`.
#[derive(Clone, Copy, Default, zerocopy::FromBytes, zerocopy::IntoBytes, zerocopy::Immutable)]
#[repr(C)]
pub struct UserContext {
    pub flags: u64,
    pub link: u64,
    /// Its start, flags and size.
    pub stack: [u64; 3],
    general: [u64; 16],
    pub pc: u64,
    pub processor_flags: u64,
    pub segments: u64,
    pub error_code: u64,
    pub trap_number: u64,
    pub old_mask: u64,
    pub fault_address: u64,
    pub vectors: u64,
    reserved: [u64; 8],
    pub mask: u64,
}

impl UserContext {
    pub fn register(&mut self, register: Gpr) -> &mut u64 {
        const PLACES: [usize; 16] = [13, 14, 12, 11, 15, 10, 9, 8, 0, 1, 2, 3, 4, 5, 6, 7];
        &mut self.general[PLACES[register.index()]]
    }
}

/// The kernel's `sigaction`.
#[derive(Clone, Copy, Debug, Default, zerocopy::FromBytes, zerocopy::IntoBytes, zerocopy::Immutable)]
#[repr(C)]
pub struct Action {
    pub handler: u64,
    pub flags: u64,
    pub restorer: u64,
    pub mask: u64,
}

impl Action {
    pub const DEFAULT: u64 = 0;
    pub const IGNORE: u64 = 1;

    pub fn has(&self, flag: u32) -> bool {
        self.flags & u64::from(flag) != 0
    }

    /// The engine's handler. With `SA_RESTART` the kernel shows it which interrupted calls could be restarted.
    pub fn engine() -> Self {
        Self {
            handler: sys::address(ditto_handler as *const ()),
            flags: (linux::SA_SIGINFO | linux::SA_ONSTACK | linux::SA_RESTART | linux::SA_RESTORER).into(),
            restorer: sys::address(ditto_restorer as *const ()),
            mask: !0,
        }
    }
}

/// Replaces the kernel's action for `signal`, and returns the old one.
pub fn swap_action(signal: u32, new: Option<&Action>) -> Action {
    let mut old = Action::default();
    let new = new.map_or(0, |new| sys::address(new));
    // SAFETY: the kernel writes only `old`. The engine never installs a handler other than its own.
    unsafe { sys::call(linux::__NR_rt_sigaction, [signal.into(), new, sys::address(&raw mut old), 8]) };
    old
}

/// Interrupts the system call of a thread of the process `pid`, if `tid` is one.
pub fn kick(pid: u32, tid: u32) -> bool {
    let signal = Signal::raised(linux::SIGSEGV, KICK as u32, 0, 0, 0);
    let arguments = [pid.into(), tid.into(), linux::SIGSEGV.into(), sys::address(&signal.info)];
    // SAFETY: the kernel only reads the signal's description.
    unsafe { sys::call(linux::__NR_rt_tgsigqueueinfo, arguments) == 0 }
}

/// The signals that the kernel blocks and has pending for this thread.
pub fn pending() -> u64 {
    let mut set = 0_u64;
    // SAFETY: the kernel writes only `set`.
    unsafe { sys::call(linux::__NR_rt_sigpending, [sys::address(&raw mut set), 8]) };
    set
}

/// Drops whatever is pending of `signals`.
pub fn discard(mut signals: u64) {
    let (no_time, mut taken) = ([0_u64; 2], Signal::default());
    // A fast timer fires again as soon as its signal is taken. Twice empties the thread's queue and the process's.
    let mut taken_once = 0;
    while signals != 0 {
        let arguments = [sys::address(&signals), sys::address(&raw mut taken.info), sys::address(&no_time), 8];
        // SAFETY: the kernel reads the set and the time, and writes one `siginfo_t`.
        if unsafe { sys::call(linux::__NR_rt_sigtimedwait, arguments) } <= 0 {
            return;
        }
        if taken.number() < linux::SIGRTMIN || taken.code() == linux::SI_TIMER {
            signals &= !(taken_once & bit(taken.number()));
            taken_once |= bit(taken.number());
        }
    }
}

/// Why a system call gave no result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interrupted {
    Before,
    /// It had blocked, and Linux would restart it after a handler with `SA_RESTART`.
    During,
}

/// Results that no system call has.
const BEFORE: i64 = -512;
const DURING: i64 = -513;

// Every call goes through this one instruction, so that the signal handler knows it. It is reached and left by jumps,
// since the processor mispredicts the first returns after a visit to the kernel.
global_asm!(
    ".globl ditto_call_check, ditto_call_instruction, ditto_handler, ditto_restorer",
    "ditto_call_check:",
    "    cmp byte ptr [r11], 0",
    "    jne 2f",
    "ditto_call_instruction:",
    "    syscall",
    "    jmp r12",
    "2:  mov rax, {before}",
    "    jmp r12",
    // Linux leaves the alignment check flag as the program had it. The inert flags stay, since a return keeps them.
    "ditto_handler:",
    "    pushfq",
    "    and qword ptr [rsp], ~{alignment_flag}",
    "    popfq",
    "    jmp {catch}",
    "ditto_restorer:",
    "    mov eax, {sigreturn}",
    "    syscall",
    before = const BEFORE,
    alignment_flag = const ALIGNMENT_FLAG,
    catch = sym catch,
    sigreturn = const linux::__NR_rt_sigreturn,
);

unsafe extern "C" {
    fn ditto_call_check();
    fn ditto_call_instruction();
    fn ditto_handler();
    fn ditto_restorer();
}

/// Makes a system call unless a signal is waiting in `inbox`, or arrives before the call has an effect.
///
/// # Safety
/// As for `sys::call`.
#[inline]
pub unsafe fn call(inbox: &Inbox, number: u32, arguments: [u64; 6]) -> Result<i64, Interrupted> {
    let result;
    // SAFETY: as the caller promises. The routine changes only the registers that `syscall` does.
    unsafe {
        core::arch::asm!(
            "lea r12, [rip + 2f]",
            "jmp {check}",
            "2:",
            check = sym ditto_call_check,
            inlateout("rax") i64::from(number) => result,
            in("rdi") arguments[0], in("rsi") arguments[1], in("rdx") arguments[2],
            in("r10") arguments[3], in("r8") arguments[4], in("r9") arguments[5],
            // `syscall` overwrites `rcx`, which tells the handler a rewound call from one that has not begun.
            inout("rcx") 0_u64 => _,
            inout("r11") &raw const inbox.attention => _,
            out("r12") _,
            options(nostack),
        );
    }
    match result {
        BEFORE => Err(Interrupted::Before),
        DURING => Err(Interrupted::During),
        result => Ok(result),
    }
}

/// Sets the kernel's mask for this thread, unless a signal that the old mask let in must be delivered first.
pub fn try_set_mask(inbox: &Inbox, mask: u64) -> Result<i64, Interrupted> {
    // SAFETY: the kernel only reads the mask.
    unsafe { call(inbox, linux::__NR_rt_sigprocmask, [linux::SIG_SETMASK.into(), sys::address(&mask), 0, 8, 0, 0]) }
}

extern "C" fn catch(_number: i32, info: &[u64; 16], context: &mut UserContext) {
    // SAFETY: the frame names the signal stack of the thread that this runs on.
    let inbox = unsafe { thread::inbox_of(context.stack[0]) };
    let signal = Signal { info: *info, error_code: context.error_code, trap_number: context.trap_number };
    let (check, instruction) =
        (sys::address(ditto_call_check as *const ()), sys::address(ditto_call_instruction as *const ()));
    // Crash handlers send themselves a copy of their signal, which arrives as a call returns.
    if signal.is_fault() && context.pc != instruction + 2 {
        return catch_fault(inbox, &signal, context);
    }
    if (signal.number(), signal.code()) == (linux::SIGSEGV, KICK) {
        inbox.post_kick();
    } else if inbox.blocked() & FAULTS & bit(signal.number()) != 0 {
        context.mask |= bit(signal.number());
        inbox.extra.put_back.fetch_or(bit(signal.number()), SeqCst);
        put_back(&signal);
        inbox.post_kick();
    } else {
        inbox.post(&Signal { info: *info, ..Signal::default() });
        context.mask |= !FAULTS;
    }
    super::poke_own_core();
    if (check..=instruction).contains(&context.pc) {
        *context.register(Gpr::RAX) = if *context.register(Gpr::RCX) == 0 { BEFORE } else { DURING } as u64;
        context.pc = instruction + 2;
    }
}

/// Makes a signal pending again. The program has it blocked, and only the engine's need for faults let it in.
fn put_back(signal: &Signal) {
    let (pid, number, info) = (sys::pid().into(), signal.number().into(), sys::address(&signal.info));
    // SAFETY: the kernel only reads the signal's description.
    unsafe {
        if signal.code() == linux::SI_TKILL || signal.is_fault() {
            sys::call(linux::__NR_rt_tgsigqueueinfo, [pid, sys::tid().into(), number, info]);
        } else if sys::failed(sys::call(linux::__NR_rt_sigqueueinfo, [pid, number, info])) {
            sys::call(linux::__NR_kill, [pid, number]);
        }
    }
}

pub fn refuse_trap_flag(context: &UserContext) {
    if context.processor_flags & TRAP_FLAG != 0 {
        tracer::fail(format_args!("the program set the trap flag to step itself, which ditto cannot record"));
    }
}

/// Carries out the comparison of code with its translation at which an alignment check has failed, if it is one.
fn compare_unaligned(context: &mut UserContext) -> Option<()> {
    // SAFETY: the thread was running this code, and more of the cache follows it.
    let comparison = CodeComparison::decode(unsafe { &*core::ptr::with_exposed_provenance(context.pc as usize) })?;
    let address = *context.register(SCRATCH) + u64::from(comparison.offset);
    // SAFETY: the bytes are those of an instruction that the thread has been allowed to fetch.
    let found = unsafe { core::ptr::with_exposed_provenance::<[u8; 4]>(address as usize).read_volatile() };
    context.processor_flags &= !ZERO_FLAG;
    context.processor_flags |= if found == comparison.expected { ZERO_FLAG } else { 0 };
    context.pc += u64::from(comparison.length);
    Some(())
}

fn catch_fault(inbox: &Inbox, signal: &Signal, context: &mut UserContext) {
    const ALIGNMENT_CHECK: u64 = 17;
    refuse_trap_flag(context);
    let (number, pc) = (signal.number(), context.pc);
    if CODE.contains(&pc) {
        if signal.trap_number == ALIGNMENT_CHECK && compare_unaligned(context).is_some() {
            return;
        }
        inbox.post_fault(signal, pc);
        *context.register(SCRATCH) = FAULT.into();
        context.pc = super::exit_routine();
    } else if let Some(recovery) = guest::recovery(pc) {
        context.pc = recovery;
    } else {
        tracer::fail(format_args!("internal error: signal {number} at {pc:#x}, address {:#x}", signal.address()));
    }
}
