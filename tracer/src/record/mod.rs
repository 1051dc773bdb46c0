//! Supervises a recording: brings the engine into each new program, serves its requests, and writes the trace.

mod blame;
mod checkpoint;
mod ending;
mod exec;
mod executable;
mod files;
mod kicks;
mod logs;
mod series;
mod server;
mod start_stack;
mod turn;
mod watch;

use std::ffi::OsString;
use std::io;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use ditto_format::cpu::FEATURES;
use ditto_format::log::Stream;
use ditto_format::shared::hunt::Plan;
use ditto_format::shared::{Baseline, Birth, Identity, Mode, Request, Settings, StreamTable};
use ditto_format::{Cpu, Granularity, Order};
use nix::sys::stat::{FileStat, fstat};

use crate::error::{Attempt, Error};
use crate::process::access::AsOwner;
use crate::process::segment::{self, Segment};
use crate::process::tracee::{self, Event, Poll, Stopped};
use crate::process::wakeups::Wakeups;
use crate::process::{loader, machine_settings};
use crate::report;
use crate::session::{Launch, Sink};
use crate::trace::{Checkpoint, Header, Outcome, TraceWriter};
use checkpoint::Checkpoints;
use ending::Ending;
pub use ending::{HALT, QUIET_WAIT, signals};
use exec::{NewProgram, Starter};
use kicks::Kicks;
use logs::Logs;
pub use series::Series;
use server::Server;
pub use watch::CRASHES_KEPT;
use watch::Watcher;

/// How often everything logged so far goes to the file, which bounds what a killed tracer loses.
pub const FLUSH_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Debug, Default)]
pub struct RecordOptions {
    /// The program, then its arguments.
    pub command: Vec<OsString>,
    pub output: PathBuf,
    pub order: Order,
    pub granularity: Granularity,
    pub cpu: Cpu,
    /// Threads that run at once in each process; by default, the CPUs allowed.
    pub cores: Option<u32>,
    pub timeout: Option<Duration>,
    /// Leave no trace if the program passes or skips its test.
    pub keep_only_failure: bool,
    /// End the run as a deadlock as soon as every thread waits and nothing could wake one, cycle of locks or not.
    pub ends_when_stuck: bool,
    /// Run one thread at a time, under the schedule that this seed gives. In a sketch, delay threads at random.
    pub seed: Option<u64>,
    /// Whether a scheduled run sees the machine's clocks instead of its own.
    pub real_clock: bool,
    /// How long the program runs between two checkpoints.
    pub checkpoint_every: Option<Duration>,
    /// Keep only this many checkpoints, and the log since the oldest of them.
    pub keep_last: Option<usize>,
    /// The path of a library to preload behind the shim.
    pub second_shim: Option<String>,
}

impl RecordOptions {
    pub(crate) fn header(&self, cores: u32) -> Header {
        let Self { order, granularity, cpu, .. } = *self;
        let (command, directory) = (self.command.clone(), std::env::current_dir().unwrap_or_default());
        Header { command, directory, order, granularity, cpu, cores, started: SystemTime::now() }
    }
}

/// Records one run, which is a scheduled one if there is a `plan`.
pub fn record(options: &RecordOptions, plan: Option<Plan>, sink: &Sink) -> Result<Outcome, Error> {
    let mode = if plan.is_some() { Mode::Scheduled } else { Mode::Record };
    let segment = Segment::new(Settings { mode, ..settings(options, sink) })?;
    if let Some(plan) = plan {
        turn::begin(&segment, plan, &[]);
    }
    let mut wakeups = Wakeups::new(&segment, &ending::signals());
    let mut recording = Recording::new(&segment, options, sink)?;
    recording.open_trace()?;
    let bounded = options.keep_last.map_or(Ok(()), |count| recording.writer.keep_last(count)).map_err(Error::from);
    recording.checkpoints = Checkpoints::new(options, &segment);
    match bounded.and_then(|()| Launch { command: &options.command, ..Launch::default() }.start(sink, &wakeups)) {
        Ok(root) => recording.ending = Ending::new(root, options.timeout, None),
        Err(error) => {
            recording.writer.discard();
            return Err(error);
        }
    }
    recording.supervise(&mut wakeups);

    let Recording { mut writer, mut ending, has_run, watcher, .. } = recording;
    if let Some(outside) = turn::schedule(&segment, Vec::new()).and_then(|schedule| schedule.outside) {
        let outside = report::escaped(&outside);
        sink.say(format_args!("the run waited for {outside}, so the same seed may not repeat it"));
    }
    let was_halted = watcher.store(&segment, &mut writer);
    match ending.outcome() {
        Ok(outcome) if options.keep_only_failure && !outcome.is_failure() => {
            if was_halted {
                sink.say("processes that outlived the program were ended");
            }
            writer.discard();
            Ok(outcome)
        }
        Ok(outcome) => {
            writer.finish(outcome)?;
            if was_halted || matches!(outcome, Outcome::Timeout | Outcome::Deadlock) {
                sink.announce(|| report::announcement_of_recorded(&options.output, outcome));
            }
            Ok(outcome)
        }
        // Otherwise the writer is dropped, and leaves what there is as a truncated trace.
        Err(error) if !has_run => {
            writer.discard();
            Err(error)
        }
        Err(error) => Err(error),
    }
}

