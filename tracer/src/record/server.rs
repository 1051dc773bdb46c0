//! A server is a process that has loaded and translated a program once, and forks for each run of a series.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use ditto_format::shared::hunt::server::{GO, NONE, READY};
use ditto_format::shared::{Shared, ThreadRecord, state};

use super::FLUSH_INTERVAL;
use super::ending::Ending;
use super::logs::Logs;
use crate::process::segment::wake_all;
use crate::process::tracee::{self, Event, Poll};
use crate::process::wakeups::Wakeups;
use crate::trace::Mark;

pub struct Server {
    pub pid: u32,
    /// The trace as it was when the server stopped at the program's entry point.
    pub mark: Mark,
    pub runs: u64,
    /// `None` if Linux has chosen its addresses.
    pub layout_seed: Option<u64>,
}

impl Server {
    pub fn start_run(&mut self, shared: &Shared) {
        shared.hunt.child.store(0, Relaxed);
        shared.hunt.server.store(GO, Release);
        wake_all(&shared.hunt.server);
        self.runs += 1;
    }

    /// Returns when its process is gone.
    pub fn dismiss(self, shared: &Shared, wakeups: &mut Wakeups) {
        tracee::signal(self.pid, libc::SIGKILL);
        loop {
            match tracee::poll() {
                Poll::Event(Event::Ended { tid, .. }) if tid == self.pid => break,
                Poll::NoTracees => break,
                Poll::Event(_) => {}
                Poll::Nothing => wakeups.wait(FLUSH_INTERVAL),
            }
        }
        forget(shared);
        shared.hunt.fragment_count.store(0, Relaxed);
    }
}

/// Whether a program has become a server, and waits to start a run.
pub fn is_ready(shared: &Shared) -> bool {
    shared.hunt.server.load(Acquire) == READY
}

pub fn forget(shared: &Shared) {
    shared.hunt.server.store(NONE, Relaxed);
}

/// The run's first process, once.
pub fn take_child(shared: &Shared) -> Option<u32> {
    Some(shared.hunt.child.swap(0, Acquire)).filter(|&child| child != 0)
}

/// Whether the server is the only process left.
pub fn run_is_over(shared: &Shared, ending: &Ending, logs: &Logs) -> bool {
    let is_idle = |record: &ThreadRecord| record.state.load(Acquire) == state::FREE;
    // A process that is killed as it forks leaves a record claimed for good.
    let abandoned = ending.root_ended_before(FLUSH_INTERVAL) && logs.threads().next().is_none();
    ending.root_is_gone() && (abandoned || shared.used_records().iter().all(is_idle))
}
