//! ptrace, with a tracee's state as a type: only a `Stopped` one can be read, written or resumed.
//!
//! Contract for `unsafe`: the raw calls pass integers only.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;

use ditto_format::shared::KICK;
use nix::sys::ptrace::{self, Options};
use nix::unistd::Pid;

use crate::trace::Outcome;

/// Attaches to a thread without stopping it. It is killed if the tracer dies, and so is every process it starts.
pub fn seize(tid: u32) -> io::Result<()> {
    let follow = Options::PTRACE_O_TRACEFORK | Options::PTRACE_O_TRACEVFORK | Options::PTRACE_O_TRACECLONE;
    Ok(ptrace::seize(Pid::from_raw(tid as i32), follow | Options::PTRACE_O_TRACEEXEC | Options::PTRACE_O_EXITKILL)?)
}

/// Makes a traced thread stop for the tracer, and tell once more if job control has stopped its process.
pub fn interrupt(tid: u32) -> io::Result<()> {
    Ok(ptrace::interrupt(Pid::from_raw(tid as i32))?)
}

/// Like `seize`, for a thread that may be traced already and is waiting in the engine.
pub fn attach(tid: u32) -> io::Result<()> {
    seize(tid).or_else(|refusal| interrupt(tid).map_err(|_| refusal))
}

pub fn signal(pid: u32, signal: i32) {
    // SAFETY: see the module's contract.
    unsafe { libc::kill(pid as i32, signal) };
}

/// Interrupts a thread; see `KICK`.
pub fn kick(pid: u32, tid: u32) {
    let mut info = [0_i32; 32];
    (info[0], info[2]) = (libc::SIGSEGV, KICK);
    // SAFETY: the kernel only reads `info`.
    unsafe { libc::syscall(libc::SYS_rt_tgsigqueueinfo, pid, tid, libc::SIGSEGV, &info) };
}

/// Whether job control or the tracer has stopped the thread.
pub fn is_stopped(tid: u32) -> bool {
    // The state follows the name, which may hold anything.
    let status = std::fs::read(format!("/proc/{tid}/task/{tid}/stat")).unwrap_or_default();
    matches!(status.rsplit(|&byte| byte == b')').next(), Some([b' ', b't' | b'T', ..]))
}

/// How a process has ended, if that is what a status from `waitpid` says.
pub fn outcome(status: i32) -> Option<Outcome> {
    let exited = libc::WIFEXITED(status).then(|| Outcome::Exited(libc::WEXITSTATUS(status) as u8));
    exited.or(libc::WIFSIGNALED(status).then(|| Outcome::Signalled(libc::WTERMSIG(status) as u8)))
}

pub enum Event {
    /// A traced thread is gone. If it led its process, so is the process.
    Ended { tid: u32, outcome: Outcome },
    /// A process has a new program and only one thread, whose id was `former_tid`.
    Exec { tracee: Stopped, former_tid: u32 },
    /// A signal is about to be delivered.
    Signal { tracee: Stopped, signal: i32 },
    /// A process has stopped as job control does, and stays so until it gets `SIGCONT`.
    Suspended { pid: u32 },
    /// A thread has started, or its process has been continued.
    Started { tid: u32 },
}

/// What `waitpid` has to say.
pub enum Poll {
    Event(Event),
    Nothing,
    NoTracees,
}

/// The next event that needs a decision. Stops that need none are resumed on the way.
pub fn poll() -> Poll {
    poll_releasing(|_| false)
}

/// The same, but the threads that `is_released` names run on although job control has stopped their process.
pub fn poll_releasing(is_released: impl Fn(u32) -> bool) -> Poll {
    loop {
        let mut status = 0;
        // SAFETY: the kernel writes only `status`.
        let tid = match unsafe { libc::waitpid(-1, &mut status, libc::WNOHANG | libc::__WALL | libc::__WNOTHREAD) } {
            0 => return Poll::Nothing,
            ..0 => return Poll::NoTracees,
            tid => tid as u32,
        };
        let (tracee, signal) = (Stopped(tid), libc::WSTOPSIG(status));
        return Poll::Event(match status >> 16 {
            _ if let Some(outcome) = outcome(status) => Event::Ended { tid, outcome },
            0 => Event::Signal { tracee, signal },
            libc::PTRACE_EVENT_EXEC => {
                let former_tid = ptrace::getevent(tracee.pid()).map_or(tid, |former| former as u32);
                Event::Exec { tracee, former_tid }
            }
            libc::PTRACE_EVENT_STOP if signal != libc::SIGTRAP && !is_released(tid) => {
                tracee.restart(libc::PTRACE_LISTEN, 0);
                Event::Suspended { pid: tid }
            }
            libc::PTRACE_EVENT_STOP => {
                tracee.resume(0);
                Event::Started { tid }
            }
            _ => {
                tracee.resume(0);
                continue;
            }
        });
    }
}

/// A tracee that waits for the tracer. It can still be killed, which makes any of these calls fail.
#[must_use = "a stopped tracee waits until it is resumed"]
pub struct Stopped(u32);

impl Stopped {
    pub fn id(&self) -> u32 {
        self.0
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.0 as i32)
    }

    pub fn registers(&self) -> io::Result<libc::user_regs_struct> {
        Ok(ptrace::getregs(self.pid())?)
    }

    /// The `si_code` of the signal that it has stopped for.
    pub fn signal_code(&self) -> io::Result<i32> {
        Ok(ptrace::getsiginfo(self.pid())?.si_code)
    }

    pub fn set_registers(&self, registers: libc::user_regs_struct) -> io::Result<()> {
        Ok(ptrace::setregs(self.pid(), registers)?)
    }

    /// Its memory, in which offsets are addresses and even read-only pages can be written.
    pub fn memory(&self) -> io::Result<File> {
        File::options().read(true).write(true).open(format!("/proc/{}/mem", self.0))
    }

    /// Lets it run, delivering `signal` unless that is zero.
    pub fn resume(self, signal: i32) {
        self.restart(libc::PTRACE_CONT, signal);
    }

    pub fn kill(self) {
        signal(self.0, libc::SIGKILL);
    }

    fn restart(self, request: libc::c_uint, signal: i32) {
        // SAFETY: see the module's contract. Failure means that it was killed, which `poll` will report.
        unsafe { libc::ptrace(request, self.0, 0_usize, signal as usize) };
    }
}
