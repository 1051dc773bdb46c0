//! Which system calls wait.

use libc::c_long;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Waiting {
    Never,
    /// The log does not say whether it did, as with `read`.
    Maybe,
    /// Waiting is what the call is for.
    Always,
}

fn futex_command(number: u32, operation: u64) -> Option<i32> {
    (c_long::from(number) == libc::SYS_futex).then_some(operation as i32 & libc::FUTEX_CMD_MASK)
}

/// `second` is the call's second argument, here and below.
pub fn is_futex_wait(number: u32, second: u64) -> bool {
    use libc::{FUTEX_LOCK_PI, FUTEX_LOCK_PI2, FUTEX_WAIT, FUTEX_WAIT_BITSET};
    matches!(futex_command(number, second), Some(FUTEX_WAIT | FUTEX_WAIT_BITSET | FUTEX_LOCK_PI | FUTEX_LOCK_PI2))
}

pub fn is_futex_wake(number: u32, second: u64) -> bool {
    matches!(futex_command(number, second), Some(libc::FUTEX_WAKE | libc::FUTEX_WAKE_BITSET))
}

#[allow(non_upper_case_globals, reason = "the kernel's own names")]
pub fn waiting(number: u32, second: u64) -> Waiting {
    use libc::*;
    match c_long::from(number) {
        SYS_futex if is_futex_wait(number, second) => Waiting::Always,
        SYS_nanosleep | SYS_clock_nanosleep | SYS_pause | SYS_rt_sigsuspend | SYS_rt_sigtimedwait | SYS_wait4
        | SYS_waitid => Waiting::Always,
        SYS_read | SYS_readv | SYS_recvfrom | SYS_recvmsg | SYS_recvmmsg | SYS_accept | SYS_accept4 | SYS_connect
        | SYS_poll | SYS_ppoll | SYS_select | SYS_pselect6 | SYS_epoll_wait | SYS_epoll_pwait | SYS_epoll_pwait2
        | SYS_flock | SYS_semop | SYS_semtimedop | SYS_msgrcv | SYS_mq_timedreceive | SYS_sched_yield | SYS_vfork => {
            Waiting::Maybe
        }
        _ => Waiting::Never,
    }
}
