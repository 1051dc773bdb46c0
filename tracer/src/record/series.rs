//! Records one command again and again, each time under the plan that it is given.
//!
//! Runs share one segment, in which the engine gathers what they teach. A run's trace stays in memory until the next
//! begins, and where the program allows it the run is a fork of a `server`.

use std::fs::File;
use std::io::Seek;
use std::os::fd::AsFd;
use std::path::Path;
use std::time::Duration;

use ditto_format::ThreadId;
use ditto_format::shared::hunt::{Plan, Strategy};
use ditto_format::shared::turn::Stint;
use ditto_format::shared::{Mode, Settings, Shared};

use super::ending::{self, Ending};
use super::server::{self, Server};
use super::watch::Watcher;
use super::{RecordOptions, Recording, turn};
use crate::error::{Attempt, Error};
use crate::process::segment::Segment;
use crate::process::wakeups::Wakeups;
use crate::session::{Launch, Sink};
use crate::trace::{Outcome, TraceWriter};

/// A server's runs all have the same addresses and `AT_RANDOM`, so a new one takes over now and then.
const RUNS_PER_SERVER: u64 = 200;
/// How long processes may outlive a run's first. A test may leave a daemon behind, which a shell would not wait for.
const LEFTOVER_GRACE: Duration = Duration::from_millis(250);

pub struct Series<'a> {
    recording: Recording<'a>,
    wakeups: Wakeups<'a>,
    input: File,
}

impl Series<'_> {
    /// Lets `work` make runs that read `input`, or else nothing. If it returns the outcome of its last run, that run's
    /// trace is written.
    pub fn with(
        options: &RecordOptions,
        input: Option<&Path>,
        sink: &Sink,
        work: impl FnOnce(&mut Series) -> Result<Option<Outcome>, Error>,
    ) -> Result<(), Error> {
        let segment =
            Segment::new(Settings { mode: Mode::Scheduled, ends_when_stuck: true, ..super::settings(options, sink) })?;
        let wakeups = Wakeups::new(&segment, &ending::signals());
        let input = File::open(input.unwrap_or(Path::new("/dev/null"))).to("open the program's input")?;
        let mut series = Series { recording: Recording::new(&segment, options, sink)?, wakeups, input };
        let kept = work(&mut series);
        series.dismiss_server();
        let mut recording = series.recording;
        let Ok(Some(outcome)) = kept else {
            recording.writer.discard();
            return kept.map(drop);
        };
        recording.open_trace()?;
        recording.watcher.store(&segment, &mut recording.writer);
        Ok(recording.writer.finish(outcome)?)
    }

    /// What the runs so far have left in shared memory.
    pub fn shared(&self) -> &Shared {
        self.recording.segment
    }

    /// Whether a thread that crashed in the last run had code on its stack that lies at `offset` in its file.
    pub fn has_crash_at(&self, offset: u64) -> bool {
        self.recording.watcher.has_crash_at(offset)
    }

    /// A run that is forked from a server has that one's layout, whatever `plan` says.
    pub fn run(&mut self, mut plan: Plan, script: &[Stint], timeout: Duration) -> Result<Outcome, Error> {
        let is_serial = plan.strategy != Strategy::Parallel;
        let is_unfit = |server: &Server| server.runs >= RUNS_PER_SERVER || is_serial && server.layout_seed.is_none();
        if self.recording.server.as_ref().is_some_and(is_unfit) || !self.recording.writer.is_deferred() {
            self.dismiss_server();
        }
        plan.layout_seed =
            self.recording.server.as_ref().and_then(|server| server.layout_seed).unwrap_or(plan.layout_seed);
        let Self { recording, wakeups, input } = self;
        let (segment, ending) = (recording.segment, |root| Ending::new(root, Some(timeout), Some(LEFTOVER_GRACE)));
        input.rewind().to("rewind the program's input")?;
        // What the last run sent to its process group is not meant for this one.
        wakeups.received().for_each(drop);
        (recording.watcher, recording.keeper, recording.features) = (Watcher::default(), turn::Keeper::default(), 0);
        if recording.server.is_none() {
            std::mem::replace(&mut recording.writer, TraceWriter::deferred(&recording.options.output)).discard();
            segment.rewind(ThreadId(0));
            turn::begin(segment, plan, script);
            (recording.starter.next_is_server, recording.has_run) = (true, false);
            let launch =
                Launch { command: &recording.options.command, input: Some(input.as_fd()), ..Launch::default() };
            let pid = launch.start(recording.sink, wakeups)?;
            recording.ending = ending(pid);
            recording.supervise(wakeups);
            if server::is_ready(segment) {
                recording.logs.suspend(segment, &mut recording.writer);
                recording.server = Some(Server {
                    pid,
                    mark: recording.writer.mark(),
                    runs: 0,
                    layout_seed: is_serial.then_some(plan.layout_seed),
                });
            }
        }
        if let Some(server) = &mut recording.server {
            recording.writer.rewind(&server.mark);
            segment.rewind(ThreadId::FIRST);
            turn::begin(segment, plan, script);
            // The server stands for the run's first process until that exists.
            recording.ending = ending(server.pid);
            server.start_run(segment);
            recording.supervise(wakeups);
        }
        recording.ending.outcome()
    }

    fn dismiss_server(&mut self) {
        if let Some(server) = self.recording.server.take() {
            server.dismiss(self.recording.segment, &mut self.wakeups);
        }
    }
}
