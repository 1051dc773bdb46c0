//! Shows that a hunt is under way: a bar on a terminal, and otherwise a line now and then.

use std::ffi::OsString;
use std::io;
use std::time::Duration;

use ditto_tracer::hunt::{Budget, TICK, Tally};
use ditto_tracer::report::Style;
use indicatif::{HumanCount, ProgressBar, ProgressFinish, ProgressStyle};

use crate::output::{self, count};

/// Lines come ever more rarely, but often enough for a CI system that ends silent jobs.
const FIRST_LINE: Duration = Duration::from_secs(5);
const LONGEST_SILENCE: Duration = Duration::from_secs(60);
const BAR_STEPS: u64 = 1000;

pub struct Progress {
    budget: Budget,
    bar: Option<ProgressBar>,
    /// How far into the hunt there is next something to show.
    due: Duration,
}

pub fn summary(Tally { runs, skipped, interleavings, elapsed }: Tally) -> String {
    let skipped = if skipped > 0 { format!(" ({skipped} skipped)") } else { String::new() };
    let (runs, interleavings) =
        (count(HumanCount(runs), "run"), count(HumanCount(interleavings), "distinct interleaving"));
    format!("{runs}{skipped}, {interleavings}, {:.1} s", elapsed.as_secs_f64())
}

impl Progress {
    pub fn start(command: &[OsString], budget: Budget) -> Self {
        let runs = budget.runs.map(|runs| count(HumanCount(runs), "run"));
        let time = budget.time.map(|time| humantime::format_duration(time).to_string());
        let limits = runs.into_iter().chain(time).collect::<Vec<_>>().join(" or ");
        output::message(&format_args!("hunting {} for up to {limits} ({budget})", output::quote(&command[0])));
        let bar = (Style::of(&io::stderr()) == Style::Colour).then(|| {
            let style = ProgressStyle::with_template("ditto: [{bar:20}] {wide_msg}").expect("the template is valid");
            ProgressBar::new(BAR_STEPS).with_style(style.progress_chars("=> ")).with_finish(ProgressFinish::AndClear)
        });
        Self { budget, due: if bar.is_some() { TICK } else { FIRST_LINE }, bar }
    }

    pub fn show(&mut self, tally: Tally) {
        if tally.elapsed < self.due {
            return;
        }
        if let Some(bar) = &self.bar {
            bar.set_position((self.budget.fraction(tally.runs, tally.elapsed) * BAR_STEPS as f64) as u64);
            bar.set_message(summary(tally));
            self.due = tally.elapsed + TICK;
        } else {
            output::message(&format_args!("so far {}", summary(tally)));
            self.due = tally.elapsed + tally.elapsed.min(LONGEST_SILENCE);
        }
    }
}
