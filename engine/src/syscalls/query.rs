//! Asks the kernel about the few objects on which the shape of a call's buffers depends.
//!
//! Contract for `unsafe`: only calls without side effects are made, and they write only to a local variable.

#![allow(unsafe_code)]

use core::arch::asm;

use linux_raw_sys::general::{__NR_fcntl, __NR_semctl, F_GETFL, O_ACCMODE, O_RDONLY};

use super::commands::ipc::{IPC_STAT, SemaphoreStatus};

pub fn is_read_only(descriptor: u64) -> bool {
    // SAFETY: `F_GETFL` touches no memory.
    let flags = unsafe { call(__NR_fcntl, [descriptor, F_GETFL.into(), 0, 0]) };
    flags >= 0 && flags as u32 & O_ACCMODE == O_RDONLY
}

/// The size of a System V semaphore set, or 0 if it cannot be read.
pub(super) fn semaphore_count(set: u64) -> u64 {
    let mut status = SemaphoreStatus::default();
    // SAFETY: `IPC_STAT` writes one `semid64_ds`, which is what `status` is.
    unsafe { call(__NR_semctl, [set, 0, IPC_STAT.into(), &raw mut status as u64]) };
    status.count
}

/// # Safety
///
/// The call must write only memory that the caller owns.
unsafe fn call(number: u32, arguments: [u64; 4]) -> i64 {
    let result;
    // SAFETY: `syscall` clobbers only the registers named here, and the caller answers for memory.
    unsafe {
        asm!(
            "syscall",
            inlateout("rax") i64::from(number) => result,
            in("rdi") arguments[0],
            in("rsi") arguments[1],
            in("rdx") arguments[2],
            in("r10") arguments[3],
            lateout("rcx") _,
            lateout("r11") _,
            options(nostack),
        );
    }
    result
}
