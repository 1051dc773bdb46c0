//! Notes where a thread crashes, for as long as the program leaves the signal to its default action.
//!
//! Contract for `unsafe`: the structures are the kernel's for x86-64, and the handler only uses what is safe there.

use core::arch::naked_asm;
use core::ptr;
use core::sync::atomic::Ordering::{Relaxed, Release};

use ditto_format::sketch::Role;
use linux_raw_sys::general as linux;

use super::entry::Frame;
use super::functions::Kind;
use super::thread::{self, Part};
use super::{process, sys};

const CRASHES: [u32; 5] = [linux::SIGSEGV, linux::SIGBUS, linux::SIGILL, linux::SIGFPE, linux::SIGABRT];
/// Where a `ucontext_t` has the address of the instruction, in words.
const CONTEXT_PC: usize = 21;
/// Where libc's `struct sigaction` has its flags.
const ACTION_FLAGS: usize = 136;

/// Under the engine the tracer sees crashes for itself.
pub fn is_watching() -> bool {
    matches!(process::role(), Some(Role::Record | Role::Replay))
}

pub fn watch() {
    let flags = (linux::SA_SIGINFO | linux::SA_RESETHAND | linux::SA_RESTORER | linux::SA_ONSTACK) as usize;
    let action = [sys::address(handle as *const ()), flags, sys::address(return_from_handler as *const ()), !0];
    for signal in CRASHES.map(|signal| signal as usize) {
        let mut old = [0_usize; 4];
        // SAFETY: the kernel reads one action and writes another.
        unsafe {
            sys::call(linux::__NR_rt_sigaction, [signal, sys::address(&action), sys::address(&raw mut old), 8]);
            if old[0] != 0 {
                sys::call(linux::__NR_rt_sigaction, [signal, sys::address(&old), 0, 8]);
            }
        }
    }
}

#[unsafe(naked)]
unsafe extern "C" fn return_from_handler() {
    naked_asm!("mov rax, {}", "syscall", const linux::__NR_rt_sigreturn)
}

/// A recording must not wait here: other threads go on meanwhile, and one of them could end the process first.
unsafe extern "C" fn handle(signal: u32, info: *const [i32; 3], context: *const usize) {
    let thread = thread::current();
    // SAFETY: see the module's contract.
    let (is_fault, pc) = unsafe { ((*info)[2] > 0, *context.add(CONTEXT_PC)) };
    match thread.part_even_if_busy() {
        Some(Part::Logger(logger)) => {
            let site = if is_fault { pc } else { thread.abort_site.get().saturating_sub(1) };
            logger.record().signal_site.store(site as u64, Relaxed);
            logger.record().signal.store(signal, Release);
        }
        Some(Part::Follower(follower)) => follower.linger(),
        None => {}
    }
    // The signal is blocked until the handler returns, so a core dump shows the program where it was.
    // SAFETY: the kernel only reads `info`.
    unsafe {
        let (pid, tid) = (sys::pid() as usize, sys::tid() as usize);
        sys::call(linux::__NR_rt_tgsigqueueinfo, [pid, tid, signal as usize, sys::address(info)]);
    }
}

/// Makes `sigaction` and `signal` report the default action. Some runtimes install a handler only then.
pub fn hide_handler(frame: &mut Frame) {
    let own = sys::address(handle as *const ());
    if let Kind::Signal = frame.function.kind {
        frame.result = if frame.result as usize == own { 0 } else { frame.result };
        return;
    }
    let old = ptr::with_exposed_provenance_mut::<usize>(frame.arguments[2]);
    // SAFETY: the real function has just filled in the structure.
    unsafe {
        if frame.result as i32 == 0 && !old.is_null() && *old == own {
            *old = 0;
            *old.byte_add(ACTION_FLAGS).cast::<i32>() = 0;
        }
    }
}
