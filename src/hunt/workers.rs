//! The processes that make a hunt's runs. Each reports a run over a socket, and is told what to do next.
//!
//! Contract for `unsafe`: the process has one thread whenever it forks, and a child never returns into its caller.

#![allow(unsafe_code)]

use std::io::{self, BufRead, BufReader, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::panic::{self, AssertUnwindSafe};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use ditto_tracer::trace::Outcome;
use ditto_tracer::{HuntOptions, Run, Verdict};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::prctl;
use nix::sys::signal::{SigSet, SigmaskHow, Signal, kill};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::wait::waitpid;
use nix::unistd::{ForkResult, Pid, fork, getppid, setpgid};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::Error;

/// How long a run that is no longer wanted has to clean up after `SIGTERM`.
const GRACE: Duration = Duration::from_secs(1);

/// Holds back the signals that end a hunt, so that it can say how far it got and leave no files.
pub struct Signals {
    queue: SignalFd,
    mask: SigSet,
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
        // A worker that has gone shows as an error on its socket.
        let mask = (ending | Signal::SIGPIPE).thread_swap_mask(SigmaskHow::SIG_BLOCK);
        let queue = SignalFd::with_flags(&ending, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK);
        mask.and_then(|mask| Ok(Self { queue: queue?, mask })).map_err(Error::attempting("watch for signals"))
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

#[derive(Serialize, Deserialize)]
#[serde(remote = "Outcome")]
enum OutcomeOnWire {
    Exited(u8),
    Signalled(u8),
    Timeout,
    Deadlock,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Verdict")]
enum VerdictOnWire {
    Next(u64),
    Keep,
    Stop,
}

#[derive(Serialize, Deserialize)]
struct Order(#[serde(with = "VerdictOnWire")] Verdict);

#[derive(Clone, Serialize, Deserialize)]
pub struct Ran {
    #[serde(with = "OutcomeOnWire")]
    pub outcome: Outcome,
    pub strategy: String,
    pub duration: Duration,
    pub interleaving: Option<u64>,
}

#[derive(Serialize, Deserialize)]
enum Message {
    Ran(Ran),
    Ended,
    Failed { reason: String, status: u8 },
}

/// One JSON value a line. The two ends take turns, so nothing is ever left in the buffer.
struct Channel(BufReader<UnixStream>);

impl Channel {
    fn send(&mut self, value: &impl Serialize) -> io::Result<()> {
        self.0.get_mut().write_all((serde_json::to_string(value)? + "\n").as_bytes())
    }

    fn receive<T: DeserializeOwned>(&mut self) -> Option<T> {
        let mut line = String::new();
        self.0.read_line(&mut line).ok().and_then(|_| serde_json::from_str(&line).ok())
    }
}

pub struct Worker {
    pid: Pid,
    channel: Channel,
    /// Where it puts the trace that it is told to keep.
    trace: PathBuf,
    is_running: bool,
}

impl Worker {
    /// Starts a worker on its first run.
    pub fn start(options: &HuntOptions, seed: u64, trace: &Path, signals: &Signals) -> Result<Self, Error> {
        let (ours, theirs) = UnixStream::pair().map_err(Error::attempting("connect to a worker"))?;
        let parent = Pid::this();
        // SAFETY: see the module's contract.
        match unsafe { fork() }.map_err(Error::attempting("start a worker"))? {
            ForkResult::Parent { child } => {
                Ok(Self { pid: child, channel: Channel(BufReader::new(ours)), trace: trace.into(), is_running: true })
            }
            ForkResult::Child => {
                drop(ours);
                let mut options = options.clone();
                options.record.output = trace.into();
                // In a group of its own, a run cannot be failed by Ctrl-C, nor signal another.
                let is_ready = prctl::set_pdeathsig(Signal::SIGKILL)
                    .and_then(|()| setpgid(Pid::from_raw(0), Pid::from_raw(0)))
                    .and_then(|()| signals.mask.thread_set_mask());
                if is_ready.is_ok() && getppid() == parent {
                    let _ = panic::catch_unwind(AssertUnwindSafe(|| work(&options, seed, theirs)));
                }
                // SAFETY: this ends the process without the destructors that are the parent's.
                unsafe { libc::_exit(0) }
            }
        }
    }

    pub fn socket(&self) -> BorrowedFd<'_> {
        self.channel.0.get_ref().as_fd()
    }

    /// Waits for the end of the run under way.
    pub fn result(&mut self) -> Result<Ran, Error> {
        self.receive()?.ok_or_else(lost)
    }

    pub fn go_on(&mut self, seed: u64) -> Result<(), Error> {
        self.is_running = true;
        self.channel.send(&Order(Verdict::Next(seed))).map_err(|_| lost())
    }

    /// Has the trace of the last run written, which is the worker's last act.
    pub fn keep(mut self) -> Result<PathBuf, Error> {
        self.channel.send(&Order(Verdict::Keep)).map_err(|_| lost())?;
        self.receive().map(|_| self.trace.clone())
    }

    /// Asks the worker to end, without waiting for it.
    pub fn dismiss(&mut self) {
        let _ = self.channel.0.get_ref().shutdown(Shutdown::Write);
        if std::mem::take(&mut self.is_running) {
            // It passes the signal on to the program.
            let _ = kill(self.pid, Signal::SIGTERM);
        }
    }

    fn receive(&mut self) -> Result<Option<Ran>, Error> {
        self.is_running = false;
        match self.channel.receive().ok_or_else(lost)? {
            Message::Ran(run) => Ok(Some(run)),
            Message::Ended => Ok(None),
            Message::Failed { reason, status } => Err(Error::Hunt { reason, status }),
        }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.dismiss();
        let deadline = Instant::now() + GRACE;
        while let Some(left) = deadline.checked_duration_since(Instant::now())
            && self.channel.0.get_ref().set_read_timeout(Some(left)).is_ok()
            && self.channel.receive::<Message>().is_some()
        {}
        // Its tracees die with it. Until it has been waited for, the id is still its own.
        let _ = kill(self.pid, Signal::SIGKILL);
        let _ = waitpid(self.pid, None);
    }
}

fn lost() -> Error {
    Error::hunt("the process that makes the runs has been killed")
}

fn work(options: &HuntOptions, seed: u64, socket: UnixStream) {
    use crate::settings::Setting;
    let mut channel = Channel(BufReader::new(socket));
    let result = ditto_tracer::hunt(options, seed, |&Run { outcome, strategy, duration, interleaving, .. }| {
        let run = Ran { outcome, strategy: strategy.name().into(), duration, interleaving };
        let order = channel.send(&Message::Ran(run)).ok().and_then(|()| channel.receive());
        order.map_or(Verdict::Stop, |Order(verdict)| verdict)
    });
    let _ = channel.send(&match result {
        Ok(()) => Message::Ended,
        Err(error) => Message::Failed { reason: error.to_string(), status: error.exit_status() },
    });
}