fn settings(options: &RecordOptions, sink: &Sink) -> Settings {
    let RecordOptions { order, granularity, cpu, ends_when_stuck, .. } = *options;
    let machine = machine_settings();
    let cores = options.cores.unwrap_or(machine.cores).clamp(1, ditto_format::shared::MAX_SLOTS as u32);
    let stream_files =
        [io::stdout().as_fd(), io::stderr().as_fd()].map(|own| file_identity(sink.output().unwrap_or(own)));
    let baseline = match std::env::var("DITTO_BASELINE").as_deref() {
        Ok("global-order") => Baseline::GlobalOrder,
        Ok("no-reduction") => Baseline::NoReduction,
        Ok("no-pruning") => Baseline::NoPruning,
        Ok("") | Err(_) => Baseline::None,
        Ok(other) => {
            sink.say(format_args!("DITTO_BASELINE={other} is ignored; use global-order, no-reduction or no-pruning"));
            Baseline::None
        }
    };
    Settings { order, granularity, cpu, baseline, cores, stream_files, ends_when_stuck, ..machine }
}

struct Recording<'a> {
    options: &'a RecordOptions,
    sink: &'a Sink,
    segment: &'a Segment,
    writer: TraceWriter,
    starter: Starter<'a>,
    logs: Logs,
    files: files::MappedFiles,
    ending: Ending,
    watcher: Watcher,
    kicks: Kicks,
    keeper: turn::Keeper,
    checkpoints: Option<Checkpoints>,
    server: Option<Server>,
    /// The rows of `FEATURES` that the trace lists.
    features: u64,
    has_run: bool,
}

impl<'a> Recording<'a> {
    fn new(segment: &'a Segment, options: &'a RecordOptions, sink: &'a Sink) -> Result<Self, Error> {
        Ok(Self {
            options,
            sink,
            segment,
            writer: TraceWriter::deferred(&options.output),
            starter: Starter::new(segment, options.second_shim.as_deref())?,
            logs: Logs::default(),
            files: files::MappedFiles::default(),
            ending: Ending::default(),
            watcher: Watcher::default(),
            kicks: Kicks::default(),
            keeper: turn::Keeper::default(),
            checkpoints: None,
            server: None,
            features: 0,
            has_run: false,
        })
    }

    /// Starts the trace's file, unless that has been done.
    fn open_trace(&mut self) -> Result<(), Error> {
        let header = self.options.header(self.segment.settings.cores);
        if self.writer.is_deferred() { Ok(self.writer.open(&header)?) } else { Ok(()) }
    }

    /// Returns when every process has ended, but for a server.
    fn supervise(&mut self, wakeups: &mut Wakeups) {
        let mut next_flush = Instant::now() + FLUSH_INTERVAL;
        loop {
            let over = loop {
                match tracee::poll_releasing(|tid| kicks::is_released(self.segment, tid)) {
                    Poll::Event(event) => {
                        self.adopt_child();
                        self.handle(event).unwrap_or_else(|error| self.ending.fail(error));
                    }
                    Poll::Nothing if self.server.is_some() => {
                        break server::run_is_over(self.segment, &self.ending, &self.logs);
                    }
                    Poll::Nothing => break server::is_ready(self.segment),
                    Poll::NoTracees => break true,
                }
            };
            self.adopt_child();
            if self.writer.has_outgrown_memory() {
                self.open_trace().unwrap_or_else(|error| self.ending.fail(error));
            }
            self.segment.check_engine().unwrap_or_else(|error| self.ending.fail(error));
            let flush = over || Instant::now() >= next_flush;
            self.note_features();
            self.logs.collect(self.segment, &mut self.writer, flush);
            self.serve_requests();
            self.sink.take_warnings().into_iter().for_each(|warning| self.writer.warning(warning));
            if over {
                return;
            }
            if flush {
                self.writer.flush();
                if turn::is_taken(self.segment) {
                    self.keeper.look(self.segment);
                }
                next_flush = Instant::now() + FLUSH_INTERVAL;
            }
            let soon = self.ending.attend(wakeups, self.segment, &self.logs, self.sink);
            let next_kick = self.kicks.attend(self.segment, flush);
            let soon = self.watcher.attend(self.segment, &mut self.ending, &self.writer, flush).or(soon);
            let soon = soon.into_iter().chain(next_kick).chain(self.attend_to_checkpoints()).min();
            wakeups.wait(soon.unwrap_or(next_flush).min(next_flush).saturating_duration_since(Instant::now()));
        }
    }

