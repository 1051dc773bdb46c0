//! Which cases are also recorded with very frequent checkpoints, and replayed from those.

use std::env;

use anyhow::{Context, Result};

use crate::case::Mode;

/// Between them these have a checkpoint meet most kinds of state.
const SAMPLE: [&str; 14] = [
    "builds/address_sanitizer",
    "endings/exit_while_spawning",
    "futexes/requeue",
    "instructions/vectors_survive",
    "memory/mremap",
    "memory/shared_between_processes",
    "processes/exec_from_thread",
    "processes/killed_children",
    "processes/pipeline",
    "processes/vfork_beside_threads",
    "races/counters",
    "races/printing",
    "signals/during_a_race",
    "threads/tree",
];
const REPLAYS_IN_SAMPLE: usize = 6;

/// `CHECKPOINTS=N` asks for every case, and for replays from up to N checkpoints of each.
pub fn modes(case: &str) -> Result<Vec<Mode>> {
    let most = match env::var("CHECKPOINTS") {
        Ok(most) => most.parse().ok().filter(|&most| most > 0).context("CHECKPOINTS is no positive number")?,
        Err(_) if SAMPLE.contains(&case) => REPLAYS_IN_SAMPLE,
        Err(_) => return Ok(Vec::new()),
    };
    Ok(vec![
        Mode::Checkpointed { name: "checkpoints", options: &["--checkpoint-every", "500us"], most },
        Mode::Checkpointed { name: "keep-last", options: &["--checkpoint-every", "2ms", "--keep-last", "3"], most },
    ])
}
