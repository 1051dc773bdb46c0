//! The logs of a trace, for processes that each read them from a place of their own.

use ditto_format::ThreadId;
use ditto_format::shared::debug::Facts;

use crate::error::Error;
use crate::trace::{Origin, Trace};

pub struct Logs {
    pub trace: Trace,
    /// The piece read last, with its thread and number. A large one is asked for in parts.
    at_hand: ((ThreadId, usize), Vec<u8>),
}

impl Logs {
    pub fn new(trace: Trace) -> Self {
        Self { trace, at_hand: Default::default() }
    }

    pub fn lacks(&self, what: String) -> Error {
        let reason = match self.trace.damage() {
            Some(damage) => format!("it lacks {what}, since it is {damage}"),
            None => format!("it lacks {what}"),
        };
        Error::Inconsistent { path: self.trace.path().into(), reason }
    }

    pub fn facts(&self, thread: ThreadId) -> Facts {
        match self.trace.thread(thread) {
            Some(known) => Facts {
                horizon: known.horizon.0,
                whole: known.end.is_some(),
                is_visitor: known.start.origin == Origin::Vfork,
                tid: known.start.tid,
            },
            // A thread that a whole trace does not know was killed before it ran, or never came to be.
            None => Facts { horizon: 0, whole: self.trace.outcome().is_some(), is_visitor: true, tid: 0 },
        }
    }

    /// As `Reply::WantsLog` numbers them.
    pub fn piece(&mut self, thread: ThreadId, number: usize) -> Result<&[u8], Error> {
        if self.at_hand.0 != (thread, number) {
            let bytes = match number.checked_sub(1) {
                Some(index) => self.trace.log_piece(thread, index)?.unwrap_or_default(),
                None => self.trace.checkpoint(thread)?.ok_or_else(|| self.lacks("a first checkpoint".into()))?.bytes,
            };
            self.at_hand = ((thread, number), bytes);
        }
        Ok(&self.at_hand.1)
    }
}