    fn attend_to_checkpoints(&mut self) -> Option<Instant> {
        let next = self.checkpoints.as_mut()?.attend(self.segment, &mut self.logs, &mut self.writer);
        next.inspect_err(|error| self.sink.say_once(format!("a checkpoint is put off: {error}"))).ok()?
    }

    /// Learns the id of the process that a server has forked, before any event of that is handled.
    fn adopt_child(&mut self) {
        if let Some(child) = self.server.as_ref().and_then(|_| server::take_child(self.segment)) {
            self.ending.set_root(child);
        }
    }

    fn handle(&mut self, event: Event) -> Result<(), Error> {
        match event {
            Event::Signal { tracee, signal } => {
                let signal = blame::note_signal(self.segment, &tracee, signal);
                return loader::deliver(tracee, signal);
            }
            Event::Exec { tracee, former_tid } => return self.enter(tracee, former_tid),
            Event::Suspended { pid } => {
                self.kicks.look_now();
                self.segment.has_had_stops.store(true, Relaxed);
                turn::note_stopped(&self.segment.turn, pid, true);
                self.ending.note_suspended(pid);
            }
            Event::Started { tid } => turn::note_stopped(&self.segment.turn, tid, false),
            Event::Ended { tid, outcome } => {
                self.kicks.look_now();
                if self.server.take_if(|server| server.pid == tid).is_some() {
                    server::forget(self.segment);
                    self.ending.fail(Error::Engine("the process that starts each run has been killed".into()));
                }
                blame::check_death(self.segment, tid, outcome).unwrap_or_else(|error| self.ending.fail(error));
                self.close_process(tid, None);
                if let Outcome::Exited(status @ 1..) = outcome {
                    self.writer.failed_process(tid, status);
                }
                self.ending.note_death(tid, outcome);
                if self.ending.root_is_gone() {
                    // What is left over gets a short real time, which must not stand for a long one.
                    self.segment.turn.time.sitting.store(u64::MAX, Relaxed);
                }
                turn::note_end(&self.segment.turn, tid, 0);
            }
        }
        Ok(())
    }

    /// Ends the logs of a process whose threads are all gone. `exec` names one by its kernel id, and its successor.
    fn close_process(&mut self, pid: u32, exec: Option<(u32, ditto_format::ThreadId)>) {
        self.logs.collect(self.segment, &mut self.writer, false);
        let threads: Vec<_> = self.logs.threads().filter(|(_, identity)| identity.pid == pid).collect();
        for (index, identity) in threads {
            let successor = exec.filter(|&(tid, _)| tid == identity.tid).map(|(_, successor)| successor);
            self.logs.close(self.segment, &mut self.writer, index, successor);
        }
    }

    /// Starts recording the program that `tracee` has just become.
    fn enter(&mut self, tracee: Stopped, former_tid: u32) -> Result<(), Error> {
        match self.try_enter(&tracee, former_tid) {
            Ok(()) => tracee.resume(0),
            // It has been killed meanwhile, which the next event will say.
            Err(_) if tracee.registers().is_err() => {}
            // The rest of a test suite is still worth recording.
            Err(error @ Error::Unrecordable { .. }) if self.has_run => {
                self.sink.say_once(format!("{error}; it is killed"));
                tracee.kill();
            }
            Err(error) => {
                tracee.kill();
                return Err(error);
            }
        }
        Ok(())
    }

