//! The last check: this very binary records `ditto --version` and replays it.

use std::env;
use std::process::{Command, Stdio};

use super::{Finding, Problem};

const REMEDY: &str = "The other checks passed, so this may be a bug in ditto. Please report it with this output.";

pub fn check() -> Finding {
    let ditto = env::current_exe()
        .map_err(|error| Problem::new(format!("ditto cannot find its own binary: {error}"), "Mount /proc."))?;
    let folder = tempfile::tempdir().or_else(|_| tempfile::tempdir_in(".")).map_err(|error| {
        Problem::new(format!("there is no place for a trace: {error}"), "Set TMPDIR to a folder that can be written.")
    })?;
    let trace = folder.path().join(crate::DEFAULT_TRACE);
    let mut record = Command::new(&ditto);
    record.args(["record", "--timeout", "1m", "-o"]).arg(&trace).arg("--").arg(&ditto).arg("--version");
    expect_version("record", &mut record)?;
    expect_version("replay", Command::new(&ditto).arg("replay").arg(&trace))?;
    Ok("`ditto --version` was recorded and replayed".into())
}

fn expect_version(step: &str, command: &mut Command) -> Result<(), Problem> {
    let output = command.stdin(Stdio::null()).output();
    let output = output.map_err(|error| Problem::new(format!("{step} did not start: {error}"), REMEDY))?;
    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr);
        return Err(Problem::new(format!("{step} ended with {}: {}", output.status, said.trim()), REMEDY));
    }
    if output.stdout != concat!("ditto ", env!("CARGO_PKG_VERSION"), "\n").as_bytes() {
        return Err(Problem::new(format!("{step} printed \"{}\"", output.stdout.escape_ascii()), REMEDY));
    }
    Ok(())
}
