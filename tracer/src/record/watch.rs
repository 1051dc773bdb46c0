//! Gathers what a report needs while recording: notes crashes, ends deadlocks, and sees where halted threads stand.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use ditto_format::shared::{Shared, ThreadRecord};

use super::ending::Ending;
use super::turn;
use crate::report::live::{self, Stuck, Tables, Thread, Watch};
use crate::trace::{Cause, Outcome, Place, Standing, TraceWriter};

/// Crashes of processes other than the first that a trace keeps. Test suites provoke many on purpose.
pub const CRASHES_KEPT: usize = 4;
/// Signals that are a process's own failure. The others, like `SIGPIPE` and `SIGTERM`, are routine in a build.
const CRASHES: [i32; 10] = {
    use libc::*;
    [SIGILL, SIGTRAP, SIGABRT, SIGBUS, SIGFPE, SIGSEGV, SIGSYS, SIGXCPU, SIGXFSZ, SIGALRM]
};
/// Threads halt within microseconds of getting a CPU, which on a busy machine can take this long.
const HALT_GRACE: Duration = Duration::from_secs(2);
/// When to look again at threads that are about to stand still.
const SOON: Duration = Duration::from_micros(250);

#[derive(Default)]
pub struct Watcher {
    watch: Watch,
    tables: Tables,
    crashes: VecDeque<Standing>,
    first_process: Vec<Standing>,
    /// The processes that have a cycle of waits.
    deadlocked: Vec<u32>,
    halted: Option<Vec<Standing>>,
    stalls: Vec<Vec<Place>>,
}

impl Watcher {
    pub fn has_crash_at(&self, offset: u64) -> bool {
        self.crashes
            .iter()
            .chain(&self.first_process)
            .flat_map(|crash| &crash.stack)
            .any(|place| place.offset == offset)
    }

    /// Returns whether ditto itself ended the run.
    pub fn store(self, shared: &Shared, writer: &mut TraceWriter) -> bool {
        turn::schedule(shared, self.stalls).into_iter().for_each(|schedule| writer.schedule(schedule));
        let was_halted = self.halted.is_some();
        let all = self.crashes.into_iter().chain(self.first_process).chain(self.halted.unwrap_or_default());
        all.for_each(|standing| writer.standing(standing));
        was_halted
    }

    /// The thread is about to end its process, by `signal` or with a status other than 0.
    pub fn note_failure(&mut self, record: &ThreadRecord, signal: Option<u8>, ending: &Ending, writer: &TraceWriter) {
        let Some(thread) = Thread::of(record) else { return };
        let cause = signal.map_or(Cause::Exit, Cause::Signal);
        let mut capture = || live::capture(&[thread], cause, writer, &mut self.tables);
        if ending.is_root(thread.identity.pid) {
            self.first_process = capture();
        } else if signal.is_some_and(|signal| CRASHES.contains(&signal.into())) {
            self.crashes.extend(capture());
            self.crashes.drain(..self.crashes.len().saturating_sub(CRASHES_KEPT));
        }
    }

    pub fn note_stall(&mut self, record: &ThreadRecord, writer: &TraceWriter) {
        let standing = Thread::of(record)
            .and_then(|thread| live::capture(&[thread], Cause::Timeout, writer, &mut self.tables).pop());
        self.stalls.push(standing.map(|standing| standing.stack).unwrap_or_default());
    }

    /// Looks for a deadlock, or takes a halt one step on. Returns when it next has something to do.
    pub fn attend(
        &mut self,
        shared: &Shared,
        ending: &mut Ending,
        writer: &TraceWriter,
        is_regular_look: bool,
    ) -> Option<Instant> {
        if ending.is_killing() {
            return None;
        }
        if shared.turn.is_out_of_time.load(SeqCst) && !ending.root_is_gone() {
            ending.halt(Outcome::Timeout);
        }
        if ending.halting().is_none() {
            let stuck = match shared.settings.ends_when_stuck {
                true if !turn::is_taken(shared) => self.watch.is_stuck(shared),
                true if shared.turn.is_stuck.load(SeqCst) && ending.root_is_gone() => {
                    ending.kill();
                    return Some(Instant::now());
                }
                true if shared.turn.is_stuck.load(SeqCst) => Stuck::Yes,
                _ => Stuck::No,
            };
            if is_regular_look && stuck != Stuck::Yes {
                self.deadlocked = self.watch.find_cycles(shared);
            }
            if stuck == Stuck::Yes || !self.deadlocked.is_empty() {
                ending.halt(Outcome::Deadlock);
            } else if stuck == Stuck::No {
                return None;
            }
        }
        if let Some((outcome, since)) = ending.halting() {
            let cause = if outcome == Outcome::Deadlock { Cause::Deadlock } else { Cause::Timeout };
            shared.ending.store(true, SeqCst);
            self.halted = self.capture_halted(shared, writer, cause, since.elapsed() > HALT_GRACE);
            if self.halted.is_some() {
                ending.kill();
                return Some(Instant::now());
            }
        }
        Some(Instant::now() + SOON)
    }

    /// Where the threads stand. `None` while some still move, unless `regardless`.
    fn capture_halted(
        &mut self,
        shared: &Shared,
        writer: &TraceWriter,
        cause: Cause,
        regardless: bool,
    ) -> Option<Vec<Standing>> {
        let Self { deadlocked, tables, .. } = self;
        let mut processes = live::processes(shared);
        processes.retain(|threads| deadlocked.is_empty() || deadlocked.contains(&threads[0].identity.pid));
        if !regardless && processes.iter().flatten().any(Thread::is_running) {
            return None;
        }
        let all: Vec<_> = processes.iter().flat_map(|threads| live::capture(threads, cause, writer, tables)).collect();
        (regardless || all.iter().all(|standing| !standing.stack.is_empty())).then_some(all)
    }
}
