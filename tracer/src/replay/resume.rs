//! Chooses the checkpoint that a replay starts at, and starts the processes of a cut.
//!
//! Contract for `unsafe`: a thread's place is filled in while its process is stopped at `exec`.

#![allow(unsafe_code)]

use std::sync::atomic::Ordering::SeqCst;

use ditto_format::ThreadId;
use ditto_format::shared::{Birth, Identity};

use super::Replay;
use super::feed::Feed;
use super::prelude::Prelude;
use crate::error::Error;
use crate::process::launch;
use crate::process::wakeups::Wakeups;
use crate::trace::{ProcessState, Trace};

/// The checkpoint that a replay starts at.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum StartAt {
    /// The start of the run, unless `--keep-last` has dropped that.
    #[default]
    Oldest,
    /// 0 is the start of the run.
    Number(u64),
    Last,
}

impl StartAt {
    /// The number of that checkpoint in `trace`.
    pub fn resolve(self, trace: &Trace) -> Result<u64, Error> {
        let cuts = trace.cuts().iter().map(|cut| cut.summary.number);
        let numbers: Vec<_> = (!trace.is_trimmed()).then_some(0).into_iter().chain(cuts).collect();
        let (Some(&oldest), Some(&last)) = (numbers.first(), numbers.last()) else {
            let detail = trace.damage().unwrap_or("it has no checkpoint").into();
            return Err(Error::Truncated { path: trace.path().into(), detail });
        };
        match self {
            Self::Oldest => Ok(oldest),
            Self::Last => Ok(last),
            Self::Number(number) if numbers.contains(&number) => Ok(number),
            Self::Number(number) => Err(Error::NoSuchCheckpoint { path: trace.path().into(), number, oldest, last }),
        }
    }
}

impl Replay<'_> {
    /// Starts a process for each one in the checkpoint.
    pub(super) fn start_at(&mut self, start: StartAt, wakeups: &Wakeups) -> Result<(), Error> {
        let number = start.resolve(&self.trace)?;
        let Some(cut) = self.trace.cut(number)? else { return self.start_program(ThreadId::FIRST, wakeups) };
        if cut.areas().filter_map(|area| area.source()).any(|source| self.trace.file(source.file).is_none()) {
            return Err(self.inconsistent(format!("it lacks a file that checkpoint {number} has mapped")));
        }
        if let (StartAt::Oldest, Some(oldest)) = (start, self.trace.cuts().first()) {
            let seconds = oldest.summary.time.as_secs_f64();
            crate::say(format_args!("the trace starts at checkpoint {number}, {seconds:.3} s into the run"));
        }
        self.segment.checkpoints.last_thread.store(cut.last_thread.0, SeqCst);
        self.segment.checkpoints.first_output.store(cut.first_output, SeqCst);
        self.segment.output.serial.store(cut.first_output, SeqCst);
        for process in cut.processes {
            let pid = launch::launch(&["/proc/self/exe".into()], wakeups, Some(self.files.descriptor()))?;
            self.starting.insert(pid, (process.threads[0].thread, Vec::new()));
            self.processes.insert(pid);
            self.resuming.insert(pid, process);
        }
        Ok(())
    }

    /// If process `pid` is one of a cut, gives its threads their records, bookmarks and feeds.
    /// The first thread has been introduced in the record at `first`.
    pub(super) fn prepare_threads(&mut self, pid: u32, first: usize) -> Result<(), Error> {
        let Some(ProcessState { mut areas, mut pages, threads }) = self.resuming.remove(&pid) else { return Ok(()) };
        let places = &self.segment.checkpoints.places;
        let mut previous: Option<usize> = None;
        for state in threads {
            let (thread, mut index) = (state.thread, first);
            if let Some(previous) = previous {
                let claimed = self.segment.claim_record();
                index = claimed.ok_or_else(|| self.inconsistent("it has too many threads at once".into()))?;
                let identity = Identity { thread, parent: ThreadId::default(), birth: Birth::Thread, pid, tid: pid };
                self.segment.record(index).introduce(identity);
                places[previous].sibling.store(index as u32 + 1, SeqCst);
            }
            // SAFETY: see the module's contract.
            unsafe { places[index].rest().bookmark = state.bookmark.clone() };
            places[index].sibling.store(0, SeqCst);
            places[index].set_resting(Some(thread));
            let offset = state.bookmark.offset;
            let prelude = Prelude::new(&std::mem::take(&mut areas), std::mem::take(&mut pages), state);
            self.feeds.resize_with(self.segment.used_records().len(), || None);
            self.feeds[index] = Some(Feed::resuming(thread, prelude, offset));
            previous = Some(index);
        }
        Ok(())
    }
}
