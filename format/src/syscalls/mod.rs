//! What engine and tracer both know of a system call: its name, whether it waits, and where its deadline is.
//!
//! Everything here is a function of the call's number and argument registers, and reads no memory. It is all `const`,
//! so the engine folds it into its table when it is compiled.

#![allow(non_upper_case_globals, reason = "the kernel's own names")]

mod names;
#[cfg(test)]
mod tests;

use linux_raw_sys::general::*;
pub use names::{NUMBERS, name};

/// The six argument registers of a system call.
pub type Arguments = [u64; 6];

/// Whether a call waits for another thread, another process or time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Waiting {
    Never,
    /// It is made to get something done, and can be held up on the way, as a `write` is by a full pipe.
    Incidentally,
    /// It waits unless what it wants is there already, as with `read`. Its result does not say which.
    Maybe,
    /// Waiting is what the call is for.
    Always,
}

/// `second` is the call's second argument, here and below. Only the answer for `futex` depends on it.
pub const fn waiting(number: u32, second: u64) -> Waiting {
    match number {
        __NR_futex if is_futex_wait(number, second) => Waiting::Always,
        __NR_nanosleep | __NR_clock_nanosleep | __NR_pause | __NR_rt_sigsuspend | __NR_rt_sigtimedwait | __NR_wait4
        | __NR_waitid => Waiting::Always,
        __NR_read | __NR_readv | __NR_recvfrom | __NR_recvmsg | __NR_recvmmsg | __NR_accept | __NR_accept4
        | __NR_connect | __NR_poll | __NR_ppoll | __NR_select | __NR_pselect6 | __NR_epoll_wait | __NR_epoll_pwait
        | __NR_epoll_pwait2 | __NR_flock | __NR_semop | __NR_semtimedop | __NR_msgrcv | __NR_mq_timedreceive
        | __NR_sched_yield | __NR_vfork => Waiting::Maybe,
        // The other end of a pipe, a socket or a queue has to keep up.
        __NR_write | __NR_writev | __NR_pwrite64 | __NR_pwritev | __NR_pwritev2 | __NR_pread64 | __NR_preadv
        | __NR_preadv2 | __NR_vmsplice | __NR_sendfile | __NR_splice | __NR_tee | __NR_copy_file_range
        | __NR_sendto | __NR_sendmsg | __NR_sendmmsg | __NR_msgsnd | __NR_mq_timedsend | __NR_mq_notify => {
            Waiting::Incidentally
        }
        // Opening a FIFO waits for its other end, closing a socket may linger, and some commands take locks.
        __NR_open
        | __NR_creat
        | __NR_openat
        | __NR_openat2
        | __NR_open_by_handle_at
        | __NR_close
        | __NR_close_range
        | __NR_dup2
        | __NR_dup3
        | __NR_fcntl
        | __NR_ioctl => Waiting::Incidentally,
        // The disk, or a file system that another process serves.
        __NR_truncate | __NR_fallocate | __NR_readahead | __NR_fsync | __NR_fdatasync | __NR_sync_file_range
        | __NR_syncfs | __NR_sync | __NR_msync | __NR_mount | __NR_umount2 | __NR_fsconfig => Waiting::Incidentally,
        // With `CLONE_VFORK`, the parent waits for the child.
        __NR_clone | __NR_clone3 => Waiting::Incidentally,
        // Other CPUs, the kernel's log, or a helper that the kernel starts.
        __NR_futex | __NR_membarrier | __NR_syslog | __NR_request_key | __NR_keyctl => Waiting::Incidentally,
        _ => Waiting::Never,
    }
}

/// Whether a call with this number may wait, whatever its arguments.
pub const fn blocks(number: u32) -> bool {
    !matches!(waiting(number, 0), Waiting::Never)
}

/// A `futex` call's operation without its flags.
pub const fn futex_command(second: u64) -> u32 {
    second as u32 & FUTEX_CMD_MASK as u32
}

pub const fn is_futex_wait(number: u32, second: u64) -> bool {
    number == __NR_futex
        && matches!(futex_command(second), FUTEX_WAIT | FUTEX_WAIT_BITSET | FUTEX_LOCK_PI | FUTEX_LOCK_PI2)
}

/// Whether the call wakes sleepers at its first argument, and returns how many.
pub const fn is_futex_wake(number: u32, second: u64) -> bool {
    number == __NR_futex && matches!(futex_command(second), FUTEX_WAKE | FUTEX_WAKE_BITSET)
}

/// Where a call is told how long it may wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Deadline {
    /// The index of the argument.
    pub argument: usize,
    pub unit: Unit,
    /// The `CLOCK_` that the time is a reading of. Without one, it counts from the start of the call.
    pub clock: Option<i32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    /// An `int` in the argument itself. A negative one means for ever.
    Milliseconds,
    /// A pointer to seconds and microseconds. NULL means for ever.
    Timeval,
    /// A pointer to seconds and nanoseconds. NULL means for ever, except to the two sleeps, which fail.
    Timespec,
}

/// Where this call has its deadline, if it takes one, whether or not the caller has set it.
pub const fn deadline(number: u32, arguments: &Arguments) -> Option<Deadline> {
    use Unit::{Milliseconds, Timespec, Timeval};
    const REAL_TIME: Option<i32> = Some(CLOCK_REALTIME as i32);
    let flags = arguments[1] as u32;
    let (argument, unit, clock) = match number {
        __NR_poll => (2, Milliseconds, None),
        __NR_epoll_wait | __NR_epoll_pwait => (3, Milliseconds, None),
        __NR_select => (4, Timeval, None),
        __NR_nanosleep => (0, Timespec, None),
        __NR_clock_nanosleep if flags & TIMER_ABSTIME != 0 => (2, Timespec, Some(arguments[0] as i32)),
        __NR_clock_nanosleep | __NR_ppoll | __NR_rt_sigtimedwait => (2, Timespec, None),
        __NR_epoll_pwait2 | __NR_semtimedop => (3, Timespec, None),
        // `recvmmsg` looks at the time only after each message.
        __NR_pselect6 | __NR_recvmmsg => (4, Timespec, None),
        __NR_mq_timedsend | __NR_mq_timedreceive => (4, Timespec, REAL_TIME),
        __NR_futex => match futex_command(arguments[1]) {
            FUTEX_WAIT => (3, Timespec, None),
            FUTEX_LOCK_PI => (3, Timespec, REAL_TIME),
            FUTEX_WAIT_BITSET | FUTEX_WAIT_REQUEUE_PI | FUTEX_LOCK_PI2 => {
                (3, Timespec, if flags & FUTEX_CLOCK_REALTIME != 0 { REAL_TIME } else { Some(CLOCK_MONOTONIC as i32) })
            }
            _ => return None,
        },
        _ => return None,
    };
    Some(Deadline { argument, unit, clock })
}

/// Whether the call waits for something, and gives up after a time. A sleep waits for nothing but the time.
pub const fn can_time_out(number: u32, arguments: &Arguments) -> bool {
    match deadline(number, arguments) {
        _ if matches!(number, __NR_nanosleep | __NR_clock_nanosleep) => false,
        Some(Deadline { argument, unit: Unit::Milliseconds, .. }) => arguments[argument] as i32 > 0,
        Some(Deadline { argument, .. }) => arguments[argument] != 0,
        None => false,
    }
}
