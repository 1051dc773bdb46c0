//! Root without `CAP_SYS_PTRACE`, as in Docker, records programs that become another user.

use std::process::Command;

use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use nix::unistd::geteuid;

use crate::harness::{Build, Recording, command, ditto_path, has_tool, run};
use crate::scenario;

pub fn trials() -> Vec<Trial> {
    let can_run = geteuid().is_root() && has_tool("setpriv");
    let all = [scenario(a_program_drops_its_privileges, &[]), scenario(mixed_ids_are_refused_by_name, &[])];
    all.map(|trial| trial.with_ignored_flag(!can_run)).into()
}

fn ditto_without_the_capability() -> Command {
    let mut ditto = command("setpriv");
    ditto.arg("--bounding-set=-sys_ptrace").arg(ditto_path());
    ditto
}

fn a_program_drops_its_privileges() -> Result<()> {
    let (program, folder) = (Build::of("programs/becomes_nobody.c").run()?, tempfile::tempdir()?);
    let outcome = run(ditto_without_the_capability().arg("record").arg(program.path()).current_dir(&folder), b"")?;
    let recording = Recording::found_in(folder, outcome)?.require_status(0)?;
    ensure!(recording.outcome.text() == "65534\n65534\n", "{}", recording.outcome);
    recording.require_exact_replays()
}

fn mixed_ids_are_refused_by_name() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let mut record = ditto_without_the_capability();
    record.args(["record", "setpriv", "--euid=65534", "true"]).current_dir(&folder);
    run(&mut record, b"")?.require_message("CAP_SYS_PTRACE")?;
    let doctor = run(ditto_without_the_capability().arg("doctor"), b"")?.require_status("doctor", 0)?;
    ensure!(doctor.text().contains("real and effective ids differ"), "{doctor}");
    Ok(())
}
