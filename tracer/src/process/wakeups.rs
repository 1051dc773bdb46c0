//! The one place where the tracer sleeps. The engine's doorbell, a child's change of state and any signal all end it.
//!
//! Contract for `unsafe`: the handler uses only atomics and calls that are safe in one, and the doorbell's address is withdrawn
//! before its segment goes.

#![allow(unsafe_code)]

use std::ptr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicPtr, AtomicU32};
use std::time::Duration;

use ditto_format::shared::Shared;

use super::segment::wake_all;

const NOT_RECEIVED: i64 = -1;

/// When the kernel raises one of these for ditto itself, it ends ditto as it would without a handler.
const OWN_FAILURES: [i32; 9] = {
    use libc::*;
    [SIGILL, SIGTRAP, SIGBUS, SIGFPE, SIGSEGV, SIGSYS, SIGPIPE, SIGXCPU, SIGXFSZ]
};

/// The signals that can be caught, and that would end ditto otherwise. The program may send any to its process group.
pub fn deadly_signals() -> Vec<i32> {
    use libc::*;
    let others = [SIGKILL, SIGSTOP, SIGCHLD, SIGURG, SIGWINCH, SIGCONT, SIGTSTP, SIGTTIN, SIGTTOU];
    (1..32).filter(|signal| !others.contains(signal)).chain(SIGRTMIN()..=SIGRTMAX()).collect()
}

static DOORBELL: AtomicPtr<AtomicU32> = AtomicPtr::new(ptr::null_mut());
/// By signal: who last sent it, zero for the terminal.
static SENDERS: [AtomicI64; 65] = [const { AtomicI64::new(NOT_RECEIVED) }; _];

static INTERRUPTION: AtomicU32 = AtomicU32::new(0);

/// The latest signal that has asked ditto to end, whoever has taken it from `received`.
pub fn interruption() -> Option<u8> {
    Some(INTERRUPTION.load(SeqCst) as u8).filter(|&signal| signal != 0)
}

extern "C" fn note(signal: i32, info: *mut libc::siginfo_t, _: *mut libc::c_void) {
    // SAFETY: the kernel passes a valid `info`, `errno` is this thread's, and see the module's contract.
    unsafe {
        let errno = *libc::__errno_location();
        let sender = if (*info).si_code > 0 { 0 } else { (*info).si_pid() };
        SENDERS[signal as usize % SENDERS.len()].store(sender.into(), SeqCst);
        if ((*info).si_code > 0 || sender == libc::getpid()) && OWN_FAILURES.contains(&signal) {
            libc::signal(signal, libc::SIG_DFL);
            libc::raise(signal);
        } else if (*info).si_code > 0 && signal == libc::SIGTTOU {
            // The terminal would refuse ditto's own output again and again.
            libc::raise(libc::SIGSTOP);
        }
        if matches!(signal, libc::SIGHUP | libc::SIGINT | libc::SIGQUIT | libc::SIGTERM) {
            INTERRUPTION.store(signal as u32, SeqCst);
        }
        if let Some(doorbell) = DOORBELL.load(SeqCst).as_ref() {
            doorbell.fetch_add(1, SeqCst);
            wake_all(doorbell);
        }
        *libc::__errno_location() = errno;
    }
}

/// Catches signals for as long as it lives.
pub struct Wakeups<'a> {
    doorbell: &'a AtomicU32,
    is_asleep: &'a AtomicBool,
    seen: u32,
    displaced: Vec<(i32, libc::sigaction)>,
    mask: libc::sigset_t,
}

impl<'a> Wakeups<'a> {
    /// Catches `SIGCHLD`, and those of `signals` that ditto was not told to ignore.
    pub fn new(shared: &'a Shared, signals: &[i32]) -> Self {
        Self::over(&shared.doorbell, &shared.tracer_asleep, signals)
    }

    /// As [`Self::new`], with a doorbell that is not the engine's.
    pub fn over(doorbell: &'a AtomicU32, is_asleep: &'a AtomicBool, signals: &[i32]) -> Self {
        DOORBELL.store(ptr::from_ref(doorbell).cast_mut(), SeqCst);
        // SAFETY: the structures are plain data, and `note` is safe to run at any time.
        unsafe {
            let (mut action, mut mask, mut child): (libc::sigaction, libc::sigset_t, libc::sigset_t) =
                std::mem::zeroed();
            (action.sa_sigaction, action.sa_flags) = (note as *const () as usize, libc::SA_SIGINFO | libc::SA_RESTART);
            let catch = |&signal: &i32| {
                let mut old: libc::sigaction = std::mem::zeroed();
                libc::sigaction(signal, ptr::null(), &mut old);
                if signal == libc::SIGCHLD || old.sa_sigaction != libc::SIG_IGN {
                    libc::sigaction(signal, &action, ptr::null_mut());
                }
                (signal, old)
            };
            let displaced = signals.iter().chain(&[libc::SIGCHLD]).map(catch).collect();
            libc::sigaddset(&mut child, libc::SIGCHLD);
            libc::pthread_sigmask(libc::SIG_UNBLOCK, &child, &mut mask);
            Self { doorbell, is_asleep, seen: doorbell.load(SeqCst), displaced, mask }
        }
    }

    /// Puts signal actions and the mask back as ditto found them. Safe between `fork` and `exec`.
    pub fn restore(&self) {
        // SAFETY: the values came from the kernel.
        unsafe {
            self.displaced.iter().for_each(|(signal, old)| _ = libc::sigaction(*signal, old, ptr::null_mut()));
            libc::pthread_sigmask(libc::SIG_SETMASK, &self.mask, ptr::null_mut());
        }
    }

    /// Sleeps for at most `limit`, unless something has happened since the last call returned.
    pub fn wait(&mut self, limit: Duration) {
        let timeout = libc::timespec { tv_sec: limit.as_secs() as i64, tv_nsec: limit.subsec_nanos().into() };
        self.is_asleep.store(true, SeqCst);
        // SAFETY: the kernel only reads the word and the timeout.
        unsafe { libc::syscall(libc::SYS_futex, self.doorbell.as_ptr(), libc::FUTEX_WAIT, self.seen, &timeout) };
        self.is_asleep.store(false, SeqCst);
        self.seen = self.doorbell.load(SeqCst);
    }

    /// The signals other than `SIGCHLD` that have come since the last call, each with its sender or zero.
    pub fn received(&self) -> impl Iterator<Item = (i32, u32)> + use<> {
        let sender = |signal: i32| u32::try_from(SENDERS[signal as usize].swap(NOT_RECEIVED, SeqCst)).ok();
        (1..=64).filter(|&signal| signal != libc::SIGCHLD).filter_map(move |signal| Some((signal, sender(signal)?)))
    }
}

impl Drop for Wakeups<'_> {
    fn drop(&mut self) {
        self.restore();
        DOORBELL.store(ptr::null_mut(), SeqCst);
    }
}
