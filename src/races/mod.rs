//! `ditto races`.

mod json;
mod sarif;
pub mod text;

use std::path::{Path, PathBuf};

use clap::{Args, ValueHint};
use ditto_tracer::races::{self, Access, Kind, Options};
use ditto_tracer::report::Style;

use crate::error::Error;
use crate::output;

const AFTER_HELP: &str = "\
Examples:
  ditto races
  ditto races check.dt --suppressions tsan.supp
  ditto races --sarif > races.sarif

It also finds races that did no harm in the recorded run. Build with -g for
source lines, and so that atomic loads and stores are recognised.

Exit status:
  0     No race
  1     Races found
  125   ditto could not go on: bad trace, divergence, bad usage";

/// Replay a trace and report its data races
#[derive(Args)]
#[command(after_help = AFTER_HELP)]
pub struct Arguments {
    /// The trace to examine
    #[arg(default_value = crate::DEFAULT_TRACE, value_hint = ValueHint::FilePath)]
    trace: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print SARIF 2.1.0, for code scanning
    #[arg(long, conflicts_with = "json")]
    sarif: bool,
    /// Leave out the races that FILE names, in ThreadSanitizer's format; may be repeated
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    suppressions: Vec<PathBuf>,
}

pub fn run(arguments: &Arguments) -> Result<u8, Error> {
    let mut options = Options::default();
    arguments.suppressions.iter().try_for_each(|path| options.suppressions.read(path))?;
    let (trace, findings) = (&arguments.trace, races::find(&arguments.trace, &options)?);
    output::print(&match (arguments.json, arguments.sarif) {
        (true, _) => output::json(&json::report(&findings, trace))?,
        (_, true) => output::json(&sarif::report(&findings, trace))?,
        _ => text::report(&findings, trace, Style::of(&std::io::stdout())),
    })?;
    findings.cut_short.map_or(Ok(u8::from(!findings.races.is_empty())), |error| Err(error.into()))
}

/// The command that opens gdb just before the access.
fn debug_command(trace: &Path, access: &Access) -> String {
    let trace =
        if trace.as_os_str().as_encoded_bytes().starts_with(b"-") { &Path::new(".").join(trace) } else { trace };
    format!("ditto debug {} --at {}:{}", output::quote(trace), access.thread, access.position)
}

fn kind_name(access: &Access) -> &'static str {
    match access.kind {
        Kind::Read => "read",
        Kind::Write => "write",
    }
}
