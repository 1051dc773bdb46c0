//! Standard streams as a shell sets them up: files, one stream for both, and a reader that leaves.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Result, ensure};
use libtest_mimic::Trial;

use crate::harness::{Build, Outcome, Recording, command, ditto_path, run};
use crate::scenario;

pub fn trials() -> Vec<Trial> {
    vec![
        scenario(files_as_input_and_output, &[]),
        scenario(both_streams_in_one_keep_their_order, &[]),
        scenario(reader_that_leaves_ends_the_program, &[]),
        scenario(arguments_need_not_be_utf8, &[]),
    ]
}

/// Runs a script in which `$DITTO` is the binary under test.
fn shell(script: &str, folder: &Path) -> Result<Outcome> {
    run(command("sh").args(["-ec", script]).env("DITTO", ditto_path()).current_dir(folder), b"")?
        .require_status(script, 0)
}

/// With files on both sides, `cat` leaves the copying to the kernel.
fn files_as_input_and_output() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let script = r#"seq 50000 >input; "$DITTO" record cat <input >first; rm input; "$DITTO" replay >second"#;
    shell(script, folder.path())?;
    let wanted: String = (1..=50000).map(|number| format!("{number}\n")).collect();
    for name in ["first", "second"] {
        ensure!(fs::read_to_string(folder.path().join(name))? == wanted, "the {name} copy differs from the input");
    }
    Ok(())
}

fn both_streams_in_one_keep_their_order() -> Result<()> {
    let program = Build::of("cases/races/printing.c").run()?;
    let program_lines = |outcome: Outcome| Outcome { stderr: outcome.stdout, ..Outcome::default() }.program_stderr();
    let recorded = program_lines(shell(r#""$DITTO" record ./printing 2>&1"#, program.folder())?);
    let replayed = program_lines(shell(r#""$DITTO" replay 2>&1"#, program.folder())?);
    ensure!(recorded.lines().count() == 450, "recorded:\n{recorded}");
    ensure!(recorded == replayed, "=== recorded:\n{recorded}=== replayed:\n{replayed}");
    Ok(())
}

fn reader_that_leaves_ends_the_program() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let recorded = shell(r#"{ "$DITTO" record yes || echo $? >status; } | head -n 1; cat status"#, folder.path())?;
    ensure!(recorded.text() == "y\n141\n", "{recorded}");
    let replayed = shell(r#""$DITTO" replay >all || echo $?; head -n 1 all"#, folder.path())?;
    ensure!(replayed.text() == "141\ny\n", "{replayed}");
    Ok(())
}

fn arguments_need_not_be_utf8() -> Result<()> {
    let argument = OsStr::from_bytes(b"--not \xff text");
    let recording = Recording::make(b"", |record| record.args(["printf", "%s|%s|", ""]).arg(argument))?;
    ensure!(recording.outcome.stdout == b"|--not \xff text|", "{}", recording.outcome);
    recording.require_status(0)?.require_exact_replays()
}
