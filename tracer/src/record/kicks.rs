//! Kicks the threads that hold something up and cannot know it.
//!
//! One kind blocks a signal that it should take by now (`engine/src/kernel/signal/mask.rs`). The other has been stopped
//! by job control during its turn to write, for which every other process would wait.

use std::fs;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use ditto_format::shared::{Identity, Shared, ThreadRecord};

use crate::process::tracee;

/// The time between two looks, which doubles while they find nothing. The first is how long a signal is deferred.
const SHORTEST_PAUSE: Duration = Duration::from_micros(500);
const LONGEST_PAUSE: Duration = super::FLUSH_INTERVAL;

#[derive(Default)]
pub struct Kicks {
    /// The next look for overdue signals, and the pause before it.
    signals: Option<(Instant, Duration)>,
    /// The same for stopped writers. The other threads of a process stop a little after the one that reports it.
    writers: Option<(Instant, Duration)>,
}

impl Kicks {
    /// A process has stopped or ended, which its parent may be due a signal for.
    pub fn look_now(&mut self) {
        let now = Some((Instant::now(), SHORTEST_PAUSE));
        (self.signals, self.writers) = (now, now);
    }

    /// Returns when it next has something to do.
    pub fn attend(&mut self, shared: &Shared, is_regular_look: bool) -> Option<Instant> {
        let now = Instant::now();
        let after = |pause: Duration| Some((now + pause, pause));
        self.signals = match self.signals {
            _ if threads(shared).all(|(record, _)| record.overdue() == 0) => None,
            None => after(SHORTEST_PAUSE),
            Some((due, _)) if now < due => self.signals,
            Some(_) if kick_overdue(shared) => after(SHORTEST_PAUSE),
            Some((_, pause)) => after(LONGEST_PAUSE.min(2 * pause)),
        };
        let due = self.writers.take_if(|(due, _)| now >= *due);
        if due.is_some() || is_regular_look {
            release_writers(shared);
        }
        if let Some((_, pause)) = due.filter(|_| writers(shared).next().is_some()) {
            self.writers = after(2 * pause).filter(|_| pause < LONGEST_PAUSE);
        }
        self.signals.into_iter().chain(self.writers).map(|(due, _)| due).min()
    }
}

fn threads(shared: &Shared) -> impl Iterator<Item = (&ThreadRecord, Identity)> {
    shared.used_records().iter().filter_map(|record| Some((record, record.identity()?)))
}

/// Returns whether any thread had an overdue signal pending.
pub fn kick_overdue(shared: &Shared) -> bool {
    let is_due = |(record, thread): &(&ThreadRecord, Identity)| {
        record.overdue() != 0 && pending_signals(thread) & record.overdue() != 0
    };
    threads(shared).filter(is_due).map(|(_, thread)| tracee::kick(thread.pid, thread.tid)).count() > 0
}

fn pending_signals(thread: &Identity) -> u64 {
    let status = fs::read(format!("/proc/{}/task/{}/status", thread.pid, thread.tid)).unwrap_or_default();
    let set = |line: &str| {
        u64::from_str_radix(line.strip_prefix("SigPnd:").or(line.strip_prefix("ShdPnd:"))?.trim(), 16).ok()
    };
    String::from_utf8_lossy(&status).lines().filter_map(set).fold(0, |all, set| all | set)
}

fn writers(shared: &Shared) -> impl Iterator<Item = (&ThreadRecord, Identity)> {
    let turns = shared.output.writers.iter().map(|turn| turn.load(SeqCst)).filter(|&tid| tid != 0);
    turns.filter_map(|tid| threads(shared).find(|(_, thread)| thread.tid == tid))
}

fn release_writers(shared: &Shared) {
    for (record, thread) in writers(shared).filter(|(_, thread)| tracee::is_stopped(thread.tid)) {
        record.is_released.store(true, SeqCst);
        // The kick keeps it from starting or restarting its write.
        tracee::kick(thread.pid, thread.tid);
        let _ = tracee::attach(thread.tid);
    }
}

/// Whether the thread is to run although its process is stopped.
pub fn is_released(shared: &Shared, tid: u32) -> bool {
    writers(shared).any(|(record, thread)| thread.tid == tid && record.is_released.load(SeqCst))
}
