//! Takes checkpoints of the whole run: decides when, has every thread rest, and saves what they leave.
//!
//! The tracer goes on serving requests while threads come to rest, since some need a reply to get there.

mod capture;
mod memory;
mod pages;

use std::collections::HashMap;
use std::io;
use std::sync::atomic::Ordering::{Acquire, SeqCst};
use std::time::{Duration, Instant};

use ditto_format::shared::{Identity, Shared, state};

use super::RecordOptions;
use super::logs::Logs;
use crate::process::segment::wake_all;
use crate::trace::TraceWriter;
use pages::PageStore;

/// How long threads wait for the others before the attempt is put off, since a stopped process never comes to rest.
/// Each failure in a row doubles it, for a machine that is merely slow.
const REST_TIMEOUT: Duration = Duration::from_millis(100);
const MAX_DOUBLINGS: u32 = 4;
/// After a failure the program runs this many times as long as the attempt could have kept it waiting.
const RESPITE: u32 = 4;
/// Failures in a row after which the user is told. One alone is normal: a process may be killed at any moment.
const QUIET_FAILURES: u32 = 3;
/// The paper's trigger: the log since the last checkpoint has reached this share of that checkpoint's size.
const LOG_PERCENT: u64 = 90;
/// Each checkpoint of `--keep-last` copies the trace, which a fast log should not bring about all the time.
const MIN_AUTOMATIC_INTERVAL: Duration = Duration::from_millis(100);
/// How soon to look again at something that does not ring when it is over.
const POLL: Duration = Duration::from_millis(2);
/// A child that has not run this long after its parent's end was killed with it.
const STILLBORN: Duration = Duration::from_secs(1);

pub struct Checkpoints {
    /// Without one, the size of the log decides.
    interval: Option<Duration>,
    not_before: Instant,
    /// Since when threads have been asked to rest.
    wanted_since: Option<Instant>,
    failures: u32,
    last_size: u64,
    /// Records that are claimed for the child of a thread that is gone, and since when.
    orphans: HashMap<usize, Instant>,
    pages: PageStore,
}

impl Checkpoints {
    /// `None` if the options ask for no checkpoints.
    pub fn new(options: &RecordOptions, shared: &Shared) -> Option<Self> {
        let interval = options.checkpoint_every;
        (interval.is_some() || options.keep_last.is_some()).then(|| {
            shared.checkpoints.enabled.store(true, SeqCst);
            let not_before = Instant::now() + interval.unwrap_or(MIN_AUTOMATIC_INTERVAL);
            let (orphans, pages) = (HashMap::new(), PageStore::new());
            Self { interval, not_before, wanted_since: None, failures: 0, last_size: 0, orphans, pages }
        })
    }

    fn rest_timeout(&self) -> Duration {
        REST_TIMEOUT * (1 << self.failures.min(MAX_DOUBLINGS))
    }

    /// Does the next step towards a checkpoint. Returns when there is next something to do, or why checkpoints keep failing.
    pub fn attend(
        &mut self,
        shared: &Shared,
        logs: &mut Logs,
        writer: &mut TraceWriter,
    ) -> io::Result<Option<Instant>> {
        let now = Instant::now();
        if shared.ending.load(SeqCst) {
            self.release(shared);
            return Ok(None);
        }
        if self.wanted_since.is_none() {
            if now < self.not_before {
                return Ok(Some(self.not_before));
            }
            if self.interval.is_none() && writer.logged_since_cut() < self.last_size / 100 * LOG_PERCENT {
                return Ok(None);
            }
            if writer.is_trimming() || logs.threads().next().is_none() {
                return Ok(Some(now + POLL));
            }
            shared.checkpoints.wanted.store(1, SeqCst);
        }
        let since = *self.wanted_since.get_or_insert(now);
        // One look could miss a child whose parent came to rest meanwhile. Whoever has been seen resting stays so.
        let result = match self.all_resting(shared).filter(|threads| self.all_resting(shared).as_ref() == Some(threads))
        {
            Some(threads) => {
                logs.collect(shared, writer, true);
                self.take(shared, writer, &threads, since)
            }
            None if now - since < self.rest_timeout() => return Ok(Some(now + POLL)),
            None => Err(io::Error::other("a thread does not come to rest, perhaps because its process is stopped")),
        };
        self.release(shared);
        let interval = self.interval.unwrap_or(MIN_AUTOMATIC_INTERVAL);
        self.failures = if result.is_ok() { 0 } else { self.failures.saturating_add(1) };
        // The interval is running time, so that the program gets on however long a checkpoint takes.
        self.not_before = Instant::now()
            + if result.is_ok() {
                interval
            } else {
                (since.elapsed() * RESPITE).max(POLL * (1 << self.failures.min(10)))
            };
        match result {
            Err(error) if self.failures == QUIET_FAILURES => Err(error),
            _ => Ok(Some(self.not_before)),
        }
    }

    fn take(
        &mut self,
        shared: &Shared,
        writer: &mut TraceWriter,
        threads: &[(usize, Identity)],
        since: Instant,
    ) -> io::Result<()> {
        let captured = capture::capture(shared, threads, &mut self.pages, writer);
        self.release(shared);
        let ended = Instant::now();
        self.pages.flush(writer);
        let summary = captured.and_then(|cut| writer.cut(&cut, since, ended));
        self.pages.finish(summary.is_ok());
        summary.map(|summary| self.last_size = summary.size)
    }

    fn release(&mut self, shared: &Shared) {
        if self.wanted_since.take().is_some() {
            shared.checkpoints.wanted.store(0, SeqCst);
            wake_all(&shared.checkpoints.wanted);
        }
    }

    /// Every thread and the index of its record, if all of them rest and none is starting or ending.
    fn all_resting(&mut self, shared: &Shared) -> Option<Vec<(usize, Identity)>> {
        let (mut threads, mut claimed) = (Vec::new(), Vec::new());
        for (index, record) in shared.used_records().iter().enumerate() {
            match record.state.load(Acquire) {
                state::FREE => {}
                state::CLAIMED => claimed.push(index),
                state::LIVE => {
                    let place = &shared.checkpoints.places[index];
                    threads.push((index, record.identity().filter(|identity| place.is_resting(identity.thread))?));
                }
                _ => return None,
            }
        }
        let is_orphan = |index: &usize| {
            let parent = shared.checkpoints.places[*index].parent.load(SeqCst);
            threads.iter().all(|(_, identity)| identity.thread.0 != parent)
        };
        let since = |index: usize| (index, self.orphans.get(&index).copied().unwrap_or_else(Instant::now));
        self.orphans = claimed.iter().copied().filter(is_orphan).map(since).collect();
        let is_stillborn = |index| self.orphans.get(index).is_some_and(|since| since.elapsed() > STILLBORN);
        (!threads.is_empty() && claimed.iter().all(is_stillborn)).then_some(threads)
    }
}
