//! Clocks, sleeps and timers.

use linux_raw_sys::general::{itimerspec, itimerval, sigevent, timespec, timeval, timezone};

use crate::syscalls::Handler::Clock;
use crate::syscalls::Row;
use crate::syscalls::buffer::{Buffer::*, INT, LONG, Size, Size::*, one};

/// A `__kernel_timex`.
const TIMEX: Size = Bytes(208);

pub(super) const ROWS: &[Row] = &[
    row!(__NR_clock_gettime, Required(1), Out(1, one::<timespec>())).by(Clock),
    row!(__NR_clock_getres, Out(1, one::<timespec>())).by(Clock),
    row!(__NR_gettimeofday, Out(0, one::<timeval>()), Out(1, one::<timezone>())).by(Clock),
    row!(__NR_time, Out(0, LONG)).by(Clock),
    row!(__NR_clock_settime, In(1, one::<timespec>())),
    row!(__NR_settimeofday, In(0, one::<timeval>()), In(1, one::<timezone>())),
    row!(__NR_adjtimex, InOut(0, TIMEX)),
    row!(__NR_clock_adjtime, InOut(1, TIMEX)),
    // The remainder is written only when a signal interrupts a relative sleep.
    row!(__NR_nanosleep, In(0, one::<timespec>()), InOut(1, one::<timespec>())),
    row!(__NR_clock_nanosleep, In(2, one::<timespec>()), InOut(3, one::<timespec>())),
    row!(__NR_alarm),
    row!(__NR_getitimer, Out(1, one::<itimerval>())),
    row!(__NR_setitimer, In(1, one::<itimerval>()), Out(2, one::<itimerval>())),
    row!(__NR_timer_create, In(1, one::<sigevent>()), Out(2, INT)),
    row!(__NR_timer_settime, In(2, one::<itimerspec>()), Out(3, one::<itimerspec>())),
    row!(__NR_timer_gettime, Out(1, one::<itimerspec>())),
    row!(__NR_timer_getoverrun),
    row!(__NR_timer_delete),
];
