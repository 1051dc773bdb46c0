//! Makes run after run in this process, each planned from its seed and from the runs before it.

use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use ditto_format::Nanos;
use ditto_format::shared::turn::Timing;
use serde::{Deserialize, Serialize};

use super::planner::USUAL_MAX_STALL;
use super::{Planner, Strategy};
use crate::error::Error;
use crate::record::{RecordOptions, Series};
use crate::session::Sink;
use crate::trace::{Outcome, Schedule};

/// Without `--timeout`, a run is cut off when it has taken this many times as long as any that passed, or this long.
const TIMEOUT_FACTOR: u32 = 30;
const LEAST_TIMEOUT: Duration = Duration::from_secs(10);
/// The same before any run has passed.
const FIRST_TIMEOUT: Duration = Duration::from_secs(600);
/// A run that follows a schedule sits out its waits for this long. It skips the rest, which may be an hour's watchdog.
const LONGEST_SITTING: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, Default)]
pub struct RunOptions {
    /// `timeout` is for each run. The program's standard output and error are `/dev/null`.
    pub record: RecordOptions,
    /// The regular file that each run reads as its standard input, instead of `/dev/null`.
    pub input: Option<PathBuf>,
    /// Use this one instead of the portfolio.
    pub strategy: Option<Strategy>,
    /// The offset in its file of an instruction or call that a run is hoped to crash in.
    pub crash_site: Option<u64>,
    /// The most that one thread is kept from running in a run, if not the usual.
    pub max_stall: Option<Duration>,
    /// No wait is skipped.
    pub sits_out_waits: bool,
    /// Every run follows this one.
    pub schedule: Option<Schedule>,
}

/// A run that is over.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Run {
    pub seed: u64,
    #[serde(with = "StrategyOnWire")]
    pub strategy: Strategy,
    pub outcome: Outcome,
    pub duration: Duration,
    /// The waits that it has jumped over.
    pub skipped: Duration,
    /// The same for runs in which threads met in the same order. A parallel run has none.
    pub interleaving: Option<u64>,
    /// There is a `crash_site`, and no crashed thread had it on its stack.
    pub misses_crash_site: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Strategy")]
enum StrategyOnWire {
    Parallel,
    Sampling,
    Pct,
    Hold,
    Pair,
    Starve,
    Turns,
    Follow,
}

/// What to do after a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Next {
    /// Drop its trace, and make a run with this seed.
    Run(u64),
    /// Write its trace, and stop.
    Keep,
    /// Drop its trace, and stop.
    Stop,
}

/// Makes a run with `seed`, and goes on as `judge` says.
pub fn make_runs(options: &RunOptions, mut seed: u64, mut judge: impl FnMut(&Run) -> Next) -> Result<(), Error> {
    let timing = Timing {
        is_real: options.record.real_clock,
        sitting: if options.sits_out_waits { Nanos::NEVER } else { Nanos(0) },
        limit: Nanos::NEVER,
        max_stall: options.max_stall.map_or(USUAL_MAX_STALL, Nanos::from),
    };
    // By the machine's clock, and with the waits that were skipped.
    let (mut planner, mut longest_pass, mut longest_whole_pass) = (Planner::new(timing), None, None);
    let usual_timeout = |longest: Option<Duration>| {
        longest.map_or(FIRST_TIMEOUT, |longest| LEAST_TIMEOUT.max(longest * TIMEOUT_FACTOR))
    };
    let script = options.schedule.as_ref().map_or(&[][..], |schedule| &schedule.stints);
    Series::with(&options.record, options.input.as_deref(), &Sink::notices_only()?, |series| {
        loop {
            let mut plan = match &options.schedule {
                Some(schedule) => planner.following(schedule, LONGEST_SITTING.into()),
                None => planner.plan(seed, options.strategy),
            };
            let (strategy, started, given) = (plan.strategy, Instant::now(), options.record.timeout);
            // A schedule gets its real limit twice, and by the run's own clock as much.
            plan.timing.limit = given.unwrap_or(2 * usual_timeout(longest_whole_pass)).into();
            let timeout = usual_timeout(if strategy == Strategy::Parallel { longest_whole_pass } else { longest_pass });
            let outcome = series.run(plan, script, given.unwrap_or(timeout))?;
            let (duration, skipped) = (started.elapsed(), Duration::from(series.shared().turn.time.skipped.get()));
            let interleaving =
                (strategy != Strategy::Parallel).then(|| series.shared().hunt.interleaving.load(Relaxed));
            let misses_crash_site = options.crash_site.is_some_and(|site| !series.has_crash_at(site));
            planner.learn(series.shared(), &plan);
            if outcome == Outcome::Exited(0) {
                longest_pass = longest_pass.max(Some(duration));
                longest_whole_pass = longest_whole_pass.max(Some(duration + skipped));
            }
            match judge(&Run { seed, strategy, outcome, duration, skipped, interleaving, misses_crash_site }) {
                Next::Run(next) => seed = next,
                Next::Keep => return Ok(Some(outcome)),
                Next::Stop => return Ok(None),
            }
        }
    })
}
