//! Replays that start at a checkpoint.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::{Outcome, Recording, ditto, run};

/// The numbers of the checkpoints that a trace has at this moment.
pub fn checkpoint_numbers(trace: &Path) -> Result<Vec<u64>> {
    let info = run(ditto().args(["info", "--json"]).arg(trace), b"")?.require_status("info", 0)?;
    let report: Value = serde_json::from_slice(&info.stdout)?;
    let checkpoints = report["checkpoints"].as_array().context("no list of checkpoints")?;
    checkpoints.iter().map(|checkpoint| checkpoint["number"].as_u64().context("no number")).collect()
}

impl Recording {
    pub fn replay_from(&self, checkpoint: impl ToString) -> Result<Outcome> {
        run(ditto().args(["replay", "--from", &checkpoint.to_string()]).arg(self.trace()), b"")
    }

    /// Replays from up to `most` checkpoints, spread over the run. Each replay must end as the run did, and print the
    /// end of what the one before it printed.
    pub fn require_replays_from_checkpoints(&self, most: usize) -> Result<()> {
        let numbers = checkpoint_numbers(&self.trace())?;
        let (mut stdout, mut stderr) = (self.outcome.stdout.clone(), self.outcome.program_stderr());
        for &number in numbers.iter().rev().step_by(numbers.len().div_ceil(most).max(1)).rev() {
            let replayed = self.replay_from(number)?;
            let is_end = stdout.ends_with(&replayed.stdout) && stderr.ends_with(&replayed.program_stderr());
            ensure!(
                is_end && replayed.status == self.outcome.status,
                "from checkpoint {number}, the replay is not the end of the run\n=== recorded: {}=== replayed: {replayed}",
                self.outcome
            );
            (stderr, stdout) = (replayed.program_stderr(), replayed.stdout);
        }
        Ok(())
    }
}
