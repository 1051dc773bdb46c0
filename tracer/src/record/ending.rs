//! When a recording ends, and what ditto does with the signals that it gets meanwhile.
//!
//! A recording lasts until its last process has ended, and its outcome is that of the first.

use std::collections::{BTreeSet, VecDeque};
use std::fs::File;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use ditto_format::shared::hunt::Strategy;
use ditto_format::shared::{Birth, Shared};

use super::logs::Logs;
use crate::error::Error;
use crate::process::tracee;
use crate::process::wakeups::{Wakeups, deadly_signals};
use crate::session::Sink;
use crate::trace::Outcome;

/// ditto stands in for the program: whoever sends it one of these means the program.
pub fn signals() -> Vec<i32> {
    [&deadly_signals()[..], &[libc::SIGTSTP, libc::SIGTTIN, libc::SIGTTOU, libc::SIGCONT]].concat()
}

/// So many processes that have ended are still known as senders of signals.
const DEATHS_KEPT: usize = 256;
/// Tells the process that supervises a hunt's run to end that as if its time were up.
pub const HALT: i32 = libc::SIGXCPU;

/// How long a thread that is writing output gets to log it before it is killed.
const OUTPUT_GRACE: Duration = Duration::from_millis(500);
/// How long other processes may outlive the first before the user is told why ditto is still there.
pub const QUIET_WAIT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Sender {
    Terminal,
    Program,
    Outsider,
}

#[derive(Default)]
pub struct Ending {
    root: u32,
    deadline: Option<Instant>,
    timeout: Option<Duration>,
    /// A schedule may be what makes a run slow. So at its first deadline a scheduled run gets as long again, in fair turns.
    has_relented: bool,
    /// How long other processes may outlive the first. Without it, they are waited for.
    leftover_grace: Option<Duration>,
    outcome: Option<Result<Outcome, Error>>,
    /// When the first process ended, until the user has been told that others go on.
    root_ended: Option<Instant>,
    root_is_gone: bool,
    /// The user has asked for the end, so processes that outlive the first are not waited for.
    is_interrupted: bool,
    /// Who has asked the job to stop. ditto stops too, once the program has.
    suspending: Option<Sender>,
    /// The threads that job control has stopped. Some may have been continued since.
    suspended: BTreeSet<u32>,
    deaths: VecDeque<u32>,
    /// Why and since when ditto is ending the run. Its threads are halted and looked at before they are killed.
    halting: Option<(Outcome, Instant)>,
    killing_since: Option<Instant>,
    /// Since when a `vfork` child has been in the memory of a process that is gone.
    stranded_since: Option<Instant>,
}

impl Ending {
    pub fn new(root: u32, timeout: Option<Duration>, leftover_grace: Option<Duration>) -> Self {
        let deadline = timeout.map(|timeout| Instant::now() + timeout);
        Self { root, deadline, timeout, leftover_grace, ..Self::default() }
    }

    pub fn set_root(&mut self, pid: u32) {
        self.root = pid;
    }

    pub fn root_is_gone(&self) -> bool {
        self.root_is_gone
    }

    pub fn root_ended_before(&self, ago: Duration) -> bool {
        self.root_is_gone && self.root_ended.is_none_or(|ended| ended.elapsed() > ago)
    }

    pub fn outcome(&mut self) -> Result<Outcome, Error> {
        self.outcome.take().unwrap_or_else(|| Err(Error::Engine("the program ended without a status".into())))
    }

    /// Ends the recording with `error`, unless it already has one.
    pub fn fail(&mut self, error: Error) {
        if !matches!(self.outcome, Some(Err(_))) {
            self.outcome = Some(Err(error));
        }
        self.kill();
    }

    pub fn halt(&mut self, outcome: Outcome) {
        self.outcome.get_or_insert(Ok(outcome));
        self.halting.get_or_insert((outcome, Instant::now()));
    }

    pub fn halting(&self) -> Option<(Outcome, Instant)> {
        self.halting
    }

    pub fn kill(&mut self) {
        self.killing_since.get_or_insert_with(Instant::now);
    }

    pub fn is_killing(&self) -> bool {
        self.killing_since.is_some()
    }

    pub fn is_root(&self, pid: u32) -> bool {
        pid == self.root && !self.root_is_gone
    }

    pub fn note_death(&mut self, pid: u32, outcome: Outcome) {
        self.suspended.remove(&pid);
        self.deaths.truncate(DEATHS_KEPT);
        self.deaths.push_front(pid);
        if pid == self.root && !self.root_is_gone {
            self.outcome.get_or_insert(Ok(outcome));
            (self.root_ended, self.root_is_gone) = (Some(Instant::now()), true);
        }
    }

    pub fn note_suspended(&mut self, pid: u32) {
        self.suspended.insert(pid);
    }

    fn identify(&self, sender: u32, shared: &Shared) -> Sender {
        let mut threads = shared.used_records().iter().filter_map(|record| record.identity());
        match sender {
            0 => Sender::Terminal,
            _ if self.deaths.contains(&sender) || threads.any(|thread| thread.pid == sender) => Sender::Program,
            _ => Sender::Outsider,
        }
    }

