//! `record --order sync`, live replay, and `reproduce`.

use std::fs;
use std::io::Write;

use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::harness::{Build, Outcome, Program, Recording, ditto, run};
use crate::info::report;
use crate::scenario;

const SYNC: [&str; 2] = ["--order", "sync"];

pub fn trials() -> Vec<Trial> {
    vec![
        scenario(every_kind_of_call_is_followed, &[]),
        scenario(musl_is_followed, &["musl-gcc"]),
        scenario(exceptions_pass_through, &["g++"]),
        scenario(address_sanitizer_starts, &[]),
        scenario(children_are_followed_and_see_their_own_environment, &[]),
        scenario(other_synchronisation_is_noticed, &[]),
        scenario(changed_or_missing_program_is_refused, &[]),
        scenario(static_program_is_refused, &[]),
        scenario(crash_must_recur_in_its_place, &[]),
        scenario(race_is_searched_for, &[]),
        scenario(deadlock_is_ended_and_reproduced, &[]),
        scenario(timeout_keeps_a_whole_sketch, &[]),
        scenario(killed_program_leaves_a_whole_sketch, &[]),
        scenario(killed_recorder_leaves_a_prefix_and_no_process, &[]),
    ]
}

fn build(name: &str) -> Result<Program> {
    Build::of(format!("programs/sketch/{name}")).run()
}

fn sketch(program: &Program, arguments: &[&str], input: &[u8]) -> Result<Recording> {
    Recording::make(input, |record| record.args(SYNC).arg(program.path()).args(arguments).current_dir(program.folder()))
}

/// Runs `reproduce`, and returns the exact trace as if it had been recorded with the sketch's outcome.
fn reproduce(sketch: Recording) -> Result<Recording> {
    let folder = TempDir::new()?;
    let mut command = ditto();
    command.arg("reproduce").arg(sketch.trace()).args(["-o", "trace.dt", "--seed", "1"]).current_dir(&folder);
    run(&mut command, b"")?.require_status("reproduce", 0)?;
    Recording::found_in(folder, sketch.outcome)
}

/// Live replay and the reproduced trace both repeat the run.
fn round_trip(sketch: Recording) -> Result<()> {
    sketch.require_exact_replays()?;
    let full = reproduce(sketch)?;
    ensure!(report(&full)?["order"] == "auto", "the reproduced trace is not an ordinary one");
    full.require_exact_replays().context("reproduced")
}

fn replay(sketch: &Recording, input: &[u8]) -> Result<Outcome> {
    run(ditto().arg("replay").arg(sketch.trace()), input)
}

fn every_kind_of_call_is_followed() -> Result<()> {
    let program = build("every_kind.c")?;
    let chaotic = Recording::make(b"", |record| record.args(SYNC).arg("--chaos").arg(program.path()))?;
    chaotic.require_status(0)?.require_exact_replays()?;
    let sketch = sketch(&program, &[], b"")?.require_status(0)?;
    let info = report(&sketch)?;
    ensure!(info["order"] == "sync" && info["threads"] == 7 && info["ordering_edges"] != 0, "info says {info}");
    replay(&sketch, b"")?.require_message("runs live")?;
    round_trip(sketch)
}

fn musl_is_followed() -> Result<()> {
    let program = Build { compiler: Some("musl-gcc".into()), ..Build::of("programs/sketch/endings.c") }.run()?;
    round_trip(sketch(&program, &["exit"], b"")?.require_status(0)?)
}

fn exceptions_pass_through() -> Result<()> {
    let program = build("once.cpp")?;
    round_trip(sketch(&program, &[], b"")?.require_status(0)?)
}

fn address_sanitizer_starts() -> Result<()> {
    let program = Build::of("programs/sketch/endings.c").with_flags("-fsanitize=address").run()?;
    sketch(&program, &["exit"], b"")?.require_status(0)?.require_exact_replays()
}

fn children_are_followed_and_see_their_own_environment() -> Result<()> {
    let program = build("children.c")?;
    let sketch = sketch(&program, &[], b"")?.require_status(0)?;
    let text = sketch.outcome.text();
    let count = |ending| text.lines().filter(|line| line.ends_with(ending)).count();
    let seen = ["variables, preloads nothing", "none, preloads nothing", "preloads libm.so.6"].map(count);
    ensure!(seen == [4, 2, 1] && text.contains("it's system"), "the children saw {text}");
    round_trip(sketch)
}

fn other_synchronisation_is_noticed() -> Result<()> {
    let program = build("obedient.c")?;
    let sketch = sketch(&program, &[], b"acdc")?.require_status(0)?;
    replay(&sketch, b"acdc")?.require_status("replay", 0)?;
    for (input, complaint) in [
        ("acdca", "more synchronisations"),
        ("acd", "fewer synchronisations"),
        ("bcdc", "other objects"),
        ("acdd", "other objects"),
        ("atdc", "other synchronisations"),
        ("acdcx", "ended with SIGABRT"),
    ] {
        let replayed = replay(&sketch, input.as_bytes())?.require_status(input, 125)?;
        replayed.require_message(&format!("(?s){complaint}.*race or changed input is likely.*ditto reproduce"))?;
    }
    Ok(())
}

