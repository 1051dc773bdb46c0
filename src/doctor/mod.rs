//! `ditto doctor`: tries what recording needs, one thing at a time, so that a failure has one remedy.

mod checks;
mod probes;
mod round_trip;

use clap::Args;

use crate::error::{CANNOT_GO_ON, Error};
use crate::output;

const AFTER_HELP: &str = "\
Examples:
  ditto doctor
  ditto doctor && ditto record make check

The exit status is 0 if this machine can record, and 125 if not.";

/// Say whether this machine can record, and how to mend it if not
#[derive(Args)]
#[command(after_help = AFTER_HELP)]
pub struct Arguments {}

struct Problem {
    cause: String,
    remedy: String,
}

impl Problem {
    fn new(cause: impl ToString, remedy: &str) -> Self {
        Self { cause: cause.to_string(), remedy: remedy.into() }
    }
}

/// What was found to work, or why it does not.
type Finding = Result<String, Problem>;

pub fn run() -> Result<u8, Error> {
    probes::keep_child_statuses();
    let mut can_record = true;
    for (subject, check) in checks::ALL {
        can_record &= show(subject, check())?;
    }
    // After a failure above, this would only repeat it less clearly.
    can_record = can_record && show("Recording", round_trip::check())?;
    output::print(if can_record { "\nThis machine can record.\n" } else { "\nThis machine cannot record.\n" })?;
    Ok(if can_record { 0 } else { CANNOT_GO_ON })
}

fn show(subject: &str, finding: Finding) -> Result<bool, Error> {
    output::print(&match &finding {
        Ok(found) => format!("ok      {subject}: {found}\n"),
        Err(Problem { cause, remedy }) => format!("FAILED  {subject}: {cause}\n        {remedy}\n"),
    })?;
    Ok(finding.is_ok())
}
