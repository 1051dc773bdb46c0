//! A hunt's result for scripts. The field names are its keys.

use std::path::Path;

use ditto_tracer::hunt::{Confirmation, Failure, Flakiness};
use ditto_tracer::report::{Report, Stall};
use ditto_tracer::trace::Outcome;
use serde::Serialize;

use crate::settings::Setting;

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Passed,
    Flaky,
    Broken,
    Incompatible,
    Skipped,
    NotRun,
}

impl From<Flakiness> for Verdict {
    fn from(flakiness: Flakiness) -> Self {
        match flakiness {
            Flakiness::Broken(_) => Self::Broken,
            Flakiness::Incompatible(_) => Self::Incompatible,
            Flakiness::Flaky(_) | Flakiness::OnlyFirstPassed(_) | Flakiness::Unknown => Self::Flaky,
        }
    }
}

#[derive(Serialize)]
pub struct Hunted {
    pub verdict: Verdict,
    pub seed: u64,
    pub runs: u64,
    pub failures: Vec<Failed>,
}

#[derive(Serialize)]
pub struct Failed {
    run: u64,
    trace: String,
    summary: String,
    kind: &'static str,
    cause: Option<()>,
    strategy: &'static str,
    /// Whether its schedule failed again with the waits sat out, if that was tried.
    confirmed: Option<bool>,
    stalls: Vec<Stall>,
    outside: Option<String>,
}

impl Failed {
    pub fn new(failure: &Failure, report: &Report, summary: String, trace: &Path) -> Self {
        Self {
            run: failure.number,
            trace: trace.to_string_lossy().into(),
            summary,
            kind: kind(failure.run.outcome),
            cause: None,
            strategy: failure.run.strategy.name(),
            confirmed: (failure.confirmation != Confirmation::NotTried)
                .then_some(failure.confirmation == Confirmation::Repeated),
            stalls: report.stalls.clone(),
            outside: report.outside.clone(),
        }
    }
}

pub fn kind(outcome: Outcome) -> &'static str {
    match outcome {
        Outcome::Exited(_) => "exited",
        Outcome::Signalled(_) => "signalled",
        Outcome::Deadlock => "deadlock",
        Outcome::Timeout => "timeout",
    }
}
