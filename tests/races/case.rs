//! A program whose racing lines end in `// RACE label`, with one label for each race.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use regex::Regex;
use serde_json::Value;

use crate::harness::{Build, Program, Recording, command, ditto, run};

const SANITIZER_ATTEMPTS: usize = 5;
/// A forked child cannot join its parent's threads, which the sanitizer would call a leak.
const SANITIZER_OPTIONS: &str = "exitcode=0 atexit_sleep_ms=0 report_thread_leaks=0";

/// The one or two lines of a race.
type Lines = BTreeSet<u64>;

#[derive(Clone)]
pub struct Case {
    pub build: Build,
    /// Further sets of flags, each of which makes a test of its own.
    pub variants: Vec<String>,
    pub suits_sanitizer: bool,
    wanted: BTreeSet<Lines>,
}

impl Case {
    pub fn load(source: &Path) -> Result<Self> {
        let text = fs::read_to_string(source)?;
        let directive = |key: &str| text.lines().find_map(|line| line.strip_prefix(&format!("// {key}: ")));
        let mut labels = BTreeMap::<_, Lines>::new();
        for (number, line) in (1..).zip(text.lines()) {
            line.split_once("// RACE ").map(|(_, label)| labels.entry(label).or_default().insert(number));
        }
        Ok(Self {
            build: Build::of(source).with_flags(directive("flags").unwrap_or_default()),
            variants: directive("also").into_iter().flat_map(|sets| sets.split(" | ")).map(String::from).collect(),
            suits_sanitizer: directive("without-sanitizer").is_none(),
            wanted: labels.into_values().collect(),
        })
    }

    pub fn with_flags(&self, flags: &str) -> Self {
        Self { build: self.build.clone().with_flags(flags), ..self.clone() }
    }

    pub fn check_ditto(&self) -> Result<()> {
        let program = self.build.run()?;
        let recording = Recording::make(b"", |record| record.arg(program.path()))?.require_status(0)?;
        drop(program);
        let outcome = run(ditto().args(["races", "--json"]).arg(recording.trace()), b"")?;
        let outcome = outcome.require_status("races", i32::from(!self.wanted.is_empty()))?;
        let report: Value = serde_json::from_slice(&outcome.stdout)?;
        let lines = |race: &Value| (0..2).map(|side| race["accesses"][side]["line"].as_u64().unwrap_or(0)).collect();
        let mut found: Vec<Lines> = report["races"].as_array().context("no list of races")?.iter().map(lines).collect();
        found.sort();
        ensure!(found.iter().eq(&self.wanted), "found {found:?}, not {:?}: {outcome}", self.wanted);
        Ok(())
    }

    pub fn check_sanitizer(&self) -> Result<()> {
        // Unless told not to, GCC expands calls to `memcpy` and its kin after it has instrumented the code.
        let program = self.build.clone().with_flags("-O1 -fsanitize=thread -fno-builtin -Wno-tsan").run()?;
        // The sanitizer itself misses a race now and then, when both accesses update its shadow at once.
        (1..SANITIZER_ATTEMPTS)
            .fold(self.run_sanitized(&program), |last, _| last.or_else(|_| self.run_sanitized(&program)))
    }

    fn run_sanitized(&self, program: &Program) -> Result<()> {
        let outcome = run(command(program.path()).env("TSAN_OPTIONS", SANITIZER_OPTIONS), b"")?;
        let outcome = outcome.require_status("the sanitized program", 0)?;
        let name = regex::escape(&self.build.source.file_name().unwrap_or_default().to_string_lossy());
        // The first frame in the case's own file, in the stack below each access.
        let access = Regex::new(&format!(r"(?i)(?:read|write) of size .*\n(?: +#.*\n)*? +#.*/{name}:(\d+)"))?;
        let text = outcome.program_stderr();
        let lines = |report| access.captures_iter(report).filter_map(|line| line[1].parse().ok()).collect();
        let found: BTreeSet<Lines> = text.split("WARNING: ThreadSanitizer").skip(1).map(lines).collect();
        ensure!(found == self.wanted, "found {found:?}, not {:?}: {outcome}", self.wanted);
        Ok(())
    }
}
