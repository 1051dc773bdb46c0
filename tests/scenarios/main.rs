//! End-to-end tests that are more than one program: they act on a recording while it runs, or change its surroundings.

mod checkpoints;
mod children;
mod ci;
mod damage;
mod debugger;
mod divergence;
mod generated;
#[path = "../harness/mod.rs"]
pub mod harness;
mod hunt;
mod info;
mod interruptions;
mod parallelism;
mod privileges;
mod real_programs;
mod refusals;
mod relaxed;
mod releases;
mod reports;
mod schedules;
mod sketches;
mod streams;
mod surroundings;
mod terminal;
mod timeline;

use std::any::type_name_of_val;
use std::process::ExitCode;

use anyhow::Result;
use libtest_mimic::{Arguments, Trial};

fn main() -> ExitCode {
    let topics = [
        checkpoints::trials(),
        children::trials(),
        ci::trials(),
        damage::trials(),
        debugger::trials(),
        divergence::trials(),
        generated::trials(),
        hunt::trials(),
        schedules::trials(),
        info::trials(),
        interruptions::trials(),
        parallelism::trials(),
        privileges::trials(),
        real_programs::trials(),
        refusals::trials(),
        relaxed::trials(),
        releases::trials(),
        reports::trials(),
        sketches::trials(),
        streams::trials(),
        surroundings::trials(),
        terminal::trials(),
        timeline::trials(),
    ];
    libtest_mimic::run(&Arguments::from_args(), topics.into_iter().flatten().collect()).exit_code()
}

/// A test named after its function, and ignored unless all of `tools` are installed.
fn scenario(test: impl FnOnce() -> Result<()> + Send + 'static, tools: &[&str]) -> Trial {
    let name = type_name_of_val(&test).trim_start_matches("scenarios::");
    Trial::test(name, move || test().map_err(|error| format!("{error:#}").into()))
        .with_ignored_flag(!tools.iter().all(|tool| harness::has_tool(tool)))
}

/// A test that takes too long for every change. `scripts/test-long` sets `LONG=1`, and finds it by its kind.
fn long(trial: Trial) -> Trial {
    let is_ignored = trial.has_ignored_flag() || std::env::var_os("LONG").is_none_or(|value| value != "1");
    trial.with_kind("long").with_ignored_flag(is_ignored)
}
