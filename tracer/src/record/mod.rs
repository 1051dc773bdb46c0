//! Supervises a recording: brings the engine into each new program, serves its requests, and writes the trace.

mod checkpoint;
mod ending;
mod exec;
mod executable;
mod hunt;
mod logs;
mod start_stack;
mod vdso;
mod watch;

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use ditto_format::cpu::FEATURES;
use ditto_format::log::Stream;
use ditto_format::shared::{Baseline, Birth, Identity, Mode, Request, Settings, StreamTable};
use ditto_format::{Cpu, Granularity, Order};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::stat::{FileStat, fstat};

use crate::error::{Attempt, Error};
use crate::process::segment::{self, Segment};
use crate::process::tracee::{self, Death, Event, Poll, Stopped};
use crate::process::wakeups::Wakeups;
use crate::process::{launch, loader, machine_settings};
use crate::trace::{Checkpoint, Header, Outcome, TraceWriter};
use checkpoint::Checkpoints;
use ending::Ending;
use exec::NewProgram;
pub use hunt::{HuntOptions, Run, Strategy, Verdict, hunt};
use logs::Logs;

/// How often everything logged so far goes to the file, which bounds what a killed tracer loses.
const FLUSH_INTERVAL: Duration = Duration::from_millis(100);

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
    /// Do not print the report on a deadlock or a time-out.
    pub omits_report: bool,
    /// Run one thread at a time, under the schedule that this seed gives.
    pub chaos: Option<u64>,
    /// How long the program runs between two checkpoints.
    pub checkpoint_every: Option<Duration>,
    /// Keep only this many checkpoints, and the log since the oldest of them.
    pub keep_last: Option<usize>,
    /// The path of a library to preload behind the shim.
    pub second_shim: Option<String>,
}

