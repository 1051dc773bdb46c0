//! `ditto record`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum, ValueHint, value_parser};
use ditto_tracer::{Cpu, Granularity, Order, RecordOptions, Sink};

use crate::error::Error;
use crate::settings::{Clock, Setting, duration, random_seed};
use crate::{destination, frameworks, output};

const AFTER_HELP: &str = "\
Examples:
  ditto record ./flaky_test --verbose
  ditto record -o check.dt make check
  ditto record --keep failure --timeout 5m -- ctest -j2
  ditto record --checkpoint-every 10s --keep-last 3 ./server
  ditto record --order sync -o sketch.dt ./server
  ditto record --chaos --keep failure -o traces/ ./flaky_test

A trace holds the program's memory and input, secrets included, so only its
owner may read it.";

/// Run a program and everything it starts, and write one trace file
#[derive(Args)]
#[command(after_help = AFTER_HELP)]
pub struct Arguments {
    /// The trace to write; an existing one becomes TRACE.old. FOLDER/ gets a file named after the program
    #[arg(short, long, value_name = "TRACE", default_value = crate::DEFAULT_TRACE, value_hint = ValueHint::AnyPath)]
    output: PathBuf,

    /// How the memory accesses of threads are ordered
    #[arg(long, default_value = "auto", value_parser = Order::parser())]
    order: Order,

    /// Memory that counts as one location
    #[arg(long, default_value = "word", value_parser = Granularity::parser())]
    granularity: Granularity,

    /// Threads that run at once, 1 to 64 [default: the CPUs allowed]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=64))]
    cores: Option<u32>,

    /// End the run after this long, as in 500ms, 30s or 5m, and keep a whole trace
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    timeout: Option<Duration>,

    /// When to keep the trace
    #[arg(long, value_name = "WHEN", default_value = "always")]
    keep: Keep,

    /// Take a checkpoint that replay can start at after each DURATION of running
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    checkpoint_every: Option<Duration>,

    /// Keep only the last N checkpoints and the log since then, so that the trace stays bounded
    ///
    /// Without --checkpoint-every, a checkpoint is taken whenever the log has grown to 90% of the last one's size.
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1_000_000))]
    keep_last: Option<u32>,

    /// Run one thread at a time, under a random schedule such as `hunt` tries; in a sketch, delay threads at random
    #[arg(long)]
    chaos: bool,

    /// What that schedule is drawn from; implies --chaos [default: random]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,

    /// The time that the program sees under --chaos
    #[arg(long, default_value = "virtual")]
    clock: Clock,

    /// What cpuid shows the program
    #[arg(long, default_value = "portable", value_parser = Cpu::parser())]
    cpu: Cpu,

    /// The program, then its arguments; options of ditto come before it
    #[arg(value_name = "PROGRAM", required = true, trailing_var_arg = true, value_hint = ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Keep {
    /// Whatever the outcome
    Always,
    /// Unless the program exits with status 0, or with 77 for a skipped test
    Failure,
}

pub fn run(arguments: Arguments) -> Result<u8, Error> {
    let Arguments {
        output,
        order,
        granularity,
        cores,
        timeout,
        keep,
        checkpoint_every,
        keep_last,
        chaos,
        seed,
        clock,
        cpu,
        command,
    } = arguments;
    if order == Order::Relaxed && (checkpoint_every.is_some() || keep_last.is_some()) {
        let reason = "a relaxed log is resolved from its start, so it cannot have --checkpoint-every or --keep-last";
        return Err(Error::Usage(reason.into()));
    }
    if keep == Keep::Failure {
        frameworks::step_aside_for_listing(&command)?;
    }
    let names_trace = destination::is_folder(&output);
    let output = destination::resolve(&output, &command, "dt")?;
    let seed = seed
        .or_else(|| chaos.then(random_seed).inspect(|seed| output::message(&format_args!("chaos with seed {seed}"))));
    let keep_only_failure = keep == Keep::Failure;
    let options = RecordOptions {
        command,
        output,
        order,
        granularity,
        cpu,
        cores,
        timeout,
        keep_only_failure,
        checkpoint_every,
        keep_last: keep_last.map(|count| count as usize),
        seed,
        real_clock: clock == Clock::Real,
        ..Default::default()
    };
    let outcome = ditto_tracer::record(&options, &Sink::user())?;
    if names_trace && options.output.exists() {
        output::message(&format_args!("kept as {}", output::quote(&options.output)));
    }
    Ok(outcome.exit_status())
}
