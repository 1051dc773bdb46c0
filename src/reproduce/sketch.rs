//! `ditto reproduce` of a sketch.

use std::path::Path;
use std::time::Duration;

use clap::{Args, value_parser};
use ditto_tracer::sketch::{Attempted, ReproduceOptions};
use ditto_tracer::trace::{Outcome, Trace};

use crate::error::Error;
use crate::output::{count, message, quote};
use crate::settings::{duration, random_seed};

const DEFAULT_RUNS: u64 = 1000;
const DEFAULT_TIME: Duration = Duration::from_secs(300);

#[derive(Args)]
#[group(id = "search")]
#[command(next_help_heading = "For a sketch")]
pub struct Arguments {
    /// The most attempts to make
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    runs: Option<u64>,

    /// Start no more attempts after this long, as in 30s or 5m
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    time: Option<Duration>,

    /// Cut an attempt off after this long [default: 5s and 100 times the recorded run; for a hang, 1s and twice]
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    timeout: Option<Duration>,

    /// What the schedules are drawn from [default: random]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
}

pub fn run(
    sketch: &mut Trace,
    output: &Path,
    &Arguments { runs, time, timeout, seed }: &Arguments,
) -> Result<u8, Error> {
    let (runs, time) =
        if runs.is_none() && time.is_none() { (Some(DEFAULT_RUNS), Some(DEFAULT_TIME)) } else { (runs, time) };
    crate::destination::check(output)?;
    let search =
        ReproduceOptions { output: output.into(), runs, time, timeout, seed: seed.unwrap_or_else(random_seed) };
    let Attempted { attempts, faithful, succeeded, difference, interruption } =
        ditto_tracer::sketch::reproduce(sketch, &search)?;
    if succeeded {
        if let Some(difference) = difference {
            message(&format_args!("the failure has recurred, though not all the way along the sketch: {difference}"));
        }
        message(&format_args!(
            "attempt {attempts} reproduced the run; `ditto replay {}` repeats it exactly",
            quote(output)
        ));
        return Ok(0);
    }
    let attempts = count(attempts, "attempt");
    if let Some(signal) = interruption {
        message(&format_args!("interrupted after {attempts}"));
        return Ok(Outcome::Signalled(signal).exit_status());
    }
    let advice = match difference.filter(|_| faithful == 0) {
        Some(difference) => format!(
            "The input may have changed, or races decide which calls are made. In the last attempt, {difference}"
        ),
        None => "A larger --runs or --time may find it".into(),
    };
    message(&format_args!("gave up after {attempts}, of which {faithful} kept to the sketch\n  {advice}"));
    Ok(1)
}
