//! `ditto info`.

mod report;
mod text;

use std::path::PathBuf;

use clap::{Args, ValueHint};
use ditto_tracer::trace::Trace;

use self::report::Report;
use crate::error::Error;
use crate::output;

const AFTER_HELP: &str = "\
Examples:
  ditto info
  ditto info check.dt --json | jq .outcome";

/// Show a trace's command, outcome, failure report, threads and checkpoints, and what takes up its bytes
#[derive(Args)]
#[command(after_help = AFTER_HELP)]
pub struct Arguments {
    /// The trace to describe
    #[arg(default_value = crate::DEFAULT_TRACE, value_hint = ValueHint::FilePath)]
    trace: PathBuf,

    /// Print one JSON object instead of text
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments) -> Result<u8, Error> {
    let mut trace = Trace::open(&arguments.trace)?;
    let failure = ditto_tracer::report::Report::of(&mut trace);
    let report = Report { failure, ..Report::new(&trace) };
    output::print(&if arguments.json { output::json(&report)? } else { text::render(&report) })?;
    Ok(0)
}
