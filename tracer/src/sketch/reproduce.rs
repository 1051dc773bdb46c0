//! Searches for an exact trace of the run that a sketch describes, as PRES does.
//!
//! Each attempt is a run of a hunt, in which the sketch's library holds synchronisation, time and random values to what
//! was recorded. That leaves the races. The hunt learns them from the attempts that fail, and forces their other orders.
//!
//! The library sits behind the ordinary shim, so its waits lie between the markers of the program's own calls.

use std::path::{self, Path, PathBuf};
use std::time::{Duration, Instant};

use ditto_format::sketch::Role;
use ditto_format::sketch::script::{FOREVER, Rules};

use super::Environment;
use super::contents::{End, Sketch};
use super::scripts::{Progress, Scripts, milliseconds};
use crate::error::{Attempt, Error};
use crate::hunt::{self, Next, Run, RunOptions};
use crate::process::wakeups;
use crate::record::RecordOptions;
use crate::trace::{Cause, Outcome, Trace};

/// An attempt is cut off when it has taken this many times as long as the recorded run, plus this.
const TIMEOUT: (u32, Duration) = (100, Duration::from_secs(5));
/// The same for a run that was stopped from outside, where only an attempt that is cut off can succeed.
const HANG_TIMEOUT: (u32, Duration) = (2, Duration::from_secs(1));
/// The same for how long threads at the end of their logs wait for the failure. Every attempt that fails pays for it.
const GRACE: (u32, Duration) = (4, Duration::from_millis(20));

#[derive(Clone, Debug)]
pub struct ReproduceOptions {
    pub output: PathBuf,
    pub runs: Option<u64>,
    pub time: Option<Duration>,
    /// For each attempt.
    pub timeout: Option<Duration>,
    pub seed: u64,
}

/// How a search went.
#[derive(Clone, Debug, Default)]
pub struct Attempted {
    pub attempts: u64,
    /// How many of them kept to the sketch.
    pub faithful: u64,
    /// Whether the last has been written.
    pub succeeded: bool,
    /// How the last left the sketch, if it did.
    pub difference: Option<String>,
    /// The signal that has ended the search.
    pub interruption: Option<u8>,
}

/// This process takes on the sketch's directory and environment, so it must have no other thread.
pub fn reproduce(trace: &mut Trace, search: &ReproduceOptions) -> Result<Attempted, Error> {
    let (started, output) = (Instant::now(), path::absolute(&search.output).to("find the current directory")?);
    let sketch = Sketch::open(trace)?;
    let scaled = |(factor, least): (u32, Duration)| sketch.duration.saturating_mul(factor).saturating_add(least);
    let grace = if sketch.end == End::Own { milliseconds(scaled(GRACE)) } else { 0 };
    // Waits without a limit let the hunt see at once that an attempt is stuck.
    let scripts = Scripts::new(&sketch, Rules { stall_timeout: FOREVER, grace, spins: 0 })?;
    adopt(&scripts.environment(Role::Attempt));

    let timeout = search.timeout.unwrap_or(scaled(if sketch.end == End::Imposed { HANG_TIMEOUT } else { TIMEOUT }));
    let timeout = timeout.min(search.time.unwrap_or(Duration::from_secs(u32::MAX.into())));
    let (command, second_shim) = (trace.header().command.clone(), Some(scripts.library.path()));
    let record = RecordOptions { command, output, timeout: Some(timeout), second_shim, ..RecordOptions::default() };
    let input = Some(PathBuf::from("/dev/stdin")).filter(|input| input.is_file());
    let options = RunOptions { record, input, crash_site: crash_site(trace), ..RunOptions::default() };

    let (mut attempted, mut failure) = (Attempted::default(), Ok(()));
    let mut judge = |run: &Run| {
        let progress = scripts.progress()?;
        scripts.forget_reports()?;
        attempted.attempts += 1;
        attempted.succeeded = recurs(trace.outcome(), sketch.end, run, &progress);
        attempted.difference = progress.difference();
        attempted.faithful += u64::from(attempted.difference.is_none());
        attempted.interruption = wakeups::interruption();
        let is_last = attempted.interruption.is_some()
            || search.runs.is_some_and(|runs| attempted.attempts >= runs)
            || search.time.is_some_and(|time| started.elapsed() >= time);
        Ok(match attempted.succeeded {
            true => Next::Keep,
            false if is_last => Next::Stop,
            false => Next::Run(run.seed.wrapping_add(1)),
        })
    };
    hunt::make_runs(&options, search.seed.rotate_left(32), |run| {
        judge(run).unwrap_or_else(|error| {
            failure = Err(error);
            Next::Stop
        })
    })?;
    failure.map(|()| attempted)
}

fn recurs(recorded: Option<Outcome>, end: End, run: &Run, progress: &Progress) -> bool {
    let is_faithful = progress.departure.is_none() && progress.unfinished.is_none();
    match (recorded, end) {
        (None, _) => is_faithful,
        // Threads that wait for their turn are no deadlock of the program's.
        (_, End::Deadlock | End::Imposed) if run.outcome == Outcome::Deadlock => progress.holds_none_back,
        (_, End::Deadlock) => false,
        (_, End::Imposed) => is_faithful && (run.outcome == Outcome::Timeout || Some(run.outcome) == recorded),
        (Some(Outcome::Exited(0)), _) => run.outcome == Outcome::Exited(0) && is_faithful,
        (Some(outcome), _) => run.outcome == outcome && !run.misses_crash_site,
    }
}

/// The offset in its file of the code that crashed last, if that led to a failure.
///
/// libc picks its string functions by the processor, and an attempt is shown another, so a place there says nothing.
fn crash_site(trace: &Trace) -> Option<u64> {
    let is_libc = |path: &Path| path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"libc.so"));
    let is_cause = |cause| match trace.outcome() {
        Some(Outcome::Signalled(signal)) => cause == Cause::Signal(signal),
        outcome => matches!((outcome, cause), (Some(Outcome::Exited(1..)), Cause::Signal(_))),
    };
    let place = trace.standings().iter().rfind(|standing| is_cause(standing.cause))?.stack.first()?;
    trace.file(place.file?).filter(|file| !is_libc(&file.path)).map(|_| place.offset)
}

#[allow(unsafe_code)]
fn adopt(environment: &Environment) {
    // SAFETY: the caller of `reproduce` vouches for there being no other thread.
    unsafe {
        libc::clearenv();
        let is_valid = |name: &std::ffi::OsStr| !name.as_encoded_bytes().contains(&b'=');
        environment.iter().filter(|(name, _)| is_valid(name)).for_each(|(name, value)| std::env::set_var(name, value));
    }
}
