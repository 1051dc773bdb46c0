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
use super::{Budget, Run, RunOptions};
use crate::error::Error;
use crate::trace::Outcome;

/// How often the caller hears of a search's progress, at the least.
pub const TICK: Duration = Duration::from_millis(100);
/// A test that fails at once is run this many times more to see whether it can pass, for about this long at most.
const PROBES: u64 = 9;
const PROBING_TIME: Duration = Duration::from_secs(10);
/// After a failing run that took longer, the user has waited enough.
const SLOWEST_PROBE: Duration = Duration::from_secs(60);

/// The paths are of the run whose output is to be passed on.
pub enum End {
    Failed(Failure),
    Exhausted(Option<PathBuf>),
    Skipped(Option<PathBuf>),
    Interrupted(Signal),
}

pub struct Failure {
    pub run: Run,
    /// In the scratch folder.
    pub trace: PathBuf,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flakiness {
    /// This many runs passed, before the failure or after it.
    Flaky(u64),
    /// This many runs failed, and none passed.
    Constant(u64),
    /// The first run passed, and then this many failed in a row.
    OnlyFirstPassed(u64),
    Unknown,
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
    options: RunOptions,
    budget: Budget,
    /// Holds the input and the traces.
    scratch: TempDir,
    pub(super) signals: Signals,
    began: Instant,
    counts: Counts,
}

#[derive(Default)]
struct Counts {
    started: u64,
    finished: u64,
    passed: u64,
    skipped: u64,
    interleavings: HashSet<u64>,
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
            counts: Counts::default(),
        })
    }

    pub fn tally(&self) -> Tally {
        // Parallel runs have no known order, but had at least one between them.
        let interleavings = (self.counts.interleavings.len() as u64).max(self.counts.finished.min(1));
        Tally { runs: self.counts.finished, skipped: self.counts.skipped, interleavings, elapsed: self.began.elapsed() }
    }

    /// Makes `jobs` runs at once. With `keeps_last`, a search that finds nothing still gives the trace of a run.
    pub fn run(&mut self, jobs: u64, keeps_last: bool, progress: impl FnMut(Tally)) -> Result<End, Error> {
        let mut workers = Vec::new();
        for _ in 0..jobs.min(self.budget.runs.unwrap_or(jobs)) {
            workers.push(self.start_worker()?);
        }
        let end = self.direct(&mut workers, keeps_last, progress);
        workers.iter_mut().for_each(Worker::dismiss);
        end
    }

    fn direct(
        &mut self,
        workers: &mut Vec<Worker>,
        keeps_last: bool,
        mut progress: impl FnMut(Tally),
    ) -> Result<End, Error> {
        let mut last = None;
        while !workers.is_empty() {
            progress(self.tally());
            let sockets: Vec<_> = workers.iter().map(Worker::socket).collect();
            let ready = match self.signals.wait(&sockets, TICK) {
                Ok(ready) => ready,
                Err(signal) => return Ok(End::Interrupted(signal)),
            };
            for index in ready.into_iter().rev() {
                let run = workers[index].result()?;
                self.note(&run);
                if run.outcome.is_failure() {
                    return Ok(End::Failed(Failure { run, trace: workers.remove(index).keep()? }));
                } else if self.counts.skipped == self.counts.finished {
                    return Ok(End::Skipped(keeps_last.then(|| workers.remove(index).keep()).transpose()?));
                } else if self.budget.allows(self.counts.started, self.began.elapsed()) {
                    workers[index].go_on(self.next_seed())?;
                } else if let worker = workers.remove(index)
                    && keeps_last
                    && last.is_none()
                    && run.outcome == Outcome::Exited(0)
                {
                    last = Some(worker.keep()?);
                }
            }
        }
        Ok(End::Exhausted(last))
    }

    /// Whether the test can pass too. Unless runs have shown that already, more are made.
    pub fn flakiness(&mut self, failure: &Failure) -> Flakiness {
        if self.counts.passed > 1 {
            return Flakiness::Flaky(self.counts.passed);
        }
        let (passed_before, deadline) = (self.counts.passed, Instant::now() + PROBING_TIME);
        let left = self.budget.runs.map_or(PROBES, |runs| PROBES.min(runs - self.counts.finished));
        let failures = if left > 0 && failure.run.duration < SLOWEST_PROBE { self.probe(left, deadline) } else { 0 };
        match (self.counts.passed, failures) {
            (0, 0) => Flakiness::Unknown,
            (0, _) => Flakiness::Constant(1 + failures),
            (_, PROBES) if self.counts.passed == passed_before => Flakiness::OnlyFirstPassed(1 + failures),
            (passed, _) => Flakiness::Flaky(passed),
        }
    }

    /// Makes runs until one passes, and returns how many failed. Trouble here must not lose the failure in hand.
    fn probe(&mut self, most: u64, deadline: Instant) -> u64 {
        let Ok(mut worker) = self.start_worker() else { return 0 };
        let mut failures = 0;
        while self.signals.wait(&[worker.socket()], SLOWEST_PROBE).is_ok_and(|ready| !ready.is_empty())
            && let Ok(run) = worker.result()
            && run.outcome != Outcome::SKIPPED
        {
            if !run.outcome.is_failure() {
                self.counts.passed += 1;
                break;
            }
            failures += 1;
            if failures == most || Instant::now() >= deadline || worker.go_on(self.next_seed()).is_err() {
                break;
            }
        }
        failures
    }

    fn start_worker(&mut self) -> Result<Worker, Error> {
        let trace = self.scratch.path().join(format!("{}.dt", self.counts.started));
        let seed = self.next_seed();
        Worker::start(&self.options, seed, trace, &self.signals)
    }

    fn next_seed(&mut self) -> u64 {
        self.counts.started += 1;
        self.budget.seed_of(self.counts.started - 1)
    }

    fn note(&mut self, run: &Run) {
        self.counts.finished += 1;
        self.counts.passed += u64::from(run.outcome == Outcome::Exited(0));
        self.counts.skipped += u64::from(run.outcome == Outcome::SKIPPED);
        self.counts.interleavings.extend(run.interleaving);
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
