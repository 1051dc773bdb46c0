//! Runs the program of a sketch again, live, in the recorded order.

use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::{Duration, Instant};

use ditto_format::sketch::Role;
use ditto_format::sketch::script::{FOREVER, Rules};

use super::contents::{End, Sketch};
use super::scripts::{Scripts, milliseconds};
use super::tree::Tree;
use crate::error::{Error, SketchError};
use crate::process::machine_settings;
use crate::process::wakeups::{Wakeups, deadly_signals};
use crate::report::{self, signal_name};
use crate::session::Sink;
use crate::trace::{Outcome, Trace};

const LOOK_INTERVAL: Duration = Duration::from_millis(50);
/// A process has stalled if none of its threads makes a step for this many times the whole recorded run, plus this.
/// A truncated sketch does not say how long the run was.
const STALL_FACTOR: u32 = 10;
const LEAST_STALL_TIMEOUT: Duration = Duration::from_secs(5);
const TRUNCATED_STALL_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a program that did not end by itself goes on after its last step, to write what it wrote then.
const AFTERMATH: Duration = Duration::from_millis(500);
/// A turn that another processor is about to hand over comes within some tens of microseconds.
const SPINS: u64 = 1000;

pub fn replay(trace: &mut Trace, sink: &Sink) -> Result<Outcome, Error> {
    let sketch = Sketch::open(trace)?;
    let least = if trace.outcome().is_some() { LEAST_STALL_TIMEOUT } else { TRUNCATED_STALL_TIMEOUT };
    let stall_timeout = milliseconds(sketch.duration.saturating_mul(STALL_FACTOR).saturating_add(least));
    let grace = match sketch.end {
        End::Own => stall_timeout,
        End::Deadlock => 0,
        End::Imposed => FOREVER,
    };
    let spins = if machine_settings().one_cpu { 0 } else { SPINS };
    let scripts = Scripts::new(&sketch, Rules { stall_timeout, grace, spins })?;
    sink.say("this is a sketch, so the program runs live: it reads its input again, and its effects are real");

    let (doorbell, is_asleep) = (AtomicU32::new(0), AtomicBool::new(false));
    let wakeups = Wakeups::over(&doorbell, &is_asleep, &deadly_signals());
    let mut tree = Tree::start(&trace.header().command, &scripts.environment(Role::Replay), sink, wakeups)?;
    let watched = supervise(&mut tree, &sketch, &scripts);
    let ended = tree.outcome;
    tree.kill();
    watched?;

    // The user, or whoever was reading the output, has had enough.
    if let Some(outcome) =
        ended.filter(|&outcome| tree.was_interrupted || outcome == Outcome::Signalled(libc::SIGPIPE as u8))
    {
        return Ok(outcome);
    }
    let other_end = || {
        let (ended, recorded) = ended.zip(trace.outcome()).filter(|(ended, recorded)| ended != recorded)?;
        Some(format!("the run ended with {}, and the recorded one with {}", ending(ended), ending(recorded)))
    };
    let progress = scripts.progress()?;
    // A program that was stopped from outside may just as well get to its end.
    let how = match sketch.end {
        End::Imposed => progress.difference(),
        _ => progress.departure.clone().or_else(other_end).or(progress.difference()),
    };
    if let Some(how) = how {
        return Err(SketchError::Diverged { path: sketch.path.clone(), how }.into());
    }
    sink.announce(|| report::announcement(trace));
    let detail = trace.damage().unwrap_or("it has no end").into();
    trace.outcome().ok_or_else(|| Error::Truncated { path: sketch.path.clone(), detail })
}

/// Returns when the program has ended, has left the sketch, or has got to where it was stopped.
fn supervise(tree: &mut Tree, sketch: &Sketch, scripts: &Scripts) -> Result<(), Error> {
    let (started, mut finished) = (Instant::now(), None);
    while !tree.is_over() {
        let progress = scripts.progress()?;
        let has_finished = sketch.end != End::Own && progress.unfinished.is_none();
        let has_lasted = has_finished && finished.get_or_insert_with(Instant::now).elapsed() > AFTERMATH;
        if progress.departure.is_some() || has_lasted && started.elapsed() > sketch.duration {
            break;
        }
        tree.wakeups.wait(LOOK_INTERVAL);
    }
    Ok(())
}

fn ending(outcome: Outcome) -> String {
    match outcome {
        Outcome::Exited(status) => format!("status {status}"),
        Outcome::Signalled(signal) => signal_name(signal),
        Outcome::Timeout => "a time-out".into(),
        Outcome::Deadlock => "a deadlock".into(),
    }
}
