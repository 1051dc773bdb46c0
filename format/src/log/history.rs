//! What the entries so far have said. Each new entry is written as a difference from it.

use super::Stamp;
use crate::{Clock, Position, ThreadId};

/// Threads whose ids agree modulo this share a row. That costs a few more edges and bytes, never an error.
const ROWS: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct History {
    pub position: Position,
    pub address: u64,
    pub serial: u64,
    pub last_peer: ThreadId,
    /// The Ditto paper's table of latest interactions: the newest edge to each other thread.
    interactions: [Stamp; ROWS],
}

impl Default for History {
    fn default() -> Self {
        Self {
            position: Position(0),
            address: 0,
            serial: 0,
            last_peer: ThreadId(0),
            interactions: [Stamp::default(); ROWS],
        }
    }
}

impl History {
    /// What `interact` has to be given to rebuild the table.
    pub fn interactions(&self) -> impl Iterator<Item = Stamp> {
        self.interactions.iter().copied().filter(|&stamp| stamp != Stamp::default())
    }

    #[inline]
    pub fn latest(&self, thread: ThreadId) -> Option<Clock> {
        let row = self.interactions[thread.0 as usize % ROWS];
        (row.thread == thread).then_some(row.clock)
    }

    #[inline]
    pub fn interact(&mut self, stamp: Stamp) {
        self.last_peer = stamp.thread;
        self.interactions[stamp.thread.0 as usize % ROWS] = stamp;
    }
}
