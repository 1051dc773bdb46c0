//! Recording in a container or beside an unrecorded process, and replaying somewhere else.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, PermissionsExt};

use anyhow::{Result, ensure};
use libtest_mimic::Trial;

use crate::harness::{Build, Recording, command, ditto, ditto_path, on_one_cpu, run};
use crate::scenario;

pub fn trials() -> Vec<Trial> {
    vec![
        scenario(container_without_root_or_home, &[]),
        scenario(recorded_on_one_cpu_and_replayed_on_all, &[]),
        scenario(replayed_from_another_folder_with_other_limits, &["prlimit"]),
        scenario(replay_leaves_files_alone, &[]),
        scenario(memory_shared_with_an_unrecorded_process, &[]),
        scenario(earlier_trace_is_kept_and_both_are_private, &[]),
    ]
}

/// A lone copy of the binary under Docker's system call filter. The trace then also replays outside, as another user.
fn container_without_root_or_home() -> Result<()> {
    let (container, program) = (Build::of("programs/container.c").run()?, Build::of("cases/builds/stripped.c").run()?);
    let folder = tempfile::tempdir()?;
    fs::set_permissions(folder.path(), Permissions::from_mode(0o777))?;
    let mut install = command("install");
    run(install.arg(ditto_path()).arg(program.path()).arg(folder.path()), b"")?.require_status("install", 0)?;
    let confined = |arguments: &[&str]| {
        let mut confined = command(container.path());
        confined.env_clear().env("HOME", "/nonexistent").env("TMPDIR", "/nonexistent").current_dir(&folder);
        run(confined.arg(folder.path().join(ditto_path().file_name().unwrap_or_default())).args(arguments), b"")
    };
    let (recorded, replayed) = (confined(&["record", "./stripped"])?, confined(&["replay"])?);
    let recording = Recording::found_in(folder, recorded)?.require_status(0)?;
    recording.require_same(&replayed)?;
    recording.require_exact_replays()
}

fn recorded_on_one_cpu_and_replayed_on_all() -> Result<()> {
    let (program, folder) = (Build::of("cases/races/counters.c").run()?, tempfile::tempdir()?);
    let recorded = run(on_one_cpu(ditto_path())?.arg("record").arg(program.path()).current_dir(&folder), b"")?;
    Recording::found_in(folder, recorded)?.require_status(0)?.require_exact_replays()
}

/// Another stack limit and a larger environment make the kernel lay out the new process differently.
fn replayed_from_another_folder_with_other_limits() -> Result<()> {
    let program = Build::of("cases/inputs/start_state.c").run()?;
    let recording = Recording::make(b"", |record| {
        record.arg(program.path()).envs([("GREETING", "good day"), ("CASE_NONCE", "1")]).current_dir(program.folder())
    })?
    .require_status(0)?;
    drop(program);
    let elsewhere = tempfile::tempdir()?;
    fs::rename(recording.trace(), elsewhere.path().join("moved é.dt"))?;
    let mut replay = command("prlimit");
    replay.args(["--stack=1000000:", "--nofile=64:"]).arg(ditto_path()).args(["replay", "moved é.dt"]);
    replay.envs([("GREETING", "x".repeat(100_000)), ("CASE_NONCE", "2".into())]).current_dir(&elsewhere);
    recording.require_same(&run(&mut replay, b"other input\n")?)
}

fn replay_leaves_files_alone() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let names = ["changed", "removed"].map(|name| folder.path().join(name));
    names.iter().try_for_each(|name| fs::write(name, "old\n"))?;
    let script = r#"cat "$1" "$2"; echo recorded >"$1"; rm "$2""#;
    let recording = Recording::make(b"", |record| record.args(["sh", "-ec", script, "sh"]).args(&names))?;
    ensure!(fs::read_to_string(&names[0])? == "recorded\n" && !names[1].exists(), "{}", recording.outcome);
    names.iter().try_for_each(|name| fs::write(name, "new\n"))?;
    recording.require_status(0)?.require_exact_replays()?;
    for name in &names {
        ensure!(fs::read_to_string(name)? == "new\n", "replay changed {}", name.display());
    }
    Ok(())
}

fn memory_shared_with_an_unrecorded_process() -> Result<()> {
    let program = Build::of("programs/watch_mapping.c").run()?;
    let path = program.folder().join("shared");
    let file = File::create_new(&path)?;
    file.set_len(2)?;
    let recording = Recording::make_while(
        |record| record.arg(program.path()).arg(&path),
        |mut recorder, _| {
            for value in 0..5 {
                recorder.await_output(&format!("saw {value} "))?;
                file.write_all_at(&[value + 1], 0)?;
            }
            recorder.finish()
        },
    )?;
    ensure!(fs::read(&path)? == [5, 5], "the program's store did not reach the file: {}", recording.outcome);
    drop(program);
    recording.require_status(0)?.require_exact_replays()
}

fn earlier_trace_is_kept_and_both_are_private() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let in_folder =
        |arguments: &[&str]| run(ditto().args(arguments).current_dir(&folder), b"")?.require_status("ditto", 0);
    in_folder(&["record", "echo", "first"])?;
    in_folder(&["record", "echo", "second"])?;
    for (trace, wanted) in [("trace.dt.old", "first\n"), ("trace.dt", "second\n")] {
        let replayed = in_folder(&["replay", trace])?;
        ensure!(replayed.text() == wanted, "{trace}: {replayed}");
        ensure!(fs::metadata(folder.path().join(trace))?.permissions().mode() & 0o077 == 0, "others can read {trace}");
    }
    Ok(())
}