/// Runs the program and everything it starts, and writes the trace. Only one recording or replay may run at a time.
pub fn record(options: &RecordOptions) -> Result<Outcome, Error> {
    if options.order == Order::Sync {
        return crate::sketch::record(options);
    }
    let mode = if options.chaos.is_some() { Mode::Scheduled } else { Mode::Record };
    let segment = Segment::new(Settings { mode, ..settings(options) })?;
    if let Some(seed) = options.chaos {
        #[allow(unsafe_code)]
        // SAFETY: nothing has been started yet.
        unsafe {
            segment.hunt.begin(hunt::Planner::blind(seed));
        }
    }
    let mut wakeups = Wakeups::new(&segment, &ending::SIGNALS);
    let mut recording = Recording::new(&segment, options, TraceWriter::deferred(&options.output))?;
    recording.open_trace()?;
    let bounded = options.keep_last.map_or(Ok(()), |count| recording.writer.keep_last(count)).map_err(Error::from);
    recording.checkpoints = Checkpoints::new(options, &segment);
    match bounded.and_then(|()| launch::launch(&options.command, &wakeups, None)) {
        Ok(root) => recording.ending = Ending::new(root, options.timeout).relenting(),
        Err(error) => {
            recording.writer.discard();
            return Err(error);
        }
    }
    recording.supervise(&mut wakeups);

    let Recording { mut writer, mut ending, has_run, findings, .. } = recording;
    let was_halted = findings.store(&mut writer);
    match ending.outcome() {
        Ok(outcome) if options.keep_only_failure && !outcome.is_failure() => {
            if was_halted && !options.omits_report {
                crate::say("processes that outlived the program were ended");
            }
            writer.discard();
            Ok(outcome)
        }
        Ok(outcome) => {
            writer.finish(outcome)?;
            if (was_halted || matches!(outcome, Outcome::Timeout | Outcome::Deadlock)) && !options.omits_report {
                crate::report::announce_recorded(&options.output, outcome);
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

fn settings(options: &RecordOptions) -> Settings {
    let RecordOptions { order, granularity, cpu, ends_when_stuck, .. } = *options;
    let machine = machine_settings();
    let cores = options.cores.unwrap_or(machine.cores).clamp(1, ditto_format::shared::MAX_SLOTS as u32);
    let stream_files = [file_identity(io::stdout()), file_identity(io::stderr())];
    let baseline = match std::env::var("DITTO_BASELINE").as_deref() {
        Ok("global-order") => Baseline::GlobalOrder,
        Ok("no-reduction") => Baseline::NoReduction,
        Ok("no-pruning") => Baseline::NoPruning,
        Ok("") | Err(_) => Baseline::None,
        Ok(other) => {
            crate::say(format_args!("DITTO_BASELINE={other} is ignored; use global-order, no-reduction or no-pruning"));
            Baseline::None
        }
    };
    Settings { order, granularity, cpu, baseline, cores, stream_files, ends_when_stuck, ..machine }
}

struct Recording<'a> {
    options: &'a RecordOptions,
    serving: hunt::Serving,
    segment: &'a Segment,
    writer: TraceWriter,
    logs: Logs,
    ending: Ending,
    shim: File,
    notices: HashSet<String>,
    clock_offsets: Option<[Option<u64>; 5]>,
    /// The rows of `FEATURES` that the trace lists.
    features: u64,
    has_run: bool,
    findings: watch::Findings,
    checkpoints: Option<Checkpoints>,
}

impl<'a> Recording<'a> {
    fn new(segment: &'a Segment, options: &'a RecordOptions, writer: TraceWriter) -> Result<Self, Error> {
        let mut shim = File::from(memfd_create("ditto-shim", MFdFlags::MFD_CLOEXEC).to("make a file in memory")?);
        shim.write_all(loader::SHIM).to("store the shim in memory")?;
        Ok(Self {
            options,
            serving: hunt::Serving::default(),
            segment,
            writer,
            logs: Logs::default(),
            ending: Ending::default(),
            shim,
            notices: HashSet::new(),
            clock_offsets: None,
            features: 0,
            has_run: false,
            findings: Default::default(),
            checkpoints: None,
        })
    }

    /// Starts the trace's file, unless that has been done.
    fn open_trace(&mut self) -> Result<(), Error> {
        let Settings { order, granularity, cpu, cores, .. } = self.segment.settings;
        let (command, directory) = (self.options.command.clone(), std::env::current_dir().unwrap_or_default());
        let header = Header { command, directory, order, granularity, cpu, cores, started: SystemTime::now() };
        if self.writer.is_deferred() { Ok(self.writer.open(&header)?) } else { Ok(()) }
    }

    /// Returns when every process has ended.
    fn supervise(&mut self, wakeups: &mut Wakeups) {
        let mut next_flush = Instant::now() + FLUSH_INTERVAL;
        loop {
            let over = loop {
                match tracee::poll() {
                    Poll::Event(event) => {
                        self.adopt_child();
                        self.handle(event).unwrap_or_else(|error| self.ending.fail(error));
                    }
                    Poll::Nothing => break self.only_server_is_left(),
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
            if over {
                return;
            }
            if flush {
                self.writer.flush();
                next_flush = Instant::now() + FLUSH_INTERVAL;
            }
            self.end_leftovers();
            let soon = self.ending.attend(wakeups, self.segment, &self.logs);
            let soon = self.watch(flush).or(soon);
            let soon = soon.into_iter().chain(self.attend_to_checkpoints()).min();
            wakeups.wait(soon.unwrap_or(next_flush).min(next_flush).saturating_duration_since(Instant::now()));
        }
    }

    fn handle(&mut self, event: Event) -> Result<(), Error> {
        match event {
            Event::Signal { tracee, signal } => return loader::deliver(tracee, signal),
            Event::Exec { tracee, former_tid } => return self.enter(tracee, former_tid),
            Event::Suspended { pid } => self.ending.note_suspended(pid),
            Event::Ended { tid, death } => {
                self.note_server_death(tid);
                self.close_process(tid, None);
                if let Death::Exited(status @ 1..) = death {
                    self.writer.failed_process(tid, status);
                }
                self.ending.note_death(
                    tid,
                    match death {
                        Death::Exited(status) => Outcome::Exited(status),
                        Death::Signalled(signal) => Outcome::Signalled(signal),
                    },
                );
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
                self.notice(format!("{error}; it is killed"));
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
        let program = NewProgram::open(tracee).to("read the program's executable")?;
        let refuse = |reason| Err(Error::Unrecordable { program: program.path.clone(), reason });
        if let Some(reason) = program.objection().to("read the program's registers")? {
            return refuse(reason);
        }
        if program.executable.is_set_id && !self.has_run {
            return refuse("it is a setuid or setgid program, which loses its privileges under ptrace");
        } else if program.executable.is_set_id && !nix::unistd::geteuid().is_root() {
            self.notice(format!(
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
        let bytes = self.capture(&program, boot).to("take the program's first checkpoint")?;
        boot.overwritten = loader::plant(tracee, segment, index).to("load the engine into the program")?;

        let (thread, parent) =
            (segment.new_thread_id(), former.map(|(_, identity)| identity.thread).unwrap_or_default());
        self.close_process(pid, Some((former_tid, thread)));
        segment.record(index).introduce(Identity { thread, parent, birth: Birth::Exec, pid, tid: pid });
        self.logs.collect(segment, &mut self.writer, false);
        self.writer.checkpoint(Checkpoint { thread, program: program.path, bytes });
        self.has_run = true;
        Ok(())
    }

    fn shim_path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.shim.as_raw_fd())
    }

    fn notice(&mut self, message: String) {
        if !self.notices.contains(&message) {
            crate::say(&message);
            self.notices.insert(message);
        }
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
            let reply = match request {
                Request::Embed { descriptor, is_shared } => self.embed(identity, descriptor, is_shared),
                Request::Attach => tracee::seize(identity.tid).ok().map(|()| 0),
                Request::FinishRound => Some(0),
                Request::Notice(text) => {
                    self.notice(String::from_utf8_lossy(text.bytes()).into_owned());
                    Some(0)
                }
                Request::Failing { signal } => {
                    self.note_failure(record, signal);
                    Some(0)
                }
                Request::Unpack(_) | Request::Races(_) | Request::Admit | Request::Diverged { .. } => None,
            };
            segment::answer(record, reply.unwrap_or(Request::REFUSED));
        }
    }

    /// Stores a file that is being mapped, if it is of a kind that nobody changes in place: code, or the system's data.
    /// Whoever shares a mapping of other code may mean to see it change.
    fn embed(&mut self, thread: Identity, descriptor: i32, is_shared: bool) -> Option<u64> {
        let link = format!("/proc/{}/task/{}/fd/{descriptor}", thread.pid, thread.tid);
        // Opening anything else could block, or have an effect.
        fs::metadata(&link).ok().filter(fs::Metadata::is_file)?;
        let (file, path) = (File::open(&link).ok()?, fs::read_link(&link).ok()?);
        let is_code = !is_shared && crate::elf::has_magic(&file);
        let is_systems =
            ["/usr/lib", "/usr/lib64", "/usr/share", "/etc/ld.so.cache"].iter().any(|place| path.starts_with(place));
        (is_code || is_systems).then(|| self.writer.embed(file, &path).ok()).flatten().map(|id| id.0.into())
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
