//! `ditto hunt`.
//!
//! A process can supervise one run at a time, so the runs are made by `workers`. This process hands out the seeds
//! (`search`), and then checks and reports what was found (`finding`, `junit`).

mod finding;
mod junit;
mod progress;
mod schedule;
mod search;
mod workers;

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use clap::{Args, ValueHint, value_parser};
use ditto_tracer::trace::Outcome;
use ditto_tracer::{Cpu, HuntOptions, RecordOptions, Strategy};

use self::finding::Finding;
use self::junit::Verdict;
use self::schedule::{Schedule, Shard};
use self::search::{End, Search};
use self::workers::Signals;
use crate::error::Error;
use crate::record::duration;
use crate::settings::Setting;
use crate::{destination, output};

const AFTER_HELP: &str = "\
Examples:
  ditto hunt ./flaky_test
  ditto hunt --time 10m --jobs 4 ./flaky_test --verbose
  ditto hunt --runs 5000 --shard 2/5 --junit hunt.xml ./flaky_test
  meson test --wrapper \"ditto hunt --runs 100 -o $PWD/traces/\"

Exit status:
  0          No run failed
  1          A run failed, and its trace was kept
  77         The first run exited with 77, by which a test says it is skipped
  125        ditto could not go on
  126, 127   The program is not executable, or not found
  128 + N    Signal N ended the hunt

A run fails by another exit status than 0 or 77, a fatal signal, a deadlock or
a time-out. Without --runs or --time, a hunt ends after 1,000 runs or 5 minutes.";

/// Record run after run under varied schedules, and keep the first that fails
#[derive(Args)]
#[command(after_help = AFTER_HELP)]
pub struct Arguments {
    /// The trace to write if a run fails; an existing one becomes TRACE.old. FOLDER/ gets a file named after the test
    #[arg(short, long, value_name = "TRACE", default_value = crate::DEFAULT_TRACE, value_hint = ValueHint::AnyPath)]
    output: PathBuf,

    /// The most runs to make
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    runs: Option<u64>,

    /// Start no more runs after this long, as in 30s or 5m
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    time: Option<Duration>,

    /// What the schedules are drawn from [default: random]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,

    /// Make only the Ith of every N runs, so that N machines share a hunt; I counts from 1
    #[arg(long, value_name = "I/N", default_value = "1/1")]
    shard: Shard,

    /// Runs to make at once; above 1, they must not share files or ports
    #[arg(short, long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=256))]
    jobs: u16,

    /// A run fails if it takes this long [default: 30 times the longest that passed, at least 10s; at first 10m]
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    timeout: Option<Duration>,

    /// Write the result as JUnit XML. FOLDER/ gets a file named after the test
    #[arg(long, value_name = "FILE", value_hint = ValueHint::AnyPath)]
    junit: Option<PathBuf>,

    /// Every run's standard input; - reads ditto's own to its end [default: ditto's own if it is a file, else nothing]
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    input: Option<PathBuf>,

    /// Give the output and exit status of the failing run, or else the last, to a harness that reads them
    #[arg(long)]
    pass_through: bool,

    /// Use one way of scheduling threads instead of them all
    #[arg(long, value_parser = Strategy::parser())]
    strategy: Option<Strategy>,

    /// Threads that run at once in a parallel run, 1 to 64 [default: the CPUs allowed]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=64))]
    cores: Option<u32>,

    /// What cpuid shows the program
    #[arg(long, default_value = "portable", value_parser = Cpu::parser())]
    cpu: Cpu,

    /// The program, then its arguments; options of ditto come before it
    #[arg(value_name = "PROGRAM", required = true, trailing_var_arg = true, value_hint = ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

impl Setting for Strategy {
    const ALL: &[Self] =
        &[Self::Parallel, Self::Sampling, Self::Turns, Self::Pct, Self::Hold, Self::Pair, Self::Starve];

