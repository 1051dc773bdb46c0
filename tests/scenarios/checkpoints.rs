//! Checkpoints of the whole run, and the flight recorder. The round trips replay from checkpoints at arbitrary places.

use std::io::Read;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::harness::{Build, Process, Recording, checkpoint_numbers, ditto, run};
use crate::info::report;
use crate::scenario;

const OFTEN: [&str; 2] = ["--checkpoint-every", "10ms"];

pub fn trials() -> Vec<Trial> {
    vec![
        scenario(blocked_threads_and_processes_go_on_from_a_checkpoint, &[]),
        scenario(trimmed_trace_keeps_blocked_threads_and_old_pages, &[]),
        scenario(output_under_way_is_repeated, &[]),
        scenario(killed_flight_recorder_leaves_its_last_checkpoints, &[]),
        scenario(flight_recorder_drops_ended_programs_and_their_files, &[]),
        scenario(growing_log_brings_checkpoints_about, &[]),
        scenario(checkpoints_go_on_after_a_stop, &[]),
        scenario(passing_run_leaves_no_trimmed_trace, &[]),
        scenario(bad_requests_are_refused, &[]),
    ]
}

fn await_that(what: &str, mut holds: impl FnMut() -> Result<bool>) -> Result<()> {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds()? {
        ensure!(Instant::now() < deadline, "waited in vain for {what}");
        thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}

/// Waits for `count` more checkpoints, and returns the last one's number. All but the first two began after the call.
fn await_checkpoints(trace: &Path, count: u64) -> Result<u64> {
    let last = || checkpoint_numbers(trace).map(|numbers| numbers.last().copied().unwrap_or(0));
    let wanted = last()? + count;
    await_that("a checkpoint", || Ok(last()? >= wanted)).map(|()| wanted)
}

/// Records `programs/standing_still.c`, and returns the number of a checkpoint at which it stood still.
fn record_standing_still(options: &[&str], checkpoints: u64) -> Result<(Recording, u64)> {
    let (program, mut number) = (Build::of("programs/standing_still.c").with_flags("-lm").run()?, 0);
    let recording = Recording::make_while(
        |record| record.args(OFTEN).args(options).arg(program.path()),
        |mut recorder, trace| {
            recorder.await_output("ready\n")?;
            number = await_checkpoints(trace, checkpoints)?;
            recorder.finish()
        },
    )?;
    Ok((recording.require_status(3)?, number))
}

fn blocked_threads_and_processes_go_on_from_a_checkpoint() -> Result<()> {
    let (recording, number) = record_standing_still(&[], 8)?;
    recording.require_exact_replays()?;
    let replayed = recording.replay_from(number)?.require_status("replay", 3)?;
    ensure!(format!("ready\n{}", replayed.text()) == recording.outcome.text(), "not the rest of the run: {replayed}");

    let checkpoint = &report(&recording)?["checkpoints"][number as usize];
    ensure!(checkpoint["threads"] == 6 && checkpoint["processes"] == 2, "{checkpoint:#}");
    ensure!(checkpoint["time_seconds"].as_f64() > Some(0.0), "{checkpoint:#}");
    let (size, stored) = (checkpoint["bytes"].as_u64(), checkpoint["stored_bytes"].as_u64());
    ensure!(size > Some(8 << 20) && stored < Some(20_000), "unchanged pages are stored again: {checkpoint:#}");
    Ok(())
}

fn trimmed_trace_keeps_blocked_threads_and_old_pages() -> Result<()> {
    let (recording, _) = record_standing_still(&["--keep-last", "2"], 5)?;
    let numbers = checkpoint_numbers(&recording.trace())?;
    ensure!(numbers.len() == 2 && numbers[0] > 0, "the checkpoints are {numbers:?}");
    recording.replay_with(ditto())?.require_status("replay", 3)?.require_message("starts at checkpoint")?;
    recording.replay_from(0)?.require_status("replay", 125)?.require_message("no checkpoint 0")?;
    recording.require_replays_from_checkpoints(2)
}

fn output_under_way_is_repeated() -> Result<()> {
    let (program, folder) = (Build::of("programs/blocked_writer.c").run()?, TempDir::new()?);
    let (trace, sign) = (folder.path().join("trace.dt"), program.folder().join("sign"));
    let (mut output, writer) = io::pipe()?;
    let mut record = ditto();
    record.arg("record").args(OFTEN).arg("-o").arg(&trace).arg(program.path()).arg(&sign);
    record.stdout(writer).process_group(0);
    let recorder = Process::start_with_output(record, io::empty())?;
    await_that("the writer to block", || Ok(sign.exists()))?;
    let number = await_checkpoints(&trace, 8)?;
    let mut written = Vec::new();
    output.read_to_end(&mut written)?;
    let recording = Recording::found_in(folder, recorder.await_end()?)?.require_status(0)?;
    let replayed = recording.replay_from(number)?.require_status("replay", 0)?;
    ensure!(written.len() == 1 << 20 && replayed.stdout == written, "{} bytes are repeated", replayed.stdout.len());
    Ok(())
}

fn killed_flight_recorder_leaves_its_last_checkpoints() -> Result<()> {
    let ticker = Build::of("programs/ticker.c").run()?;
    let recording = Recording::make_while(
        |record| record.args(OFTEN).args(["--keep-last", "20"]).arg(ticker.path()),
        |mut recorder, trace| {
            recorder.await_output("tick 5 ")?;
            await_checkpoints(trace, 25)?;
            kill(recorder.pid(), Signal::SIGKILL)?;
            recorder.await_end()
        },
    )?;
    // The newest checkpoint is written before the oldest is dropped.
    let numbers = checkpoint_numbers(&recording.trace())?;
    ensure!(matches!(numbers.len(), 20 | 21) && numbers[0] > 0, "the checkpoints are {numbers:?}");
    let replayed = recording.replay_with(ditto())?.require_status("replay", 125)?;
    replayed.require_message("truncated")?;
    let start = recording.outcome.text().find(&replayed.text());
    ensure!(start > Some(0), "the replay is no later part of the run: {replayed}");
    Ok(())
}

fn flight_recorder_drops_ended_programs_and_their_files() -> Result<()> {
    let script = "ls / >/dev/null; echo ready; read line; ls -d /; date +%N";
    let has_ls = |trace: &Path| -> Result<bool> {
        Ok(run(ditto().args(["info", "--json"]).arg(trace), b"")?.text().contains("/ls\""))
    };
    let recording = Recording::make_while(
        |record| record.args(OFTEN).args(["--keep-last", "30", "sh", "-c", script]),
        |mut recorder, trace| {
            recorder.await_output("ready\n")?;
            await_that("ls to be dropped", || Ok(!has_ls(trace)?))?;
            recorder.finish()
        },
    )?
    .require_status(0)?;
    recording.require_replays_from_checkpoints(30)
}

fn growing_log_brings_checkpoints_about() -> Result<()> {
    let recording = Recording::make_while(
        |record| record.args(["--keep-last", "1", "sh", "-c", "echo ready; exec cksum"]),
        |mut recorder, trace| {
            recorder.await_output("ready\n")?;
            await_that("four checkpoints", || {
                recorder.send(&[b'x'; 200_000])?;
                Ok(checkpoint_numbers(trace)?.first() >= Some(&4))
            })?;
            recorder.finish()
        },
    )?
    .require_status(0)?;
    ensure!(checkpoint_numbers(&recording.trace())?.len() == 1, "more than one checkpoint is left");
    let report = report(&recording)?;
    ensure!(report["threads"] == 1 && report["processes"] == 1, "{report:#}");
    recording.require_replays_from_checkpoints(1)
}

fn checkpoints_go_on_after_a_stop() -> Result<()> {
    let recording = Recording::make_while(
        |record| record.args(OFTEN).args(["sh", "-c", "echo pid $$; while :; do :; done"]),
        |mut recorder, trace| {
            let shell = Pid::from_raw(recorder.await_output(r"pid (\d+)\n")?.parse()?);
            kill(shell, Signal::SIGSTOP)?;
            // Long enough for an attempt to be given up. The test holds either way.
            thread::sleep(Duration::from_millis(200));
            kill(shell, Signal::SIGCONT)?;
            await_checkpoints(trace, 3)?;
            kill(shell, Signal::SIGTERM)?;
            recorder.await_end()
        },
    )?;
    recording.require_status(143)?.require_replays_from_checkpoints(3)
}

fn passing_run_leaves_no_trimmed_trace() -> Result<()> {
    let folder = TempDir::new()?;
    let mut record = ditto();
    record.arg("record").args(OFTEN).args(["--keep-last", "1", "--keep", "failure", "sh", "-c", "echo ready; cat"]);
    let mut recorder = Process::start(record.current_dir(&folder))?;
    recorder.await_output("ready\n")?;
    await_checkpoints(&folder.path().join("trace.dt"), 3)?;
    recorder.finish()?.require_status("record", 0)?;
    let left = fs::read_dir(&folder)?.next();
    ensure!(left.is_none(), "{left:?} is left");
    Ok(())
}

fn bad_requests_are_refused() -> Result<()> {
    let recording = Recording::make(b"", |record| record.args(["echo", "word"]))?;
    recording.require_same(&recording.replay_from("last")?).context("the start is the last checkpoint")?;
    recording.replay_from(1)?.require_status("replay", 125)?.require_message("no checkpoint 1; .* last is 0")?;
    recording.replay_from("first")?.require_status("replay", 125)?;
    run(ditto().args(["record", "--keep-last", "0", "true"]), b"")?.require_status("record", 125)?;
    let to_device = run(ditto().args(["record", "--keep-last", "1", "-o", "/dev/null", "true"]), b"")?;
    to_device.require_status("record", 125)?.require_message("needs a regular file")
}
