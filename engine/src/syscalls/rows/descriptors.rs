//! Waiting for descriptors, and the descriptors that stand for events.

use linux_raw_sys::general::{epoll_event, itimerspec, timespec, timeval};

use super::signals::SIGNAL_SET;
use crate::syscalls::Handler::AwaitSignal;
use crate::syscalls::Row;
use crate::syscalls::buffer::{Array, Buffer::*, Pointee, int, one};

/// The last argument of `pselect6`: the address and the size of a signal set.
const MASK_AND_SIZE: Pointee = Pointee { size: 16, range: |[mask, size]| (mask, size.min(8)) };

const EVENTS: Array = int(2).of::<epoll_event>();

pub(super) const ROWS: &[Row] = &[
    row!(__NR_select, SelectSets, MayUpdate(4, one::<timeval>())),
    row!(__NR_pselect6, SelectSets, MayUpdate(4, one::<timespec>()), Nested(5, MASK_AND_SIZE)).by(AwaitSignal),
    row!(__NR_poll, PollSet(0)),
    row!(__NR_ppoll, PollSet(0), MayUpdate(2, one::<timespec>()), In(3, SIGNAL_SET)).by(AwaitSignal),
    row!(__NR_epoll_create),
    row!(__NR_epoll_create1),
    row!(__NR_epoll_ctl, In(3, one::<epoll_event>())),
    row!(__NR_epoll_wait, Returned(1, EVENTS)),
    row!(__NR_epoll_pwait, Returned(1, EVENTS), In(4, SIGNAL_SET)).by(AwaitSignal),
    row!(__NR_epoll_pwait2, Returned(1, EVENTS), In(3, one::<timespec>()), In(4, SIGNAL_SET)).by(AwaitSignal),
    row!(__NR_eventfd),
    row!(__NR_eventfd2),
    row!(__NR_signalfd, In(1, SIGNAL_SET)),
    row!(__NR_signalfd4, In(1, SIGNAL_SET)),
    row!(__NR_timerfd_create),
    row!(__NR_timerfd_settime, In(2, one::<itimerspec>()), Out(3, one::<itimerspec>())),
    row!(__NR_timerfd_gettime, Out(1, one::<itimerspec>())),
    row!(__NR_inotify_init),
    row!(__NR_inotify_init1),
    row!(__NR_inotify_add_watch, Text(1)),
    row!(__NR_inotify_rm_watch),
    row!(__NR_fanotify_init),
    row!(__NR_fanotify_mark, Text(4)),
];