    fn name_and_help(self) -> (&'static str, &'static str) {
        match self {
            Self::Parallel => ("parallel", "Let threads run freely"),
            Self::Sampling => ("sampling", "Draw a new priority wherever threads could meet"),
            Self::Pct => ("pct", "Keep random priorities, and lower one at a few random steps"),
            Self::Hold => ("hold", "Hold a thread at an instruction that shares memory"),
            Self::Pair => ("pair", "Force an order on two instructions that conflict"),
            Self::Turns => ("turns", "Line threads up where they first compete, then switch at random"),
            Self::Starve => ("starve", "Keep a thread off the CPU while others sleep"),
        }
    }
}

/// A seed for a user who has named none, short enough to type again.
pub fn random_seed() -> u64 {
    fastrand::u32(..).into()
}

/// How a hunt went.
struct Conclusion {
    verdict: Verdict,
    /// For standard error, and without colour for the JUnit file.
    text: String,
    plain_text: String,
    status: u8,
}

impl Conclusion {
    fn new(verdict: Verdict, text: String, status: u8) -> Self {
        Self { verdict, plain_text: text.clone(), text, status }
    }
}

pub fn run(arguments: Arguments) -> Result<u8, Error> {
    let Arguments { runs, time, seed, shard, ref command, .. } = arguments;
    let schedule = Schedule::new(runs, time, seed.unwrap_or_else(random_seed), shard)?;
    let trace = destination::resolve(&arguments.output, command, "dt")?;
    let junit = arguments.junit.as_deref().map(|path| destination::resolve(path, command, "xml")).transpose()?;
    junit.iter().chain([&trace]).try_for_each(|path| destination::check(path))?;

    let started = Instant::now();
    let conclusion = hunt(&arguments, schedule, &trace);
    if let Ok(conclusion) = &conclusion {
        output::styled_message(&conclusion.text);
    }
    let written = junit.map_or(Ok(()), |path| {
        let (verdict, text) = match &conclusion {
            Ok(conclusion) => (conclusion.verdict.clone(), conclusion.plain_text.clone()),
            Err(error) => (Verdict::Error(error.to_string()), error.to_string()),
        };
        let case = junit::Case { command, shard, seed: schedule.seed, duration: started.elapsed(), verdict, text };
        std::fs::write(&path, case.to_string()).map_err(Error::writing(&path))
    });
    conclusion.and_then(|conclusion| written.map(|()| conclusion.status))
}

fn hunt(arguments: &Arguments, schedule: Schedule, trace: &Path) -> Result<Conclusion, Error> {
    let Arguments { jobs, timeout, pass_through, strategy, cores, cpu, .. } = *arguments;
    let scratch = tempfile::Builder::new().prefix("ditto-hunt-").tempdir();
    let scratch = scratch.map_err(Error::writing(&std::env::temp_dir()))?;
    let options = HuntOptions {
        record: RecordOptions { command: arguments.command.clone(), cpu, cores, timeout, ..Default::default() },
        input: store_input(arguments.input.as_deref(), scratch.path())?,
        crash_site: None,
        strategy,
    };
    let signals = Signals::hold()?;
    let mut search = Search::new(&options, schedule, scratch.path(), &signals, pass_through);
    let end = search.run(jobs.into())?;
    let tally = search.tally();
    Ok(match end {
        End::Failed(failure) => {
            let trace = finding::deliver(&failure.trace, trace)?;
            let flakiness = search.flakiness(&failure);
            let finding = Finding { failure, schedule, tally, flakiness, trace };
            finding.conclude(&signals, pass_through)?
        }
        End::Interrupted(signal) => {
            let text = format!("interrupted by {signal}; no failure in {tally}");
            Conclusion::new(Verdict::Error(text.clone()), text, 128 + signal as u8)
        }
        End::Exhausted(last) => {
            last.map_or(Ok(()), |trace| finding::pass_output_on(&trace, Outcome::Exited(0), &signals))?;
            Conclusion::new(Verdict::Passed, format!("no failure in {tally}"), 0)
        }
        End::Skipped(run) => {
            run.map_or(Ok(()), |trace| finding::pass_output_on(&trace, Outcome::SKIPPED, &signals))?;
            let text = "the test is skipped: its first run exited with status 77".into();
            Conclusion::new(Verdict::Skipped, text, Outcome::SKIPPED.exit_status())
        }
    })
}

/// Copies the program's input, so that every run gets the same from its start even if it came through a pipe.
fn store_input(named: Option<&Path>, scratch: &Path) -> Result<Option<PathBuf>, Error> {
    let unreadable = |source| Error::Input { path: named.unwrap_or(Path::new("-")).into(), source };
    let mut source = match named.filter(|&path| path != "-") {
        Some(path) => File::open(path),
        None => io::stdin().as_fd().try_clone_to_owned().map(File::from),
    }
    .map_err(unreadable)?;
    if named.is_none() && !source.metadata().is_ok_and(|file| file.is_file()) {
        return Ok(None);
    }
    let (path, start) = (scratch.join("input"), source.stream_position());
    let mut copy = File::create(&path).map_err(Error::writing(&path))?;
    io::copy(&mut source, &mut copy).map_err(unreadable)?;
    // The file may be a list of tests that the caller is still reading.
    start.map_or(Ok(0), |start| source.seek(SeekFrom::Start(start))).map_err(unreadable)?;
    Ok(Some(path))
}
