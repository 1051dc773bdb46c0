//! Decodes a thread's log, one entry ahead of the thread.
//!
//! The log comes in pieces that each hold whole entries. An entry borrows from its piece, so it must be dropped before
//! the next `advance`.

use ditto_format::ThreadId;
use ditto_format::log::{Decoder, Entry, History};

use crate::host::tracer;

pub struct Log {
    thread: ThreadId,
    decoder: Decoder,
    /// The rest of the piece.
    bytes: &'static [u8],
    /// The next entry and its position. There is none before the first `advance`, and at the end.
    pub ahead: Option<(u64, Entry<'static>)>,
}

impl Log {
    pub fn new(thread: ThreadId) -> Self {
        Self { thread, decoder: Decoder::default(), bytes: &[], ahead: None }
    }

    /// Forgets the entries so far, because a checkpoint has ended. What follows was encoded against `history`.
    pub fn restart(&mut self, history: History) {
        self.decoder = Decoder::resuming(history);
    }

    /// Decodes the next entry. `next_piece` is empty at the end of the log.
    #[inline(always)]
    pub fn advance(&mut self, next_piece: impl FnOnce() -> &'static [u8]) {
        if self.bytes.is_empty() {
            self.ahead = None;
            self.bytes = next_piece();
            if self.bytes.is_empty() {
                return;
            }
        }
        let decoded = self.decoder.decode_to(
            &mut self.bytes,
            #[inline(always)]
            |position, entry| self.ahead = Some((position.0, entry)),
        );
        if decoded.is_err() {
            tracer::fail(format_args!("the log of thread {} is malformed", self.thread));
        }
    }
}
