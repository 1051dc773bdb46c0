//! Receives the debugger's commands from the tracer, and sends back the replies.
//!
//! Contract for `unsafe`: a process has one `Connection`, and it is the engine's turn whenever no method of that is running.

#![allow(unsafe_code)]

use core::sync::atomic::Ordering::Relaxed;

use ditto_format::shared::debug::{Command, Contents, Mailbox, Reply, Side};

use crate::host::sys::{self, Scope};
use crate::host::tracer::{self, shared};

pub struct Connection(&'static Mailbox);

impl Connection {
    /// Waits for the first command in this mailbox.
    pub fn open(mailbox: usize) -> Self {
        let connection = Self(&shared().mailboxes[mailbox]);
        connection.await_turn();
        connection
    }

    fn await_turn(&self) {
        while !self.0.is_turn_of(Side::Engine) {
            sys::futex_wait(&self.0.turn, Side::Tracer as u32, Scope::Shared, None);
        }
    }

    pub fn contents(&mut self) -> &mut Contents {
        // SAFETY: see the module's contract. The borrow keeps the turn from ending.
        unsafe { self.0.contents() }
    }

    /// Leaves `reply`, and waits for the next command.
    pub fn reply(&mut self, reply: Reply) -> Command {
        self.contents().reply = reply;
        self.0.hand_to(Side::Tracer);
        tracer::ring();
        self.await_turn();
        self.contents().command
    }

    #[inline]
    pub fn is_asked_to_pause(&self) -> bool {
        self.0.pause.load(Relaxed)
    }
}
