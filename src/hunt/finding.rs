//! What becomes of a failing run: its trace is put in place, replayed once, and reported.

use std::fmt::Write;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use ditto_tracer::report::{Report, Style};
use ditto_tracer::trace::{Destination, Outcome, Trace};
use nix::sys::signal::Signal;

use super::Conclusion;
use super::junit::Verdict;
use super::progress::count;
use super::schedule::Schedule;
use super::search::{Failure, Flakiness, Tally};
use super::workers::Signals;
use crate::error::{CANNOT_GO_ON, Error};
use crate::output;

/// How much of the program's output the report shows.
const LINES_SHOWN: usize = 20;
const LINE_LENGTH: usize = 400;
/// Room for that, and for the report that a replay ends with.
const BYTES_KEPT: usize = 1 << 20;
/// The search for races gets this long, plus this many times the run. A report that never comes helps nobody in CI.
const RACE_PATIENCE: Duration = Duration::from_secs(30);
const RACE_SLOWDOWN: u32 = 10;

/// Copies a trace out of the scratch folder. If that fails it is saved elsewhere, and the result says where.
pub fn deliver(scratch: &Path, wanted: &Path) -> Result<PathBuf, Error> {
    let copy = || {
        let (destination, mut file) = Destination::open(wanted).map_err(ditto_tracer::Error::from)?;
        let copied = File::open(scratch).and_then(|mut trace| io::copy(&mut trace, &mut file));
        if copied.is_ok() {
            destination.keep()
        } else {
            destination.undo()
        }
        copied.map_err(Error::writing(wanted))
    };
    let Err(error) = copy() else { return Ok(wanted.into()) };
    let rescued = scratch.parent().unwrap_or(scratch).with_extension("dt");
    if fs::hard_link(scratch, &rescued).is_err() {
        return Err(error);
    }
    output::message(&format_args!("{error}; the trace is {} instead", output::quote(&rescued)));
    Ok(rescued)
}

pub struct Finding {
    pub failure: Failure,
    pub schedule: Schedule,
    pub tally: Tally,
    pub flakiness: Flakiness,
    /// Where the user finds the trace.
    pub trace: PathBuf,
}

impl Finding {
    pub fn conclude(&self, signals: &Signals, passes_through: bool) -> Result<Conclusion, Error> {
        let (outcome, path) = (self.failure.run.outcome, output::quote(&self.trace));
        let mut trace = Trace::open(&self.failure.trace)?;
        let report = Report::of(&mut trace).ok_or_else(|| Error::hunt(format!("{path} does not say how it ends")))?;
        let mut replayed = replay(&self.failure.trace, signals)?;
        // A replay reports a deadlock or a time-out itself, after the program's last word.
        let announcement = format!("ditto: {}", report.text(Style::Plain));
        let length = replayed.output.strip_suffix(announcement.as_bytes()).map_or(replayed.output.len(), <[u8]>::len);
        replayed.output.truncate(length);
        let doubt = replayed.doubt(outcome);
        let race = if doubt.is_none() { self.first_race(signals, &mut replayed.interruption) } else { None };

        let text = |style: Style, output: &[u8]| {
            let mut text = format!("{}\n", self.headline());
            text += &last_lines(output);
            text += &format!("ditto: {}", report.text(style));
            text += race.as_deref().unwrap_or_default();
            text += &match &doubt {
                None => format!("ditto: kept as {path}, whose replay failed in the same way\n"),
                Some(doubt) => format!("ditto: kept as {path}, but {doubt}\n"),
            };
            text + &format!("  ditto replay {path}\n  ditto debug {path}")
        };
        let (verdict, status) = match &doubt {
            None => {
                let place = report.culprit().and_then(|stack| stack.location());
                let message = report.summary.clone() + &place.map(|frame| format!(" in {frame}")).unwrap_or_default();
                let status = if passes_through { outcome.exit_status() } else { 1 };
                (Verdict::Failure { outcome, message, trace: self.trace.clone() }, status)
            }
            Some(doubt) => (Verdict::Error(format!("a run failed, but {doubt}")), CANNOT_GO_ON),
        };
        let shows_all =
            passes_through && doubt.is_none() && pass_output_on(&self.failure.trace, outcome, signals).is_ok();
        Ok(Conclusion {
            verdict,
            text: text(Style::of(&io::stderr()), if shows_all { &[] } else { &replayed.output }),
            plain_text: text(Style::Plain, &replayed.output),
            status: replayed.interruption.map_or(status, |signal| 128 + signal as u8),
        })
    }

