//! The commands of `prctl`.
//!
//! Left out are those that would break an engine inside the process: `PR_SET_TSC`, `PR_SET_MM`,
//! `PR_SET_SYSCALL_USER_DISPATCH` and `PR_SET_MDWE`.

use linux_raw_sys::errno::EINVAL;
use linux_raw_sys::prctl::*;

use super::Commands;
use crate::syscalls::buffer::{Buffer::*, INT, LONG, Size, Size::*, long};

/// `TASK_COMM_LEN`.
const THREAD_NAME: Size = Bytes(16);

pub(in crate::syscalls) const PRCTL: Commands = Commands {
    argument: 0,
    errno: EINVAL,
    groups: &[commands! {
        PR_SET_NAME => [In(1, THREAD_NAME)],
        PR_GET_NAME => [Out(1, THREAD_NAME)],
        PR_SET_VMA => [Text(4)],
        PR_GET_PDEATHSIG | PR_GET_CHILD_SUBREAPER | PR_GET_TSC => [Out(1, INT)],
        PR_GET_TID_ADDRESS => [Out(1, LONG)],
        PR_GET_AUXV => [Returned(1, long(2))],
        // Only `PR_SCHED_CORE_GET` writes; the others want NULL.
        PR_SCHED_CORE => [InOut(4, LONG)],
        PR_SET_PDEATHSIG | PR_SET_CHILD_SUBREAPER | PR_SET_PTRACER | PR_GET_DUMPABLE | PR_SET_DUMPABLE => [],
        PR_GET_KEEPCAPS | PR_SET_KEEPCAPS | PR_CAPBSET_READ | PR_CAPBSET_DROP | PR_CAP_AMBIENT => [],
        PR_GET_SECUREBITS | PR_SET_SECUREBITS | PR_GET_NO_NEW_PRIVS | PR_SET_NO_NEW_PRIVS => [],
        // The engine reads the filter itself.
        PR_SET_SECCOMP => [],
        PR_GET_SECCOMP | PR_GET_MDWE | PR_GET_SPECULATION_CTRL | PR_SET_SPECULATION_CTRL => [],
        PR_GET_TIMING | PR_SET_TIMING | PR_GET_TIMERSLACK | PR_SET_TIMERSLACK => [],
        PR_GET_THP_DISABLE | PR_SET_THP_DISABLE | PR_GET_MEMORY_MERGE | PR_SET_MEMORY_MERGE => [],
        PR_MCE_KILL | PR_MCE_KILL_GET | PR_GET_IO_FLUSHER | PR_SET_IO_FLUSHER | PR_FUTEX_HASH => [],
        PR_TASK_PERF_EVENTS_DISABLE | PR_TASK_PERF_EVENTS_ENABLE => [],
    }],
};
