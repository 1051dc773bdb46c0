//! The positions at which the tracer wants to hear of a thread.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::{Position, ThreadId};

use super::NextVisit;
use crate::host::tracer::shared;

/// The rest of one thread's `Board::stops`.
pub struct Stops(&'static [[AtomicU64; 2]]);

impl Stops {
    pub fn of(thread: ThreadId) -> Self {
        let board = &shared().race_board;
        let stops = board.list(board.stops.load(Relaxed)).as_chunks::<2>().0;
        let before = |id: u64| stops.partition_point(|[thread, _]| thread.load(Relaxed) < id);
        Self(&stops[before(thread.0.into())..before(u64::from(thread.0) + 1)])
    }

    /// Calls `report` for each stop up to the position `now`, and asks for a visit at the next.
    pub fn pass(&mut self, now: u64, mut report: impl FnMut(Position)) -> NextVisit {
        while let Some(([_, position], rest)) = self.0.split_first() {
            let position = position.load(Relaxed);
            if position > now {
                return NextVisit { position, ..NextVisit::NONE };
            }
            report(Position(position));
            self.0 = rest;
        }
        NextVisit::NONE
    }
}
