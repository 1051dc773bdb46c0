//! `ditto replay`.

use std::path::PathBuf;

use clap::{Args, ValueHint};
use ditto_tracer::trace::Trace;
use ditto_tracer::{Sink, SketchError, StartAt, sketch};

use crate::error::Error;
use crate::settings::checkpoint;

const AFTER_HELP: &str = "\
Examples:
  ditto replay
  ditto replay check.dt > output.txt
  ditto replay --from last

Replay needs none of the original files. It repeats the program's standard
output and error, and touches nothing else. A trace is code: replay only
traces whose author you would take a program from.

A sketch is the exception: its program runs live, with real input and effects.";

/// Execute a recorded run again, exactly
#[derive(Args)]
#[command(after_help = AFTER_HELP)]
pub struct Arguments {
    /// The trace to replay
    #[arg(default_value = crate::DEFAULT_TRACE, value_hint = ValueHint::FilePath)]
    trace: PathBuf,

    /// Start at this checkpoint, as `ditto info` numbers them [default: the oldest]
    #[arg(long, value_name = "N|last", value_parser = checkpoint)]
    from: Option<StartAt>,
}

pub fn run(arguments: &Arguments) -> Result<u8, Error> {
    let outcome = match ditto_tracer::replay(&arguments.trace, arguments.from.unwrap_or_default(), &Sink::user()) {
        Err(ditto_tracer::Error::Sketch(SketchError::NotExact { path })) if arguments.from.is_none() => {
            sketch::replay(&mut Trace::open(&path)?, &Sink::user())
        }
        outcome => outcome,
    };
    Ok(outcome?.exit_status())
}
