//! Recording on a terminal: typed input and Ctrl-C reach the program as they would without ditto.

use std::fs::File;
use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::fs::OpenOptionsExt;

use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use nix::fcntl::OFlag;
use nix::pty::{grantpt, posix_openpt, ptsname_r, unlockpt};

use crate::harness::{Build, Process, Recording, command, ditto_path, run};
use crate::scenario;

const CTRL_C: &str = "\x03";
const CTRL_D: &str = "\x04";

pub fn trials() -> Vec<Trial> {
    vec![
        scenario(typed_lines_replay_without_the_terminal, &["setsid"]),
        scenario(ctrl_c_ends_the_program, &["setsid"]),
        scenario(ctrl_c_reaches_a_handler_once, &["setsid"]),
        scenario(signals_to_the_programs_own_group_spare_ditto, &["setsid"]),
    ]
}

/// Records `programs/prompt.c` in the foreground of a new terminal, and types each answer once its prompt has appeared.
fn record_dialogue(answers: &[&str]) -> Result<Recording> {
    let (program, folder) = (Build::of("programs/prompt.c").run()?, tempfile::tempdir()?);
    let master = posix_openpt(OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC)?;
    grantpt(&master)?;
    unlockpt(&master)?;
    let terminal =
        File::options().read(true).write(true).custom_flags(OFlag::O_NOCTTY.bits()).open(ptsname_r(&master)?)?;
    let mut keyboard = File::from(OwnedFd::from(master));

    let mut record = command("setsid");
    // Tests that a shell has started in the background inherit an ignored SIGINT.
    record.args(["--ctty", "env", "--default-signal=INT"]).arg(ditto_path()).arg("record").arg(program.path());
    record.current_dir(&folder).stdin(terminal.try_clone()?).stdout(terminal);
    let mut recorder = Process::start_with_output(record, keyboard.try_clone()?)?;
    for (number, answer) in answers.iter().enumerate() {
        recorder.await_output(&format!("prompt {number}> "))?;
        keyboard.write_all(answer.as_bytes())?;
    }
    Recording::found_in(folder, recorder.await_end()?)
}

fn typed_lines_replay_without_the_terminal() -> Result<()> {
    let recording = record_dialogue(&["one\n", "twx\x7fo\n", CTRL_D])?.require_status(0)?;
    let wanted = "prompt 0> got one\nprompt 1> got two\nprompt 2> 0 interrupts\n";
    ensure!(recording.outcome.text() == wanted, "{}", recording.outcome);
    recording.require_exact_replays()
}

fn ctrl_c_ends_the_program() -> Result<()> {
    record_dialogue(&["one\n", CTRL_C])?.require_status(130)?.require_exact_replays()
}

/// The terminal signals ditto too, which must neither end the run nor pass on a second copy.
fn ctrl_c_reaches_a_handler_once() -> Result<()> {
    let recording = record_dialogue(&["catch\n", CTRL_C, "more\n", CTRL_D])?.require_status(0)?;
    ensure!(recording.outcome.text().ends_with("got more\nprompt 3> 1 interrupts\n"), "{}", recording.outcome);
    recording.require_exact_replays()
}

fn signals_to_the_programs_own_group_spare_ditto() -> Result<()> {
    let (program, folder) = (Build::of("programs/signals_own_group.c").run()?, tempfile::tempdir()?);
    let mut record = command("setsid");
    record.arg("--wait").arg(ditto_path()).arg("record").arg(program.path()).current_dir(&folder);
    let recording = Recording::found_in(folder, run(&mut record, b"")?)?.require_status(128 + 9)?;
    ensure!(recording.outcome.text() == "survived\n", "{}", recording.outcome);
    recording.require_exact_replays()
}
