//! Sending, masking and waiting for signals.

use linux_raw_sys::general::{kernel_sigset_t, siginfo, timespec};

use crate::syscalls::Handler::{AwaitSignal, SendSignal, Signal};
use crate::syscalls::Row;
use crate::syscalls::buffer::{Buffer::*, Size, Size::*, long, one};

/// The kernel rejects every other size before it reads a set.
pub(super) const SIGNAL_SET: Size = one::<kernel_sigset_t>();

pub(super) const ROWS: &[Row] = &[
    row!(__NR_rt_sigaction).by(Signal),
    row!(__NR_rt_sigprocmask).by(Signal),
    row!(__NR_rt_sigreturn).by(Signal),
    row!(__NR_sigaltstack).by(Signal),
    row!(__NR_rt_sigpending, Out(0, Of(long(1)))).by(AwaitSignal),
    row!(__NR_rt_sigsuspend, In(0, SIGNAL_SET)).by(AwaitSignal),
    row!(__NR_rt_sigtimedwait, In(0, SIGNAL_SET), Out(1, one::<siginfo>()), In(2, one::<timespec>())).by(AwaitSignal),
    row!(__NR_pause),
    row!(__NR_kill).by(SendSignal),
    row!(__NR_tkill).by(SendSignal),
    row!(__NR_tgkill).by(SendSignal),
    row!(__NR_rt_sigqueueinfo, In(2, one::<siginfo>())).by(SendSignal),
    row!(__NR_rt_tgsigqueueinfo, In(3, one::<siginfo>())).by(SendSignal),
    row!(__NR_pidfd_send_signal, In(2, one::<siginfo>())).by(SendSignal),
];
