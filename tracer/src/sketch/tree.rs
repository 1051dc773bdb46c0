//! Runs a program without ptrace, and keeps hold of every process that comes of it.
//!
//! ditto adopts orphans meanwhile, so the run is over when it has no child left.
//!
//! Contract for `unsafe`: a child calls only what is safe in a signal handler. The other calls pass integers.

#![allow(unsafe_code)]

use std::ffi::OsString;
use std::io::{self, PipeWriter};
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::time::{Duration, Instant};
use std::{fs, iter, ptr};

use ditto_format::shared::state;
use ditto_format::sketch::shared::Shared;

use crate::error::{Attempt, Error};
use crate::process::tracee;
use crate::process::wakeups::Wakeups;
use crate::record::QUIET_WAIT;
use crate::session::{Environment, Launch, Sink};
use crate::trace::Outcome;

/// The signals that ask for the end.
const ENDING: [i32; 4] = [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGTERM];

pub struct Tree<'a> {
    pub wakeups: Wakeups<'a>,
    sink: &'a Sink,
    pub root: u32,
    /// How the first process ended.
    pub outcome: Option<Outcome>,
    pub was_interrupted: bool,
    /// When the first process ended, until the user has been told that others go on.
    root_ended: Option<Instant>,
}

impl<'a> Tree<'a> {
    /// Returns once the program's `exec` has succeeded.
    pub fn start(
        command: &[OsString],
        environment: &Environment,
        sink: &'a Sink,
        wakeups: Wakeups<'a>,
    ) -> Result<Self, Error> {
        let _ = nix::sys::prctl::set_child_subreaper(true);
        let launch = Launch { command, environment: Some(environment), is_untraced: true, ..Launch::default() };
        let root = launch.start(sink, &wakeups)?;
        Ok(Self { wakeups, sink, root, outcome: None, was_interrupted: false, root_ended: None })
    }

    /// Passes signals on, and notes which processes have ended. Returns whether all have.
    pub fn is_over(&mut self) -> bool {
        for (signal, sender) in self.wakeups.received() {
            // The terminal signals the whole group, and what the program sends its group it gets itself.
            let from_outside = sender != 0 && !is_descendant(sender);
            if from_outside && self.outcome.is_none() {
                tracee::signal(self.root, signal);
            }
            self.was_interrupted |= ENDING.contains(&signal) && (from_outside || sender == 0);
        }
        if self.reap() {
            return true;
        }
        if self.was_interrupted && self.outcome.is_some() {
            self.kill();
            return true;
        }
        if self.root_ended.take_if(|ended| ended.elapsed() > QUIET_WAIT).is_some() {
            self.sink.say("the program has ended, but processes that it started go on; Ctrl-C ends them");
        }
        false
    }

    /// Returns when every process has ended.
    pub fn kill(&mut self) {
        while !self.reap() {
            // The children of those that die become ditto's own.
            let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
            let processes = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
            let children = processes.filter(|&pid| parent_of(pid) == Some(std::process::id()));
            children.for_each(|pid| tracee::signal(pid, libc::SIGKILL));
            self.wakeups.wait(Duration::from_millis(10));
        }
    }

    /// Returns whether no child is left.
    fn reap(&mut self) -> bool {
        loop {
            let mut status = 0;
            // SAFETY: the kernel writes only `status`.
            match unsafe { libc::waitpid(-1, &mut status, libc::WNOHANG) } {
                pid @ ..=0 => return pid < 0,
                pid if pid as u32 == self.root && self.outcome.is_none() => {
                    self.root_ended = Some(Instant::now());
                    self.outcome = tracee::outcome(status);
                }
                _ => {}
            }
        }
    }
}

/// A field of a `stat` file, counted from the state. That follows the name, which may hold anything.
pub fn status_field(path: &str, index: usize) -> Option<String> {
    let status = fs::read(path).ok()?;
    let fields = str::from_utf8(status.rsplit(|&byte| byte == b')').next()?).ok()?;
    fields.split_whitespace().nth(index).map(String::from)
}

fn parent_of(pid: u32) -> Option<u32> {
    status_field(&format!("/proc/{pid}/stat"), 1)?.parse().ok()
}

fn is_descendant(pid: u32) -> bool {
    iter::successors(parent_of(pid), |&pid| parent_of(pid)).any(|pid| pid == std::process::id())
}

pub fn thread_exists(pid: u32, tid: u32) -> bool {
    // SAFETY: see the module's contract. Signal 0 only asks.
    let result = unsafe { libc::syscall(libc::SYS_tgkill, pid, tid, 0) };
    result == 0 || io::Error::last_os_error().raw_os_error() != Some(libc::ESRCH)
}

/// A process that kills the recorded ones if ditto dies first. They would wait for room in their logs for good.
pub struct Guardian {
    pid: i32,
    _alive: PipeWriter,
}

impl Guardian {
    pub fn new(shared: &Shared) -> Result<Self, Error> {
        let (reader, writer) = io::pipe().to("make a pipe")?;
        // SAFETY: see the module's contract. Without a signal for its end, `Tree` does not see this child.
        let pid = unsafe {
            let pid = libc::syscall(libc::SYS_clone, 0, 0, 0, 0, 0);
            if pid == 0 {
                let mut all = std::mem::zeroed();
                libc::sigfillset(&mut all);
                libc::sigprocmask(libc::SIG_SETMASK, &all, ptr::null_mut());
                libc::close(writer.as_raw_fd());
                libc::read(reader.as_raw_fd(), [0_u8].as_mut_ptr().cast(), 1);
                let live = shared.records.iter().filter(|record| record.state.load(Acquire) == state::LIVE);
                let threads = live.map(|record| (record.pid.load(Relaxed), record.tid.load(Relaxed)));
                threads.for_each(|(pid, tid)| _ = libc::syscall(libc::SYS_tgkill, pid, tid, libc::SIGKILL));
                libc::_exit(0);
            }
            u32::try_from(pid).map_err(|_| io::Error::last_os_error()).to("start a process")?
        };
        Ok(Self { pid: pid as i32, _alive: writer })
    }
}

impl Drop for Guardian {
    fn drop(&mut self) {
        // SAFETY: see the module's contract. The child has not been waited for, so the id is still its own.
        unsafe {
            libc::kill(self.pid, libc::SIGKILL);
            libc::waitpid(self.pid, ptr::null_mut(), libc::__WCLONE);
        }
    }
}
