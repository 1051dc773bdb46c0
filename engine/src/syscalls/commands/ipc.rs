//! The commands of `shmctl`, `semctl` and `msgctl`.
//!
//! `linux-raw-sys` has no System V IPC, so the numbers and sizes are from `linux/{ipc,shm,sem,msg}.h`.

use linux_raw_sys::errno::EINVAL;

use super::Commands;
use crate::syscalls::buffer::{Buffer::*, Size, Size::*, one};
use crate::syscalls::query;

const IPC_RMID: u32 = 0;
const IPC_SET: u32 = 1;
pub(in crate::syscalls) const IPC_STAT: u32 = 2;
const IPC_INFO: u32 = 3;

const SHM_LOCK: u32 = 11;
const SHM_UNLOCK: u32 = 12;
const SHM_STAT: u32 = 13;
const SHM_INFO: u32 = 14;
const SHM_STAT_ANY: u32 = 15;

/// A `shmid64_ds`, a `shminfo64` and a `shm_info`.
const SEGMENT_STATUS: Size = Bytes(112);
const SEGMENT_LIMITS: Size = Bytes(72);
const SEGMENT_USAGE: Size = Bytes(48);

pub(in crate::syscalls) const SHMCTL: Commands = Commands {
    argument: 1,
    errno: EINVAL,
    groups: &[commands! {
        IPC_RMID | SHM_LOCK | SHM_UNLOCK => [],
        IPC_SET => [In(2, SEGMENT_STATUS)],
        IPC_STAT | SHM_STAT | SHM_STAT_ANY => [Out(2, SEGMENT_STATUS)],
        IPC_INFO => [Out(2, SEGMENT_LIMITS)],
        SHM_INFO => [Out(2, SEGMENT_USAGE)],
    }],
};

const GETPID: u32 = 11;
const GETVAL: u32 = 12;
const GETALL: u32 = 13;
const GETNCNT: u32 = 14;
const GETZCNT: u32 = 15;
const SETVAL: u32 = 16;
const SETALL: u32 = 17;
const SEM_STAT: u32 = 18;
const SEM_INFO: u32 = 19;
const SEM_STAT_ANY: u32 = 20;

/// A `semid64_ds`.
#[derive(Default)]
#[repr(C)]
pub(in crate::syscalls) struct SemaphoreStatus {
    permissions_and_times: [u64; 10],
    pub count: u64,
    unused: [u64; 2],
}

/// A `seminfo`.
const SEMAPHORE_LIMITS: Size = Bytes(40);

const VALUE_PER_SEMAPHORE: Size = Computed(|arguments| query::semaphore_count(arguments[0]) * size_of::<u16>() as u64);

pub(in crate::syscalls) const SEMCTL: Commands = Commands {
    argument: 2,
    errno: EINVAL,
    groups: &[commands! {
        IPC_RMID | GETPID | GETVAL | GETNCNT | GETZCNT | SETVAL => [],
        IPC_SET => [In(3, one::<SemaphoreStatus>())],
        IPC_STAT | SEM_STAT | SEM_STAT_ANY => [Out(3, one::<SemaphoreStatus>())],
        IPC_INFO | SEM_INFO => [Out(3, SEMAPHORE_LIMITS)],
        GETALL => [Out(3, VALUE_PER_SEMAPHORE)],
        SETALL => [In(3, VALUE_PER_SEMAPHORE)],
    }],
};

const MSG_STAT: u32 = 11;
const MSG_INFO: u32 = 12;
const MSG_STAT_ANY: u32 = 13;

/// A `msqid64_ds` and a `msginfo`.
const QUEUE_STATUS: Size = Bytes(120);
const QUEUE_LIMITS: Size = Bytes(32);

pub(in crate::syscalls) const MSGCTL: Commands = Commands {
    argument: 1,
    errno: EINVAL,
    groups: &[commands! {
        IPC_RMID => [],
        IPC_SET => [In(2, QUEUE_STATUS)],
        IPC_STAT | MSG_STAT | MSG_STAT_ANY => [Out(2, QUEUE_STATUS)],
        IPC_INFO | MSG_INFO => [Out(2, QUEUE_LIMITS)],
    }],
};
