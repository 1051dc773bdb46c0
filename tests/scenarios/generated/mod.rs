//! Round trips of racy programs that are generated from seeds, each recorded under several random settings.

mod accesses;
mod program;

use std::ops::Range;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use tempfile::TempDir;

use crate::harness::{Build, Recording, ditto, has_tool, run};
use program::Dice;

/// The seeds, and the round trips of each.
const QUICK: (Range<u64>, u64) = (0..12, 2);
const LONG: (Range<u64>, u64) = (12..262, 20);

pub fn trials() -> Vec<Trial> {
    let trial = |seed: u64, trips: u64| {
        let test = move || round_trips(seed, trips).map_err(|error| format!("{error:#}").into());
        Trial::test(format!("generated::seed_{seed}"), test).with_ignored_flag(!has_tool("gcc"))
    };
    let quick = QUICK.0.map(|seed| trial(seed, QUICK.1));
    let number = |name| env::var(name).ok().map(|value| value.parse().expect("the variable holds a number"));
    let first = number("FIRST_SEED").unwrap_or(LONG.0.start);
    let seeds = first..first + number("SEEDS").unwrap_or(LONG.0.end - LONG.0.start);
    let trips = number("ROUNDS").unwrap_or(LONG.1);
    quick.chain(seeds.map(|seed| crate::long(trial(seed, trips))).filter(|trial| !trial.has_ignored_flag())).collect()
}

fn round_trips(seed: u64, trips: u64) -> Result<()> {
    let (mut folder, mut dice) = (TempDir::new()?, Dice(!seed));
    let source = folder.path().join(format!("seed_{seed}.c"));
    fs::write(&source, program::source(seed))?;
    folder.disable_cleanup(true);
    let kept = || format!("the source is kept as {}", source.display());
    let linking = dice.pick(&["-pie", "-static"]);
    let program = Build::of(&source).with_flags("-O1 -g0").with_flags(linking).run().with_context(kept)?;
    for _ in 0..trips {
        let options = options(&mut dice);
        let recording = Recording::make(b"", |record| record.args(options.split_whitespace()).arg(program.path()))
            .with_context(|| format!("record {options}; {}", kept()))?;
        if let Err(error) = check(&recording, &options, &mut dice) {
            let trace = recording.keep();
            return Err(error.context(format!("record {options}; {}, and the trace as {}", kept(), trace.display())));
        }
    }
    folder.disable_cleanup(false);
    Ok(())
}

fn options(dice: &mut Dice) -> String {
    let schedule = format!("--seed {}", dice.below(1000));
    let choices = [
        dice.pick(&["", "", "--order owner", "--order access"]),
        dice.pick(&["", "", "", "--granularity line", "--granularity page"]),
        dice.pick(&["", "", "", "", "--cores 1", "--cores 4", "--checkpoint-every 3ms", &schedule]),
        // The programs do not ask `cpuid`, but their signal frames have to hold all their registers.
        "--cpu native",
    ];
    choices.join(" ")
}

fn check(recording: &Recording, options: &str, dice: &mut Dice) -> Result<()> {
    let recorded = &recording.outcome;
    // On a loaded machine a checkpoint may have to wait.
    let is_quiet = recorded.messages().iter().all(|message| message.contains("a checkpoint is put off"));
    ensure!(recorded.status == 0 && is_quiet, "the recording has failed: {recorded}");
    recording.require_same(&recording.replay_with(ditto())?).context("replay")?;
    if options.contains("checkpoint") {
        recording.require_replays_from_checkpoints(2)?;
    } else if dice.one_in(25) {
        let races = run(ditto().arg("races").arg(recording.trace()), b"")?;
        ensure!(races.status <= 1, "races: {races}");
    }
    Ok(())
}
