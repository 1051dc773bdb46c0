//! Gets the replay to any moment. A process only runs forwards, so going back means starting again from a snapshot.

use std::collections::VecDeque;
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use ditto_format::ThreadId;
use ditto_format::shared::debug::{Command, Goal, Hit, Landmark, Moment, NEVER, Purpose, Reply, Stop, Watch};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::logs::lacks;
use super::pool::{POLL_INTERVAL, Pool, Process};
use super::snapshots::{Snapshots, Usage};
use crate::error::Error;

/// Running time between snapshots, at least. A step backwards takes about as long.
const INTERVAL: Duration = Duration::from_millis(40);
/// On the way to a moment, snapshots are left this far before it, for the steps backwards that are likely to follow.
const RUNGS: [u64; 2] = [1 << 23, 1 << 17];
const MOST_SEARCHES: usize = 16;

/// What stops a run.
#[derive(Clone, Default)]
pub struct Triggers {
    /// In rising order. Like the watchpoints, one that is set twice is here twice.
    pub breakpoints: Vec<u64>,
    pub watches: Vec<Watch>,
}

pub enum Found {
    Hit(Hit),
    Nothing,
    /// There is nothing from this moment on, and the user would not wait for the rest.
    Interrupted(Moment),
}

pub struct Navigator<'a> {
    pub pool: Pool<'a>,
    /// The process that stands at the present.
    pub here: Process,
    snapshots: Snapshots,
    /// The furthest that the replay has been.
    furthest: Moment,
    /// How long `here` has run since it was last at a snapshot, and the page faults that it had taken by then.
    unsaved: Duration,
    faults: u64,
    /// Work stops when there is something to read from this, or if gdb's interrupt has been read already.
    pub interrupter: Option<OwnedFd>,
    pub has_read_interrupt: bool,
    /// A signal that has told ditto to end.
    quit: Option<i32>,
    /// Whether `SIGINT` is such a signal. Otherwise it is meant for gdb.
    pub owns_terminal: bool,
}

impl<'a> Navigator<'a> {
    /// Replays up to the start of the last process of `lineage`, which is moment 0.
    pub fn start(mut pool: Pool<'a>, lineage: &[ThreadId]) -> Result<Self, Error> {
        let here = pool.launch()?;
        pool.contents(&here).lineage.set(lineage.iter().copied());
        let mut navigator = Self {
            pool,
            here,
            snapshots: Snapshots::new(here),
            furthest: 0,
            unsaved: Duration::ZERO,
            faults: 0,
            interrupter: None,
            has_read_interrupt: false,
            quit: None,
            owns_terminal: true,
        };
        let (mut first, goal) = (here, Goal { purpose: Purpose::Descend, until: NEVER, ..Goal::default() });
        match navigator.run_apart(&mut first, goal, &Triggers::default(), Duration::MAX)? {
            Stop::Arrived => {}
            Stop::Stuck(reason) => return Err(Error::Debugger(String::from_utf8_lossy(reason.bytes()).into())),
            Stop::Paused => return Err(Error::Debugger("interrupted on the way to the process".into())),
            _ => return Err(lacks(&navigator.pool.logs.trace, "the fork that starts the process")),
        }
        (navigator.here, navigator.snapshots) = (navigator.pool.fork(&first)?, Snapshots::new(first));
        Ok(navigator)
    }

    /// The signal that has told ditto to end, if one has.
    pub fn quit_signal(&mut self) -> Option<i32> {
        let ends = |signal: &i32| self.owns_terminal || matches!(*signal, libc::SIGTERM | libc::SIGHUP);
        self.quit = self.quit.or(self.pool.wakeups.received().map(|(signal, _)| signal).find(ends));
        self.quit
    }

