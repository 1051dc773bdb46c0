//! System V IPC and POSIX message queues.

use linux_raw_sys::general::{SIGEV_THREAD, sigevent, timespec};

use crate::syscalls::Handler::Memory;
use crate::syscalls::Row;
use crate::syscalls::buffer::{Array, Buffer::*, INT, Pointee, Size, Size::*, long, one, unsigned};
use crate::syscalls::commands::ipc::{MSGCTL, SEMCTL, SHMCTL};

/// An array of `sembuf`.
const OPERATIONS: Size = Of(unsigned(2).of::<[u16; 3]>());

/// A `msgbuf`: the type, then the text.
const MESSAGE: Array = long(2).after::<i64>();

/// An `mq_attr`.
const QUEUE_ATTRIBUTES: Size = one::<[i64; 8]>();

/// With `SIGEV_THREAD`, the value in a `sigevent` points to a cookie of `NOTIFY_COOKIE_LEN` bytes.
const NOTIFICATION: Pointee = Pointee {
    size: size_of::<sigevent>() as u8,
    range: |[value, signal_and_kind]| (value, if signal_and_kind >> 32 == SIGEV_THREAD as u64 { 32 } else { 0 }),
};

pub(super) const ROWS: &[Row] = &[
    row!(__NR_shmget),
    row!(__NR_shmat).by(Memory),
    row!(__NR_shmdt).by(Memory),
    row!(__NR_shmctl, Command(&SHMCTL)),
    row!(__NR_semget),
    row!(__NR_semop, In(1, OPERATIONS)),
    row!(__NR_semtimedop, In(1, OPERATIONS), In(3, one::<timespec>())),
    row!(__NR_semctl, Command(&SEMCTL)),
    row!(__NR_msgget),
    row!(__NR_msgsnd, In(1, Of(MESSAGE))),
    row!(__NR_msgrcv, Returned(1, MESSAGE)),
    row!(__NR_msgctl, Command(&MSGCTL)),
    row!(__NR_mq_open, Text(0), In(3, QUEUE_ATTRIBUTES)),
    row!(__NR_mq_unlink, Text(0)),
    row!(__NR_mq_timedsend, In(1, Of(long(2))), In(4, one::<timespec>())),
    row!(__NR_mq_timedreceive, Returned(1, long(2)), Out(3, INT), In(4, one::<timespec>())),
    row!(__NR_mq_notify, Nested(1, NOTIFICATION)),
    row!(__NR_mq_getsetattr, In(1, QUEUE_ATTRIBUTES), Out(2, QUEUE_ATTRIBUTES)),
];
