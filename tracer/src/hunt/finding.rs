//! What becomes of a failing run: its trace is put in place, replayed once, and searched for races.
//!
//! Each replay is made in a child, so that a signal or a time limit can end it, and its crash loses no failure.

use std::fs::{self, File};
use std::io::{self, PipeReader, Read};
use std::os::fd::AsFd;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::child::{Child, Signals};
use super::{Failure, Search};
use crate::error::{Attempt, Error};
use crate::races::{self, Race};
use crate::report::Report;
use crate::session::Sink;
use crate::session::replay::{StartAt, replay};
use crate::trace::{Destination, Outcome, Trace};

/// At least this much of the end of the program's output is kept.
const BYTES_KEPT: usize = 1 << 20;
/// The search for races gets this long, plus this many times the run. A report that never comes helps nobody in CI.
const LEAST_RACE_TIME: Duration = Duration::from_secs(30);
const RACE_SLOWDOWN: u32 = 10;

pub struct Finding {
    pub report: Report,
    /// The end of the program's standard output and error together.
    pub output: Vec<u8>,
    pub doubt: Option<Doubt>,
    /// They are searched for only if there is no doubt.
    pub races: Option<Races>,
    /// The signal that has cut the replay or that search short.
    pub interruption: Option<Signal>,
}

/// Why a replay does not confirm the run that was recorded.
pub enum Doubt {
    Interrupted(Signal),
    WentWrong(String),
    EndedDifferently(ExitStatus),
}

#[derive(Serialize, Deserialize)]
pub enum Races {
    None,
    /// The one closest to the failure, as the caller has described it.
    Closest(String),
    Unfinished,
}

/// Copies a trace out of the scratch folder. If that fails it is saved elsewhere: the result says where and why.
pub fn deliver(trace: &Path, wanted: &Path) -> Result<Option<(PathBuf, Error)>, Error> {
    let copy = || {
        let (destination, mut file) = Destination::open(wanted)?;
        let copied = File::open(trace).and_then(|mut trace| io::copy(&mut trace, &mut file));
        if copied.is_ok() {
            destination.keep()
        } else {
            destination.undo()
        }
        copied.map_err(Error::writing(wanted))
    };
    let Err(error) = copy() else { return Ok(None) };
    let rescued = trace.parent().unwrap_or(trace).with_extension("dt");
    if fs::hard_link(trace, &rescued).is_ok() { Ok(Some((rescued, error))) } else { Err(error) }
}

impl Finding {
    /// Races are searched for only with `describe`. `None` if the trace does not say how the run ends.
    pub fn examine(
        search: &Search,
        Failure { run, trace, .. }: &Failure,
        describe: Option<impl FnOnce(&Race) -> String>,
    ) -> Result<Option<Self>, Error> {
        let Some(report) = Report::of(&mut Trace::open(trace)?) else { return Ok(None) };
        let (reader, writer) = io::pipe().to("replay the failing run")?;
        let child = ask(move || replay_once(trace, Sink::capturing(writer)))?;
        let mut output = Vec::new();
        let replayed =
            read_end(reader, &search.signals, &mut output).and_then(|()| answer(child, &search.signals, Duration::MAX));
        let doubt = doubt(replayed, run.outcome);
        let mut interruption = if let Some(Doubt::Interrupted(signal)) = doubt { Some(signal) } else { None };
        let races = describe.filter(|_| doubt.is_none()).and_then(|describe| {
            let child = ask(|| closest_race(trace, describe)).ok()?;
            let found = answer(child, &search.signals, LEAST_RACE_TIME + RACE_SLOWDOWN * run.duration);
            if let Err(Doubt::Interrupted(signal)) = found {
                interruption = Some(signal);
            }
            Some(found.unwrap_or(Races::Unfinished))
        });
        Ok(Some(Self { report, output, doubt, races, interruption }))
    }
}

/// Replays a run that ended with `outcome` onto ditto's own streams.
pub fn pass_output_on(search: &Search, trace: &Path, outcome: Outcome) -> Result<(), Error> {
    let child = ask(|| replay_once(trace, Sink::user()))?;
    let status = match doubt(answer(child, &search.signals, Duration::MAX), outcome) {
        None => return Ok(()),
        Some(Doubt::Interrupted(_)) => ExitStatus::from_raw(libc::SIGKILL),
        Some(Doubt::WentWrong(reason)) => {
            crate::say(crate::report::escaped(&reason));
            exited(crate::error::CANNOT_GO_ON)
        }
        Some(Doubt::EndedDifferently(status)) => status,
    };
    Err(Error::hunt(format!("the replay that passes a run's output on ended early ({status})")))
}

/// How a replay ended, or why it could not go on.
type Replayed = Result<Outcome, String>;

fn replay_once(trace: &Path, sink: Sink) -> Replayed {
    replay(trace, StartAt::Oldest, &sink).map_err(|error| error.to_string())
}

fn doubt(replayed: Result<Replayed, Doubt>, recorded: Outcome) -> Option<Doubt> {
    match replayed {
        Ok(Ok(outcome)) => (outcome != recorded).then(|| Doubt::EndedDifferently(exited(outcome.exit_status()))),
        Ok(Err(reason)) => Some(Doubt::WentWrong(reason)),
        Err(doubt) => Some(doubt),
    }
}

fn exited(status: u8) -> ExitStatus {
    ExitStatus::from_raw(i32::from(status) << 8)
}

fn closest_race(trace: &Path, describe: impl FnOnce(&Race) -> String) -> Races {
    let found = races::find(trace, &races::Options::default()).ok().filter(|found| found.cut_short.is_none());
    found.map_or(Races::Unfinished, |found| found.races.first().map(describe).map_or(Races::None, Races::Closest))
}

/// Starts a child that sends what `work` returns.
fn ask<T: Serialize>(work: impl FnOnce() -> T) -> Result<Child, Error> {
    Child::start(|mut channel| _ = channel.send(&work()))
}

/// Waits for that, for at most `limit`.
fn answer<T: DeserializeOwned>(mut child: Child, signals: &Signals, limit: Duration) -> Result<T, Doubt> {
    let (start, mut is_ready) = (Instant::now(), false);
    while !is_ready && let Some(left) = limit.checked_sub(start.elapsed()) {
        is_ready = !signals.wait(&[child.channel.socket().as_fd()], left).map_err(Doubt::Interrupted)?.is_empty();
    }
    is_ready.then(|| child.channel.receive()).flatten().ok_or_else(|| Doubt::EndedDifferently(child.end()))
}

/// Reads `pipe` until it is closed, and keeps the last of it in `output`.
fn read_end(mut pipe: PipeReader, signals: &Signals, output: &mut Vec<u8>) -> Result<(), Doubt> {
    let mut buffer = vec![0; 1 << 16];
    loop {
        if signals.wait(&[pipe.as_fd()], Duration::MAX).map_err(Doubt::Interrupted)?.is_empty() {
            continue;
        }
        match pipe.read(&mut buffer).map_err(|error| Doubt::WentWrong(error.to_string()))? {
            0 => return Ok(()),
            length => output.extend(&buffer[..length]),
        }
        if output.len() > 2 * BYTES_KEPT {
            output.drain(..BYTES_KEPT);
        }
    }
}
