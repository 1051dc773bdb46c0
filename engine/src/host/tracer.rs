//! The engine's side of the memory shared with the tracer.
//!
//! Contract for `unsafe`: the loader has attached that memory at `layout::SHARED` before any engine code runs.

#![allow(unsafe_code)]

use core::fmt::Arguments;
use core::sync::atomic::Ordering::SeqCst;

use ditto_format::layout;
use ditto_format::shared::{Queue, Request, Settings, Shared, Text, ThreadRecord, state};

use super::lock;
use super::sys::{self, Scope};

#[inline]
pub fn shared() -> &'static Shared {
    // SAFETY: the segment stays attached for the life of the process, and all zeros is a valid `Shared`.
    unsafe { &*core::ptr::with_exposed_provenance(layout::SHARED.start as usize) }
}

#[inline]
pub fn settings() -> &'static Settings {
    &shared().settings
}

/// Gets the tracer to look at every thread's record soon.
pub fn ring() {
    shared().doorbell.fetch_add(1, SeqCst);
    // Only the tracer lowers the flag. Lowering it here could hide its next sleep from the next ring.
    if shared().tracer_asleep.load(SeqCst) {
        sys::futex_wake(&shared().doorbell, 1, Scope::Shared);
    }
}

/// One thread's record and log.
#[derive(Clone, Copy)]
pub struct Line {
    pub index: usize,
    pub record: &'static ThreadRecord,
    pub queue: Queue<'static>,
}

impl Line {
    pub fn at(index: usize) -> Self {
        Self { index, record: shared().record(index), queue: shared().queue(index) }
    }

    /// A line for a new thread, unless there are too many.
    pub fn claim() -> Option<Self> {
        shared().claim_record().map(Self::at)
    }

    /// Gives back a line whose thread could not be started.
    pub fn abandon(self) {
        self.record.state.store(state::FREE, SeqCst);
    }

    /// The thread's last use of its line.
    pub fn hang_up(self) {
        self.record.state.store(state::ENDED, SeqCst);
    }

    /// Rings the tracer, and waits until it has made `ready` give something.
    pub fn wait_for<T>(self, mut ready: impl FnMut() -> Option<T>) -> T {
        let mut result = None;
        let mut done = || {
            result = ready();
            result.is_some()
        };
        ring();
        if !lock::spin_until(&mut done) {
            self.record.listening.store(true, SeqCst);
            loop {
                let seen = self.record.waker.load(SeqCst);
                if done() {
                    break;
                }
                sys::futex_wait(&self.record.waker, seen, Scope::Shared, None);
            }
            self.record.listening.store(false, SeqCst);
        }
        result.expect("the wait ends only with a result")
    }

    pub fn request(self, request: Request) -> u64 {
        self.record.ask(request);
        self.wait_for(|| self.record.reply())
    }

    /// Returns once the tracer has dealt with everything that happened before this call.
    pub fn await_whole_round(self) {
        // The round under way may have begun earlier.
        (0..2).for_each(|_| _ = self.request(Request::FinishRound));
    }

    /// Tells the user something, once.
    pub fn notice(self, message: Arguments) {
        self.request(Request::Notice(Text::new(message)));
    }
}

/// Ends the recording or replay with an error.
pub fn fail(message: Arguments) -> ! {
    shared().fail(Text::new(message));
    ring();
    // The tracer kills every process. Leaving first would look like the program's own exit.
    sys::sleep_forever()
}
