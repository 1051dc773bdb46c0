//! Records run after run under varied schedules, and keeps the first that fails.
//!
//! Runs share one segment, in which the engine gathers what they teach. Their traces stay in memory, and where the
//! program allows it they are forks of a server that has loaded and translated it once.

mod leads;
mod planner;
mod targets;

use std::fs::File;
use std::io::Seek;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, Instant};

use ditto_format::ThreadId;
pub use ditto_format::shared::hunt::Strategy;
use ditto_format::shared::hunt::{Plan, server};
use ditto_format::shared::{Mode, Settings, state};
pub(super) use planner::Planner;

use super::ending::{self, Ending};
use super::{RecordOptions, Recording};
use crate::error::{Attempt, Error};
use crate::process::launch::{self, Streams};
use crate::process::segment::{Segment, wake_all};
use crate::process::tracee::{self, Event, Poll};
use crate::process::wakeups::Wakeups;
use crate::trace::{Mark, Outcome, TraceWriter};

/// A server's runs all have the same addresses and `AT_RANDOM`, so a new one takes over now and then.
const RUNS_PER_SERVER: u64 = 200;
/// Without `--timeout`, a run is cut off when it has taken this many times as long as any that passed, or this long.
const PATIENCE: u32 = 30;
const LEAST_TIMEOUT: Duration = Duration::from_secs(10);
/// The same before any run has passed.
const FIRST_TIMEOUT: Duration = Duration::from_secs(600);
/// How long processes may outlive a run's first. A test may leave a daemon behind, which a shell would not wait for.
const LEFTOVER_GRACE: Duration = Duration::from_millis(250);

#[derive(Clone, Debug, Default)]
pub struct HuntOptions {
    /// `timeout` is for each run. The program's standard output and error are `/dev/null`.
    pub record: RecordOptions,
    /// The regular file that each run reads as its standard input, instead of `/dev/null`.
    pub input: Option<PathBuf>,
    /// Use this one instead of the portfolio.
    pub strategy: Option<Strategy>,
    /// The offset in its file of an instruction or call that a run is hoped to crash in.
    pub crash_site: Option<u64>,
}

/// A run that is over.
#[derive(Clone, Copy, Debug)]
pub struct Run {
    pub seed: u64,
    pub strategy: Strategy,
    pub outcome: Outcome,
    pub duration: Duration,
    /// The same for runs in which threads met in the same order. A parallel run has none.
    pub interleaving: Option<u64>,
    /// There is a `crash_site`, and no crashed thread had it on its stack.
    pub misses_crash_site: bool,
}

/// What to do after a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Drop its trace, and make a run with this seed.
    Next(u64),
    /// Write its trace, and end the hunt.
    Keep,
    /// Drop its trace, and end the hunt.
    Stop,
}

/// The part of a recording that only a hunt has.
#[derive(Default)]
pub(super) struct Serving {
    /// Whether the next program to start should become a server.
    pub is_wanted: bool,
    /// The server's process, and the trace as it was when that stopped at the entry point.
    server: Option<(u32, Mark)>,
    runs: u64,
    is_hunting: bool,
}

/// Makes a run with `first_seed`, and goes on as `judge` says. Only one hunt, recording or replay may run at a time.
pub fn hunt(options: &HuntOptions, first_seed: u64, mut judge: impl FnMut(&Run) -> Verdict) -> Result<(), Error> {
    let settings = Settings { mode: Mode::Scheduled, ends_when_stuck: true, ..super::settings(&options.record) };
    let segment = Segment::new(Settings { stream_files: [None; 2], ..settings })?;
    let mut wakeups = Wakeups::new(&segment, &ending::SIGNALS);
    let nothing = File::options().read(true).write(true).open("/dev/null").to("open /dev/null")?;
    let input =
        File::open(options.input.as_deref().unwrap_or(Path::new("/dev/null"))).to("open the program's input")?;
    let mut recording = Recording::new(&segment, &options.record, TraceWriter::deferred(&options.record.output))?;
    let (mut planner, mut seed, mut longest_pass) = (Planner::default(), first_seed, None);
    let end = loop {
        let plan = planner.plan(seed, options.strategy);
        let usual_timeout =
            longest_pass.map_or(FIRST_TIMEOUT, |longest: Duration| LEAST_TIMEOUT.max(longest * PATIENCE));
        let timeout = options.record.timeout.unwrap_or(usual_timeout);
        let started = Instant::now();
        let outcome = match recording.run_once(&mut wakeups, plan, Some(timeout), &input, &nothing) {
            Ok(outcome) => outcome,
            Err(error) => break Err(error),
        };
        let interleaving = (plan.strategy != Strategy::Parallel).then(|| segment.hunt.interleaving.load(Relaxed));
        let misses_crash_site = options.crash_site.is_some_and(|site| !recording.findings.has_crash_at(site));
        let (strategy, duration) = (plan.strategy, started.elapsed());
        let run = Run { seed, strategy, outcome, duration, interleaving, misses_crash_site };
        planner.learn(&segment, &plan);
        longest_pass = longest_pass.max(Some(run.duration).filter(|_| outcome == Outcome::Exited(0)));
        match judge(&run) {
            Verdict::Next(next) => seed = next,
            Verdict::Keep => {
                recording.dismiss_server(&mut wakeups);
                return recording.keep(outcome);
            }
            Verdict::Stop => break Ok(()),
        }
    };
    recording.dismiss_server(&mut wakeups);
    recording.writer.discard();
    end
}

