//! One case: built, run or recorded, held against its directives, and replayed.

use std::collections::HashSet;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::{Arc, Mutex, Weak};
use std::time::SystemTime;

use anyhow::{Context, Result, anyhow, bail, ensure};

use crate::directives::Directives;
use crate::harness::{Outcome, Program, Recording, command, has_cpu_feature, has_tool, run, tests_folder};

/// Every case's standard input.
const INPUT: &[u8] = b"typed line\n";

/// Runs that a case gets to show what `varies` and `sometimes` promise. Nearly always two are enough.
const MAX_ATTEMPTS: usize = 20;

pub enum Mode {
    /// Without ditto, which tests the case itself.
    Native,
    /// Recorded with these options on top of the case's own, and replayed.
    Recorded(Vec<String>),
    /// Recorded once under the schedule that this seed gives, which hides what only parallel runs show.
    Scheduled(u64),
    /// Recorded with these options, which ask for checkpoints, and replayed from at most so many of those.
    Checkpointed { name: &'static str, options: &'static [&'static str], most: usize },
}

pub struct Case {
    name: String,
    directives: Directives,
    /// Variants that run side by side share one build.
    program: Mutex<Weak<Program>>,
}

impl Case {
    pub fn load(source: &Path) -> Result<Self> {
        let name = source.strip_prefix(tests_folder().join("cases"))?.with_extension("").display().to_string();
        Ok(Self { name, directives: Directives::read(source)?, program: Mutex::default() })
    }

    pub fn recorded_modes(&self) -> Vec<Mode> {
        [Vec::new()].iter().chain(&self.directives.variants).cloned().map(Mode::Recorded).collect()
    }

    /// `races/stack`, or `races/stack:order-owner` for a variant.
    pub fn name(&self, mode: &Mode) -> String {
        match mode {
            Mode::Recorded(options) if !options.is_empty() => {
                let words: Vec<_> = options.iter().map(|option| option.trim_start_matches('-')).collect();
                format!("{}:{}", self.name, words.join("-"))
            }
            Mode::Scheduled(seed) => format!("{}:scheduled-{seed}", self.name),
            Mode::Checkpointed { name, .. } => format!("{}:{name}", self.name),
            _ => self.name.clone(),
        }
    }

    pub fn can_run(&self, mode: &Mode) -> bool {
        has_tool(self.directives.build.compiler())
            && self.directives.needs.iter().all(|feature| has_cpu_feature(feature))
            && (!matches!(mode, Mode::Recorded(options) if self.is_relaxed(options)) || has_tool("z3"))
            && !(matches!(mode, Mode::Checkpointed { .. } | Mode::Scheduled(_)) && self.is_relaxed(&[]))
            && !(self.directives.only_recorded && matches!(mode, Mode::Native))
    }

    fn is_relaxed(&self, options: &[String]) -> bool {
        self.directives.record_options.iter().chain(options).any(|word| word == "relaxed")
    }

    pub fn check(&self, mode: &Mode, rounds: u32) -> Result<()> {
        let program = self.program()?;
        (1..=rounds).try_for_each(|round| self.check_once(&program, mode).with_context(|| format!("round {round}")))
    }

    fn check_once(&self, program: &Program, mode: &Mode) -> Result<()> {
        let Directives { varies, sometimes, same_as_native, .. } = &self.directives;
        let native = same_as_native.then(|| self.run_natively(program)).transpose()?;
        let mut outputs = HashSet::new();
        let mut missing = String::new();
        for _ in 0..MAX_ATTEMPTS {
            let outcome = match mode {
                Mode::Native => self.run_natively(program)?,
                Mode::Recorded(options) => self.round_trip(program, options)?,
                Mode::Scheduled(seed) => {
                    return self.round_trip(program, &["--seed".into(), seed.to_string()]).map(drop);
                }
                Mode::Checkpointed { options, most, .. } => return self.through_checkpoints(program, options, *most),
            };
            if let Some(native) = &native {
                ensure!(outcome.stdout == native.stdout, "the output differs\n=== native: {native}=== now: {outcome}");
            }
            outputs.insert(outcome.text());
            missing = match sometimes.iter().find(|pattern| !outputs.iter().any(|output| pattern.is_match(output))) {
                Some(pattern) => format!("none printed /{pattern}/; the last: {outcome}"),
                None if *varies && outputs.len() == 1 => format!("all printed the same: {outcome}"),
                None => return Ok(()),
            };
        }
        bail!("of {MAX_ATTEMPTS} runs, {missing}")
    }

    fn program(&self) -> Result<Arc<Program>> {
        let mut shared = self.program.lock().map_err(|_| anyhow!("the build panicked"))?;
        let program = shared.upgrade().map_or_else(|| self.directives.build.run().map(Arc::new), Ok)?;
        *shared = Arc::downgrade(&program);
        Ok(program)
    }

    fn run_natively(&self, program: &Program) -> Result<Outcome> {
        let program = program.duplicate()?;
        let outcome = run(self.in_surroundings(&mut command(program.path()), &program), INPUT)?;
        self.require_expected("native run", &outcome)?;
        Ok(outcome)
    }

    fn round_trip(&self, program: &Program, options: &[String]) -> Result<Outcome> {
        let program = program.duplicate()?;
        let recording = Recording::make(INPUT, |record| {
            record.args(&self.directives.record_options).args(options).arg("--").arg(program.path());
            self.in_surroundings(record, &program)
        })?;
        let former_folder = program.folder().to_owned();
        drop(program);
        let resolved = if self.is_relaxed(options) { recording.resolve().map(drop) } else { Ok(()) };
        match resolved.and_then(|()| self.require_faithful(&recording, &former_folder)) {
            Ok(()) => Ok(recording.outcome),
            Err(error) => bail!("{error:#}\nthe trace is kept as {}", recording.keep().display()),
        }
    }

    fn through_checkpoints(&self, program: &Program, options: &[&str], most: usize) -> Result<()> {
        let program = program.duplicate()?;
        let recording = Recording::make(INPUT, |record| {
            record.args(&self.directives.record_options).args(options).arg("--").arg(program.path());
            self.in_surroundings(record, &program)
        })?;
        drop(program);
        self.require_expected("record", &recording.outcome)
            .and_then(|()| recording.require_replays_from_checkpoints(most))
            .map_err(|error| anyhow!("{error:#}\nthe trace is kept as {}", recording.keep().display()))
    }

    fn in_surroundings<'a>(&self, command: &'a mut Command, program: &Program) -> &'a mut Command {
        let nonce = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos();
        command.current_dir(program.folder()).env("CASE_NONCE", nonce.to_string());
        command.envs(self.directives.environment.iter().cloned())
    }

