//! What a system call touches that other threads could notice.

use core::sync::atomic::Ordering::SeqCst;

use ditto_format::shared::turn::change::{LOCKS, SETUP, SIGNALS, STREAMS};
use ditto_format::syscalls::Arguments;
use linux_raw_sys::general::{self as linux, *};

use super::attempt;
use crate::host::{guest, sys};
use crate::random::mix;
use crate::schedule::Use;
use crate::schedule::turn::turn;

/// The keys of objects that stand for many. The two ends of a socket have nothing in common that a thread could see.
const SOCKETS: u64 = 1;
const PROCESSES: u64 = 2;
const QUEUES: u64 = 3;
/// `/dev/null`, `/dev/zero` and the random devices.
const MEMORY_DEVICES: u64 = 1;

#[derive(Clone, Copy, Default)]
pub struct Effect {
    pub object: Option<Use>,
    /// See `Point::Call`.
    pub bucket: u64,
    /// What the threads that wait are to be told.
    pub changes: u32,
    /// Whether it sets the times of a file.
    pub changes_file: bool,
    /// Whether it could end a wait in some way that `changes` does not foresee.
    pub may_matter: bool,
}

impl Effect {
    #[allow(non_upper_case_globals, reason = "the kernel's own names")]
    pub fn of(number: u32, [first, second, third, ..]: Arguments) -> Self {
        let opens = |flags: u64| flags as u32 & (O_CREAT | O_TRUNC) != 0;
        let writes = |flags: u64| flags as u32 & O_ACCMODE != O_RDONLY;
        match number {
            __NR_futex | __NR_clock_gettime | __NR_gettimeofday | __NR_time | __NR_sched_yield | __NR_nanosleep
            | __NR_clock_nanosleep | __NR_getpid | __NR_gettid | __NR_rt_sigprocmask | __NR_rt_sigreturn
            | __NR_poll | __NR_ppoll | __NR_select | __NR_pselect6 | __NR_mmap | __NR_mprotect | __NR_brk => {
                Self::default()
            }

            __NR_read | __NR_readv | __NR_pread64 | __NR_preadv | __NR_preadv2 | __NR_recvfrom | __NR_recvmsg
            | __NR_recvmmsg | __NR_accept | __NR_accept4 | __NR_mq_timedreceive | __NR_getdents64 | __NR_epoll_wait
            | __NR_epoll_pwait | __NR_epoll_pwait2 => Self::descriptor(first, false, STREAMS),
            __NR_write | __NR_writev | __NR_pwrite64 | __NR_pwritev | __NR_pwritev2 | __NR_vmsplice | __NR_sendfile
            | __NR_sendto | __NR_sendmsg | __NR_sendmmsg | __NR_shutdown | __NR_listen | __NR_mq_timedsend
            | __NR_ftruncate | __NR_fallocate | __NR_fchmod | __NR_fchown | __NR_fsetxattr => {
                Self::descriptor(first, true, STREAMS)
            }
            __NR_splice | __NR_copy_file_range => Self { changes: STREAMS, ..Self::descriptor(third, true, STREAMS) },
            __NR_tee => Self::descriptor(second, true, STREAMS),
            __NR_connect | __NR_epoll_ctl | __NR_timerfd_settime | __NR_signalfd4 => {
                Self::descriptor(first, true, STREAMS | SETUP)
            }
            __NR_bind => Self { changes_file: true, ..Self::descriptor(first, true, STREAMS) },
            __NR_close | __NR_dup2 | __NR_dup3 => {
                let closed = Self::descriptor(if number == __NR_close { first } else { second }, false, STREAMS);
                Self { changes: closed.changes | LOCKS, ..closed }
            }
            __NR_close_range => Self { changes: STREAMS | LOCKS, ..Self::default() },
            __NR_flock => Self::lock(first),
            __NR_fcntl if matches!(second as u32, F_SETLK | F_SETLKW | F_OFD_SETLK | F_OFD_SETLKW) => Self::lock(first),

            __NR_open => Self::path(first, opens(second) || writes(second), opens(second)),
            __NR_openat => Self::path(second, opens(third) || writes(third), opens(third)),
            __NR_stat | __NR_lstat | __NR_access | __NR_readlink | __NR_execve => Self::path(first, false, false),
            __NR_newfstatat | __NR_statx | __NR_faccessat | __NR_faccessat2 | __NR_readlinkat => {
                Self::path(second, false, false)
            }
            __NR_creat | __NR_mkdir | __NR_rmdir | __NR_unlink | __NR_truncate | __NR_chmod | __NR_chown
            | __NR_lchown | __NR_mknod | __NR_utime | __NR_utimes | __NR_setxattr | __NR_lsetxattr => {
                Self::path(first, true, true)
            }
            __NR_mkdirat | __NR_unlinkat | __NR_fchmodat | __NR_fchownat | __NR_mknodat | __NR_utimensat
            | __NR_futimesat | __NR_rename | __NR_link | __NR_symlink | __NR_openat2 | __NR_renameat
            | __NR_renameat2 | __NR_linkat => Self::path(second, true, true),
            __NR_symlinkat => Self::path(third, true, true),

            __NR_kill
            | __NR_tkill
            | __NR_tgkill
            | __NR_rt_sigqueueinfo
            | __NR_rt_tgsigqueueinfo
            | __NR_pidfd_send_signal => Self::channel(PROCESSES, true, SIGNALS),
            __NR_exit_group | __NR_fork | __NR_vfork | __NR_setpgid | __NR_setsid => Self::channel(PROCESSES, true, 0),
            __NR_clone if first as u32 & CLONE_THREAD == 0 => Self::channel(PROCESSES, true, 0),
            __NR_wait4 | __NR_waitid | __NR_pause | __NR_rt_sigsuspend | __NR_rt_sigtimedwait => {
                Self::channel(PROCESSES, false, 0)
            }
            __NR_semop | __NR_semtimedop | __NR_semctl | __NR_msgsnd | __NR_msgrcv | __NR_msgctl => {
                Self::channel(QUEUES, true, LOCKS)
            }
            _ => Self { may_matter: true, ..Self::default() },
        }
    }

