//! The life of processes and threads, and their settings.

use linux_raw_sys::general::{iovec, rlimit64, rusage, siginfo};

use crate::syscalls::Handler::{
    ArchPrctl, Children, Exec, Exit, Futex, Limit, Namespace, Prctl, Ptrace, Remote, Seccomp, Spawn, Unavailable,
};
use crate::syscalls::buffer::{Buffer, Buffer::*, INT, Size::*, long, one};
use crate::syscalls::commands::prctl::PRCTL;
use crate::syscalls::{Arguments, Refusal, Row};

/// Only `KCMP_EPOLL_TFD` takes a pointer, to a `kcmp_epoll_slot`.
fn compared(arguments: &Arguments) -> Result<&'static [Buffer], Refusal> {
    const KCMP_EPOLL_TFD: u32 = 7;
    Ok(if arguments[2] as u32 == KCMP_EPOLL_TFD { const { &[In(4, one::<[u32; 3]>())] } } else { &[] })
}

pub(super) const ROWS: &[Row] = &[
    row!(__NR_clone).by(Spawn),
    row!(__NR_clone3).by(Spawn),
    row!(__NR_vfork).by(Spawn),
    row!(__NR_fork).by(Spawn),
    row!(__NR_execve, Text(0), Texts(1), Texts(2)).by(Exec),
    row!(__NR_execveat, Text(1), Texts(2), Texts(3)).by(Exec),
    row!(__NR_exit).by(Exit),
    row!(__NR_exit_group).by(Exit),
    row!(__NR_wait4, OutIfPositive(1, INT), OutIfPositive(3, one::<rusage>())).by(Children),
    // Fills six fields of the `siginfo`, on errors too, and the `rusage` only if there was a child to report.
    row!(__NR_waitid, InOut(2, one::<siginfo>()), InOut(4, one::<rusage>())).by(Children),
    row!(__NR_futex).by(Futex),
    row!(__NR_set_robust_list).by(Futex),
    row!(__NR_get_robust_list).by(Futex),
    row!(__NR_set_tid_address).by(Futex),
    row!(__NR_rseq).by(Unavailable),
    row!(__NR_arch_prctl).by(ArchPrctl),
    row!(__NR_prctl, Command(&PRCTL)).by(Prctl),
    row!(__NR_seccomp).by(Seccomp),
    row!(__NR_ptrace).by(Ptrace),
    row!(__NR_personality),
    row!(__NR_getpid),
    row!(__NR_getppid),
    row!(__NR_gettid),
    row!(__NR_getpgrp),
    row!(__NR_getpgid),
    row!(__NR_setpgid),
    row!(__NR_getsid),
    row!(__NR_setsid),
    row!(__NR_getrlimit, Out(1, one::<rlimit64>())).by(Limit),
    row!(__NR_setrlimit, In(1, one::<rlimit64>())).by(Limit),
    row!(__NR_prlimit64, In(2, one::<rlimit64>()), Out(3, one::<rlimit64>())).by(Limit),
    row!(__NR_getrusage, Out(1, one::<rusage>())),
    row!(__NR_times, Out(0, one::<[i64; 4]>())),
    row!(__NR_unshare).by(Namespace),
    row!(__NR_setns).by(Namespace),
    row!(__NR_pidfd_open),
    row!(__NR_pidfd_getfd),
    row!(__NR_process_mrelease),
    row!(__NR_process_vm_readv, VectorOut(1), In(3, Of(long(4).of::<iovec>()))).by(Remote),
    row!(__NR_process_vm_writev, VectorIn(1), In(3, Of(long(4).of::<iovec>()))).by(Remote),
    row!(__NR_kcmp, Chosen(compared)),
];