    /// The shell is waiting for ditto, not for the program. But a program that stops its own group may mean to continue
    /// it as well, so ditto follows that only if no process is left to do so and a shell can.
    fn follow_suspension(&mut self, logs: &Logs) {
        let Some(sender) = self.suspending else { return };
        self.suspended.retain(|&tid| tracee::is_stopped(tid));
        let follows = self.suspended.contains(&self.root)
            && (sender != Sender::Program
                || logs.threads().all(|(_, thread)| self.suspended.contains(&thread.pid)) && is_in_foreground());
        if follows {
            self.suspending = None;
            tracee::signal(std::process::id(), libc::SIGSTOP);
        }
    }

    /// Passes signals on, and kills what has to end. Returns when it next has something to do.
    pub fn attend(&mut self, wakeups: &Wakeups, shared: &Shared, logs: &Logs, sink: &Sink) -> Option<Instant> {
        if self.leftover_grace.is_some_and(|grace| self.root_ended_before(grace)) && self.halting.is_none() {
            self.kill();
        }
        for (signal, sender) in wakeups.received() {
            if signal == HALT && self.leftover_grace.is_some() && self.identify(sender, shared) == Sender::Outsider {
                self.halt(Outcome::Timeout);
                continue;
            }
            // The terminal signals the whole group, and what the program sends its group it gets itself.
            let sender = self.identify(sender, shared);
            if sender == Sender::Outsider && !self.root_is_gone {
                tracee::signal(self.root, signal);
            }
            match signal {
                libc::SIGTSTP | libc::SIGTTIN => self.suspending = Some(sender),
                libc::SIGTTOU if sender != Sender::Terminal => self.suspending = Some(sender),
                libc::SIGCONT => self.suspending = None,
                libc::SIGHUP | libc::SIGINT | libc::SIGQUIT | libc::SIGTERM => {
                    self.is_interrupted |= sender != Sender::Program;
                    // A schedule must not keep the signal from the thread that is to take it.
                    shared.hunt.relented.fetch_or(self.is_interrupted, SeqCst);
                }
                _ => {}
            }
        }
        self.follow_suspension(logs);
        let now = Instant::now();
        if self.deadline.take_if(|deadline| now >= *deadline).is_some() {
            if !std::mem::replace(&mut self.has_relented, true) && shared.hunt.plan().strategy != Strategy::Parallel {
                shared.hunt.relented.store(true, SeqCst);
                self.deadline = self.timeout.map(|timeout| now + timeout);
            } else {
                self.halt(Outcome::Timeout);
            }
        }
        if self.is_interrupted && self.root_is_gone {
            self.killing_since.get_or_insert(now);
        }
        if let Some(since) = self.killing_since {
            self.kill_all(shared, logs, now - since > OUTPUT_GRACE);
            return Some(now + Duration::from_millis(1));
        }
        self.kill_stranded(logs, now, sink);
        if self.root_ended.take_if(|ended| now - *ended > QUIET_WAIT).is_some() {
            sink.say("the program has ended, but processes that it started go on; Ctrl-C or --timeout ends them");
        }
        self.deadline
    }

    fn kill_all(&self, shared: &Shared, logs: &Logs, regardless: bool) {
        shared.ending.store(true, SeqCst);
        let is_writing = |tid| shared.output.writers.iter().any(|turn| turn.load(SeqCst) == tid);
        let writers: Vec<_> = logs.threads().filter(|(_, thread)| is_writing(thread.tid) && !regardless).collect();
        writers.iter().for_each(|(_, thread)| tracee::kick(thread.pid, thread.tid));
        if writers.is_empty() {
            let root = Some(self.root).filter(|_| !self.root_is_gone);
            logs.threads().map(|(_, thread)| thread.pid).chain(root).for_each(|pid| tracee::signal(pid, libc::SIGKILL));
        }
    }

    /// A child that shares the memory of a dead process shares its engine too, whose locks may never be released.
    fn kill_stranded(&mut self, logs: &Logs, now: Instant, sink: &Sink) {
        let borrowers = logs.threads().map(|(_, thread)| thread).filter(|thread| thread.birth == Birth::Vfork);
        let stranded: Vec<_> =
            borrowers.filter(|child| logs.threads().all(|(_, thread)| thread.thread != child.parent)).collect();
        if stranded.is_empty() {
            self.stranded_since = None;
        } else if now - *self.stranded_since.get_or_insert(now) > QUIET_WAIT {
            sink.say_once(
                "a process that shares the memory of one that has ended cannot be recorded further; it is killed"
                    .into(),
            );
            stranded.iter().for_each(|child| tracee::signal(child.pid, libc::SIGKILL));
            self.stranded_since = None;
        }
    }
}

fn is_in_foreground() -> bool {
    File::open("/dev/tty").is_ok_and(|terminal| nix::unistd::tcgetpgrp(terminal) == Ok(nix::unistd::getpgrp()))
}
