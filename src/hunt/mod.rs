//! `ditto hunt`: its options, and what it prints. The search itself is the tracer's.

mod json;
mod junit;
mod progress;
mod text;

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use clap::{Args, ValueHint, value_parser};
use ditto_tracer::hunt::{
    Budget, End, Failure, Finding, Flakiness, RunOptions, Search, Shard, Strategy, deliver, pass_output_on,
};
use ditto_tracer::races::Race;
use ditto_tracer::report::{self, Style};
use ditto_tracer::trace::{Outcome, Trace};
use ditto_tracer::{CANNOT_GO_ON, Cpu, RecordOptions};

use self::junit::Verdict;
use self::progress::Progress;
use crate::error::Error;
use crate::frameworks::{self, Skip};
use crate::settings::{Clock, Setting, duration, random_seed};
use crate::{destination, output, races};

const AFTER_HELP: &str = "\
Examples:
  ditto hunt ./flaky_test
  ditto hunt --time 10m --jobs 4 ./flaky_test --verbose
  ditto hunt --runs 5000 --shard 2/5 --junit hunt.xml ./flaky_test
  meson test --wrapper \"ditto hunt --runs 100 -o $PWD/traces/\"

Exit status:
  0          No run failed
  1          A run failed, and its trace was kept
  4          Catch2 exited with 4, and said that every case is skipped
  77         The first run exited with 77, by which a test says it is skipped
  125        ditto could not go on, or the test passes only without it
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

    /// Print the result as JSON
    #[arg(long, conflicts_with = "pass_through")]
    json: bool,

    /// The time that a scheduled run sees
    #[arg(long, default_value = "virtual")]
    clock: Clock,

    /// The most that one thread is kept from running in a run [default: 250ms]
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    max_stall: Option<Duration>,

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

/// How a hunt went.
struct Conclusion {
    verdict: Verdict,
    /// For standard error, and without colour for the JUnit file.
    text: String,
    plain_text: String,
    status: u8,
    /// For scripts.
    result: json::Verdict,
    failures: Vec<json::Failed>,
}

impl Conclusion {
    fn new(verdict: Verdict, text: String, status: u8) -> Self {
        let result = match verdict {
            Verdict::Skipped => json::Verdict::Skipped,
            Verdict::Passed => json::Verdict::Passed,
            _ => json::Verdict::NotRun,
        };
        Self { verdict, plain_text: text.clone(), text, status, result, failures: Vec::new() }
    }
}

pub fn run(arguments: Arguments) -> Result<u8, Error> {
    let Arguments { runs, time, seed, shard, ref command, .. } = arguments;
    let budget = Budget::new(runs, time, seed.unwrap_or_else(random_seed), shard)?;
    frameworks::step_aside_for_listing(command)?;
    let trace = destination::resolve(&arguments.output, command, "dt")?;
    let junit = arguments.junit.as_deref().map(|path| destination::resolve(path, command, "xml")).transpose()?;
    junit.iter().chain([&trace]).try_for_each(|path| destination::check(path))?;

    let started = Instant::now();
    let mut runs = 0;
    let mut conclusion = hunt(&arguments, budget, &trace, &mut runs);
    if let Ok(conclusion) = &mut conclusion {
        output::styled_message(&conclusion.text);
        if arguments.json {
            let failures = std::mem::take(&mut conclusion.failures);
            output::print(&output::json(&json::Hunted {
                verdict: conclusion.result,
                seed: budget.seed,
                runs,
                failures,
            })?)?;
        }
    }
    let written = junit.map_or(Ok(()), |path| {
        let (verdict, text) = match &conclusion {
            Ok(conclusion) => (conclusion.verdict.clone(), conclusion.plain_text.clone()),
            Err(error) => (Verdict::Error(error.to_string()), error.to_string()),
        };
        let case = junit::Case { command, shard, seed: budget.seed, duration: started.elapsed(), verdict, text };
        std::fs::write(&path, case.to_string()).map_err(Error::writing(&path))
    });
    conclusion.and_then(|conclusion| written.map(|()| conclusion.status))
}

