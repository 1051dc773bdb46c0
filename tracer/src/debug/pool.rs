//! The copies of the process that is being debugged, and the tracer's side of their mailboxes.
//!
//! Contract for `unsafe`: `Pool::contents` is the tracer's only way to a mailbox's contents.

#![allow(unsafe_code)]

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ditto_format::ThreadId;
use ditto_format::shared::BUFFER;
use ditto_format::shared::debug::{Command, Contents, MAILBOXES, Mailbox, Moment, Reply, Side};
use nix::sys::ptrace;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

use super::logs::Logs;
use crate::error::{Attempt, Error};
use crate::process::loader;
use crate::process::segment::{Segment, wake_all};
use crate::process::tracee::{self, Event, Poll};
use crate::process::wakeups::Wakeups;
use crate::session::Sink;
use crate::session::replay::{self, files::Files};

/// The longest sleep while a process works, and so how soon Ctrl-C is seen.
pub const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// A copy of the process. It lives until `Pool::discard`, or the end of the pool.
#[derive(Clone, Copy, Debug)]
pub struct Process {
    mailbox: usize,
    pub pid: u32,
    pub moment: Moment,
    /// The thread that has the turn.
    pub thread: ThreadId,
}

#[derive(Clone, Copy)]
enum Occupant {
    Nobody,
    Live(Pid),
    /// It may yet write to its mailbox.
    Killed(Pid),
}

pub struct Pool<'a> {
    segment: &'a Segment,
    pub wakeups: Wakeups<'a>,
    pub logs: Logs,
    files: Files,
    occupants: [Occupant; MAILBOXES],
}

impl<'a> Pool<'a> {
    pub fn new(segment: &'a Segment, logs: Logs, files: Files) -> Self {
        let wakeups = Wakeups::new(segment, &[libc::SIGINT, libc::SIGQUIT, libc::SIGTERM, libc::SIGHUP]);
        Self { segment, wakeups, logs, files, occupants: [Occupant::Nobody; MAILBOXES] }
    }

    /// Processes that can work at once.
    pub fn cores(&self) -> usize {
        self.segment.settings.cores as usize
    }

    /// Starts the first process, which is empty until its first command.
    pub fn launch(&mut self) -> Result<Process, Error> {
        let pid = replay::launch(&self.files, &Sink::user(), &self.wakeups)?;
        self.occupants[0] = Occupant::Live(Pid::from_raw(pid as i32));
        loop {
            match tracee::poll() {
                Poll::Event(Event::Exec { tracee, .. }) => {
                    loader::plant(&tracee, self.segment, 0).to("load the engine for the replay")?;
                    ptrace::detach(Pid::from_raw(pid as i32), None).to("start the replay")?;
                    return Ok(Process { mailbox: 0, pid, moment: 0, thread: ThreadId::default() });
                }
                Poll::Event(Event::Signal { tracee, signal }) => tracee.resume(signal),
                Poll::NoTracees => {
                    self.occupants[0] = Occupant::Nobody;
                    return Err(Error::Debugger("the replay ended before it began".into()));
                }
                Poll::Event(_) => {}
                Poll::Nothing => self.wakeups.wait(POLL_INTERVAL),
            }
        }
    }

