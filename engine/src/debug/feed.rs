//! Asks the tracer for the pieces of a thread's log, from wherever a snapshot has got to.
//!
//! Contract for `unsafe`: a piece is dropped before the next is fetched, and is not used once its `Feed` is gone.

#![allow(unsafe_code)]

use alloc::vec::Vec;

use ditto_format::ThreadId;
use ditto_format::shared::debug::{Command, PRELUDE, Reply};

use super::mailbox::Connection;

pub struct Feed {
    /// The number of the next piece, or `PRELUDE`.
    next: usize,
    bytes: Vec<u8>,
}

impl Feed {
    pub fn from_piece(next: usize) -> Self {
        Self { next, bytes: Vec::new() }
    }

    #[cold]
    pub fn next_piece(&mut self, thread: ThreadId, tracer: &mut Connection) -> &'static [u8] {
        self.bytes = Vec::new();
        loop {
            let answer = tracer.reply(Reply::WantsLog { thread, piece: self.next, offset: self.bytes.len() });
            self.bytes.extend_from_slice(tracer.contents().bytes.get());
            if !matches!(answer, Command::Log { is_rest: false }) {
                break;
            }
        }
        self.next += usize::from(self.next != PRELUDE);
        // SAFETY: the bytes lie on the heap and change only here; see the module's contract.
        unsafe { &*core::ptr::from_ref(self.bytes.as_slice()) }
    }
}
