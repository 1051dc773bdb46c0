//! Threads really run at once while they are recorded. A recorder that runs one at a time fails here.

use std::thread::available_parallelism;

use anyhow::{Result, ensure};
use libtest_mimic::Trial;

use crate::harness::{Build, Recording};
use crate::scenario;

pub fn trials() -> Vec<Trial> {
    let has_one_cpu = !available_parallelism().is_ok_and(|cpus| cpus.get() > 1);
    [scenario(two_threads_run_at_once, &[]), scenario(on_one_core_they_take_turns, &[])]
        .map(|trial| trial.with_ignored_flag(has_one_cpu))
        .into()
}

fn require_verdict(options: &[&str], rounds: u32, verdict: &str) -> Result<()> {
    let program = Build::of("programs/volleys.c").run()?;
    let recording = Recording::make(b"", |record| record.args(options).arg(program.path()).arg(rounds.to_string()))?;
    let recording = recording.require_status(0)?;
    ensure!(recording.outcome.text().trim_end() == verdict, "with {options:?}, not {verdict}: {}", recording.outcome);
    recording.require_exact_replays()
}

fn two_threads_run_at_once() -> Result<()> {
    // The program stops at the first round that shows it, so only a failure makes them all.
    ["auto", "owner", "access"].iter().try_for_each(|order| require_verdict(&["--order", order], 1000, "at once"))
}

/// This shows that the test above can fail.
fn on_one_core_they_take_turns() -> Result<()> {
    require_verdict(&["--cores", "1"], 10, "in turns")
}
