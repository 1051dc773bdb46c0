//! Hands seeds to the workers until a run fails or the limits are reached, and counts what comes back.

use std::collections::HashSet;
use std::fmt::{self, Display};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use ditto_tracer::HuntOptions;
use ditto_tracer::trace::Outcome;
use nix::sys::signal::Signal;

use super::progress::{self, Progress, count};
use super::schedule::Schedule;
use super::workers::{Ran, Signals, Worker};
use crate::error::Error;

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
    pub run: Ran,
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

impl Display for Tally {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}", count(self.runs, "run"))?;
        if self.skipped > 0 {
            write!(formatter, " ({} skipped)", self.skipped)?;
        }
        let interleavings = count(self.interleavings, "distinct interleaving");
        write!(formatter, ", {interleavings}, {:.1} s", self.elapsed.as_secs_f64())
    }
}

pub struct Search<'a> {
    options: &'a HuntOptions,
    schedule: Schedule,
    scratch: &'a Path,
    signals: &'a Signals,
    keeps_last: bool,
    began: Instant,
    started: u64,
    finished: u64,
    passed: u64,
    skipped: u64,
    interleavings: HashSet<u64>,
}

impl<'a> Search<'a> {
    pub fn new(
        options: &'a HuntOptions,
        schedule: Schedule,
        scratch: &'a Path,
        signals: &'a Signals,
        keeps_last: bool,
    ) -> Self {
        let (began, (started, finished, passed, skipped, interleavings)) = (Instant::now(), Default::default());
        Self {
            options,
            schedule,
            scratch,
            signals,
            keeps_last,
            began,
            started,
            finished,
            passed,
            skipped,
            interleavings,
        }
    }

    pub fn tally(&self) -> Tally {
        // Parallel runs have no known order, but had at least one between them.
        let interleavings = (self.interleavings.len() as u64).max(self.finished.min(1));
        Tally { runs: self.finished, skipped: self.skipped, interleavings, elapsed: self.began.elapsed() }
    }

    pub fn run(&mut self, jobs: u64) -> Result<End, Error> {
        let mut progress = Progress::start(&self.options.record.command, self.schedule);
        let mut workers = Vec::new();
        for _ in 0..jobs.min(self.schedule.runs.unwrap_or(jobs)) {
            workers.push(self.start_worker()?);
        }
        let end = self.direct(&mut workers, &mut progress);
        workers.iter_mut().for_each(Worker::dismiss);
        end
    }

    fn direct(&mut self, workers: &mut Vec<Worker>, progress: &mut Progress) -> Result<End, Error> {
        let mut last = None;
        while !workers.is_empty() {
            progress.show(self.tally());
            let sockets: Vec<_> = workers.iter().map(Worker::socket).collect();
            let ready = match self.signals.wait(&sockets, progress::TICK) {
                Ok(ready) => ready,
                Err(signal) => return Ok(End::Interrupted(signal)),
            };
            for index in ready.into_iter().rev() {
                let run = workers[index].result()?;
                self.note(&run);
                if run.outcome.is_failure() {
                    return Ok(End::Failed(Failure { run, trace: workers.remove(index).keep()? }));
                } else if self.skipped == self.finished {
                    return Ok(End::Skipped(self.keeps_last.then(|| workers.remove(index).keep()).transpose()?));
                } else if self.schedule.allows(self.started, self.began.elapsed()) {
                    workers[index].go_on(self.next_seed())?;
                } else if let worker = workers.remove(index)
                    && self.keeps_last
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
        if self.passed > 1 {
            return Flakiness::Flaky(self.passed);
        }
        let (passed_before, deadline) = (self.passed, Instant::now() + PROBING_TIME);
        let left = self.schedule.runs.map_or(PROBES, |runs| PROBES.min(runs - self.finished));
        let failures = if left > 0 && failure.run.duration < SLOWEST_PROBE { self.probe(left, deadline) } else { 0 };
        match (self.passed, failures) {
            (0, 0) => Flakiness::Unknown,
            (0, _) => Flakiness::Constant(1 + failures),
            (_, PROBES) if self.passed == passed_before => Flakiness::OnlyFirstPassed(1 + failures),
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
                self.passed += 1;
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
        let trace = self.scratch.join(format!("{}.dt", self.started));
        Worker::start(self.options, self.next_seed(), &trace, self.signals)
    }

    fn next_seed(&mut self) -> u64 {
        self.started += 1;
        self.schedule.seed_of(self.started - 1)
    }

    fn note(&mut self, run: &Ran) {
        self.finished += 1;
        self.passed += u64::from(run.outcome == Outcome::Exited(0));
        self.skipped += u64::from(run.outcome == Outcome::SKIPPED);
        self.interleavings.extend(run.interleaving);
    }
}