fn changed_or_missing_program_is_refused() -> Result<()> {
    let program = build("obedient.c")?;
    let sketch = sketch(&program, &[], b"")?.require_status(0)?;
    fs::File::options().append(true).open(program.path())?.write_all(b"x")?;
    replay(&sketch, b"")?.require_status("replay", 125)?.require_message("obedient has changed")?;
    fs::remove_file(program.path())?;
    replay(&sketch, b"")?.require_status("replay", 125)?.require_message("needs .*obedient")
}

fn static_program_is_refused() -> Result<()> {
    let program = Build::of("programs/sketch/obedient.c").with_flags("-static").run()?;
    let refused = run(ditto().arg("record").args(SYNC).arg(program.path()).current_dir(program.folder()), b"")?;
    refused.require_status("record", 125)?.require_message("statically linked")?;
    ensure!(!program.folder().join("trace.dt").exists(), "a trace was left behind");
    Ok(())
}

fn crash_must_recur_in_its_place() -> Result<()> {
    let program = build("obedient.c")?;
    let sketch = sketch(&program, &[], b"ay")?.require_status(139)?;
    ensure!(sketch.info(&[])?.contains("obedient.c:"), "info does not say where it crashed");
    replay(&sketch, b"ay")?.require_status("replay", 139)?;
    let input = |text| {
        fs::write(program.folder().join("input"), text).and_then(|()| fs::File::open(program.folder().join("input")))
    };
    let attempt = |text| -> Result<_> {
        let mut command = ditto();
        command
            .arg("reproduce")
            .arg(sketch.trace())
            .args(["--runs", "2", "-o", "full.dt"])
            .current_dir(program.folder());
        Ok((command.stdin(input(text)?).output()?.status.code(), program.folder().join("full.dt").exists()))
    };
    ensure!(attempt("az")? == (Some(1), false), "a crash elsewhere passed for the recorded one");
    ensure!(attempt("ay")? == (Some(0), true), "the crash was not reproduced");
    Ok(())
}

fn race_is_searched_for() -> Result<()> {
    let program = build("endings.c")?;
    fs::write(program.folder().join("slow"), "")?;
    let sketch = sketch(&program, &["race"], b"")?.require_status(134)?;
    fs::remove_file(program.folder().join("slow"))?;
    reproduce(sketch)?.require_exact_replays()
}

fn deadlock_is_ended_and_reproduced() -> Result<()> {
    let program = build("endings.c")?;
    let sketch = sketch(&program, &["deadlock"], b"")?.require_status(124)?;
    sketch.outcome.require_message("(?s)2 threads wait for each other.*forks.*endings.c:")?;
    round_trip(sketch)
}

fn timeout_keeps_a_whole_sketch() -> Result<()> {
    let program = build("endings.c")?;
    let sketch =
        Recording::make(b"", |record| record.args(SYNC).args(["--timeout", "1s"]).arg(program.path()).arg("pause"))?;
    let sketch = sketch.require_status(124)?;
    ensure!(report(&sketch)?["outcome"] == "timeout", "info does not mention the time-out");
    let replayed = replay(&sketch, b"")?.require_status("replay", 124)?;
    ensure!(replayed.stdout.starts_with(&sketch.outcome.stdout), "the replay differs: {replayed}");
    Ok(())
}

fn killed_program_leaves_a_whole_sketch() -> Result<()> {
    let program = build("endings.c")?;
    let sketch = Recording::make_while(
        |record| {
            record
                .args(SYNC)
                .args(["sh", "-c", r#"echo $$ > pid; exec "$0" pause"#])
                .arg(program.path())
                .current_dir(program.folder())
        },
        |mut recorder, _| {
            recorder.await_output(r"order \w+\n")?;
            kill(Pid::from_raw(fs::read_to_string(program.folder().join("pid"))?.trim().parse()?), Signal::SIGKILL)?;
            recorder.await_end()
        },
    )?;
    let sketch = sketch.require_status(137)?;
    sketch.require_same(&replay(&sketch, b"")?)
}

fn killed_recorder_leaves_a_prefix_and_no_process() -> Result<()> {
    let program = build("endings.c")?;
    let sketch = Recording::make_while(
        |record| record.args(SYNC).args(["sh", "-c", r#""$0" pause & wait"#]).arg(program.path()),
        |mut recorder, trace| {
            recorder.await_output(r"order \w+\n")?;
            let has_ended_thread = || Ok(run(ditto().arg("info").arg(trace), b"")?.text().contains("mutex_lock 200"));
            let mut looks = std::iter::repeat_with(has_ended_thread).take(10_000);
            looks.find(|seen: &Result<bool>| !matches!(seen, Ok(false))).context("nothing is written")??;
            kill(recorder.pid(), Signal::SIGKILL)?;
            // This returns only when no process has the output open any more.
            recorder.await_end()
        },
    )?;
    ensure!(report(&sketch)?["outcome"] == "truncated", "info does not call the sketch truncated");
    let replayed = replay(&sketch, b"")?.require_status("replay", 125)?;
    replayed.require_message("truncated")?;
    ensure!(sketch.outcome.stdout.starts_with(&replayed.stdout), "the replay is no prefix of the run: {replayed}");
    Ok(())
}
