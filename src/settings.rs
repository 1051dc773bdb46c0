//! The names of the recording settings, which `record` parses and `info` prints.

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use ditto_tracer::{Cpu, Granularity, Order};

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
