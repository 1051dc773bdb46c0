//! Supervises a replay: starts a process for each program, feeds the logs, and tells when it is over or stuck.

mod feed;
pub mod files;
pub mod prelude;
mod resume;

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::time::{Duration, Instant};

use ditto_format::cpu::{self, FEATURES};
use ditto_format::log::FileOffset;
use ditto_format::shared::{Birth, Identity, Mode, Request, Settings, state, waits};
use ditto_format::{Order, Position, ThreadId};

use crate::error::{Attempt, Error};
use crate::process::segment::{self, Segment};
use crate::process::tracee::{self, Death, Event, Poll, Stopped};
use crate::process::wakeups::Wakeups;
use crate::process::{launch, loader, machine_settings};
use crate::races::Listener;
use crate::trace::{Outcome, ProcessState, Trace};
use feed::Feed;
use files::Files;
pub use resume::StartAt;

/// How often the tracer looks whether every thread is waiting for another.
const WATCH_INTERVAL: Duration = Duration::from_millis(10);
/// Nothing makes a replayed parent wait for its children, so a build would otherwise start them all at once.
const PROCESSES_AT_ONCE: usize = 64;

/// Executes the recorded run again, and returns how it ended. Only one recording or replay may run at a time.
pub fn replay(path: &Path) -> Result<Outcome, Error> {
    replay_from(path, StartAt::Oldest)
}

/// The same from a checkpoint.
pub fn replay_from(path: &Path, start: StartAt) -> Result<Outcome, Error> {
    replay_for(Trace::open(path)?, start, None)?.1
}

/// With a listener, the replay looks for races and has no output. The trace is given back however the replay ends.
pub(crate) fn replay_for(
    trace: Trace,
    start: StartAt,
    races: Option<&mut Listener>,
) -> Result<(Trace, Result<Outcome, Error>), Error> {
    check_replayable(&trace, cpu::query)?;
    let files = Files::new()?;
    let pass = races.as_ref().map(|listener| listener.pass).unwrap_or_default();
    let segment = Segment::new(Settings { mode: Mode::Replay(pass), files: files.descriptor(), ..machine_settings() })?;
    races.iter().try_for_each(|listener| listener.prepare(&segment.race_board))?;
    let mut wakeups = Wakeups::new(&segment, &[]);
    let (feeds, starting, resuming, ended, processes) = Default::default();
    let mut replay = Replay {
        segment: &segment,
        trace,
        files,
        feeds,
        starting,
        resuming,
        ended,
        processes,
        admitted: PROCESSES_AT_ONCE,
        races,
    };
    let result = replay.start_at(start, &wakeups).and_then(|()| replay.supervise(&mut wakeups));
    replay.kill_all(&mut wakeups);
    if let Some(listener) = &mut replay.races {
        listener.conclude(&segment.race_board, segment.used_records().len(), &replay.trace);
    }
    if result.is_ok() && replay.races.is_none() {
        crate::report::announce(&mut replay.trace);
    }
    let result = match result {
        // Whoever was reading the output has had enough, and a shell says nothing of that either.
        Err(Error::ReplayKilled(libc::SIGPIPE)) => Ok(Outcome::Signalled(libc::SIGPIPE as u8)),
        result => result.and_then(|()| replay.trace.outcome().ok_or_else(|| replay.truncated())),
    };
    Ok((replay.trace, result))
}

pub fn check_replayable(trace: &Trace, query: impl Fn(u32, u32) -> [u32; 4]) -> Result<(), Error> {
    match trace.header().order {
        Order::Sync => return Err(crate::sketch::SketchError::NotExact { path: trace.path().into() }.into()),
        Order::Relaxed => return Err(Error::Unresolved(trace.path().into())),
        Order::Auto | Order::Owner | Order::Access => {}
    }
    // Under a hypervisor each question takes microseconds, and most features share a few answers.
    let mut answers = HashMap::new();
    let mut query = |leaf, subleaf| *answers.entry((leaf, subleaf)).or_insert_with(|| query(leaf, subleaf));
    let mut present =
        |name: &String| FEATURES.iter().any(|feature| feature.name == name && feature.is_present(&mut query));
    let features: Vec<_> = trace.features().iter().filter(|name| !present(name)).cloned().collect();
    if features.is_empty() { Ok(()) } else { Err(Error::MissingFeatures { path: trace.path().into(), features }) }
}

struct Replay<'a> {
    segment: &'a Segment,
    trace: Trace,
    files: Files,
    /// By the index of the thread's record.
    feeds: Vec<Option<Feed>>,
    /// Processes that have yet to reach their `exec`, with the thread and checkpoint that each is to become.
    starting: HashMap<u32, (ThreadId, Vec<u8>)>,
    /// Those of them that are to become a process of a cut.
    resuming: HashMap<u32, ProcessState>,
    ended: HashSet<ThreadId>,
    processes: HashSet<u32>,
    admitted: usize,
    races: Option<&'a mut Listener>,
}