impl Recording<'_> {
    #[allow(unsafe_code)]
    fn run_once(
        &mut self,
        wakeups: &mut Wakeups,
        plan: Plan,
        timeout: Option<Duration>,
        mut input: &File,
        nothing: &File,
    ) -> Result<Outcome, Error> {
        if self.serving.runs >= RUNS_PER_SERVER || !self.writer.is_deferred() {
            self.dismiss_server(wakeups);
        }
        input.rewind().to("rewind the program's input")?;
        // What the last run sent to its process group is not meant for this one.
        wakeups.received().for_each(drop);
        (self.findings, self.features) = (Default::default(), 0);
        // SAFETY: the last run is over, and a server only reads the plan once it is told to go.
        unsafe { self.segment.hunt.begin(plan) };
        if self.serving.server.is_none() {
            std::mem::replace(&mut self.writer, TraceWriter::deferred(&self.options.output)).discard();
            self.segment.rewind(ThreadId(0));
            (self.serving, self.has_run) = (Serving { is_wanted: true, is_hunting: true, ..Serving::default() }, false);
            let streams = Streams::Replaced([input, nothing, nothing].map(AsRawFd::as_raw_fd));
            let root = launch::launch_with(&self.options.command, wakeups, None, streams)?;
            self.ending = Ending::new(root, timeout).relenting();
            self.supervise(wakeups);
            if self.segment.hunt.server.load(Acquire) != server::READY {
                return self.ending.outcome();
            }
            self.logs.suspend(self.segment, &mut self.writer);
            self.serving.server = Some((root, self.writer.mark()));
        }
        if let Some((server, mark)) = &self.serving.server {
            self.writer.rewind(mark);
            self.segment.rewind(ThreadId::FIRST);
            // The server stands for the run's first process until that exists.
            self.ending = Ending::new(*server, timeout).relenting();
            self.segment.hunt.child.store(0, Relaxed);
            self.segment.hunt.server.store(server::GO, Release);
            wake_all(&self.segment.hunt.server);
            self.serving.runs += 1;
            self.supervise(wakeups);
        }
        self.ending.outcome()
    }

    /// Whether `supervise` should return although a tracee is left, because that is a server.
    pub(super) fn only_server_is_left(&mut self) -> bool {
        let hunt = &self.segment.hunt;
        match self.serving.server {
            None => hunt.server.load(Acquire) == server::READY,
            Some(_) => {
                let is_idle = |record: &ditto_format::shared::ThreadRecord| record.state.load(Acquire) == state::FREE;
                // A process that is killed as it forks leaves a record claimed for good.
                let abandoned =
                    self.ending.root_ended_before(super::FLUSH_INTERVAL) && self.logs.threads().next().is_none();
                self.ending.root_is_gone() && (abandoned || self.segment.used_records().iter().all(is_idle))
            }
        }
    }

    pub(super) fn end_leftovers(&mut self) {
        if self.serving.is_hunting && self.ending.root_ended_before(LEFTOVER_GRACE) && self.ending.halting().is_none() {
            self.ending.kill();
        }
    }

    /// Learns the id of the process that the server has forked, before any event of that is handled.
    pub(super) fn adopt_child(&mut self) {
        let child = self.serving.server.as_ref().map_or(0, |_| self.segment.hunt.child.swap(0, Acquire));
        if child != 0 {
            self.ending.set_root(child);
        }
    }

    pub(super) fn note_server_death(&mut self, pid: u32) {
        if self.serving.server.take_if(|(server, _)| *server == pid).is_some() {
            self.segment.hunt.server.store(server::NONE, Relaxed);
            self.ending.fail(Error::Engine("the process that starts each run has been killed".into()));
        }
    }

    fn dismiss_server(&mut self, wakeups: &mut Wakeups) {
        let Some((server, _)) = self.serving.server.take() else { return };
        tracee::signal(server, libc::SIGKILL);
        loop {
            match tracee::poll() {
                Poll::Event(Event::Ended { tid, .. }) if tid == server => break,
                Poll::NoTracees => break,
                Poll::Event(_) => {}
                Poll::Nothing => wakeups.wait(super::FLUSH_INTERVAL),
            }
        }
        self.segment.hunt.server.store(server::NONE, Relaxed);
        self.segment.hunt.fragment_count.store(0, Relaxed);
    }

    fn keep(mut self, outcome: Outcome) -> Result<(), Error> {
        self.open_trace()?;
        self.findings.store(&mut self.writer);
        Ok(self.writer.finish(outcome)?)
    }
}
