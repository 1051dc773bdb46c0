//! A trace, what the recorded run printed, and the comparison with its replays.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use super::{Outcome, Process, command, on_one_cpu, run};

/// The binary under test: `$DITTO`, or the one that cargo has built.
pub fn ditto_path() -> PathBuf {
    let path = env::var_os("DITTO").unwrap_or_else(|| env!("CARGO_BIN_EXE_ditto").into());
    std::path::absolute(path).expect("DITTO names a file")
}

pub fn ditto() -> Command {
    command(ditto_path())
}

/// A finished `ditto record`.
pub struct Recording {
    pub outcome: Outcome,
    folder: TempDir,
}

impl Recording {
    /// Runs `ditto record -o TRACE`, to which `complete` adds options and the program.
    pub fn make(input: &[u8], complete: impl FnOnce(&mut Command) -> &mut Command) -> Result<Self> {
        let folder = TempDir::new()?;
        let outcome = run(complete(&mut record_into(folder.path())), input)?;
        Self::found_in(folder, outcome)
    }

    /// As [`Self::make`], with `interact` acting on the run and seeing it to its end.
    pub fn make_while(
        complete: impl FnOnce(&mut Command) -> &mut Command,
        interact: impl FnOnce(Process, &Path) -> Result<Outcome>,
    ) -> Result<Self> {
        let folder = TempDir::new()?;
        let process = Process::start(complete(&mut record_into(folder.path())))?;
        let outcome = interact(process, &trace_in(folder.path()))?;
        Self::found_in(folder, outcome)
    }

    /// The recording that a run with this outcome left in `folder` under the default name.
    pub fn found_in(folder: TempDir, outcome: Outcome) -> Result<Self> {
        ensure!(trace_in(folder.path()).is_file(), "record wrote no trace: {outcome}");
        Ok(Self { outcome, folder })
    }

    pub fn trace(&self) -> PathBuf {
        trace_in(self.folder.path())
    }

    /// Replaces a relaxed log with the exact trace that `ditto reproduce` makes of it.
    pub fn resolve(&self) -> Result<Outcome> {
        run(ditto().arg("reproduce").arg(self.trace()).arg("-o").arg(self.trace()), b"")?.require_status("reproduce", 0)
    }

    pub fn require_status(mut self, wanted: i32) -> Result<Self> {
        self.outcome = self.outcome.require_status("record", wanted)?;
        Ok(self)
    }

    /// Replays with `ditto`, which may be wrapped in another command, and checks that no file appears.
    pub fn replay_with(&self, mut ditto: Command) -> Result<Outcome> {
        let folder = TempDir::new()?;
        let replayed = run(ditto.arg("replay").arg(self.trace()).current_dir(&folder), b"")?;
        let written = fs::read_dir(&folder)?.next();
        ensure!(written.is_none(), "replay wrote {written:?}");
        Ok(replayed)
    }

    /// Replays twice, the second time on one CPU, and compares both with the recorded run.
    pub fn require_exact_replays(&self) -> Result<()> {
        self.require_same(&self.replay_with(ditto())?).context("replay")?;
        self.require_same(&self.replay_with(on_one_cpu(ditto_path())?)?).context("replay on one CPU")
    }

    pub fn require_same(&self, replayed: &Outcome) -> Result<()> {
        let recorded = &self.outcome;
        for (part, same) in [
            ("the exit status", recorded.status == replayed.status),
            ("standard output", recorded.stdout == replayed.stdout),
            ("standard error", recorded.program_stderr() == replayed.program_stderr()),
        ] {
            ensure!(same, "{part} differs\n=== recorded: {recorded}=== replayed: {replayed}");
        }
        Ok(())
    }

    /// What `ditto info` prints with these options.
    pub fn info(&self, options: &[&str]) -> Result<String> {
        Ok(run(ditto().arg("info").args(options).arg(self.trace()), b"")?.require_status("info", 0)?.text())
    }

    /// Leaves the trace on disk, and returns its path.
    pub fn keep(self) -> PathBuf {
        trace_in(&self.folder.keep())
    }
}

fn trace_in(folder: &Path) -> PathBuf {
    folder.join("trace.dt")
}

fn record_into(folder: &Path) -> Command {
    let mut record = ditto();
    record.arg("record").arg("-o").arg(trace_in(folder));
    record
}
