//! Makes run after run in this process, each planned from its seed and from the runs before it.

use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::{Planner, Strategy};
use crate::error::Error;
use crate::record::{RecordOptions, Series};
use crate::session::Sink;
use crate::trace::Outcome;

/// Without `--timeout`, a run is cut off when it has taken this many times as long as any that passed, or this long.
const TIMEOUT_FACTOR: u32 = 30;
const LEAST_TIMEOUT: Duration = Duration::from_secs(10);
/// The same before any run has passed.
const FIRST_TIMEOUT: Duration = Duration::from_secs(600);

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
}

/// A run that is over.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Run {
    pub seed: u64,
    #[serde(with = "StrategyOnWire")]
    pub strategy: Strategy,
    pub outcome: Outcome,
    pub duration: Duration,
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
    let (mut planner, mut longest_pass) = (Planner::default(), None::<Duration>);
    Series::with(&options.record, options.input.as_deref(), &Sink::notices_only()?, |series| {
        loop {
            let plan = planner.plan(seed, options.strategy);
            let usual_timeout =
                longest_pass.map_or(FIRST_TIMEOUT, |longest| LEAST_TIMEOUT.max(longest * TIMEOUT_FACTOR));
            let (strategy, started) = (plan.strategy, Instant::now());
            let outcome = series.run(plan, options.record.timeout.unwrap_or(usual_timeout))?;
            let duration = started.elapsed();
            let interleaving =
                (strategy != Strategy::Parallel).then(|| series.shared().hunt.interleaving.load(Relaxed));
            let misses_crash_site = options.crash_site.is_some_and(|site| !series.has_crash_at(site));
            planner.learn(series.shared(), &plan);
            longest_pass = longest_pass.max(Some(duration).filter(|_| outcome == Outcome::Exited(0)));
            match judge(&Run { seed, strategy, outcome, duration, interleaving, misses_crash_site }) {
                Next::Run(next) => seed = next,
                Next::Keep => return Ok(Some(outcome)),
                Next::Stop => return Ok(None),
            }
        }
    })
}
