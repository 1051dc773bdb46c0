//! Runs a command in a process group of its own, collects its output, and gives up on it after a time-out.

use std::ffi::OsStr;
use std::io::{Read, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};
use std::{fmt, thread};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, killpg};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;
use regex::Regex;

/// Only a hang reaches this, even on a loaded machine.
const TIME_OUT: Duration = Duration::from_secs(90);

/// How much of a stream a failure message shows.
const SHOWN_BYTES: usize = 2000;

/// A command without the library path that cargo adds, which a user's program would not have.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    command.env_remove("LD_LIBRARY_PATH");
    command
}

/// Runs a command to its end, with `input` as its standard input.
pub fn run(command: &mut Command, input: &[u8]) -> Result<Outcome> {
    let mut process = Process::start(command)?;
    // A command that has no use for its input may be gone already.
    let _ = process.send(input);
    process.finish()
}

/// What a command printed, and how it ended.
#[derive(Default)]
pub struct Outcome {
    /// As a shell reports it: 128 + N after signal N.
    pub status: i32,
    pub stdout: Vec<u8>,
    pub stderr: Vec<u8>,
}

impl Outcome {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into_owned()
    }

    /// The messages of ditto's own on standard error.
    pub fn messages(&self) -> Vec<String> {
        self.split_stderr().0
    }

    /// Standard error without ditto's messages.
    pub fn program_stderr(&self) -> String {
        self.split_stderr().1
    }

    pub fn require_status(self, step: &str, wanted: i32) -> Result<Self> {
        ensure!(self.status == wanted, "{step}: wanted exit {wanted}, got {self}");
        Ok(self)
    }

    pub fn require_message(&self, pattern: &str) -> Result<()> {
        let pattern = Regex::new(pattern)?;
        ensure!(self.messages().iter().any(|message| pattern.is_match(message)), "no message has /{pattern}/: {self}");
        Ok(())
    }

    /// A message starts with `ditto:` and takes in the indented lines that follow.
    fn split_stderr(&self) -> (Vec<String>, String) {
        let (mut messages, mut rest) = (Vec::<String>::new(), String::new());
        let mut in_message = false;
        for line in String::from_utf8_lossy(&self.stderr).split_inclusive('\n') {
            if line.starts_with("ditto:") {
                messages.push(String::new());
                in_message = true;
            } else {
                in_message &= line.starts_with(' ');
            }
            messages.last_mut().filter(|_| in_message).unwrap_or(&mut rest).push_str(line);
        }
        (messages, rest)
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "exit {}\n--- stdout\n{}--- stderr\n{}", self.status, tail(&self.stdout), tail(&self.stderr))
    }
}

fn tail(stream: &[u8]) -> String {
    String::from_utf8_lossy(&stream[stream.len().saturating_sub(SHOWN_BYTES)..]).into_owned()
}

enum Output {
    Stdout(Vec<u8>),
    Stderr(Vec<u8>),
}

/// A running command. Dropping it kills its process group.
pub struct Process {
    child: Child,
    description: String,
    /// Disconnects once the child has exited and every process has closed its output.
    output: Receiver<Output>,
    so_far: Outcome,
    deadline: Instant,
    reaped: bool,
}

impl Process {
    /// Starts a command on three pipes.
    pub fn start(command: &mut Command) -> Result<Self> {
        command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::piped());
        let (mut process, sender) = Self::spawn(command)?;
        forward(process.child.stdout.take().context("no stdout")?, Output::Stdout, sender);
        Ok(process)
    }

    /// Starts a command whose standard output is set already and arrives on `output`. It must lead a process group.
    pub fn start_with_output(mut command: Command, output: impl Read + Send + 'static) -> Result<Self> {
        let (process, sender) = Self::spawn(&mut command)?;
        forward(output, Output::Stdout, sender);
        Ok(process)
    }

    fn spawn(command: &mut Command) -> Result<(Self, Sender<Output>)> {
        let description = format!("{command:?}");
        let mut child =
            command.stderr(Stdio::piped()).spawn().with_context(|| format!("cannot start {description}"))?;
        let (sender, output) = mpsc::channel();
        forward(child.stderr.take().context("no stderr")?, Output::Stderr, sender.clone());
        let deadline = Instant::now() + TIME_OUT;
        let process = Self { child, description, output, so_far: Outcome::default(), deadline, reaped: false };
        let (pid, held_while_running) = (process.pid(), sender.clone());
        thread::spawn(move || {
            // The child stays a zombie, so its id cannot pass to a stranger before the group is killed.
            let _ = waitid(Id::Pid(pid), WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT);
            drop(held_while_running);
        });
        Ok((process, sender))
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id().cast_signed())
    }

    pub fn send(&mut self, input: &[u8]) -> Result<()> {
        Ok(self.child.stdin.as_mut().context("standard input is no pipe")?.write_all(input)?)
    }

    /// Waits until standard output matches, and returns the pattern's last group.
    pub fn await_output(&mut self, pattern: &str) -> Result<String> {
        let pattern = Regex::new(pattern)?;
        loop {
            if let Some(groups) = pattern.captures(&self.so_far.text()) {
                return Ok(groups[groups.len() - 1].to_owned());
            }
            ensure!(self.receive()?, "{} ended without printing /{pattern}/\n{}", self.description, self.streams());
        }
    }

    /// Closes standard input, then waits for the command and for every process that shares its output.
    pub fn finish(mut self) -> Result<Outcome> {
        drop(self.child.stdin.take());
        self.await_end()
    }

    /// As [`Self::finish`], for a command that must end although its standard input stays open.
    pub fn await_end(mut self) -> Result<Outcome> {
        while self.receive()? {}
        let status = self.child.wait()?;
        self.reaped = true;
        self.so_far.status = status.code().or(status.signal().map(|signal| 128 + signal)).context("no exit status")?;
        Ok(std::mem::take(&mut self.so_far))
    }

    /// Takes in the next piece of output; false at the end.
    fn receive(&mut self) -> Result<bool> {
        let left = self.deadline.checked_duration_since(Instant::now()).ok_or(RecvTimeoutError::Timeout);
        match left.and_then(|left| self.output.recv_timeout(left)) {
            Ok(Output::Stdout(bytes)) => self.so_far.stdout.extend(bytes),
            Ok(Output::Stderr(bytes)) => self.so_far.stderr.extend(bytes),
            Err(RecvTimeoutError::Disconnected) => return Ok(false),
            Err(RecvTimeoutError::Timeout) => bail!("no end in {TIME_OUT:?}: {}\n{}", self.description, self.streams()),
        }
        Ok(true)
    }

    fn streams(&self) -> String {
        format!("--- stdout\n{}--- stderr\n{}", tail(&self.so_far.stdout), tail(&self.so_far.stderr))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if !self.reaped {
            let _ = killpg(self.pid(), Signal::SIGKILL);
            let _ = self.child.kill();
            let _ = self.child.wait();
        }
    }
}

fn forward(mut stream: impl Read + Send + 'static, label: fn(Vec<u8>) -> Output, sender: Sender<Output>) {
    thread::spawn(move || {
        let mut buffer = vec![0; 1 << 16];
        // A terminal ends with an error, a pipe with an empty read.
        while let Ok(count @ 1..) = stream.read(&mut buffer) {
            if sender.send(label(buffer[..count].to_vec())).is_err() {
                break;
            }
        }
    });
}
