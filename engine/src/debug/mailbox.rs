//! The engine's side of a mailbox.
//!
//! Contract for `unsafe`: a process has one `Link`, and it is the engine's turn whenever no method of that is running.

#![allow(unsafe_code)]

use core::sync::atomic::Ordering::Relaxed;

use ditto_format::shared::debug::{Command, Contents, Mailbox, Reply, Side};

use crate::host::sys::{self, Scope};
use crate::host::tracer::{self, shared};

pub struct Link(&'static Mailbox);

impl Link {
    /// Sits down at a mailbox, and waits for the first order.
    pub fn take(mailbox: usize) -> Self {
        let link = Self(&shared().mailboxes[mailbox]);
        link.await_turn();
        link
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

    /// Leaves `reply`, and waits for the next order.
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
