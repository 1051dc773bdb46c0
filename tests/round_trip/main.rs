//! Puts every program under `tests/cases` through the same record-and-replay comparison.
//!
//! `tests/README.md` lists the directives that a case may carry and the environment variables that steer a run.

mod case;
mod checkpoints;
mod directives;
#[path = "../harness/mod.rs"]
pub mod harness;

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::{env, fs};

use anyhow::{Context, Result};
use libtest_mimic::{Arguments, Trial};

use case::{Case, Mode};

/// The cases that are also recorded under a schedule, where the engine stands in for every wait.
const SCHEDULED_TOPICS: [&str; 4] = ["futexes/", "processes/", "signals/", "waits/"];

fn main() -> Result<ExitCode> {
    let arguments = Arguments::from_args();
    let native = env::var_os("NATIVE").is_some_and(|value| value == "1");
    let rounds = env::var("ROUNDS").map_or(Ok(1), |rounds| rounds.parse()).context("ROUNDS is no number")?;
    let schedules =
        env::var("SCHEDULES").ok().map(|count| count.parse()).transpose().context("SCHEDULES is no number")?;
    let mut trials = Vec::new();
    for source in sources()? {
        let case = Arc::new(Case::load(&source).with_context(|| source.display().to_string())?);
        let mut modes = if native { vec![Mode::Native] } else { case.recorded_modes() };
        modes.extend(checkpoints::modes(&case.name(&Mode::Native))?.into_iter().filter(|_| !native));
        let is_sampled = SCHEDULED_TOPICS.iter().any(|topic| case.name(&Mode::Native).starts_with(topic));
        modes.extend((1..=schedules.unwrap_or(is_sampled.into())).filter(|_| !native).map(Mode::Scheduled));
        trials.extend(modes.into_iter().map(|mode| trial(Arc::clone(&case), mode, rounds)));
    }
    Ok(libtest_mimic::run(&arguments, trials).exit_code())
}

fn trial(case: Arc<Case>, mode: Mode, rounds: u32) -> Trial {
    let (name, skipped) = (case.name(&mode), !case.can_run(&mode));
    let test = move || case.check(&mode, rounds).map_err(|error| format!("{error:#}").into());
    Trial::test(name, test).with_ignored_flag(skipped)
}

/// Every `tests/cases/TOPIC/NAME.EXTENSION`, in order.
fn sources() -> Result<Vec<PathBuf>> {
    let mut sources = Vec::new();
    for topic in fs::read_dir(harness::tests_folder().join("cases"))? {
        let topic = topic?.path();
        if topic.is_dir() {
            for file in fs::read_dir(topic)? {
                sources.push(file?.path());
            }
        }
    }
    sources.retain(|path| ["c", "cpp", "rs", "sh"].iter().any(|known| path.extension() == Some(known.as_ref())));
    sources.sort();
    Ok(sources)
}
