//! A damaged trace replays as far as it is sound and is then refused by name. It never replays wrongly.

use std::fs;

use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;

use crate::harness::{Build, Recording, ditto};
use crate::scenario;

pub fn trials() -> Vec<Trial> {
    vec![scenario(cut_short, &[]), scenario(flipped_bit, &[]), scenario(missing_stretch, &[])]
}

fn cut_short() -> Result<()> {
    replay_damaged(|trace, at| trace.truncate(at))
}

fn flipped_bit() -> Result<()> {
    replay_damaged(|trace, at| trace[at] ^= 0x10)
}

fn missing_stretch() -> Result<()> {
    replay_damaged(|trace, at| drop(trace.drain(at..trace.len().min(at + 512))))
}

/// Offsets that crowd at both ends, where the header and the logs are.
fn offsets(size: usize) -> impl Iterator<Item = usize> {
    let near = [0, 9, 40, 300, 2000];
    near.into_iter().chain((1..4).map(move |quarter| size * quarter / 4)).chain(near.map(|before| size - 1 - before))
}

fn replay_damaged(damage: fn(&mut Vec<u8>, usize)) -> Result<()> {
    let program = Build::of("cases/races/printing.c").run()?;
    let recording = Recording::make(b"", |record| record.arg(program.path()))?.require_status(0)?;
    let whole = fs::read(recording.trace())?;
    let mut refusals = 0;
    for at in offsets(whole.len()) {
        let mut damaged = whole.clone();
        damage(&mut damaged, at);
        fs::write(recording.trace(), damaged)?;
        let refused = is_refused(&recording).with_context(|| format!("damage at {at} of {} bytes", whole.len()))?;
        refusals += usize::from(refused);
    }
    ensure!(refusals > 0, "no damage was noticed");
    Ok(())
}

/// False if the damage did not matter, and an error if the replay went wrong.
fn is_refused(recording: &Recording) -> Result<bool> {
    let replayed = recording.replay_with(ditto())?;
    if replayed.status != 125 {
        return recording.require_same(&replayed).map(|()| false);
    }
    replayed.require_message(r"trace\.dt")?;
    let recorded = &recording.outcome;
    ensure!(recorded.stdout.starts_with(&replayed.stdout), "wrong output: {replayed}");
    ensure!(recorded.program_stderr().starts_with(&replayed.program_stderr()), "wrong errors: {replayed}");
    Ok(true)
}