    /// A message about the race closest to the failure, if there is one. The hunt stands without it.
    fn first_race(&self, signals: &Signals, interruption: &mut Option<Signal>) -> Option<String> {
        let hint = format!("ditto races {}", output::quote(&self.trace));
        let limit = RACE_PATIENCE + RACE_SLOWDOWN * self.failure.run.duration;
        let command = self.trace.is_file().then(|| own_command("races", &self.trace))?;
        let ran = run_own(command, signals, limit, Keep::Start).ok()?;
        *interruption = ran.interruption;
        let report = String::from_utf8_lossy(&ran.output);
        match (ran.status.code(), report.split_once("\n\n")) {
            (Some(0), _) => Some("ditto: the run has no data race\n".into()),
            (Some(1), Some((first, _))) => {
                let first: String = first.lines().map(|line| format!("  {line}\n")).collect();
                Some(format!("ditto: the data race closest to the failure; `{hint}` lists all:\n{first}"))
            }
            _ => Some(format!("ditto: the search for data races did not finish; try `{hint}`\n")),
        }
    }

    fn headline(&self) -> String {
        let Self { schedule, tally: Tally { runs, elapsed, .. }, .. } = self;
        let flakiness = match self.flakiness {
            Flakiness::Flaky(passed) => format!("the test is flaky: {} passed", count(passed, "other run")),
            Flakiness::Constant(failed) => format!("the test always fails: none of {failed} runs passed"),
            Flakiness::OnlyFirstPassed(failed) => {
                format!("the test passed once and then failed {failed} times in a row; does it leave files behind?")
            }
            Flakiness::Unknown => "no other run shows whether the test can pass".into(),
        };
        let (seconds, strategy) = (elapsed.as_secs_f64(), &self.failure.run.strategy);
        format!("run {runs} failed after {seconds:.1} s ({schedule}, strategy {strategy})\nditto: {flakiness}")
    }
}

struct Replayed {
    status: ExitStatus,
    /// The end of standard output and error together.
    output: Vec<u8>,
    interruption: Option<Signal>,
}

impl Replayed {
    /// Why this is not the run that was recorded, if it is not.
    fn doubt(&self, recorded: Outcome) -> Option<String> {
        let output = String::from_utf8_lossy(&self.output);
        // A program may exit with ditto's own status, too.
        let complaint = output.rsplit_once("ditto: ").filter(|_| self.status.code() == Some(CANNOT_GO_ON.into()));
        match (self.interruption, complaint) {
            (Some(signal), _) => Some(format!("its replay was interrupted by {signal}")),
            (_, Some((_, reason))) => {
                Some(format!("its replay went wrong: {}", printable(reason.trim_end().as_bytes())))
            }
            _ if ends_as(self.status, recorded) => None,
            _ => Some(format!("its replay ended differently ({})", self.status)),
        }
    }
}

fn ends_as(status: ExitStatus, outcome: Outcome) -> bool {
    status.code().or(status.signal().map(|signal| 128 + signal)) == Some(outcome.exit_status().into())
}

/// The very command that the user will type, so that its success says something.
fn own_command(subcommand: &str, trace: &Path) -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.args([subcommand, "--"]).arg(trace).stdin(Stdio::null());
    command
}

/// Which part of a long output matters.
#[derive(Clone, Copy)]
enum Keep {
    Start,
    End,
}

