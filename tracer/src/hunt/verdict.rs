//! Further runs that say what a failure is worth: whether it repeats, and whether the test can pass at all.

use std::time::{Duration, Instant};

use super::worker::Worker;
use super::{Failure, Run, RunOptions, Search, Strategy, native};
use crate::trace::{Outcome, Trace};

/// A test that fails at once is run this many times more to see whether it can pass, for about this long at most.
const PROBES: u64 = 9;
const PROBING_TIME: Duration = Duration::from_secs(10);
/// One that passes natively gets this many more, since a schedule may well bring out its bug nearly every time.
const LAST_PROBES: u64 = 200;
/// After a failing run that took longer, the user has waited enough.
const SLOWEST_PROBE: Duration = Duration::from_secs(60);
const NATIVE_RUNS: u32 = 5;
/// A native run that takes this long, and three times as long as the failing run, counts as hanging.
const LEAST_NATIVE_TIME: Duration = Duration::from_secs(2);

/// What became of running a failure's schedule once more, with its waits sat out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Confirmation {
    Repeated,
    NotRepeated,
    /// The run had no schedule, or took too long to be made again.
    NotTried,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flakiness {
    /// This many runs passed, before the failure or after it.
    Flaky(u64),
    /// This many runs failed and none passed, nor did any native one.
    Broken(u64),
    /// The same, but the test passes natively.
    Incompatible(u64),
    /// The first run passed, and then this many failed in a row.
    OnlyFirstPassed(u64),
    Unknown,
}

pub(super) fn confirm(search: &mut Search, run: &Run, trace: &std::path::Path) -> Confirmation {
    let is_slow = run.outcome == Outcome::Timeout && run.duration > run.skipped;
    let schedule = Trace::open(trace).ok().and_then(|trace| trace.schedule().cloned()).filter(|_| !is_slow);
    let Some(schedule) = schedule else { return Confirmation::NotTried };
    let mut options = RunOptions { schedule: Some(schedule), ..search.options.clone() };
    if run.outcome == Outcome::Timeout {
        options.record.timeout.get_or_insert(run.skipped);
    }
    let worker = search.start_worker(&options, run.seed);
    match worker.ok().and_then(|mut worker| result(search, &mut worker, Duration::MAX)) {
        Some(again) if again.outcome.is_failure() => Confirmation::Repeated,
        Some(_) => Confirmation::NotRepeated,
        None => Confirmation::NotTried,
    }
}

fn result(search: &Search, worker: &mut Worker, limit: Duration) -> Option<Run> {
    let ready = search.signals.wait(&[worker.socket()], limit).ok()?;
    (!ready.is_empty()).then(|| worker.result().ok())?
}

impl Flakiness {
    /// Whether the test can pass too. Unless runs have shown that already, more are made.
    pub fn of(search: &mut Search, failure: &Failure) -> Self {
        let passed_before = search.passed;
        if passed_before > 1 {
            return Self::Flaky(passed_before);
        }
        let left = search.runs_left().min(PROBES);
        let is_quick = failure.run.duration < SLOWEST_PROBE;
        let failures = 1 + if left > 0 && is_quick { probe(search, left) } else { 0 };
        match search.passed {
            0 if is_quick => Self::never_passed(search, failure, failures),
            0 => Self::Unknown,
            passed if passed == passed_before && failures == 1 + PROBES => Self::OnlyFirstPassed(failures),
            passed => Self::Flaky(passed),
        }
    }

    fn never_passed(search: &mut Search, failure: &Failure, failures: u64) -> Self {
        let (options, started, run) = (&search.options, Instant::now(), &failure.run);
        let usual = LEAST_NATIVE_TIME.max(3 * (run.duration + run.skipped)).min(SLOWEST_PROBE);
        let limit = options.record.timeout.map_or(usual, |timeout| timeout.min(SLOWEST_PROBE));
        let runs = (0..NATIVE_RUNS).take_while(|&index| index == 0 || started.elapsed() < LEAST_NATIVE_TIME);
        match runs.map(|_| native::passes(options, limit, &search.signals)).find(|&passes| passes != Some(false)) {
            None => Self::Broken(failures),
            Some(None) => Self::Unknown,
            Some(Some(_)) => match probe(search, LAST_PROBES) {
                _ if search.passed > 0 => Self::Flaky(search.passed),
                0 => Self::Unknown,
                more => Self::Incompatible(failures + more),
            },
        }
    }
}

/// Makes runs until one passes, and returns how many failed. Trouble here must not lose the failure in hand.
fn probe(search: &mut Search, most: u64) -> u64 {
    let (deadline, mut failures) = (Instant::now() + PROBING_TIME, 0);
    let strategy = match search.options.strategy {
        // The first probes switch threads seldom, which is closest to a native run.
        chosen if most <= PROBES => chosen.or(Some(Strategy::Pct)),
        // The last try every strategy, since the one that the user chose may hit a real bug every time.
        chosen => chosen.filter(|&chosen| chosen == Strategy::Parallel),
    };
    let (options, seed) = (RunOptions { strategy, ..search.options.clone() }, search.spare_seed());
    let Ok(mut worker) = search.start_worker(&options, seed) else { return 0 };
    while let Some(run) = result(search, &mut worker, SLOWEST_PROBE).filter(|run| run.outcome != Outcome::SKIPPED) {
        if run.outcome.is_failure() {
            failures += 1;
        } else if run.strategy != Strategy::Parallel || strategy.is_some() {
            // A test that passes only in parallel is one that schedules break, and no flaky one.
            search.passed += 1;
            break;
        }
        if failures == most || Instant::now() >= deadline || worker.go_on(search.spare_seed()).is_err() {
            break;
        }
    }
    failures
}
