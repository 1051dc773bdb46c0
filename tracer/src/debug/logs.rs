//! The logs of a trace, for processes that each read them from a place of their own.

use std::collections::HashMap;

use ditto_format::ThreadId;
use ditto_format::shared::checkpoint::Bookmark;
use ditto_format::shared::debug::{Facts, PRELUDE};

use crate::error::Error;
use crate::session::replay::prelude::Prelude;
use crate::trace::{Origin, ProcessState, Trace};

pub fn lacks(trace: &Trace, what: &str) -> Error {
    let cause = trace.damage().map(|damage| format!(", since it is {damage}")).unwrap_or_default();
    Error::Inconsistent { path: trace.path().into(), reason: format!("it lacks {what}{cause}") }
}

/// A thread that starts in the middle of its log.
struct Resumed {
    prelude: Prelude,
    bookmark: Bookmark,
    sibling: ThreadId,
    /// The trace's index for its second piece, once the first has been read.
    second_piece: usize,
}

pub struct Logs {
    pub trace: Trace,
    resumed: HashMap<ThreadId, Resumed>,
    /// The piece read last, with its thread and number. A large one is asked for in parts.
    at_hand: ((ThreadId, usize), Vec<u8>),
    has_given_checkpoint: bool,
}

impl Logs {
    /// `process` has no threads unless the replay starts at a cut.
    pub fn new(trace: Trace, process: ProcessState) -> Self {
        let ProcessState { mut areas, mut pages, threads } = process;
        let siblings: Vec<_> = threads.iter().skip(1).map(|state| state.thread).chain([ThreadId::default()]).collect();
        let resumed = threads.into_iter().zip(siblings).map(|(state, sibling)| {
            let (thread, bookmark) = (state.thread, state.bookmark.clone());
            let prelude = Prelude::new(&std::mem::take(&mut areas), std::mem::take(&mut pages), state);
            (thread, Resumed { prelude, bookmark, sibling, second_piece: 0 })
        });
        Self { trace, resumed: resumed.collect(), at_hand: Default::default(), has_given_checkpoint: false }
    }

    pub fn bookmark(&self, thread: ThreadId) -> Bookmark {
        self.resumed.get(&thread).map(|resumed| resumed.bookmark.clone()).unwrap_or_default()
    }

    pub fn facts(&self, thread: ThreadId) -> Facts {
        let (known, resumed) = (self.trace.thread(thread), self.resumed.get(&thread));
        // A thread that a whole trace does not know was killed before it ran, or never came to be.
        Facts {
            horizon: known.map_or(0, |known| known.horizon.0),
            whole: known.map_or(self.trace.outcome().is_some(), |known| known.end.is_some()),
            is_visitor: known.is_none_or(|known| known.start.origin == Origin::Vfork),
            tid: known.map_or(0, |known| known.start.tid),
            is_resumed: resumed.is_some(),
            sibling: resumed.map(|resumed| resumed.sibling).unwrap_or_default(),
        }
    }

    /// A piece from `offset` on. It is empty past the last.
    pub fn piece(&mut self, thread: ThreadId, number: usize, offset: usize) -> Result<&[u8], Error> {
        if self.at_hand.0 != (thread, number) || (number, offset) == (PRELUDE, 0) {
            self.at_hand = ((thread, number), self.read(thread, number)?.unwrap_or_default());
        }
        Ok(self.at_hand.1.get(offset..).unwrap_or_default())
    }

    fn read(&mut self, thread: ThreadId, number: usize) -> Result<Option<Vec<u8>>, Error> {
        let trace = &mut self.trace;
        Ok(match (self.resumed.get_mut(&thread), number) {
            (Some(resumed), PRELUDE) => resumed.prelude.next(trace)?,
            (Some(resumed), 0) => {
                let (bytes, next) = trace.log_from(thread, resumed.bookmark.offset)?;
                resumed.second_piece = next;
                Some(bytes)
            }
            (Some(resumed), _) => trace.log_piece(thread, resumed.second_piece + number - 1)?,
            (None, PRELUDE) if std::mem::replace(&mut self.has_given_checkpoint, true) => None,
            (None, PRELUDE) => {
                Some(trace.checkpoint(thread)?.ok_or_else(|| lacks(trace, "the program's start"))?.bytes)
            }
            (None, _) => trace.log_piece(thread, number)?,
        })
    }
}
