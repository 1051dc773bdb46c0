//! Supervises a replay: starts a process for each program, feeds the logs, and tells when it is over or stuck.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::time::{Duration, Instant};

use ditto_format::log::FileOffset;
use ditto_format::shared::{Birth, Identity, Mode, Request, state, waits};
use ditto_format::{GuestAddress, Position, ThreadId};

use super::feed::Feed;
use super::files::Files;
use super::start::{self, StartAt};
use super::turns::{Step, Turns};
use super::{Listener, launch};
use crate::error::{Attempt, Error};
use crate::process::loader;
use crate::process::segment::{self, Segment};
use crate::process::tracee::{self, Event, Poll, Stopped};
use crate::process::wakeups::Wakeups;
use crate::session::Sink;
use crate::trace::{Cut, Outcome, ProcessState, Trace};

/// How often the tracer looks whether every thread is waiting for another.
const WATCH_INTERVAL: Duration = Duration::from_millis(10);
/// Replay skips waits, so it could otherwise start all at once the many processes that a recording let sleep.
const PROCESSES_AT_ONCE: usize = 64;

/// Runs a replay until it ends or `listener` has heard enough, and leaves no process behind.
pub fn run(trace: &mut Trace, at: StartAt, sink: &Sink, listener: Option<&mut dyn Listener>) -> Result<Outcome, Error> {
    let pass = listener.as_ref().map(|listener| listener.pass()).unwrap_or_default();
    let start::Start { number, cut, segment, files } = start::prepare(trace, at, Mode::Replay(pass))?;
    if let Some(listener) = &listener {
        listener.prepare(&segment.race_board)?;
    }
    let mut wakeups = Wakeups::new(&segment, &[]);
    let mut replay = Replay {
        segment: &segment,
        sink,
        turns: Turns::new(trace, cut.as_ref()),
        successors: Vec::new(),
        trace,
        files,
        feeds: Vec::new(),
        starting: HashMap::new(),
        ended: HashSet::new(),
        processes: HashSet::new(),
        admitted: PROCESSES_AT_ONCE,
        listener: listener.map(|listener| listener as _),
    };
    let started = match cut {
        Some(cut) => replay.start_cut(cut, number, at, &wakeups),
        None => replay.start_program(ThreadId::FIRST, &wakeups),
    };
    let result = started.and_then(|()| replay.supervise(&mut wakeups));
    replay.kill_all(&mut wakeups);
    if let Some(listener) = &mut replay.listener {
        listener.conclude(&segment.race_board, segment.used_records().len(), replay.trace);
    }
    if let Err(Error::Diverged { .. } | Error::Inconsistent { .. }) = result {
        super::recall_warnings(replay.trace, sink);
    }
    result.and_then(|()| replay.trace.outcome().ok_or_else(|| replay.truncated()))
}

struct Replay<'a> {
    segment: &'a Segment,
    sink: &'a Sink,
    trace: &'a mut Trace,
    files: Files,
    /// By the index of the thread's record.
    feeds: Vec<Option<Feed>>,
    /// Processes that have yet to reach their `exec`, and what each is to become.
    starting: HashMap<u32, Becoming>,
    ended: HashSet<ThreadId>,
    processes: HashSet<u32>,
    admitted: usize,
    turns: Turns,
    /// Programs whose `exec` has been replayed, and which wait for their turn.
    successors: Vec<ThreadId>,
    listener: Option<&'a mut dyn Listener>,
}

enum Becoming {
    /// A program's first thread, with its checkpoint.
    Program(ThreadId, Vec<u8>),
    /// A process of a cut.
    Resumed(ProcessState),
}

/// What each thread waits for, and its clock.
type Standstill = Vec<(ThreadId, u32, u64)>;

fn step_of(request: Request) -> Option<Step> {
    match request {
        Request::Admit(thread) => Some(Step::Start(thread)),
        Request::Reap { pid } => Some(Step::Reap { pid }),
        _ => None,
    }
}