    fn require_faithful(&self, recording: &Recording, former_folder: &Path) -> Result<()> {
        let recorded = &recording.outcome;
        self.require_expected("record", recorded)?;
        for pattern in &self.directives.messages {
            let count = recorded.messages().iter().filter(|message| pattern.is_match(message)).count();
            ensure!(count == 1, "record: {count} messages have /{pattern}/, wanted one: {recorded}");
        }
        if let Some(limit) = self.directives.max_trace_mb {
            let size = fs::metadata(recording.trace())?.len();
            ensure!(size <= limit * 1_000_000, "the trace takes {size} bytes, more than {limit} MB");
        }
        // An empty folder in the old place catches a replay that writes through the recorded paths.
        fs::create_dir(former_folder)?;
        let replays = recording.require_exact_replays();
        let written = fs::read_dir(former_folder)?.next();
        fs::remove_dir_all(former_folder)?;
        ensure!(written.is_none(), "replay wrote {written:?}");
        replays
    }

    fn require_expected(&self, step: &str, outcome: &Outcome) -> Result<()> {
        let Directives { exit, expect, expect_stderr, .. } = &self.directives;
        ensure!(outcome.status == *exit, "{step}: wanted exit {exit}, got {outcome}");
        let (stdout, stderr) = (outcome.text(), outcome.program_stderr());
        // A failed check may hide behind an expected crash, or in a child whose status nobody sees.
        ensure!(!stderr.contains("CHECK failed"), "{step}: {outcome}");
        ensure!(!stdout.is_empty(), "{step}: no output to compare: {outcome}");
        for (patterns, stream) in [(expect, &stdout), (expect_stderr, &stderr)] {
            for pattern in patterns {
                ensure!(pattern.is_match(stream), "{step}: /{pattern}/ is missing: {outcome}");
            }
        }
        Ok(())
    }
}
