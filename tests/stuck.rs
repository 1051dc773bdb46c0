//! Runs that are ended because nothing can wake them. A process records one run at a time, so this is one test.

pub mod harness;

use std::ffi::OsString;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ditto_tracer::report::{self, Style};
use ditto_tracer::trace::{Outcome, Trace};
use ditto_tracer::{RecordOptions, Sink};
use harness::Build;

#[test]
fn only_a_run_that_nothing_can_wake_is_stuck() -> Result<()> {
    let program = Build::of("programs/failures.c").run()?;
    let output = program.folder().join("trace.dt");
    let record = |before: &[&str], mode: &str| {
        let command = before.iter().map(OsString::from).chain([program.path().into(), mode.into()]).collect();
        let (output, timeout) = (output.clone(), Some(Duration::from_secs(60)));
        let options = RecordOptions { command, output, timeout, ..RecordOptions::default() };
        ditto_tracer::record(&RecordOptions { ends_when_stuck: true, ..options }, &Sink::silent()?)
    };
    for mode in ["alarm", "timer", "timed", "handover"] {
        ensure!(record(&[], mode)? == Outcome::Exited(0), "{mode} was ended");
    }
    ensure!(record(&["sh", "-c", r#""$@"; exit"#, "sh"], "stuck")? == Outcome::Deadlock, "a shell hides the deadlock");
    ensure!(record(&[], "stuck")? == Outcome::Deadlock);
    let text = report::render(&mut Trace::open(&output)?, Style::Plain).context("no report")?;
    for wanted in [
        "every thread waits",
        "`accounts` is held by a thread that is gone",
        "threads 2-6 wait for semaphore `tickets` in take_ticket",
        "thread 7 waits on condition variable `filled` in consume",
        "thread 8 waits at barrier `meeting`",
    ] {
        ensure!(text.contains(wanted), "{wanted} is missing from\n{text}");
    }
    Ok(())
}
