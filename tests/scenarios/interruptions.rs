//! Kills, time-outs and a full disk lose nothing that can be kept.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::harness::{Build, Outcome, Process, Recording, command, ditto, run};
use crate::info::report;
use crate::scenario;

pub fn trials() -> Vec<Trial> {
    vec![
        scenario(sigterm_reaches_the_program, &[]),
        scenario(timeout_keeps_a_whole_trace, &[]),
        scenario(killed_program_leaves_a_whole_trace, &[]),
        scenario(killed_recorder_leaves_a_prefix, &[]),
        scenario(killed_recorder_takes_the_whole_tree_along, &[]),
        scenario(program_runs_on_when_the_disk_is_full, &["prlimit"]),
    ]
}

/// Records `programs/ticker.c`. `interact` gets the recorder, the program's id and the trace.
fn record_ticker(interact: impl FnOnce(Process, Pid, &Path) -> Result<Outcome>) -> Result<Recording> {
    let ticker = Build::of("programs/ticker.c").run()?;
    Recording::make_while(
        |record| record.arg(ticker.path()),
        |mut recorder, trace| {
            let program = Pid::from_raw(recorder.await_output(r"pid (\d+)\n")?.parse()?);
            recorder.await_output("tick 5 ")?;
            interact(recorder, program, trace)
        },
    )
}

fn require_truncated_prefix(recording: &Recording) -> Result<Outcome> {
    let replayed = recording.replay_with(ditto())?.require_status("replay", 125)?;
    replayed.require_message("truncated")?;
    let is_prefix = !replayed.stdout.is_empty() && recording.outcome.stdout.starts_with(&replayed.stdout);
    ensure!(is_prefix, "the replay is no prefix of the run: {replayed}");
    ensure!(report(recording)?["outcome"] == "truncated", "info does not call the trace truncated");
    Ok(replayed)
}

fn sigterm_reaches_the_program() -> Result<()> {
    let recording = record_ticker(|recorder, _, _| {
        kill(recorder.pid(), Signal::SIGTERM)?;
        recorder.await_end()
    })?;
    recording.require_status(143)?.require_exact_replays()
}

fn timeout_keeps_a_whole_trace() -> Result<()> {
    let ticker = Build::of("programs/ticker.c").run()?;
    let recording = Recording::make_while(
        |record| record.args(["--timeout", "500ms"]).arg(ticker.path()),
        |recorder, _| recorder.await_end(),
    )?
    .require_status(124)?;
    recording.outcome.require_message("thread")?;
    ensure!(report(&recording)?["outcome"] == "timeout", "info does not mention the time-out");
    recording.require_exact_replays()
}

fn killed_program_leaves_a_whole_trace() -> Result<()> {
    let recording = record_ticker(|recorder, program, _| {
        kill(program, Signal::SIGKILL)?;
        recorder.await_end()
    })?
    .require_status(137)?;
    let replayed = recording.replay_with(ditto())?.require_status("replay", 137)?;
    // The kill may fall between a write and its entry in the log.
    let lost = recording.outcome.stdout.strip_prefix(replayed.stdout.as_slice());
    let lines_lost = lost.map(|lost| lost.iter().filter(|&&byte| byte == b'\n').count());
    ensure!(matches!(lines_lost, Some(0 | 1)), "=== recorded: {}=== replayed: {replayed}", recording.outcome);
    Ok(())
}

fn killed_recorder_leaves_a_prefix() -> Result<()> {
    let recording = record_ticker(|mut recorder, _, _| {
        // At least two seconds in, of which only the last may be lost.
        recorder.await_output("tick 200 ")?;
        kill(recorder.pid(), Signal::SIGKILL)?;
        recorder.await_end()
    })?;
    let replayed = require_truncated_prefix(&recording.require_status(137)?)?;
    ensure!(replayed.text().contains("tick 5 "), "the early ticks are lost: {replayed}");
    Ok(())
}

fn killed_recorder_takes_the_whole_tree_along() -> Result<()> {
    let script = "sh -c 'echo child; exec sleep 200' & echo parent; wait";
    let recording = Recording::make_while(
        |record| record.args(["sh", "-c", script]),
        |mut recorder, _| {
            recorder.await_output("child")?;
            recorder.await_output("parent")?;
            kill(recorder.pid(), Signal::SIGKILL)?;
            // Any survivor holds the output open, and makes this time out.
            recorder.await_end()
        },
    )?;
    recording.require_status(137).map(drop)
}

fn program_runs_on_when_the_disk_is_full() -> Result<()> {
    let recording = record_ticker(|mut recorder, _, trace| {
        recorder.send(b"draw\n")?;
        recorder.await_output("drawn 1 ")?;
        let limit = format!("--fsize={}", fs::metadata(trace)?.len() + 100_000);
        run(command("prlimit").arg(format!("--pid={}", recorder.pid())).arg(limit), b"")?
            .require_status("prlimit", 0)?;
        recorder.send(b"draw\n")?;
        recorder.await_output("drawn 2 ")?;
        recorder.finish()
    })?;
    ensure!(recording.outcome.text().ends_with("finished\n"), "the program did not finish: {}", recording.outcome);
    recording.outcome.require_message(r"trace\.dt")?;
    require_truncated_prefix(&recording).map(drop)
}
