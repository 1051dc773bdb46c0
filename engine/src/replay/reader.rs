//! Reads a thread's log as the tracer feeds it.
//!
//! Contract for `unsafe`: a `Reader` is the only consumer of its queue, and an entry is dropped before the next is read.

#![allow(unsafe_code)]

use core::sync::atomic::Ordering::{Acquire, Relaxed};

use ditto_format::log::{Decoder, Entry, History};
use ditto_format::shared::log_end;

use super::progress::Progress;
use crate::host::tracer::{self, Line};

#[derive(Clone, Copy)]
pub enum Ahead {
    Entry(u64, Entry<'static>),
    /// The thread stops when its clock is `horizon`. Unless `whole`, the recorded thread went on from there.
    End {
        horizon: u64,
        whole: bool,
    },
}

pub struct Reader {
    line: Line,
    decoder: Decoder,
    bytes: &'static [u8],
    pub ahead: Ahead,
}

impl Reader {
    pub fn new(line: Line, progress: &Progress) -> Self {
        let mut reader =
            Self { line, decoder: Decoder::default(), bytes: &[], ahead: Ahead::End { horizon: 0, whole: false } };
        reader.advance(progress);
        reader
    }

    /// Forgets the entries so far, because a checkpoint has ended and the log is encoded apart from it.
    pub fn restart(&mut self) {
        self.decoder = Decoder::default();
    }

    /// The same if the log goes on in its middle, where its encoder had this history.
    pub fn resume(&mut self, history: History) {
        self.decoder = Decoder::resuming(history);
    }

    #[inline(never)]
    pub fn advance(&mut self, progress: &Progress) {
        if self.bytes.is_empty()
            && let Some(end) = self.refill(progress)
        {
            self.ahead = end;
            return;
        }
        let decoded = self.decoder.decode_to(
            &mut self.bytes,
            #[inline(always)]
            |position, entry| self.ahead = Ahead::Entry(position.0, entry),
        );
        if decoded.is_err() {
            tracer::fail(format_args!("the log of thread {} is malformed", progress.thread()));
        }
    }

    #[cold]
    fn refill(&mut self, progress: &Progress) -> Option<Ahead> {
        let line = self.line;
        let poll = || {
            let end = line.record.log_end.load(Acquire);
            // SAFETY: this is the consumer, and it is done with the bytes that it took before.
            let (bytes, freed) = unsafe { line.queue.take() };
            if freed && end == log_end::OPEN {
                tracer::ring();
            }
            (!bytes.is_empty() || end != log_end::OPEN).then_some((bytes, end))
        };
        let (bytes, end) = poll().unwrap_or_else(|| {
            progress.flush();
            line.wait_for(poll)
        });
        self.bytes = bytes;
        bytes
            .is_empty()
            .then(|| Ahead::End { horizon: line.record.horizon.load(Relaxed), whole: end == log_end::WHOLE })
    }
}
