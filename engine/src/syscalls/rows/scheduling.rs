//! Priorities, policies and cores.

use linux_raw_sys::general::timespec;

use crate::syscalls::Handler::{Affinity, Clock, Yield};
use crate::syscalls::Row;
use crate::syscalls::buffer::{Buffer::*, INT, Size::*, one, unsigned};

pub(super) const ROWS: &[Row] = &[
    row!(__NR_sched_yield).by(Yield),
    row!(__NR_getcpu, Out(0, INT), Out(1, INT)).by(Clock),
    row!(__NR_sched_getaffinity, Returned(2, unsigned(1))).by(Affinity),
    row!(__NR_sched_setaffinity, In(2, Of(unsigned(1)))).by(Affinity),
    row!(__NR_sched_getparam, Out(1, INT)),
    row!(__NR_sched_setparam, In(1, INT)),
    row!(__NR_sched_getscheduler),
    row!(__NR_sched_setscheduler, In(2, INT)),
    row!(__NR_sched_getattr, InOut(1, Of(unsigned(2)))),
    row!(__NR_sched_setattr, SchedulerAttributes(1)),
    row!(__NR_sched_get_priority_max),
    row!(__NR_sched_get_priority_min),
    row!(__NR_sched_rr_get_interval, Out(1, one::<timespec>())),
    row!(__NR_getpriority),
    row!(__NR_setpriority),
    row!(__NR_ioprio_get),
    row!(__NR_ioprio_set),
];
