//! Hands seeds to the workers until a run fails or the limits are reached, and counts what comes back.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::child::Signals;
use super::worker::Worker;
use super::{Budget, Confirmation, Run, RunOptions, verdict};
use crate::error::Error;
use crate::trace::Outcome;

/// How often the caller hears of a search's progress, at the least.
pub const TICK: Duration = Duration::from_millis(100);
/// A run is far too long if it has taken this many times as long as any that passed, and at least this long.
const FAR_TOO_LONG: (u32, Duration) = (10, Duration::from_secs(1));

/// The paths are of the run whose output is to be passed on.
pub enum End {
    Failed(Failure),
    Exhausted(Option<PathBuf>),
    Skipped(Option<PathBuf>),
    /// With the trace of a run that had gone on for far too long, or was the first.
    Interrupted(Signal, Option<PathBuf>),
}

pub struct Failure {
    /// Counted from 1.
    pub number: u64,
    pub run: Run,
    /// In the scratch folder.
    pub trace: PathBuf,
    pub confirmation: Confirmation,
}

/// What a hunt has done so far.
#[derive(Clone, Copy)]
pub struct Tally {
    pub runs: u64,
    pub skipped: u64,
    pub interleavings: u64,
    pub elapsed: Duration,
}

/// From its start to its drop, the signals that would end ditto end only what it is waiting for.
pub struct Search {
    pub(super) options: RunOptions,
    budget: Budget,
    /// Holds the input and the traces.
    scratch: TempDir,
    pub(super) signals: Signals,
    began: Instant,
    workers_started: u64,
    spare_seeds: u64,
    finished: u64,
    pub(super) passed: u64,
    skipped: u64,
    longest_pass: Duration,
    interleavings: HashSet<u64>,
}

/// A worker, and the index of the run that it is making. Each makes every so many of the runs, whoever is faster.
struct Job {
    worker: Worker,
    index: u64,
}

impl Search {
    /// `options.input` may also be a pipe, or `-` for ditto's own. Without it, that is taken if it is a file.
    pub fn new(mut options: RunOptions, budget: Budget) -> Result<Self, Error> {
        let scratch = tempfile::Builder::new().prefix("ditto-hunt-").tempdir();
        let scratch = scratch.map_err(Error::writing(&std::env::temp_dir()))?;
        options.input = store_input(options.input.as_deref(), scratch.path())?;
        Ok(Self {
            options,
            budget,
            scratch,
            signals: Signals::hold()?,
            began: Instant::now(),
            workers_started: 0,
            spare_seeds: 0,
            finished: 0,
            passed: 0,
            skipped: 0,
            longest_pass: Duration::ZERO,
            interleavings: HashSet::new(),
        })
    }

    pub fn tally(&self) -> Tally {
        // Parallel runs have no known order, but had at least one between them.
        let interleavings = (self.interleavings.len() as u64).max(self.finished.min(1));
        Tally { runs: self.finished, skipped: self.skipped, interleavings, elapsed: self.began.elapsed() }
    }

    /// Makes `jobs` runs at once. With `keeps_last`, a search that finds nothing still gives the trace of a run.
    pub fn run(&mut self, jobs: u64, keeps_last: bool, mut progress: impl FnMut(Tally)) -> Result<End, Error> {
        let mut first = 0;
        loop {
            let indices = first..self.budget.runs.unwrap_or(u64::MAX).min(first + jobs);
            let start = |index| {
                Ok(Job { worker: self.start_worker(&self.options.clone(), self.budget.seed_of(index))?, index })
            };
            let mut working = indices.map(start).collect::<Result<Vec<_>, Error>>()?;
            let end = self.direct(&mut working, jobs, keeps_last, &mut progress);
            working.iter_mut().for_each(|job| job.worker.dismiss());
            drop(working);
            let Ok(End::Failed(mut failure)) = end else { return end };
            failure.confirmation = verdict::confirm(self, &failure.run, &failure.trace);
            if failure.confirmation != Confirmation::NotRepeated || failure.run.skipped.is_zero() {
                return Ok(End::Failed(failure));
            }
            // The test needs real time to pass, for something that no call shows. The same run is made again.
            crate::say("a run failed only because its waits were skipped, so from now on they are sat out");
            (self.options.sits_out_waits, first) = (true, failure.number - 1);
            self.finished = self.finished.min(first);
        }
    }