    fn mailbox(&self, process: &Process) -> &'a Mailbox {
        &self.segment.mailboxes[process.mailbox]
    }

    pub fn contents(&mut self, process: &Process) -> &mut Contents {
        assert!(self.mailbox(process).is_turn_of(Side::Tracer), "the process is at work");
        // SAFETY: it is the tracer's turn, which the borrow keeps from ending.
        unsafe { self.mailbox(process).contents() }
    }

    pub fn send(&mut self, process: &Process, command: Command) {
        self.contents(process).command = command;
        self.mailbox(process).hand_to(Side::Engine);
        wake_all(&self.mailbox(process).turn);
    }

    pub fn set_pause(&self, process: &Process, pause: bool) {
        self.mailbox(process).pause.store(pause, Relaxed);
    }

    /// The reply to the last command, if it has come. What the process asks for on the way is seen to.
    pub fn poll(&mut self, process: &Process) -> Result<Option<Reply>, Error> {
        if !self.mailbox(process).is_turn_of(Side::Tracer) {
            return self.check_health(process).map(|()| None);
        }
        let answer = match self.contents(process).reply {
            Reply::WantsFacts(thread) => {
                self.contents(process).bookmark = self.logs.bookmark(thread);
                Command::Facts(self.logs.facts(thread))
            }
            Reply::WantsLog { thread, piece, offset } => {
                let rest = self.logs.piece(thread, piece, offset)?;
                let (part, is_rest) = (rest[..rest.len().min(BUFFER)].to_vec(), rest.len() <= BUFFER);
                self.contents(process).bytes.copy_from(&part);
                Command::Log { is_rest }
            }
            Reply::WantsFile(file) => {
                let offset = self.files.unpack(&mut self.logs.trace, file)?;
                Command::File { offset: offset.unwrap_or(0), is_missing: offset.is_none() }
            }
            reply => return Ok(Some(reply)),
        };
        self.send(process, answer);
        Ok(None)
    }

    fn check_health(&mut self, process: &Process) -> Result<(), Error> {
        self.segment.check_engine()?;
        let error = match waitpid(Pid::from_raw(process.pid as i32), Some(WaitPidFlag::WNOHANG)) {
            Ok(WaitStatus::StillAlive) => return Ok(()),
            Ok(WaitStatus::Signaled(_, signal, _)) => Error::ReplayKilled(signal as i32),
            _ => Error::Debugger("a process left the replay".into()),
        };
        self.occupants[process.mailbox] = Occupant::Nobody;
        Err(error)
    }

    pub fn ask(&mut self, process: &Process, command: Command) -> Result<Reply, Error> {
        self.send(process, command);
        loop {
            match self.poll(process)? {
                Some(reply) => return Ok(reply),
                None => self.wakeups.wait(POLL_INTERVAL),
            }
        }
    }

    pub fn fork(&mut self, process: &Process) -> Result<Process, Error> {
        let mailbox = self.free_mailbox();
        self.segment.mailboxes[mailbox].hand_to(Side::Tracer);
        self.segment.mailboxes[mailbox].pause.store(false, Relaxed);
        let Reply::Number(result) = self.ask(process, Command::Fork { mailbox })? else {
            unreachable!("a fork has a result")
        };
        let pid = u32::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result as i32));
        let pid = pid.to("take a snapshot of the replay")?;
        self.occupants[mailbox] = Occupant::Live(Pid::from_raw(pid as i32));
        Ok(Process { mailbox, pid, ..*process })
    }

    pub fn discard(&mut self, process: Process) {
        if let Occupant::Live(pid) = self.occupants[process.mailbox] {
            tracee::signal(process.pid, libc::SIGKILL);
            self.occupants[process.mailbox] = Occupant::Killed(pid);
        }
    }

    fn free_mailbox(&mut self) -> usize {
        loop {
            for occupant in &mut self.occupants {
                if let Occupant::Killed(pid) = *occupant
                    && waitpid(pid, Some(WaitPidFlag::WNOHANG)) != Ok(WaitStatus::StillAlive)
                {
                    *occupant = Occupant::Nobody;
                }
            }
            match self.occupants.iter().position(|occupant| matches!(occupant, Occupant::Nobody)) {
                Some(mailbox) => return mailbox,
                None => self.wakeups.wait(POLL_INTERVAL),
            }
        }
    }
}

impl Drop for Pool<'_> {
    fn drop(&mut self) {
        let pids = self.occupants.iter().filter_map(|occupant| match *occupant {
            Occupant::Live(pid) | Occupant::Killed(pid) => Some(pid),
            Occupant::Nobody => None,
        });
        pids.clone().for_each(|pid| tracee::signal(pid.as_raw() as u32, libc::SIGKILL));
        pids.for_each(|pid| _ = waitpid(pid, None));
    }
}