    fn is_interrupted(&mut self) -> bool {
        let is_readable = |line: &OwnedFd| poll(&mut [PollFd::new(line.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO);
        self.has_read_interrupt
            || self.quit_signal().is_some()
            || self.interrupter.as_ref().is_some_and(|line| is_readable(line) == Ok(1))
    }

    fn set_off(&mut self, process: &Process, goal: Goal, triggers: &Triggers) {
        let contents = self.pool.contents(process);
        contents.breakpoints.copy_from(&triggers.breakpoints);
        contents.watches.copy_from(&triggers.watches);
        self.pool.set_pause(process, self.has_read_interrupt && goal.purpose == Purpose::Stop);
        self.pool.send(process, Command::Run(Goal { shown: self.furthest, ..goal }));
    }

    fn poll_stop(&mut self, process: &mut Process) -> Result<Option<Stop>, Error> {
        let Some(Reply::Stopped { stop, moment, thread }) = self.pool.poll(process)? else { return Ok(None) };
        (process.moment, process.thread) = (moment, thread);
        Ok(Some(stop))
    }

    /// Runs any process and takes no snapshots. It pauses when interrupted, or after `limit`.
    pub fn run_apart(
        &mut self,
        process: &mut Process,
        goal: Goal,
        triggers: &Triggers,
        limit: Duration,
    ) -> Result<Stop, Error> {
        self.set_off(process, goal, triggers);
        let start = Instant::now();
        loop {
            self.pool.wakeups.wait(POLL_INTERVAL);
            if let Some(stop) = self.poll_stop(process)? {
                return Ok(stop);
            }
            if start.elapsed() >= limit || self.is_interrupted() {
                self.pool.set_pause(process, true);
            }
        }
    }

    /// Moves the present forwards. `Stop::Paused` means that the user has interrupted that.
    pub fn run(&mut self, goal: Goal, triggers: &Triggers) -> Result<Stop, Error> {
        loop {
            let (mut here, start) = (self.here, Instant::now());
            let stop = self.run_apart(&mut here, goal, triggers, INTERVAL - self.unsaved.min(INTERVAL / 2))?;
            (self.here, self.furthest) = (here, self.furthest.max(here.moment));
            self.unsaved += start.elapsed();
            if self.unsaved >= INTERVAL && self.unsaved >= Usage::of(&here).pays_off_after(self.faults) {
                self.take_snapshot()?;
            }
            if !matches!(stop, Stop::Paused) || self.is_interrupted() {
                return Ok(stop);
            }
        }
    }

    fn take_snapshot(&mut self) -> Result<(), Error> {
        self.unsaved = Duration::ZERO;
        if self.snapshots.before(self.here.moment).moment < self.here.moment {
            let (snapshot, faults) = (self.pool.fork(&self.here)?, Usage::of(&self.here).faults);
            self.snapshots.add(snapshot, faults.saturating_sub(self.faults), &mut self.pool);
            self.faults = faults;
        }
        Ok(())
    }

    /// Makes `moment` the present. Anything but `Stop::Arrived` says why the present is earlier.
    pub fn go_to(&mut self, moment: Moment) -> Result<Stop, Error> {
        let snapshot = self.snapshots.before(moment);
        if !(snapshot.moment..=moment).contains(&self.here.moment) {
            self.pool.discard(self.here);
            (self.here, self.unsaved, self.faults) = (self.pool.fork(&snapshot)?, Duration::ZERO, 0);
        }
        let travel = |until| Goal { purpose: Purpose::Travel, until, ..Goal::default() };
        for distance in RUNGS {
            if moment - self.here.moment > 8 * distance {
                match self.run(travel(moment - distance), &Triggers::default())? {
                    Stop::Arrived => self.take_snapshot()?,
                    stop => return Ok(stop),
                }
            }
        }
        if self.here.moment == moment { Ok(Stop::Arrived) } else { self.run(travel(moment), &Triggers::default()) }
    }

    /// Moves the present forwards to `landmark`.
    pub fn seek(&mut self, landmark: Landmark) -> Result<(), Error> {
        let goal = Goal { purpose: Purpose::Travel, until: NEVER, landmark, ..Goal::default() };
        let Landmark { thread, position } = landmark;
        Err(Error::Debugger(match self.run(goal, &Triggers::default())? {
            Stop::Stepped => return Ok(()),
            Stop::Stuck(reason) => String::from_utf8_lossy(reason.bytes()).into(),
            Stop::Paused => format!("interrupted on the way to thread {thread}"),
            _ => format!("thread {thread} runs no instruction at position {position} in this trace"),
        }))
    }

    /// The last hit before `end`, back to `start`, which is 0 or the present. The present stays as it is.
    ///
    /// The stretches between snapshots are searched from the last to the first, several at once.
    pub fn search(&mut self, start: Moment, end: Moment, only: ThreadId, triggers: &Triggers) -> Result<Found, Error> {
        let mut sources: Vec<_> = self.snapshots.all().iter().copied().chain([self.here]).collect();
        sources.retain(|source| (start..end).contains(&source.moment));
        sources.sort_by_key(|source| source.moment);
        sources.dedup_by_key(|source| source.moment);

        let mut searches: VecDeque<(Process, Option<Stop>)> = VecDeque::new();
        // The last stretch has most hits, and gets the machine to itself.
        let (mut unassigned, mut searched, mut at_once) = (end, end, 1);
        let found = loop {
            while searches.iter().filter(|(_, stop)| stop.is_none()).count() < at_once
                && searches.len() < MOST_SEARCHES
                && let Some(source) = sources.pop()
            {
                let process = self.pool.fork(&source)?;
                let goal = Goal { purpose: Purpose::Search, until: unassigned, only, ..Goal::default() };
                self.set_off(&process, goal, triggers);
                searches.push_back((process, None));
                unassigned = source.moment;
            }
            for (process, stop) in searches.iter_mut().filter(|(_, stop)| stop.is_none()) {
                *stop = self.poll_stop(&mut process.clone())?;
            }
            match searches.front() {
                None => break Found::Nothing,
                Some((_, Some(Stop::Hit(hit)))) => break Found::Hit(*hit),
                Some((_, Some(Stop::Stuck(reason)))) => {
                    return Err(Error::Debugger(String::from_utf8_lossy(reason.bytes()).into()));
                }
                Some(&(process, Some(_))) => {
                    (searched, at_once) = (process.moment, self.pool.cores());
                    self.pool.discard(process);
                    searches.pop_front();
                }
                Some(_) if self.is_interrupted() => break Found::Interrupted(searched),
                Some(_) => self.pool.wakeups.wait(POLL_INTERVAL),
            }
        };
        searches.into_iter().for_each(|(process, _)| self.pool.discard(process));
        Ok(found)
    }
}