fn hunt(arguments: &Arguments, budget: Budget, trace: &Path, runs: &mut u64) -> Result<Conclusion, Error> {
    let Arguments { jobs, timeout, pass_through, strategy, cores, cpu, max_stall, ref command, .. } = *arguments;
    let record = RecordOptions {
        command: command.clone(),
        cpu,
        cores,
        timeout,
        real_clock: arguments.clock == Clock::Real,
        ..Default::default()
    };
    let mut search = Search::new(
        RunOptions { record, input: arguments.input.clone(), strategy, max_stall, ..RunOptions::default() },
        budget,
    )?;
    let mut progress = Progress::start(command, budget);
    let may_skip = frameworks::skips_in_words(command);
    let end = search.run(jobs.into(), pass_through || may_skip, move |tally| progress.show(tally))?;
    let tally = search.tally();
    *runs = tally.runs;
    let telling_run = match &end {
        End::Failed(failure) => Some((&failure.trace, failure.run.outcome)),
        End::Exhausted(Some(last)) if may_skip => Some((last, Outcome::Exited(0))),
        _ => None,
    };
    if let Some((trace, outcome)) = telling_run
        && let Some(skip) = Skip::find(trace, outcome)
    {
        if pass_through {
            pass_output_on(&search, trace, outcome)?
        } else {
            if arguments.json { Ok(()) } else { skip.pass_on() }?
        }
        if skip.is_total {
            let text = "the test is skipped: its output says so".into();
            return Ok(Conclusion::new(Verdict::Skipped, text, outcome.exit_status()));
        }
        return Ok(Conclusion::new(Verdict::Passed, format!("no failure in {}", progress::summary(tally)), 0));
    }
    Ok(match end {
        End::Failed(failure) => {
            let trace = keep(&failure.trace, trace)?;
            let flakiness = Flakiness::of(&mut search, &failure);
            conclude(
                &search,
                &failure,
                (&text::headline(&failure, budget, tally, flakiness), flakiness),
                &trace,
                pass_through,
            )?
        }
        End::Interrupted(signal, hanging) => {
            let mut text = format!("interrupted by {signal}; no failure in {}", progress::summary(tally));
            let verdict = Verdict::Error(text.clone());
            if let Some(hanging) = hanging {
                let report = Trace::open(&hanging).ok().and_then(|mut trace| report::render(&mut trace, Style::Plain));
                let stacks =
                    report.as_deref().and_then(|report| report.split_once('\n')).map_or("", |(_, stacks)| stacks);
                let path = output::quote(keep(&hanging, trace)?);
                text +=
                    &format!("\nditto: the run under way had not ended, and is kept as {path}\n{}", stacks.trim_end());
            }
            Conclusion::new(verdict, text, 128 + signal as u8)
        }
        End::Exhausted(last) => {
            last.filter(|_| pass_through)
                .map_or(Ok(()), |trace| pass_output_on(&search, &trace, Outcome::Exited(0)))?;
            Conclusion::new(Verdict::Passed, format!("no failure in {}", progress::summary(tally)), 0)
        }
        End::Skipped(run) => {
            run.filter(|_| pass_through).map_or(Ok(()), |trace| pass_output_on(&search, &trace, Outcome::SKIPPED))?;
            let text = "the test is skipped: its first run exited with status 77".into();
            Conclusion::new(Verdict::Skipped, text, Outcome::SKIPPED.exit_status())
        }
    })
}

/// Puts a trace where the user wants it, and returns where it has gone.
fn keep(trace: &Path, wanted: &Path) -> Result<PathBuf, Error> {
    let Some((path, error)) = deliver(trace, wanted)? else { return Ok(wanted.into()) };
    output::message(&format_args!("{error}; the trace is {} instead", output::quote(&path)));
    Ok(path)
}

/// `trace` is where the user finds the failing run.
fn conclude(
    search: &Search,
    failure: &Failure,
    (headline, flakiness): (&str, Flakiness),
    trace: &Path,
    pass_through: bool,
) -> Result<Conclusion, Error> {
    // A race comes with commands to type, which are of no use for a trace that went to a pipe.
    let describe = trace.is_file().then_some(|race: &Race| races::text::race(race, trace, Style::Plain));
    let finding = Finding::examine(search, failure, describe)?;
    let finding = finding.ok_or_else(|| Error::NoEnding(output::quote(trace)))?;
    let (outcome, report) = (failure.run.outcome, &finding.report);
    let place = report.culprit().and_then(|stack| stack.location());
    let message = report.summary.clone() + &place.map(|frame| format!(" in {frame}")).unwrap_or_default();
    let failed = json::Failed::new(failure, report, message.clone(), trace);
    let (verdict, status) = match &finding.doubt {
        None if matches!(flakiness, Flakiness::Incompatible(_)) => {
            (Verdict::Error("the test passes only without ditto".into()), CANNOT_GO_ON)
        }
        None => (
            Verdict::Failure { outcome, message, trace: trace.into() },
            if pass_through { outcome.exit_status() } else { 1 },
        ),
        Some(doubt) => (Verdict::Error(format!("a run failed, but {}", text::doubt(doubt))), CANNOT_GO_ON),
    };
    let shows_all = pass_through && finding.doubt.is_none() && pass_output_on(search, &failure.trace, outcome).is_ok();
    let text = |output, style| format!("{headline}\n{}", text::details(&finding, trace, output, style));
    Ok(Conclusion {
        verdict,
        text: text(if shows_all { &[] } else { &finding.output }, Style::of(&io::stderr())),
        plain_text: text(&finding.output, Style::Plain),
        status: finding.interruption.map_or(status, |signal| 128 + signal as u8),
        result: flakiness.into(),
        failures: vec![failed],
    })
}
