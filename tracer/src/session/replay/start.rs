//! Sets a replay up: checks that the trace can be replayed here, and finds the checkpoint that it starts at.
//!
//! Contract for `unsafe`: a thread's place is filled in while its process is stopped at `exec`.

#![allow(unsafe_code)]

use std::collections::HashMap;
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering::SeqCst;

use ditto_format::cpu::{self, FEATURES};
use ditto_format::shared::{Birth, Identity, Mode, Settings, Shared};
use ditto_format::{Order, ThreadId};

use super::feed::Feed;
use super::files::Files;
use super::prelude::Prelude;
use crate::error::{Error, SketchError};
use crate::process::machine_settings;
use crate::process::segment::Segment;
use crate::trace::{Cut, ProcessState, Trace};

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

/// A replay that has no process yet.
pub struct Start {
    /// The checkpoint's number, and its state unless it is the start of the run.
    pub number: u64,
    pub cut: Option<Cut>,
    pub segment: Segment,
    pub files: Files,
}

pub fn prepare(trace: &mut Trace, at: StartAt, mode: Mode) -> Result<Start, Error> {
    check_replayable(trace)?;
    let (number, files) = (at.resolve(trace)?, Files::new()?);
    let cut = trace.cut(number)?;
    let segment = Segment::new(Settings { mode, files: files.descriptor().as_raw_fd(), ..machine_settings() })?;
    if let Some(cut) = &cut {
        segment.checkpoints.last_thread.store(cut.last_thread.0, SeqCst);
        segment.checkpoints.first_output.store(cut.first_output, SeqCst);
    }
    Ok(Start { number, cut, segment, files })
}

fn check_replayable(trace: &Trace) -> Result<(), Error> {
    match trace.header().order {
        Order::Sync => return Err(SketchError::NotExact { path: trace.path().into() }.into()),
        Order::Relaxed => return Err(Error::Unresolved(trace.path().into())),
        Order::Auto | Order::Owner | Order::Access => {}
    }
    // Under a hypervisor each question takes microseconds, and most features share a few answers.
    let mut answers = HashMap::new();
    let mut query = |leaf, subleaf| *answers.entry((leaf, subleaf)).or_insert_with(|| cpu::query(leaf, subleaf));
    let mut present =
        |name: &String| FEATURES.iter().any(|feature| feature.name == name && feature.is_present(&mut query));
    let features: Vec<_> = trace.features().iter().filter(|name| !present(name)).cloned().collect();
    if features.is_empty() { Ok(()) } else { Err(Error::MissingFeatures { path: trace.path().into(), features }) }
}

/// Gives a thread a record, and returns its index. `None` if there is none left.
pub(super) fn introduce(shared: &Shared, thread: ThreadId, birth: Birth, pid: u32) -> Option<usize> {
    let index = shared.claim_record()?;
    shared.record(index).introduce(Identity { thread, parent: ThreadId::default(), birth, pid, tid: pid });
    Some(index)
}

/// Gives the threads of a cut's process their records and bookmarks. Returns each one's index and feed.
pub(super) fn resume(shared: &Shared, pid: u32, process: ProcessState) -> Option<Vec<(usize, Feed)>> {
    let ProcessState { mut areas, mut pages, threads } = process;
    let (places, mut feeds) = (&shared.checkpoints.places, Vec::<(usize, Feed)>::new());
    for state in threads {
        let (thread, offset) = (state.thread, state.bookmark.offset);
        let index = introduce(shared, thread, if feeds.is_empty() { Birth::Exec } else { Birth::Thread }, pid)?;
        if let Some(&(previous, _)) = feeds.last() {
            places[previous].sibling.store(index as u32 + 1, SeqCst);
        }
        // SAFETY: see the module's contract.
        unsafe { places[index].rest().bookmark = state.bookmark.clone() };
        places[index].sibling.store(0, SeqCst);
        places[index].set_resting(Some(thread));
        let prelude = Prelude::new(&std::mem::take(&mut areas), std::mem::take(&mut pages), state);
        feeds.push((index, Feed::resuming(thread, prelude, offset)));
    }
    Some(feeds)
}
