//! The engine's side of a desk.
//!
//! Contract for `unsafe`: a process has one `Seat`, and it is the engine's turn whenever no method of that is running.

#![allow(unsafe_code)]

use core::sync::atomic::Ordering::Relaxed;

use ditto_format::shared::debug::{Desk, Order, Papers, Reply, Side};

use crate::host::sys::{self, Scope};
use crate::host::tracer::{self, shared};

pub struct Seat(&'static Desk);

impl Seat {
    /// Sits down at a desk, and waits for the first order.
    pub fn take(desk: usize) -> Self {
        let seat = Self(&shared().desks[desk]);
        seat.await_turn();
        seat
    }

    fn await_turn(&self) {
        while !self.0.is_turn_of(Side::Engine) {
            sys::futex_wait(&self.0.turn, Side::Tracer as u32, Scope::Shared, None);
        }
    }

    pub fn papers(&mut self) -> &mut Papers {
        // SAFETY: see the module's contract. The borrow keeps the turn from ending.
        unsafe { self.0.papers() }
    }

    /// Leaves `reply`, and waits for the next order.
    pub fn reply(&mut self, reply: Reply) -> Order {
        self.papers().reply = reply;
        self.0.hand_to(Side::Tracer);
        tracer::ring();
        self.await_turn();
        self.papers().order
    }

    #[inline]
    pub fn is_asked_to_pause(&self) -> bool {
        self.0.pause.load(Relaxed)
    }
}
