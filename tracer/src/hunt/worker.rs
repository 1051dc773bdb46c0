//! A process that makes a hunt's runs. It reports each one, and is told what to do next.

use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use nix::unistd::{Pid, setpgid};
use serde::{Deserialize, Serialize};

use super::child::{Channel, Child, Signals};
use super::runs::{Next, Run, RunOptions, make_runs};
use crate::error::Error;

/// How long a run that is no longer wanted has to clean up after `SIGTERM`.
const GRACE: Duration = Duration::from_secs(1);
/// How long it has to say where its threads stand.
const HALTING_TIME: Duration = Duration::from_secs(8);

#[derive(Serialize, Deserialize)]
enum Message {
    Ran(Run),
    Ended,
    Failed { reason: String, status: u8 },
}

pub struct Worker {
    child: Child,
    /// Where it puts the trace that it is told to keep.
    trace: PathBuf,
    /// Since when it has been making a run, if it is.
    running_since: Option<Instant>,
}

impl Worker {
    /// Starts a worker on its first run.
    pub fn start(options: &RunOptions, seed: u64, trace: PathBuf, signals: &Signals) -> Result<Self, Error> {
        let mut options = options.clone();
        options.record.output.clone_from(&trace);
        let child = Child::start(|channel| {
            // In a group of its own, a run cannot be failed by Ctrl-C, nor signal another.
            if setpgid(Pid::from_raw(0), Pid::from_raw(0)).and_then(|()| signals.mask.thread_set_mask()).is_ok() {
                work(&options, seed, channel);
            }
        })?;
        Ok(Self { child, trace, running_since: Some(Instant::now()) })
    }

    pub fn socket(&self) -> BorrowedFd<'_> {
        self.child.channel.socket().as_fd()
    }

    /// Waits for the end of the run under way.
    pub fn result(&mut self) -> Result<Run, Error> {
        self.receive()?.ok_or_else(lost)
    }

    pub fn go_on(&mut self, seed: u64) -> Result<(), Error> {
        self.running_since = Some(Instant::now());
        self.child.channel.send(&Next::Run(seed)).map_err(|_| lost())
    }

    /// Has the trace of the last run written, which is the worker's last act.
    pub fn keep(mut self) -> Result<PathBuf, Error> {
        self.child.channel.send(&Next::Keep).map_err(|_| lost())?;
        self.receive().map(|_| self.trace.clone())
    }

    /// How long the run under way has taken so far.
    pub fn running_time(&self) -> Duration {
        self.running_since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// Ends the run under way as if its time were up, and keeps its trace.
    pub fn halt(mut self) -> Option<PathBuf> {
        self.child.signal(Signal::try_from(crate::record::HALT).ok()?);
        self.child.channel.socket().set_read_timeout(Some(HALTING_TIME)).ok()?;
        self.result().ok().filter(|run| run.outcome == crate::trace::Outcome::Timeout)?;
        self.keep().ok()
    }

    /// Asks the worker to end, without waiting for it.
    pub fn dismiss(&mut self) {
        let _ = self.child.channel.socket().shutdown(Shutdown::Write);
        if self.running_since.take().is_some() {
            // It passes the signal on to the program.
            self.child.signal(Signal::SIGTERM);
        }
    }

    fn receive(&mut self) -> Result<Option<Run>, Error> {
        self.running_since = None;
        match self.child.channel.receive().ok_or_else(lost)? {
            Message::Ran(run) => Ok(Some(run)),
            Message::Ended => Ok(None),
            Message::Failed { reason, status } => Err(Error::Hunt { reason, status }),
        }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.dismiss();
        let (deadline, channel) = (Instant::now() + GRACE, &mut self.child.channel);
        while let Some(left) = deadline.checked_duration_since(Instant::now())
            && channel.socket().set_read_timeout(Some(left)).is_ok()
            && channel.receive::<Message>().is_some()
        {}
    }
}

fn lost() -> Error {
    Error::hunt("the process that makes the runs has been killed")
}

fn work(options: &RunOptions, seed: u64, mut channel: Channel) {
    let judge =
        |&run: &Run| channel.send(&Message::Ran(run)).ok().and_then(|()| channel.receive()).unwrap_or(Next::Stop);
    let last_word = match make_runs(options, seed, judge) {
        Ok(()) => Message::Ended,
        Err(error) => Message::Failed { reason: error.to_string(), status: error.exit_status() },
    };
    let _ = channel.send(&last_word);
}
