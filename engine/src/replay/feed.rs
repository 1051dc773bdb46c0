//! Takes the pieces of a thread's log from the queue that the tracer fills.
//!
//! Contract for `unsafe`: a `Feed` is the only consumer of its queue, and a piece is dropped before the next is taken.

#![allow(unsafe_code)]

use core::sync::atomic::Ordering::{Acquire, Relaxed};

use ditto_format::shared::log_end;

use super::progress::Progress;
use crate::host::tracer::{self, Line};

/// The fields are known once the log has ended.
#[derive(Default)]
pub struct Feed {
    /// The clock at which the thread stops.
    pub horizon: u64,
    /// Whether the recorded thread stopped there too.
    pub is_whole: bool,
}

impl Feed {
    #[cold]
    pub fn next_piece(&mut self, line: Line, progress: &Progress) -> &'static [u8] {
        let poll = || {
            let end = line.record.log_end.load(Acquire);
            // SAFETY: see the module's contract.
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
        (self.horizon, self.is_whole) = (line.record.horizon.load(Relaxed), end == log_end::WHOLE);
        bytes
    }
}
