//! Raw system calls.
//!
//! Contract for `unsafe`: the safe wrappers pass only pointers to live Rust values, and change no mapping.

#![allow(unsafe_code)]

use core::arch::asm;
use core::sync::atomic::AtomicU32;

use ditto_format::{Nanos, Ticks};
use linux_raw_sys::general as linux;

/// The result of a system call that failed with `errno`.
pub const fn error(errno: u32) -> i64 {
    -(errno as i64)
}

pub const fn failed(result: i64) -> bool {
    -4096 < result && result < 0
}

/// Makes a system call with up to six arguments.
///
/// # Safety
/// The call must not write or unmap memory that Rust code is using, nor end a thread that holds a lock.
#[inline]
pub unsafe fn call<const N: usize>(number: u32, given: [u64; N]) -> i64 {
    let argument = |index: usize| given.get(index).copied().unwrap_or(0);
    let result;
    // SAFETY: the instruction changes only the registers named; the caller answers for what the kernel does.
    unsafe {
        asm!(
            "syscall",
            inlateout("rax") u64::from(number) => result,
            in("rdi") argument(0), in("rsi") argument(1), in("rdx") argument(2),
            in("r10") argument(3), in("r8") argument(4), in("r9") argument(5),
            lateout("rcx") _, lateout("r11") _,
            options(nostack),
        );
    }
    result
}

/// A value's address as a system call argument.
pub fn address<T: ?Sized>(value: *const T) -> u64 {
    value.cast::<u8>().expose_provenance() as u64
}

/// Who may use a futex: the engine's own are private, and those it shares with the tracer are not.
#[derive(Clone, Copy)]
pub enum Scope {
    Process,
    Shared,
}

impl Scope {
    pub fn flag(self) -> u32 {
        match self {
            Self::Process => linux::FUTEX_PRIVATE_FLAG,
            Self::Shared => 0,
        }
    }
}

fn microseconds(count: u32) -> linux::timespec {
    linux::timespec { tv_sec: (count / 1_000_000).into(), tv_nsec: i64::from(count % 1_000_000) * 1000 }
}

/// Sleeps while `word` is `expected`, for at most `limit` microseconds. It may return early for no reason.
pub fn futex_wait(word: &AtomicU32, expected: u32, scope: Scope, limit: Option<u32>) {
    let timeout = limit.map(microseconds);
    let timeout = timeout.as_ref().map_or(0, |timeout| address(timeout));
    let operation = linux::FUTEX_WAIT | scope.flag();
    // SAFETY: the kernel only reads the word and the timeout.
    unsafe { call(linux::__NR_futex, [address(word), operation.into(), expected.into(), timeout]) };
}

pub fn futex_wake(word: &AtomicU32, count: u32, scope: Scope) {
    let operation = linux::FUTEX_WAKE | scope.flag();
    // SAFETY: waking touches no memory.
    unsafe { call(linux::__NR_futex, [address(word), operation.into(), count.min(i32::MAX as u32).into()]) };
}

pub fn sleep(duration_microseconds: u32) {
    // SAFETY: the kernel only reads the duration.
    unsafe { call(linux::__NR_nanosleep, [address(&microseconds(duration_microseconds)), 0]) };
}

fn without_arguments(number: u32) -> u32 {
    // SAFETY: this is only used for calls that take no pointer and change nothing.
    unsafe { call(number, []) as u32 }
}

pub fn yield_cpu() {
    without_arguments(linux::__NR_sched_yield);
}

pub fn pid() -> u32 {
    without_arguments(linux::__NR_getpid)
}

pub fn parent_pid() -> u32 {
    without_arguments(linux::__NR_getppid)
}

pub fn tid() -> u32 {
    without_arguments(linux::__NR_gettid)
}

/// Sends `signal` to a thread of this process; 0 only asks whether it is one.
pub fn signal_thread(tid: u32, signal: u32) -> bool {
    // SAFETY: the call takes no pointer.
    unsafe { call(linux::__NR_tgkill, [pid().into(), tid.into(), signal.into()]) == 0 }
}

pub fn set_signal_mask(mask: u64) {
    // SAFETY: the kernel only reads the mask.
    unsafe { call(linux::__NR_rt_sigprocmask, [linux::SIG_SETMASK.into(), address(&mask), 0, 8]) };
}

pub fn exit_process(status: u64) -> ! {
    loop {
        // SAFETY: nothing outlives the process.
        unsafe { call(linux::__NR_exit_group, [status]) };
    }
}

