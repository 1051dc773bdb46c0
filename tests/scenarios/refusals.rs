//! An executable that cannot be recorded is refused, and the message names the cause.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};

use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use nix::unistd::geteuid;

use crate::harness::{Build, Program, ditto, run};
use crate::scenario;

pub fn trials() -> Vec<Trial> {
    vec![scenario(executable_of_32_bits, &[]), scenario(setuid_executable, &[]), scenario(thread_sanitizer_build, &[])]
}

fn require_refusal(program: &Program, cause: &str) -> Result<()> {
    let outcome = run(ditto().arg("record").arg(program.path()).current_dir(program.folder()), b"")?;
    let outcome = outcome.require_status("record", 125)?;
    outcome.require_message(cause)?;
    ensure!(outcome.stdout.is_empty(), "the program ran: {outcome}");
    ensure!(!program.folder().join("trace.dt").exists(), "a program that never ran left a trace");
    Ok(())
}

fn executable_of_32_bits() -> Result<()> {
    require_refusal(&Build::of("programs/i386.c").with_flags("-m32 -static -nostdlib").run()?, "32-bit")
}

fn setuid_executable() -> Result<()> {
    const NOBODY: u32 = 65534;
    let program = Build::of("cases/inputs/identity.c").run()?;
    // Only root can make an executable whose bit really changes the user.
    if geteuid().is_root() {
        chown(program.path(), Some(NOBODY), None)?;
    }
    fs::set_permissions(program.path(), Permissions::from_mode(0o4755))?;
    require_refusal(&program, "setuid")
}

fn thread_sanitizer_build() -> Result<()> {
    require_refusal(&Build::of("cases/inputs/identity.c").with_flags("-fsanitize=thread").run()?, "ThreadSanitizer")
}