    fn channel(key: u64, changes_object: bool, changes: u32) -> Self {
        let object = Some(Use { key: mix([key]), changes: changes_object, is_channel: true });
        Self { object, changes, may_matter: true, ..Self::default() }
    }

    /// A read changes a stream as much as a write does.
    fn descriptor(descriptor: u64, writes: bool, changes: u32) -> Self {
        let Some(file) = sys::status(descriptor as u32) else { return Self::default() };
        let (key, bucket) = (mix([file.st_dev, file.st_ino]), u64::from(descriptor as u32));
        let effect = match file.st_mode & S_IFMT {
            S_IFCHR if file.st_rdev >> 8 == MEMORY_DEVICES => Self::default(),
            // A message queue, and on some kernels an event descriptor, passes for a file without a size of its own.
            S_IFREG | S_IFDIR => {
                let object = Some(Use { key, changes: writes, is_channel: false });
                let changes = if writes || file.st_blocks == 0 { changes } else { 0 };
                Self { object, changes, changes_file: writes, may_matter: writes, ..Self::default() }
            }
            S_IFSOCK => Self::channel(SOCKETS, true, changes),
            0 => Self::channel(key ^ bucket, true, changes),
            _ => Self::channel(key, true, changes),
        };
        Self { bucket, ..effect }
    }

    fn lock(descriptor: u64) -> Self {
        let key = sys::status(descriptor as u32).map_or(0, |file| file.st_ino);
        Self { bucket: u64::from(descriptor as u32), ..Self::channel(mix([key, QUEUES]), true, LOCKS) }
    }

    /// A file is known by the last part of its name. Digits are left out of the bucket, since they are often a pid.
    fn path(address: u64, writes: bool, changes_file: bool) -> Self {
        let (mut key, mut bucket) = (0, 0);
        for [byte] in (address..address.saturating_add(PATH_MAX.into()))
            .map_while(guest::read_array)
            .take_while(|&[byte]| byte != 0)
        {
            (key, bucket) = match byte {
                b'/' => (0, 0),
                b'0'..=b'9' => (mix([key, byte.into()]), bucket),
                _ => (mix([key, byte.into()]), mix([bucket, byte.into()])),
            };
        }
        let object = (key != 0).then_some(Use { key, changes: writes, is_channel: false });
        Self {
            object,
            bucket: bucket % 1024,
            changes: if changes_file { STREAMS } else { 0 },
            changes_file,
            may_matter: writes,
        }
    }
}

#[allow(unsafe_code)]
pub fn status_at(folder: u64, path: u64) -> Option<linux::stat> {
    let mut status = core::mem::MaybeUninit::<linux::stat>::uninit();
    let result = attempt(__NR_newfstatat, [folder, path, sys::address(status.as_mut_ptr()), 0]);
    // SAFETY: the kernel fills in the whole structure if the call succeeds.
    (result == 0).then(|| unsafe { status.assume_init() })
}

/// A stopped process that has been sent `SIGCONT` or `SIGKILL` is going to answer or to go, and has to be waited for.
#[allow(non_upper_case_globals, reason = "the kernel's own names")]
pub fn note_continued(number: u32, [first, second, third, ..]: Arguments) {
    let signal = match number {
        __NR_kill | __NR_rt_sigqueueinfo => second,
        __NR_tgkill | __NR_rt_tgsigqueueinfo => third,
        _ => return,
    };
    let group_of = |pid: u32| attempt(__NR_getpgid, [pid.into()]);
    let is_meant = |pid: u32| match first as i32 {
        -1 => true,
        0 => group_of(pid) == group_of(0),
        target @ ..0 => group_of(pid) == -i64::from(target),
        target => pid == target as u32,
    };
    let stopped = turn().members().iter().filter(|member| member.is_stopped.load(SeqCst));
    for member in
        stopped.filter(|member| matches!(signal as u32, SIGCONT | SIGKILL) && is_meant(member.pid.load(SeqCst)))
    {
        member.is_stopped.store(false, SeqCst);
    }
}