pub fn sleep_forever() -> ! {
    loop {
        sleep(u32::MAX);
    }
}

#[inline]
pub fn ticks() -> Ticks {
    // SAFETY: every x86-64 processor has the instruction, and the engine refuses the `prctl` that turns it off.
    Ticks(unsafe { core::arch::x86_64::_rdtsc() })
}

/// A reading of one of the machine's clocks.
pub fn clock(clock: u32) -> Nanos {
    let mut time = [0_u64; 2];
    // SAFETY: the kernel writes one `timespec`.
    unsafe { call(linux::__NR_clock_gettime, [clock.into(), address(&raw mut time)]) };
    Nanos::SECOND * time[0] + Nanos(time[1])
}

/// `arch_prctl` codes.
pub const ARCH_SET_GS: u64 = 0x1001;
pub const ARCH_SET_FS: u64 = 0x1002;
pub const ARCH_GET_FS: u64 = 0x1003;
pub const ARCH_GET_GS: u64 = 0x1004;

pub fn is_open(descriptor: u32) -> bool {
    // SAFETY: the call takes no pointer.
    !failed(unsafe { call(linux::__NR_fcntl, [descriptor.into(), linux::F_GETFD.into()]) })
}

pub fn seek(descriptor: u32, offset: i64) {
    // SAFETY: the call takes no pointer.
    unsafe { call(linux::__NR_lseek, [descriptor.into(), offset as u64, linux::SEEK_SET.into()]) };
}

/// Returns the mask that was in force.
pub fn block_all_signals() -> u64 {
    let mut old = 0_u64;
    // SAFETY: the kernel writes only `old`.
    unsafe {
        call(linux::__NR_rt_sigprocmask, [linux::SIG_SETMASK.into(), address(&!0_u64), address(&raw mut old), 8])
    };
    old
}

pub fn status(descriptor: u32) -> Option<linux::stat> {
    let mut status = core::mem::MaybeUninit::<linux::stat>::uninit();
    // SAFETY: the kernel fills in the whole structure if the call succeeds.
    unsafe {
        (call(linux::__NR_fstat, [descriptor.into(), address(status.as_mut_ptr())]) == 0).then(|| status.assume_init())
    }
}

pub fn close(descriptor: u32) {
    // SAFETY: the call takes no pointer.
    unsafe { call(linux::__NR_close, [descriptor.into()]) };
}

/// Whether the process's real-time interval timer is running.
pub fn has_alarm() -> bool {
    let mut timer = [0_u64; 4];
    // SAFETY: the kernel writes one `itimerval`, which is four words.
    unsafe { call(linux::__NR_getitimer, [linux::ITIMER_REAL.into(), address(&raw mut timer)]) };
    timer[2..] != [0, 0]
}

/// The `CLONE_NEW…` flag of the namespace that `descriptor` names, or zero if it names none.
pub fn namespace_kind(descriptor: u32) -> u32 {
    const NS_GET_NSTYPE: u64 = 0xb703;
    // SAFETY: this request takes no pointer.
    unsafe { call(linux::__NR_ioctl, [descriptor.into(), NS_GET_NSTYPE]) }.max(0) as u32
}

/// Whether the calling thread has this one of the first 32 capabilities.
pub fn is_capable(capability: u32) -> bool {
    let (mut header, mut sets) = ([linux::_LINUX_CAPABILITY_VERSION_3, 0], [0_u32; 6]);
    // SAFETY: the kernel writes at most the header, and three sets of two words, of which the effective is the first.
    unsafe { call(linux::__NR_capget, [address(&raw mut header), address(&raw mut sets)]) };
    sets[0] >> capability & 1 == 1
}

/// Whether there is a process or thread with this id.
pub fn exists(id: u32) -> bool {
    // SAFETY: the call takes no pointer.
    !failed(unsafe { call(linux::__NR_getpgid, [id.into()]) })
}

/// The process group of `pid`, or of this process if that is zero.
pub fn group_of(pid: u32) -> Option<u32> {
    // SAFETY: the call takes no pointer.
    u32::try_from(unsafe { call(linux::__NR_getpgid, [pid.into()]) }).ok()
}

pub fn signal_process(pid: u32, signal: u32) -> i64 {
    // SAFETY: the call takes no pointer.
    unsafe { call(linux::__NR_kill, [pid.into(), signal.into()]) }
}
