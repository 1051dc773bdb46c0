//! Keeps a replayed process to itself.
//!
//! The engine never passes on a replayed program's system calls. But a trace is code, which could be made to get
//! around that, so the kernel is told to refuse everything that reaches outside the process.
//!
//! Contract for `unsafe`: only memory outside ditto's own ranges is unmapped, before any of it is the program's.

#![allow(unsafe_code)]

use alloc::vec::Vec;

use ditto_format::layout::{FAR, NEAR, USER_END};
use linux_raw_sys::{general as linux, prctl};

use crate::cache;
use crate::host::inbox::{FAULTS, bit};
use crate::host::sys;
use crate::host::tracer::{self, settings};
use crate::machine::signals::{self, Action};

/// Calls that affect only the process, or make more like it.
const ALLOWED: [u32; 21] = [
    linux::__NR_futex,
    linux::__NR_sched_yield,
    linux::__NR_nanosleep,
    linux::__NR_restart_syscall,
    linux::__NR_munmap,
    linux::__NR_mprotect,
    linux::__NR_mremap,
    linux::__NR_madvise,
    linux::__NR_clone,
    linux::__NR_exit,
    linux::__NR_exit_group,
    linux::__NR_arch_prctl,
    linux::__NR_sigaltstack,
    linux::__NR_rt_sigprocmask,
    linux::__NR_rt_sigreturn,
    linux::__NR_getpid,
    linux::__NR_getppid,
    linux::__NR_gettid,
    // These are allowed with certain arguments only; see `CONDITIONS`.
    linux::__NR_write,
    linux::__NR_mmap,
    linux::__NR_prctl,
];

/// A call, which of its arguments to look at, the bits of that which matter, and the values they may have.
const CONDITIONS: [(u32, u32, u32, &[u32]); 3] = [
    (linux::__NR_write, 0, !0, &[1, 2]),
    (linux::__NR_mmap, 3, linux::MAP_TYPE, &[linux::MAP_PRIVATE]),
    (linux::__NR_prctl, 0, !0, &[prctl::PR_SET_PDEATHSIG]),
];

/// A classic BPF instruction: its code, how far it jumps if true and if false, and its operand.
#[repr(C)]
struct Rule(u16, u8, u8, u32);

const LOAD: u16 = 0x20;
const AND: u16 = 0x54;
const JUMP_IF_EQUAL: u16 = 0x15;
const RETURN: u16 = 0x06;
const ALLOW: Rule = Rule(RETURN, 0, 0, 0x7fff_0000);
const REFUSE: Rule = Rule(RETURN, 0, 0, 0x0005_0000 | linux_raw_sys::errno::EPERM);
const X86_64: u32 = 0xc000_003e;
const SECCOMP_MODE_FILTER: u64 = 2;

fn filter() -> Vec<Rule> {
    // The offsets are those of `seccomp_data`: the call's number, the architecture, and from 16 on the arguments.
    let mut rules = Vec::from([Rule(LOAD, 0, 0, 4), Rule(JUMP_IF_EQUAL, 1, 0, X86_64), REFUSE, Rule(LOAD, 0, 0, 0)]);
    for number in ALLOWED {
        let Some((_, argument, bits, values)) = CONDITIONS.into_iter().find(|condition| condition.0 == number) else {
            rules.extend([Rule(JUMP_IF_EQUAL, 0, 1, number), ALLOW]);
            continue;
        };
        let length = 3 + 2 * values.len() as u8;
        rules.extend([
            Rule(JUMP_IF_EQUAL, 0, length, number),
            Rule(LOAD, 0, 0, 16 + 8 * argument),
            Rule(AND, 0, 0, bits),
        ]);
        rules.extend(values.iter().flat_map(|&value| [Rule(JUMP_IF_EQUAL, 0, 1, value), ALLOW]));
        rules.push(REFUSE);
    }
    rules.push(REFUSE);
    rules
}

/// Readies this process, which has not run anything yet, to replay a program.
pub fn enter() {
    empty_address_space();
    for signal in (1..=64).filter(|&signal| bit(signal) & FAULTS != 0) {
        signals::swap_action(signal, Some(&Action::engine()));
    }
    die_with_tracer();
    forbid_side_effects();
}

/// Copies the process. The copy is a child of the tracer, whatever becomes of this one. Returns the result of `clone`.
pub fn fork() -> i64 {
    let pid = cache::fork((linux::CLONE_PARENT | linux::CLONE_UNTRACED | linux::SIGCHLD).into(), &mut 0);
    if pid == 0 {
        die_with_tracer();
    }
    pid
}

fn forbid_side_effects() {
    let rules = filter();
    let program = [rules.len() as u64, sys::address(rules.as_ptr())];
    // SAFETY: the kernel only reads the program.
    let result = unsafe {
        sys::call(linux::__NR_prctl, [prctl::PR_SET_NO_NEW_PRIVS.into(), 1]);
        sys::call(linux::__NR_prctl, [prctl::PR_SET_SECCOMP.into(), SECCOMP_MODE_FILTER, sys::address(&program)])
    };
    if sys::failed(result) {
        tracer::fail(format_args!(
            "cannot confine the replay: the kernel refuses a seccomp filter with error {}",
            -result
        ));
    }
}

fn die_with_tracer() {
    // SAFETY: the call takes no pointer.
    unsafe { sys::call(linux::__NR_prctl, [prctl::PR_SET_PDEATHSIG.into(), linux::SIGKILL.into()]) };
    if sys::parent_pid() != settings().tracer {
        sys::exit_process(1);
    }
}

/// Removes the executable that the process was started from, with its stack and vDSO.
fn empty_address_space() {
    for range in [0..NEAR.start, NEAR.end..FAR.start, FAR.end..USER_END] {
        // SAFETY: see the module's contract.
        unsafe { sys::call(linux::__NR_munmap, [range.start, range.end - range.start]) };
    }
}