    fn direct(
        &mut self,
        jobs: &mut Vec<Job>,
        stride: u64,
        keeps_last: bool,
        mut progress: impl FnMut(Tally),
    ) -> Result<End, Error> {
        let (mut last, mut failure) = (None, None::<Failure>);
        while !jobs.is_empty() {
            progress(self.tally());
            let sockets: Vec<_> = jobs.iter().map(|job| job.worker.socket()).collect();
            let place = match self.signals.wait(&sockets, TICK).as_deref() {
                Ok([]) => continue,
                Ok([place, ..]) => *place,
                Err(&signal) => {
                    return Ok(failure.map_or_else(|| End::Interrupted(signal, self.halt_hanging(jobs)), End::Failed));
                }
            };
            let Job { mut worker, index } = jobs.remove(place);
            let run = worker.result()?;
            self.note(&run);
            // A job that lags behind may yet fail at an earlier run, and that one is what the seed stands for.
            let is_wanted = |index: u64| failure.as_ref().is_none_or(|failure| index < failure.number);
            if run.outcome.is_failure() {
                jobs.retain(|job| job.index < index);
                failure = Some(Failure {
                    number: index + 1,
                    run,
                    trace: worker.keep()?,
                    confirmation: Confirmation::NotTried,
                });
            } else if self.skipped == self.finished {
                return Ok(End::Skipped(keeps_last.then(|| worker.keep()).transpose()?));
            } else if is_wanted(index + stride) && self.budget.allows(index + stride, self.began.elapsed()) {
                worker.go_on(self.budget.seed_of(index + stride))?;
                jobs.push(Job { worker, index: index + stride });
            } else if keeps_last && last.is_none() && run.outcome == Outcome::Exited(0) {
                last = Some(worker.keep()?);
            }
        }
        Ok(failure.map_or(End::Exhausted(last), End::Failed))
    }

    /// The trace of a run that seems to hang. Whoever ends a hunt for taking too long wants to know where.
    fn halt_hanging(&self, jobs: &mut Vec<Job>) -> Option<PathBuf> {
        let limit = (FAR_TOO_LONG.0 * self.longest_pass).max(FAR_TOO_LONG.1);
        let place = jobs.iter().position(|job| job.worker.running_time() >= limit)?;
        jobs.remove(place).worker.halt()
    }

    pub(super) fn runs_left(&self) -> u64 {
        self.budget.runs.map_or(u64::MAX, |runs| runs.saturating_sub(self.finished))
    }

    pub(super) fn start_worker(&mut self, options: &RunOptions, seed: u64) -> Result<Worker, Error> {
        self.workers_started += 1;
        Worker::start(options, seed, self.scratch.path().join(format!("{}.dt", self.workers_started)), &self.signals)
    }

    /// A seed that none of the hunt's own runs has.
    pub(super) fn spare_seed(&mut self) -> u64 {
        self.spare_seeds += 1;
        self.budget.seed_of(self.spare_seeds.wrapping_neg())
    }

    fn note(&mut self, run: &Run) {
        self.finished += 1;
        self.skipped += u64::from(run.outcome == Outcome::SKIPPED);
        self.interleavings.extend(run.interleaving);
        if run.outcome == Outcome::Exited(0) {
            self.passed += 1;
            self.longest_pass = self.longest_pass.max(run.duration);
        }
    }
}

/// Copies the program's input, so that every run gets the same from its start even if it came through a pipe.
fn store_input(named: Option<&Path>, scratch: &Path) -> Result<Option<PathBuf>, Error> {
    let unreadable = |source| Error::Input { path: named.unwrap_or(Path::new("-")).into(), source };
    let mut source = match named.filter(|&path| path != "-") {
        Some(path) => File::open(path),
        None => io::stdin().as_fd().try_clone_to_owned().map(File::from),
    }
    .map_err(unreadable)?;
    if named.is_none() && !source.metadata().is_ok_and(|file| file.is_file()) {
        return Ok(None);
    }
    let (path, start) = (scratch.join("input"), source.stream_position());
    let mut copy = File::create(&path).map_err(Error::writing(&path))?;
    io::copy(&mut source, &mut copy).map_err(unreadable)?;
    // The file may be a list of tests that the caller is still reading.
    start.map_or(Ok(0), |start| source.seek(SeekFrom::Start(start))).map_err(unreadable)?;
    Ok(Some(path))
}