/// Runs `command` until it ends, or kills it at a signal or after `limit`.
fn run_own(mut command: Command, signals: &Signals, limit: Duration, keep: Keep) -> io::Result<Replayed> {
    let (mut reader, writer) = io::pipe()?;
    let mut child = command.stderr(writer.try_clone()?).stdout(writer).spawn()?;
    // It holds the pipe open.
    drop(command);
    let (mut output, mut buffer, start) = (Vec::new(), vec![0; 1 << 16], Instant::now());
    let interruption = loop {
        match signals.wait(&[reader.as_fd()], limit.saturating_sub(start.elapsed())) {
            Ok(_) if start.elapsed() >= limit => break child.kill().map(|()| None)?,
            Ok(ready) if ready.is_empty() => {}
            Ok(_) => match reader.read(&mut buffer)? {
                0 => break None,
                length => output.extend(&buffer[..length]),
            },
            Err(signal) => break child.kill().map(|()| Some(signal))?,
        }
        match keep {
            Keep::Start => output.truncate(BYTES_KEPT),
            Keep::End if output.len() > 2 * BYTES_KEPT => _ = output.drain(..BYTES_KEPT),
            Keep::End => {}
        }
    };
    Ok(Replayed { status: child.wait()?, output, interruption })
}

fn replay(trace: &Path, signals: &Signals) -> Result<Replayed, Error> {
    run_own(own_command("replay", trace), signals, Duration::MAX, Keep::End)
        .map_err(Error::attempting("replay the failing run"))
}

/// Replays a run onto ditto's own streams.
pub fn pass_output_on(trace: &Path, outcome: Outcome, signals: &Signals) -> Result<(), Error> {
    let attempt = || {
        let mut child = own_command("replay", trace).spawn()?;
        while child.try_wait()?.is_none() {
            if signals.wait(&[], Duration::from_millis(5)).is_err() {
                child.kill()?;
            }
        }
        child.wait()
    };
    match attempt().map_err(Error::attempting("replay a run for its output"))? {
        status if ends_as(status, outcome) => Ok(()),
        status => Err(Error::hunt(format!("the replay that passes a run's output on ended early ({status})"))),
    }
}

/// A message that quotes the end of `output`, or nothing if there is none.
fn last_lines(output: &[u8]) -> String {
    let output = output.trim_ascii_end();
    if output.is_empty() {
        return String::new();
    }
    let lines: Vec<_> = output.rsplit(|&byte| byte == b'\n').take(LINES_SHOWN).collect();
    lines.into_iter().rev().fold("ditto: its last output:\n".into(), |mut text, line| {
        let start = line.len().saturating_sub(LINE_LENGTH);
        let shown = printable(line[start..].strip_suffix(b"\r").unwrap_or(&line[start..]));
        let _ = writeln!(text, "  | {}{shown}", if start > 0 { "…" } else { "" });
        text
    })
}

/// Drops the codes that colour text, and spells out whatever else is not plain text.
fn printable(line: &[u8]) -> String {
    let mut text = String::new();
    for chunk in line.utf8_chunks() {
        let mut rest = chunk.valid();
        while let Some(character) = rest.chars().next() {
            let code = rest.strip_prefix("\x1b[").map(|code| code.trim_start_matches(|c| matches!(c, '0'..='9' | ';')));
            if let Some(after) = code.and_then(|code| code.strip_prefix('m')) {
                rest = after;
                continue;
            }
            match output::acts_on_terminal(character) && character != '\t' {
                true => text.extend(character.escape_default()),
                false => text.push(character),
            }
            rest = &rest[character.len_utf8()..];
        }
        text += &chunk.invalid().escape_ascii().to_string();
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quoted_output_is_plain_text() {
        let wanted = "ditto: its last output:\n  | red\té\n  | \\u{1b}[2J\\u{0}\\xff\n";
        assert_eq!(last_lines(b"\x1b[1;31mred\x1b[m\t\xc3\xa9\r\n\x1b[2J\0\xff\n\n"), wanted);
        assert_eq!(last_lines(b"\n"), "");
    }

    #[test]
    fn only_the_end_is_quoted() {
        let text = last_lines(("line\n".repeat(100) + &"x".repeat(5000) + "end").as_bytes());
        assert_eq!(text.lines().count(), 1 + LINES_SHOWN);
        assert!(text.ends_with("xend\n") && text.len() < 1000, "{text}");
    }
}
