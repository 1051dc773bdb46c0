//! A replay that leaves the recorded path is stopped before it prints anything wrong.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::process::Stdio;
use std::sync::mpsc::{self, Receiver};

use anyhow::{Context, Result, bail, ensure};
use libtest_mimic::Trial;
use nix::unistd::Pid;

use crate::harness::{Build, Process, Recording, ditto};
use crate::scenario;

pub fn trials() -> Vec<Trial> {
    vec![scenario(memory_changed_during_a_replay, &[])]
}

/// An empty stream that ends only when its sender is dropped.
struct Gate(Receiver<()>);

impl Read for Gate {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        let _ = self.0.recv();
        Ok(0)
    }
}

/// A full pipe holds the replay up while the test changes a word in its memory.
fn memory_changed_during_a_replay() -> Result<()> {
    let program = Build::of("programs/long_output.c").run()?;
    let recording = Recording::make(b"", |record| record.arg(program.path()))?.require_status(0)?;

    let (reader, writer) = io::pipe()?;
    let (gate, opened) = mpsc::channel();
    let mut replay = ditto();
    replay.arg("replay").arg(recording.trace()).process_group(0).stdin(Stdio::null()).stdout(writer);
    let held_up = reader.try_clone()?.take(100).chain(Gate(opened)).chain(reader);
    let mut replayer = Process::start_with_output(replay, held_up)?;
    let address = u64::from_str_radix(&replayer.await_output(r"^(\w+) holds")?, 16)?;
    let value = u64::from_str_radix(&replayer.await_output(r"holds (\w+)\n")?, 16)?;
    change_word_in_child(replayer.pid(), address, value)?;
    drop(gate);

    let replayed = replayer.await_end()?.require_status("replay", 125)?;
    replayed.require_message(r"diverge.*(write|long_output\.c:\d+)")?;
    replayed.require_message("the recording warned: system call 9999 is unknown")?;
    ensure!(recording.outcome.stdout.starts_with(&replayed.stdout), "the replay printed wrong output");
    Ok(())
}

fn change_word_in_child(parent: Pid, address: u64, value: u64) -> Result<()> {
    for thread in fs::read_dir(format!("/proc/{parent}/task"))? {
        for child in fs::read_to_string(thread?.path().join("children"))?.split_whitespace() {
            let memory = File::options().read(true).write(true).open(format!("/proc/{child}/mem"))?;
            let mut word = [0; 8];
            if memory.read_exact_at(&mut word, address).is_ok() && word == value.to_le_bytes() {
                return memory.write_all_at(&(!value).to_le_bytes(), address).context("cannot change the word");
            }
        }
    }
    bail!("no child of the replay holds {value:#x} at {address:#x}")
}