/// What each thread waits for, and its clock.
type Standstill = Vec<(ThreadId, u32, u64)>;

impl Replay<'_> {
    fn supervise(&mut self, wakeups: &mut Wakeups) -> Result<(), Error> {
        let (mut last_standstill, mut next_look) = (None, Instant::now() + WATCH_INTERVAL);
        loop {
            while let Poll::Event(event) = tracee::poll() {
                self.handle(event)?;
            }
            self.segment.check_engine()?;
            if !self.tend_threads(wakeups)? || self.races.as_ref().is_some_and(|listener| listener.is_satisfied()) {
                return Ok(());
            }
            if Instant::now() >= next_look {
                // The threads cannot be looked at all at once, so only the same picture twice proves anything.
                let standstill = self.standstill();
                if standstill.is_some() && standstill == last_standstill {
                    self.break_standstill()?;
                }
                (last_standstill, next_look) = (standstill, Instant::now() + WATCH_INTERVAL);
            }
            wakeups.wait(WATCH_INTERVAL);
        }
    }

    fn inconsistent(&self, reason: String) -> Error {
        Error::Inconsistent { path: self.trace.path().into(), reason }
    }

    fn truncated(&self) -> Error {
        let detail = self.trace.damage().unwrap_or("the recording did not finish").into();
        Error::Truncated { path: self.trace.path().into(), detail }
    }

    /// Starts a process for the program that `thread` is the first of, if the trace has its checkpoint.
    fn start_program(&mut self, thread: ThreadId, wakeups: &Wakeups) -> Result<(), Error> {
        if self.ended.contains(&thread) {
            return Err(self.inconsistent(format!("thread {thread} starts twice")));
        }
        if let Some(checkpoint) = self.trace.checkpoint(thread)? {
            // Any executable will do, since the engine unmaps it before it has run.
            let pid = launch::launch(&["/proc/self/exe".into()], wakeups, Some(self.files.descriptor()))?;
            self.starting.insert(pid, (thread, checkpoint.bytes));
            self.processes.insert(pid);
        }
        Ok(())
    }

    fn handle(&mut self, event: Event) -> Result<(), Error> {
        match event {
            Event::Signal { tracee, signal } => loader::deliver(tracee, signal),
            Event::Exec { tracee, .. } => self.enter(tracee),
            Event::Suspended { .. } => Ok(()),
            Event::Ended { tid, death } => {
                self.processes.remove(&tid);
                match death {
                    Death::Exited(0) => Ok(()),
                    Death::Exited(status) => {
                        Err(self.inconsistent(format!("a process left the replay with status {status}")))
                    }
                    Death::Signalled(signal) => Err(Error::ReplayKilled(signal.into())),
                }
            }
        }
    }

    fn enter(&mut self, tracee: Stopped) -> Result<(), Error> {
        let pid = tracee.id();
        let (Some((thread, checkpoint)), Some(index)) = (self.starting.remove(&pid), self.segment.claim_record())
        else {
            tracee.kill();
            return Err(self.inconsistent("it has too many threads at once".into()));
        };
        let identity = Identity { thread, parent: ThreadId::default(), birth: Birth::Exec, pid, tid: pid };
        self.segment.record(index).introduce(identity);
        self.feeds.resize_with(self.segment.used_records().len(), || None);
        self.feeds[index].insert(Feed::new(identity.thread)).offer(checkpoint);
        self.prepare_threads(pid, index)?;
        let planted = loader::plant(&tracee, self.segment, index);
        planted.to("load the engine for the replay").map(|_| tracee.resume(0))
    }

    /// Feeds, answers and buries threads. Returns whether any are left.
    fn tend_threads(&mut self, wakeups: &Wakeups) -> Result<bool, Error> {
        let records = self.segment.used_records();
        self.feeds.resize_with(records.len(), || None);
        for (index, record) in records.iter().enumerate() {
            let Some(identity) = record.identity() else { continue };
            if record.state.load(Acquire) == state::ENDED {
                self.feeds[index] = None;
                self.ended.insert(identity.thread);
                record.state.store(state::FREE, Release);
                if let Some(successor) =
                    self.trace.thread(identity.thread).and_then(|thread| thread.end.as_ref()?.successor)
                {
                    self.start_program(successor, wakeups)?;
                }
                continue;
            }
            if self.feeds[index].is_none() && identity.birth == Birth::Fork {
                self.processes.insert(identity.pid);
            }
            self.feeds[index].get_or_insert_with(|| Feed::new(identity.thread)).fill(
                self.segment,
                index,
                &mut self.trace,
            )?;
            let reply = match record.request() {
                Some(Request::Unpack(file)) => self.files.unpack(&mut self.trace, file)?,
                Some(Request::Admit) => (self.processes.len() < self.admitted).then_some(0),
                Some(Request::Diverged { pc, source, reason }) => {
                    let (thread, position) = (identity.thread, Position(record.position.load(Relaxed)));
                    let reason = String::from_utf8_lossy(reason.bytes()).into_owned();
                    return Err(Error::Diverged { thread, position, place: self.describe(pc, source), reason });
                }
                Some(Request::Races(message)) if let Some(listener) = &mut self.races => {
                    Some(listener.hear(message, record, &mut self.trace, &self.segment.race_board)?)
                }
                Some(_) => Some(Request::REFUSED),
                None => None,
            };
            reply.into_iter().for_each(|reply| segment::answer(record, reply));
        }
        // Only this thread frees records, and a parent claims its child's before it ends.
        Ok(!self.starting.is_empty()
            || self.segment.used_records().iter().any(|record| record.state.load(Acquire) != state::FREE))
    }

    fn describe(&mut self, pc: u64, source: Option<FileOffset>) -> String {
        match source {
            Some(source) => crate::report::describe(&mut self.trace, source),
            None => format!("code at {pc:#x}"),
        }
    }

    /// What the threads wait for, if none of them can go on.
    fn standstill(&self) -> Option<Standstill> {
        let records = self.segment.used_records().iter().filter(|record| record.state.load(Acquire) != state::FREE);
        let threads: HashMap<_, _> =
            records.map(|record| Some((record.identity()?.thread, record))).collect::<Option<_>>()?;
        let mut picture = Vec::new();
        for (&thread, record) in &threads {
            let (kind, awaited) = (record.waits_for.load(Acquire), record.awaited.load(Relaxed));
            let peer = ThreadId(record.awaited_thread.load(Relaxed));
            let stuck = match kind {
                waits::EDGE => match threads.get(&peer) {
                    Some(peer) => peer.clock.load(Acquire) < awaited,
                    None => !self.ended.contains(&peer),
                },
                waits::OUTPUT => self.segment.output.serial.load(SeqCst) < awaited,
                waits::LOST_LOG => true,
                _ => match record.request() {
                    Some(Request::Admit) => self.processes.len() >= self.admitted,
                    Some(Request::Unpack(file)) => self.trace.file(file).is_none(),
                    _ => false,
                },
            };
            picture.push(stuck.then(|| (thread, kind, record.clock.load(Acquire)))?);
        }
        picture.sort_unstable();
        self.starting.is_empty().then_some(picture)
    }

    /// Gets the replay going again, or says why it cannot go on.
    fn break_standstill(&mut self) -> Result<(), Error> {
        let live = || self.segment.used_records().iter().filter(|record| record.state.load(Acquire) == state::LIVE);
        if live().any(|record| matches!(record.request(), Some(Request::Admit))) {
            self.admitted += PROCESSES_AT_ONCE;
            return Ok(());
        }
        if self.trace.outcome().is_none() {
            return Err(self.truncated());
        }
        let waiting_for = |kind| live().filter(move |record| record.waits_for.load(Acquire) == kind);
        // A thread that was killed between numbering its output and logging it has left a gap.
        if let Some(serial) = waiting_for(waits::OUTPUT).map(|record| record.awaited.load(Relaxed)).min() {
            self.segment.output.serial.store(serial, SeqCst);
            self.segment.output.turn.fetch_add(1, SeqCst);
            segment::wake_all(&self.segment.output.turn);
            return Ok(());
        }
        let wait = |record: &ditto_format::shared::ThreadRecord| {
            let thread = record.identity().unwrap_or_default().thread;
            format!("thread {thread} for thread {}", record.awaited_thread.load(Relaxed))
        };
        let waits: Vec<_> = waiting_for(waits::EDGE).take(8).map(wait).collect();
        Err(self.inconsistent(format!("it has diverged, and every thread waits ({})", waits.join(", "))))
    }

    /// Leaves no process behind, including any that a fork is making at this moment.
    fn kill_all(&mut self, wakeups: &mut Wakeups) {
        loop {
            let unfed = |&(index, _): &(usize, _)| self.feeds.get(index).is_none_or(Option::is_none);
            let new = self
                .segment
                .used_records()
                .iter()
                .enumerate()
                .filter(unfed)
                .filter_map(|(_, record)| record.identity());
            // Such a process is waiting for its log, so it is still there.
            new.filter(|thread| thread.birth == Birth::Fork)
                .for_each(|thread| tracee::signal(thread.pid, libc::SIGKILL));
            self.processes.iter().for_each(|&pid| tracee::signal(pid, libc::SIGKILL));
            match tracee::poll() {
                Poll::NoTracees => return,
                Poll::Nothing => wakeups.wait(WATCH_INTERVAL),
                Poll::Event(Event::Ended { tid, .. }) => _ = self.processes.remove(&tid),
                Poll::Event(_) => {}
            }
        }
    }
}
