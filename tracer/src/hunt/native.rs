//! Runs the test without ditto, to tell a broken test from one that ditto cannot run.

use std::fs::File;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, killpg};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{Pid, setpgid};

use super::RunOptions;
use super::child::{Child, Signals};
use crate::error::{Attempt, Error};
use crate::process::wakeups::Wakeups;
use crate::session::{Launch, Sink};
use crate::trace::Outcome;

/// Whether one native run passes within `limit`. `None` if that could not be found out.
pub fn passes(options: &RunOptions, limit: Duration, signals: &Signals) -> Option<bool> {
    let mut child = Child::start(|mut channel| {
        // Like a recorded run it has a group of its own, which takes what it leaves behind with it.
        if setpgid(Pid::from_raw(0), Pid::from_raw(0)).and_then(|()| signals.mask.thread_set_mask()).is_ok() {
            let _ = channel.send(&run(options, limit).ok());
            let _ = killpg(Pid::this(), Signal::SIGKILL);
        }
    })
    .ok()?;
    let is_ready = signals.wait(&[child.channel.socket().as_fd()], Duration::MAX).is_ok_and(|ready| !ready.is_empty());
    child.signal_group(Signal::SIGKILL);
    is_ready.then(|| child.channel.receive::<Option<bool>>())??
}

fn run(options: &RunOptions, limit: Duration) -> Result<bool, Error> {
    let (doorbell, is_asleep, started) = (AtomicU32::new(0), AtomicBool::new(false), Instant::now());
    // What the test sends to its own group is not meant for its supervisor.
    let mut wakeups = Wakeups::over(&doorbell, &is_asleep, &crate::record::signals());
    let input =
        File::open(options.input.as_deref().unwrap_or(Path::new("/dev/null"))).to("open the program's input")?;
    let launch =
        Launch { command: &options.record.command, input: Some(input.as_fd()), is_untraced: true, ..Launch::default() };
    let pid = Pid::from_raw(launch.start(&Sink::silent()?, &wakeups)?.cast_signed());
    while let Some(left) = limit.checked_sub(started.elapsed()) {
        match waitpid(pid, Some(WaitPidFlag::WNOHANG)).to("wait for the program")? {
            WaitStatus::StillAlive => wakeups.wait(left),
            WaitStatus::Exited(_, status) => return Ok(!Outcome::Exited(status as u8).is_failure()),
            _ => break,
        }
    }
    Ok(false)
}
