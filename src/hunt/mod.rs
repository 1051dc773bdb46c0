//! `ditto hunt`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, ValueHint};
use ditto_tracer::trace::Outcome;
use ditto_tracer::{HuntEnd, HuntOptions, RecordOptions, Verdict};

use crate::error::Error;

/// Record run after run under varied schedules, and keep the first that fails
#[derive(Args)]
pub struct Arguments {
    /// The trace to write if a run fails; an existing one becomes TRACE.old
    #[arg(short, long, value_name = "TRACE", default_value = crate::DEFAULT_TRACE, value_hint = ValueHint::FilePath)]
    output: PathBuf,

    /// The most runs to make
    #[arg(long, value_name = "N", default_value_t = 1000)]
    runs: u64,

    /// Where the runs' seeds start
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,

    /// The program, then its arguments; options of ditto come before it
    #[arg(value_name = "PROGRAM", required = true, trailing_var_arg = true, value_hint = ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

pub fn run(arguments: Arguments) -> Result<u8, Error> {
    let Arguments { output, runs, seed, command } = arguments;
    let options = HuntOptions { record: RecordOptions { command, output, ..Default::default() }, strategy: None };
    let mut made = 0;
    let end = ditto_tracer::hunt(&options, seed << 32, |run| {
        made += 1;
        match run.outcome {
            Outcome::Exited(0) if made < runs => Verdict::Next(run.seed + 1),
            Outcome::Exited(0) => Verdict::Stop,
            outcome => {
                eprintln!("ditto: run {made} failed ({outcome:?}) under {:?}", run.strategy);
                Verdict::Keep
            }
        }
    })?;
    Ok((end == HuntEnd::Kept).into())
}
