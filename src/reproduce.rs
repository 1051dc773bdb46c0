//! `ditto reproduce`.

mod relaxed;
mod sketch;

use std::path::PathBuf;

use clap::{Args, ValueHint};
use ditto_tracer::Order;
use ditto_tracer::trace::Trace;

use crate::error::Error;
use crate::settings::Setting;

const AFTER_HELP: &str = "\
Examples:
  ditto record --order sync -o sketch.dt ./flaky_test
  ditto reproduce sketch.dt -o full.dt --time 10m
  ditto record --order relaxed -o log.dt ./dekker
  ditto reproduce log.dt -o full.dt
  ditto replay full.dt

Each attempt at a sketch runs the program for real, in its recorded directory.
Without --runs or --time, the search ends after 1,000 attempts or 5 minutes.
A relaxed log with conflicting versions needs the Z3 solver, as `z3` on the PATH.

Exit status:
  0         FULL is written
  1         ditto gave up
  125       ditto could not go on: bad trace, changed program, no solver, bad usage
  128 + N   Signal N ended the search";

/// Turn a sketch or a relaxed recording into an exact one
#[derive(Args)]
#[command(after_help = AFTER_HELP)]
pub struct Arguments {
    /// The recording to start from
    #[arg(default_value = crate::DEFAULT_TRACE, value_hint = ValueHint::FilePath)]
    trace: PathBuf,

    /// The exact trace to write; an existing one becomes FULL.old
    #[arg(short, long, value_name = "FULL", value_hint = ValueHint::FilePath)]
    output: PathBuf,

    #[command(flatten)]
    search: sketch::Arguments,
}

pub fn run(arguments: &Arguments) -> Result<u8, Error> {
    let mut trace = Trace::open(&arguments.trace)?;
    match trace.header().order {
        Order::Sync => sketch::run(&mut trace, &arguments.output, &arguments.search),
        Order::Relaxed => relaxed::run(&mut trace, &arguments.output),
        exact => Err(Error::Usage(format!(
            "{} was recorded with --order {}, so it is exact already: `ditto replay` takes it as it is",
            arguments.trace.display(),
            exact.name()
        ))),
    }
}
