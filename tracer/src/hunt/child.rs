//! A fork of this process that does a piece of work, and talks to it in typed messages.
//!
//! Contract for `unsafe`: the process has one thread whenever it forks, and a child never returns into its caller.

#![allow(unsafe_code)]

use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::panic::{self, AssertUnwindSafe};
use std::process::ExitStatus;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::prctl;
use nix::sys::signal::{SigSet, SigmaskHow, Signal, kill, killpg};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::{ForkResult, Pid, fork, getppid};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Attempt, CANNOT_GO_ON, Error};

/// Holds back the signals that end a hunt, so that it can say how far it got and leave no files.
pub struct Signals {
    queue: SignalFd,
    /// The mask that ditto started with.
    pub mask: SigSet,
}

impl Signals {
    pub fn hold() -> Result<Self, Error> {
        let is_ignored = |signal: Signal| {
            // SAFETY: the kernel fills in one structure, for which zeros are valid.
            unsafe {
                let mut action: libc::sigaction = std::mem::zeroed();
                libc::sigaction(signal as i32, std::ptr::null(), &mut action);
                action.sa_sigaction == libc::SIG_IGN
            }
        };
        let ending = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP, Signal::SIGQUIT];
        let ending: SigSet = ending.into_iter().filter(|&signal| !is_ignored(signal)).collect();
        // A child that has gone shows as an error on its socket.
        let mask = (ending | Signal::SIGPIPE).thread_swap_mask(SigmaskHow::SIG_BLOCK);
        let queue = SignalFd::with_flags(&ending, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK);
        mask.and_then(|mask| Ok(Self { queue: queue?, mask })).to("watch for signals")
    }

    /// Sleeps for at most `limit`. Returns which of `sources` can be read, or else the signal that has come.
    pub fn wait(&self, sources: &[BorrowedFd], limit: Duration) -> Result<Vec<usize>, Signal> {
        let all = sources.iter().copied().chain([self.queue.as_fd()]);
        let mut watched: Vec<_> = all.map(|source| PollFd::new(source, PollFlags::POLLIN)).collect();
        // After a failure nothing is ready, and the caller comes back.
        let _ = poll(&mut watched, PollTimeout::try_from(limit).unwrap_or(PollTimeout::MAX));
        let is_ready = |&index: &usize| watched[index].any() == Some(true);
        let received = is_ready(&sources.len()).then(|| self.queue.read_signal().ok().flatten()).flatten();
        match received.and_then(|info| Signal::try_from(info.ssi_signo.cast_signed()).ok()) {
            Some(signal) => Err(signal),
            None => Ok((0..sources.len()).filter(is_ready).collect()),
        }
    }
}

/// One JSON value a line. The two ends take turns, so nothing is ever left in the buffer.
pub struct Channel(BufReader<UnixStream>);

impl Channel {
    pub fn socket(&self) -> &UnixStream {
        self.0.get_ref()
    }

    pub fn send(&mut self, value: &impl Serialize) -> io::Result<()> {
        self.0.get_mut().write_all((serde_json::to_string(value)? + "\n").as_bytes())
    }

    pub fn receive<T: DeserializeOwned>(&mut self) -> Option<T> {
        let mut line = String::new();
        self.0.read_line(&mut line).ok().and_then(|_| serde_json::from_str(&line).ok())
    }
}

/// It ends when it is dropped, or when this process dies. Its tracees die with it.
pub struct Child {
    /// Until it has been waited for, the id is still its own.
    pid: Option<Pid>,
    pub channel: Channel,
}

impl Child {
    pub fn start(work: impl FnOnce(Channel)) -> Result<Self, Error> {
        let (ours, theirs) = UnixStream::pair().to("connect to a worker")?;
        let parent = Pid::this();
        // SAFETY: see the module's contract.
        if let ForkResult::Parent { child } = unsafe { fork() }.to("start a worker")? {
            return Ok(Self { pid: Some(child), channel: Channel(BufReader::new(ours)) });
        }
        drop(ours);
        let is_done = prctl::set_pdeathsig(Signal::SIGKILL).is_ok()
            && getppid() == parent
            && panic::catch_unwind(AssertUnwindSafe(|| work(Channel(BufReader::new(theirs))))).is_ok();
        // SAFETY: this ends the process without the destructors that are the parent's.
        unsafe { libc::_exit(if is_done { 0 } else { CANNOT_GO_ON.into() }) }
    }

    pub fn signal(&self, signal: Signal) {
        let _ = self.pid.map(|pid| kill(pid, signal));
    }

    /// For a child that leads a process group.
    pub fn signal_group(&self, signal: Signal) {
        let _ = self.pid.map(|pid| killpg(pid, signal));
    }

    /// Kills it unless it is ending anyway, and returns how it ended.
    pub fn end(&mut self) -> ExitStatus {
        self.signal(Signal::SIGKILL);
        let mut status = 0;
        if let Some(pid) = self.pid.take() {
            // SAFETY: the kernel writes only `status`.
            unsafe { libc::waitpid(pid.as_raw(), &mut status, 0) };
        }
        ExitStatus::from_raw(status)
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.end();
    }
}
