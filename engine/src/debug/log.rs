//! Reads a thread's log piece by piece, from wherever a snapshot has got to.
//!
//! Contract for `unsafe`: an entry that `Log::ahead` gave is dropped before the next `Log::advance`.

#![allow(unsafe_code)]

use alloc::vec::Vec;

use ditto_format::ThreadId;
use ditto_format::log::{Decoder, Entry, History};
use ditto_format::shared::debug::{Command, PRELUDE, Reply};

use super::mailbox::Link;
use crate::host::tracer;

pub struct Log {
    thread: ThreadId,
    decoder: Decoder,
    next_piece: usize,
    bytes: Vec<u8>,
    /// How many of the bytes have been decoded.
    used: usize,
    /// The next entry and its position.
    pub ahead: Option<(u64, Entry<'static>)>,
}

impl Log {
    /// `next_piece` is `PRELUDE` or 0.
    pub fn open(thread: ThreadId, next_piece: usize, link: &mut Link) -> Self {
        let decoder = Decoder::default();
        let mut log = Self { thread, decoder, next_piece, bytes: Vec::new(), used: 0, ahead: None };
        log.advance(link);
        log
    }

    /// Goes from the end of the prelude to the log, whose encoder had this history.
    pub fn begin(&mut self, history: History, link: &mut Link) {
        (self.decoder, self.next_piece, self.used) = (Decoder::resuming(history), 0, self.bytes.len());
        self.advance(link);
    }

    #[inline]
    pub fn advance(&mut self, link: &mut Link) {
        self.ahead = None;
        if self.used == self.bytes.len() {
            self.fetch(link);
        }
        // SAFETY: the bytes lie on the heap and change only in `fetch`; see the module's contract.
        let mut rest: &'static [u8] = unsafe { &*core::ptr::from_ref(&self.bytes[self.used..]) };
        if rest.is_empty() {
            return;
        }
        match self.decoder.decode(&mut rest) {
            Ok((position, entry)) => self.ahead = Some((position.0, entry)),
            Err(_) => tracer::fail(format_args!("the log of thread {} is malformed", self.thread)),
        }
        self.used = self.bytes.len() - rest.len();
    }

    #[cold]
    fn fetch(&mut self, link: &mut Link) {
        (self.bytes, self.used) = (Vec::new(), 0);
        loop {
            let wish = Reply::WantsLog { thread: self.thread, piece: self.next_piece, offset: self.bytes.len() };
            let answer = link.reply(wish);
            self.bytes.extend_from_slice(link.contents().bytes.get());
            if !matches!(answer, Command::Log { is_rest: false }) {
                break;
            }
        }
        self.next_piece += usize::from(self.next_piece != PRELUDE);
    }
}