    #[allow(unsafe_code)]
    fn try_enter(&mut self, tracee: &Stopped, former_tid: u32) -> Result<(), Error> {
        let (segment, pid) = (self.segment, tracee.id());
        let owner = AsOwner::of(pid);
        if owner.is_mixed {
            let name = std::fs::read_to_string(format!("/proc/{pid}/comm")).unwrap_or_default();
            let reason = "its real and effective user or group differ, for which ditto needs CAP_SYS_PTRACE";
            return Err(Error::Unrecordable { program: name.trim_end().into(), reason });
        }
        let program = NewProgram::open(tracee).to("read the program's executable")?;
        let refuse = |reason| Err(Error::Unrecordable { program: program.path.clone(), reason });
        if let Some(reason) = program.objection().to("read the program's registers")? {
            return refuse(reason);
        }
        if program.executable.is_set_id && !self.has_run {
            return refuse("it is a setuid or setgid program, which loses its privileges under ptrace");
        } else if program.executable.is_set_id && !nix::unistd::geteuid().is_root() {
            self.sink.say_once(format!(
                "{} is setuid or setgid, but runs without privileges while recorded",
                program.path.display()
            ));
        }

        self.logs.collect(segment, &mut self.writer, false);
        let former = self.logs.threads().find(|(_, identity)| (identity.pid, identity.tid) == (pid, former_tid));
        let index = segment
            .claim_record()
            .ok_or(io::Error::other("there are too many threads"))
            .to("record another program")?;
        // SAFETY: the old thread is gone, and the new one is stopped.
        let (boot, inherited) =
            unsafe { (segment.record(index).boot(), former.map(|(old, _)| segment.record(old).boot().streams)) };
        boot.streams = inherited.unwrap_or_else(standard_streams);
        let view = &segment.record(index).view;
        if let Some((old, _)) = former {
            view.inherit(&segment.record(old).view);
        }
        let bytes =
            self.starter.capture(&program, boot, view, &mut self.writer).to("take the program's first checkpoint")?;
        boot.overwritten = loader::plant(tracee, segment, index).to("load the engine into the program")?;

        let (thread, parent) =
            (segment.new_thread_id(), former.map(|(_, identity)| identity.thread).unwrap_or_default());
        let member = former.map_or(0, |(old, _)| segment.record(old).member.load(Relaxed));
        segment.record(index).member.store(member, Relaxed);
        turn::note_end(&segment.turn, pid, member);
        self.close_process(pid, Some((former_tid, thread)));
        segment.record(index).introduce(Identity { thread, parent, birth: Birth::Exec, pid, tid: pid });
        self.logs.collect(segment, &mut self.writer, false);
        self.writer.checkpoint(Checkpoint { thread, program: program.path, bytes });
        self.has_run = true;
        Ok(())
    }

    fn note_features(&mut self) {
        let used = self.segment.features.load(Relaxed);
        if std::mem::replace(&mut self.features, used) != used {
            let rows = FEATURES.iter().enumerate().filter(|(row, _)| used >> row & 1 == 1);
            self.writer.features(rows.map(|(_, feature)| feature.name.into()).collect());
        }
    }

    fn serve_requests(&mut self) {
        let segment = self.segment;
        let asked = |(index, identity): (usize, Identity)| {
            Some((segment.record(index), identity, segment.record(index).request()?))
        };
        for (record, identity, request) in self.logs.threads().filter_map(asked).collect::<Vec<_>>() {
            let _owner = AsOwner::of(identity.tid);
            let reply = match request {
                Request::Embed { descriptor, is_shared } => {
                    self.files.embed(identity, descriptor, is_shared, &segment.file_changes, &mut self.writer)
                }
                Request::Writing { descriptor } => {
                    let threads = self.logs.threads().map(|(_, other)| other);
                    if let Some(warning) = files::warning_if_mapped(identity, descriptor, threads, &self.writer) {
                        self.sink.say_once(warning);
                    }
                    Some(0)
                }
                Request::EmbedExcerpt(excerpt) => self.files.embed_excerpt(identity, excerpt, &mut self.writer),
                Request::Attach => tracee::attach(identity.tid).ok().map(|()| 0),
                Request::KickOverdue => Some(kicks::kick_overdue(segment).into()),
                Request::StopAgain => tracee::interrupt(identity.tid).ok().map(|()| 0),
                Request::Stalling => {
                    self.watcher.note_stall(record, &self.writer);
                    Some(0)
                }
                Request::FinishRound => Some(0),
                Request::Notice(text) => {
                    self.sink.say_once(String::from_utf8_lossy(text.bytes()).into_owned());
                    Some(0)
                }
                Request::Failing { signal } => {
                    self.watcher.note_failure(record, signal, &self.ending, &self.writer);
                    Some(0)
                }
                Request::Unpack(_)
                | Request::Races(_)
                | Request::Admit(_)
                | Request::Reap { .. }
                | Request::Diverged { .. } => None,
            };
            segment::answer(record, reply.unwrap_or(Request::REFUSED));
        }
    }
}

/// What tells a stream's file from others. Anything may open `/dev/null`, without meaning the stream.
fn file_identity(stream: impl AsFd) -> Option<(u64, u64)> {
    let is_null = |file: &FileStat| file.st_mode & libc::S_IFMT == libc::S_IFCHR && file.st_rdev == libc::makedev(1, 3);
    fstat(stream).ok().filter(|file| !is_null(file)).map(|file| (file.st_dev, file.st_ino))
}

fn standard_streams() -> StreamTable {
    let mut table = [0; _];
    (table[0], table[1]) = (1 << 2 | Stream::Output as u32, 2 << 2 | Stream::Error as u32);
    table
}
