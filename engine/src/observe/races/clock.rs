//! Vector clocks. Positions are the logical time, so an access's epoch is just its thread and its position.

use alloc::sync::Arc;
use alloc::vec::Vec;

use ditto_format::races::Ending;
use ditto_format::{Position, ThreadId};

use super::shadow::{Cell, MAX_THREADS};
use crate::host::lock::Mutex;
use crate::host::tracer;

/// Every thread that the process has had. A thread's place here is its place in each clock.
pub static THREADS: Mutex<Vec<ThreadId>> = Mutex::new(Vec::new());

pub fn thread_at(index: usize) -> ThreadId {
    THREADS.lock()[index]
}

/// For each thread, the position before which its accesses have happened.
#[derive(Clone, Debug, Default)]
pub struct VectorClock {
    ends: Vec<u64>,
    /// The most instructions along any chain of happens-before that leads here. It stands in for the time of day.
    depth: u64,
}

/// A clock that outlives the name by which threads found it.
pub type SharedClock = Arc<Mutex<VectorClock>>;

impl VectorClock {
    pub const fn new() -> Self {
        Self { ends: Vec::new(), depth: 0 }
    }

    pub fn clear(&mut self) {
        self.ends.clear();
        self.depth = 0;
    }

    fn reach(&mut self, threads: usize) {
        if self.ends.len() < threads {
            self.ends.resize(threads, 0);
        }
    }

    pub fn join(&mut self, other: &Self) {
        self.depth = self.depth.max(other.depth);
        self.reach(other.ends.len());
        self.ends.iter_mut().zip(&other.ends).for_each(|(own, &other)| *own = other.max(*own));
    }
}

/// What has happened before a thread's present.
pub struct ThreadClock {
    pub index: usize,
    /// The position of the thread's latest release. No other thread can tell its accesses since then apart.
    pub epoch: u64,
    /// As of the thread's latest visit to the engine, or the sample being worked off.
    pub position: u64,
    /// The position at which `clock` got its depth from another thread.
    deepened_at: u64,
    clock: VectorClock,
}

impl ThreadClock {
    pub fn new(thread: ThreadId) -> Self {
        let mut threads = THREADS.lock();
        if threads.len() == MAX_THREADS {
            tracer::fail(format_args!("cannot look for races among more than {MAX_THREADS} threads of one process"));
        }
        threads.push(thread);
        let mut clock = VectorClock::new();
        clock.reach(threads.len());
        Self { index: threads.len() - 1, epoch: 0, position: 0, deepened_at: 0, clock }
    }

    pub fn depth(&self) -> u64 {
        self.clock.depth + self.position.saturating_sub(self.deepened_at)
    }

    pub fn ending(&self) -> Ending {
        Ending { depth: self.depth(), position: Position(self.position), alone_since: Position(self.deepened_at) }
    }

    pub fn acquire(&mut self, clock: &VectorClock) {
        let (is_deeper, depth) = (clock.depth > self.depth(), self.clock.depth);
        self.clock.join(clock);
        (self.clock.depth, self.deepened_at) =
            if is_deeper { (clock.depth, self.position) } else { (depth, self.deepened_at) };
    }

    pub fn release(&mut self, clock: &mut VectorClock, position: u64) {
        self.epoch = self.epoch.max(position);
        self.clock.ends[self.index] = self.epoch;
        clock.join(&self.clock);
        clock.depth = clock.depth.max(self.depth());
    }

    /// Whether the access happened before the thread's present.
    #[inline]
    pub fn follows(&self, access: Cell) -> bool {
        access.thread() == self.index
            || self.clock.ends.get(access.thread()).is_some_and(|&end| access.position() < end)
    }
}