impl Replay<'_> {
    fn supervise(&mut self, wakeups: &mut Wakeups) -> Result<(), Error> {
        let (mut last_standstill, mut next_look) = (None, Instant::now() + WATCH_INTERVAL);
        loop {
            while let Poll::Event(event) = tracee::poll() {
                self.handle(event)?;
            }
            self.segment.check_engine()?;
            if !self.tend_threads(wakeups)? || self.listener.as_ref().is_some_and(|listener| listener.is_satisfied()) {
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
        let checkpoint = self.trace.checkpoint(thread)?;
        checkpoint.map_or(Ok(()), |checkpoint| self.start(Becoming::Program(thread, checkpoint.bytes), wakeups))
    }

    /// Starts a process for each one in checkpoint `number`.
    fn start_cut(&mut self, cut: Cut, number: u64, at: StartAt, wakeups: &Wakeups) -> Result<(), Error> {
        if cut.areas().filter_map(|area| area.source()).any(|source| self.trace.file(source.file).is_none()) {
            return Err(self.inconsistent(format!("it lacks a file that checkpoint {number} has mapped")));
        }
        if let (StartAt::Oldest, Some(oldest)) = (at, self.trace.cuts().first()) {
            let seconds = oldest.summary.time.as_secs_f64();
            self.sink.say(format_args!("the trace starts at checkpoint {number}, {seconds:.3} s into the run"));
        }
        self.segment.output.serial.store(cut.first_output, SeqCst);
        cut.processes.into_iter().try_for_each(|process| self.start(Becoming::Resumed(process), wakeups))
    }

    fn start(&mut self, becoming: Becoming, wakeups: &Wakeups) -> Result<(), Error> {
        let pid = launch(&self.files, self.sink, wakeups)?;
        self.starting.insert(pid, becoming);
        self.processes.insert(pid);
        Ok(())
    }

    fn handle(&mut self, event: Event) -> Result<(), Error> {
        match event {
            Event::Signal { tracee, signal } => loader::deliver(tracee, signal),
            Event::Exec { tracee, .. } => self.enter(tracee),
            Event::Suspended { .. } | Event::Started { .. } => Ok(()),
            Event::Ended { tid, outcome } => {
                self.processes.remove(&tid);
                match outcome {
                    Outcome::Exited(status @ 1..) => {
                        Err(self.inconsistent(format!("a process left the replay with status {status}")))
                    }
                    Outcome::Signalled(signal) => Err(Error::ReplayKilled(signal.into())),
                    _ => Ok(()),
                }
            }
        }
    }

    fn enter(&mut self, tracee: Stopped) -> Result<(), Error> {
        let pid = tracee.id();
        let feeds = self.starting.remove(&pid).and_then(|becoming| match becoming {
            Becoming::Program(thread, checkpoint) => {
                let mut feed = Feed::new(thread);
                feed.offer(checkpoint);
                Some(vec![(start::introduce(self.segment, thread, Birth::Exec, pid)?, feed)])
            }
            Becoming::Resumed(process) => start::resume(self.segment, pid, process),
        });
        let Some(feeds) = feeds else {
            tracee.kill();
            return Err(self.inconsistent("it has too many threads at once".into()));
        };
        let first = feeds[0].0;
        self.feeds.resize_with(self.segment.used_records().len(), || None);
        feeds.into_iter().for_each(|(index, feed)| self.feeds[index] = Some(feed));
        loader::plant(&tracee, self.segment, first).to("load the engine for the replay").map(|_| tracee.resume(0))
    }

    /// Frees the records of threads that have ended, and starts the programs whose turn it is.
    fn bury_threads(&mut self, wakeups: &Wakeups) -> Result<(), Error> {
        let records = self.segment.used_records();
        self.feeds.resize_with(records.len(), || None);
        for (index, record) in records.iter().enumerate() {
            let Some(Identity { thread, .. }) = record.identity() else { continue };
            self.turns.note_start(thread);
            if record.state.load(Acquire) == state::ENDED {
                self.feeds[index] = None;
                self.ended.insert(thread);
                self.turns.note_end(thread);
                record.state.store(state::FREE, Release);
                self.successors.extend(self.trace.thread(thread).and_then(|thread| thread.end.as_ref()?.successor));
            }
        }
        let is_due = |thread: &mut ThreadId| self.turns.allows(Step::Start(*thread), self.trace);
        let due: Vec<_> = self.successors.extract_if(.., is_due).collect();
        due.into_iter().try_for_each(|thread| self.start_program(thread, wakeups))
    }

    /// Feeds, answers and buries threads. Returns whether any are left.
    fn tend_threads(&mut self, wakeups: &Wakeups) -> Result<bool, Error> {
        self.bury_threads(wakeups)?;
        let records = self.segment.used_records();
        self.feeds.resize_with(records.len(), || None);
        for (index, record) in records.iter().enumerate() {
            let Some(identity) = record.identity().filter(|_| record.state.load(Acquire) != state::ENDED) else {
                continue;
            };
            if self.feeds[index].is_none() && identity.birth == Birth::Fork {
                self.processes.insert(identity.pid);
            }
            self.feeds[index].get_or_insert_with(|| Feed::new(identity.thread)).fill(
                self.segment,
                index,
                self.trace,
            )?;
            let reply = match record.request() {
                Some(Request::Unpack(file)) => self.files.unpack_or_lend(self.trace, file, index)?,
                Some(request @ Request::Admit(child)) => (!self.withholds(request)).then(|| {
                    self.turns.note_start(child);
                    0
                }),
                Some(request @ Request::Reap { .. }) => (!self.withholds(request)).then_some(0),
                Some(Request::Diverged { pc, source, reason }) => {
                    let (thread, position) = (identity.thread, Position(record.position.load(Relaxed)));
                    let reason = String::from_utf8_lossy(reason.bytes()).into_owned();
                    return Err(Error::Diverged {
                        thread,
                        position,
                        place: self.describe(GuestAddress(pc), source),
                        reason,
                    });
                }
                Some(Request::Races(message)) if let Some(listener) = &mut self.listener => {
                    Some(listener.hear(message, record, self.trace, &self.segment.race_board)?)
                }
                Some(_) => Some(Request::REFUSED),
                None => None,
            };
            if let Some(reply) = reply {
                segment::answer(record, reply);
            }
        }
        // Only this thread frees records, and a parent claims its child's before it ends.
        Ok(!self.starting.is_empty()
            || !self.successors.is_empty()
            || self.segment.used_records().iter().any(|record| record.state.load(Acquire) != state::FREE))
    }

    /// Whether a thread has to wait with `request` so that memory is spared.
    fn withholds(&self, request: Request) -> bool {
        matches!(request, Request::Admit(_)) && self.processes.len() >= self.admitted
            || step_of(request).is_some_and(|step| !self.turns.allows(step, self.trace))
    }

    fn describe(&mut self, pc: GuestAddress, source: Option<FileOffset>) -> String {
        match source {
            Some(source) => crate::report::describe(self.trace, source),
            None => format!("code at {pc}"),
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
                    Some(Request::Unpack(file)) => self.trace.file(file).is_none(),
                    request => request.is_some_and(|request| self.withholds(request)),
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
        let steps = live().filter_map(|record| step_of(record.request()?));
        let steps = steps.chain(self.successors.iter().copied().map(Step::Start));
        if let Some(step) = steps.min_by_key(|&step| self.turns.ends_before(step, self.trace)) {
            if self.turns.allows(step, self.trace) {
                self.admitted += PROCESSES_AT_ONCE;
            }
            self.turns.excuse(self.turns.ends_before(step, self.trace));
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
