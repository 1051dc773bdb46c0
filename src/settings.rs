//! The values of options that several subcommands parse, and the names by which they print them.

use std::time::Duration;

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use ditto_tracer::hunt::Strategy;
use ditto_tracer::{Cpu, Granularity, Order, StartAt};

pub trait Setting: Copy + Send + Sync + 'static {
    const ALL: &[Self];

    fn name_and_help(self) -> (&'static str, &'static str);

    fn name(self) -> &'static str {
        self.name_and_help().0
    }

    fn parser() -> impl TypedValueParser<Value = Self> {
        let values = Self::ALL.iter().map(|value| PossibleValue::new(value.name()).help(value.name_and_help().1));
        PossibleValuesParser::new(values)
            .try_map(|name| Self::ALL.iter().copied().find(|value| value.name() == name).ok_or("unknown name"))
    }
}

impl Setting for Order {
    const ALL: &[Self] = &[Self::Auto, Self::Owner, Self::Access, Self::Sync, Self::Relaxed];

    fn name_and_help(self) -> (&'static str, &'static str) {
        match self {
            Self::Auto => ("auto", "As owner for quiet memory, as access for contended memory"),
            Self::Owner => ("owner", "Log only when a location changes hands"),
            Self::Access => ("access", "Order every access under its location's lock"),
            Self::Sync => ("sync", "A sketch: only synchronisation, at native speed; see reproduce"),
            Self::Relaxed => ("relaxed", "Log values and add no lock, which keeps store-buffer bugs; see reproduce"),
        }
    }
}

impl Setting for Granularity {
    const ALL: &[Self] = &[Self::Word, Self::Line, Self::Page];

    fn name_and_help(self) -> (&'static str, &'static str) {
        match self {
            Self::Word => ("word", "8 bytes"),
            Self::Line => ("line", "64 bytes"),
            Self::Page => ("page", "4096 bytes"),
        }
    }
}

impl Setting for Cpu {
    const ALL: &[Self] = &[Self::Portable, Self::Native];

    fn name_and_help(self) -> (&'static str, &'static str) {
        match self {
            Self::Portable => ("portable", "At most x86-64-v3, so that the trace replays on other machines"),
            Self::Native => ("native", "Every feature of this processor that ditto can record"),
        }
    }
}

impl Setting for Strategy {
    const ALL: &[Self] =
        &[Self::Parallel, Self::Sampling, Self::Turns, Self::Pct, Self::Hold, Self::Pair, Self::Starve];

    fn name_and_help(self) -> (&'static str, &'static str) {
        match self {
            Self::Parallel => ("parallel", "Let threads run freely"),
            Self::Sampling => ("sampling", "Draw a new priority wherever threads could meet"),
            Self::Pct => ("pct", "Keep random priorities, and lower one at a few random steps"),
            Self::Hold => ("hold", "Hold a thread at an instruction that shares memory"),
            Self::Pair => ("pair", "Force an order on two instructions that conflict"),
            Self::Turns => ("turns", "Line threads up where they first compete, then switch at random"),
            Self::Follow => ("follow", "Follow a stored schedule"),
            Self::Starve => ("starve", "Keep a thread off the CPU while others sleep"),
        }
    }
}

/// The time that a scheduled run sees.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Clock {
    /// The run's own: the work done, plus the waits. A hunt skips those
    Virtual,
    /// The machine's, so that no wait is skipped and a seed does not fix the run
    Real,
}

/// A seed for a user who has named none, short enough to type again.
pub fn random_seed() -> u64 {
    fastrand::u32(..).into()
}

pub fn duration(text: &str) -> Result<Duration, String> {
    const YEAR: Duration = Duration::from_secs(365 * 24 * 60 * 60);
    match humantime::parse_duration(text) {
        Ok(duration) if duration.is_zero() || duration > YEAR => Err("it must be above zero and at most a year".into()),
        Ok(duration) => Ok(duration),
        Err(_) => Err("write a number and a unit, as in 500ms, 30s or 5m".into()),
    }
}

pub fn checkpoint(text: &str) -> Result<StartAt, &'static str> {
    match text {
        "last" => Ok(StartAt::Last),
        _ => text.parse().map(StartAt::Number).map_err(|_| "write a checkpoint's number, or `last`"),
    }
}
