//! A queue between two threads that is bounded in bytes, and that wakes its consumer only when that is worth it.

use std::collections::VecDeque;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

/// The producer waits while this much is queued.
const CAPACITY: usize = 16 << 20;

/// Waking a thread costs about as much as compressing this many bytes, so less is left to gather.
pub const BATCH: usize = 64 << 10;

pub struct Queue<T> {
    state: Mutex<State<T>>,
    changed: Condvar,
}

struct State<T> {
    items: VecDeque<(T, usize)>,
    bytes: usize,
    producer_waits: bool,
    closed: bool,
    /// There is no consumer yet, so the producer does not wait for one.
    held: bool,
}

impl<T> Queue<T> {
    /// A queue that is unbounded until `release`.
    pub fn held() -> Self {
        let state = State { items: VecDeque::new(), bytes: 0, producer_waits: false, closed: false, held: true };
        Self { state: Mutex::new(state), changed: Condvar::new() }
    }

    pub fn release(&self) {
        self.lock().held = false;
    }

    pub fn len(&self) -> usize {
        self.lock().items.len()
    }

    pub fn bytes(&self) -> usize {
        self.lock().bytes
    }

    /// Drops all but the oldest `length` items.
    pub fn truncate(&self, length: usize) {
        let mut state = self.lock();
        state.items.truncate(length);
        state.bytes = state.items.iter().map(|(_, bytes)| bytes).sum();
    }

    /// Queues an item that holds `bytes` of memory, or drops it if the queue is closed.
    pub fn push(&self, item: T, bytes: usize) {
        let mut state = self.lock();
        while state.bytes >= CAPACITY && !state.closed && !state.held {
            state.producer_waits = true;
            state = self.changed.wait(state).unwrap_or_else(PoisonError::into_inner);
        }
        if state.closed {
            return;
        }
        let bytes = bytes + size_of::<T>();
        state.items.push_back((item, bytes));
        state.bytes += bytes;
        if state.bytes >= BATCH {
            drop(state);
            self.changed.notify_all();
        }
    }

    /// The oldest item, or `None` once the queue is closed and empty.
    pub fn pop(&self) -> Option<T> {
        let waited = self.changed.wait_while(self.lock(), |state| state.items.is_empty() && !state.closed);
        let mut state = waited.unwrap_or_else(PoisonError::into_inner);
        let (item, bytes) = state.items.pop_front()?;
        state.bytes -= bytes;
        if state.bytes < CAPACITY && std::mem::take(&mut state.producer_waits) {
            self.changed.notify_all();
        }
        Some(item)
    }

    /// Whether the consumer is so far behind that the producer may soon have to wait.
    pub fn is_backed_up(&self) -> bool {
        self.lock().bytes >= CAPACITY / 2
    }

    /// Accepts no more items.
    pub fn close(&self) {
        self.lock().closed = true;
        self.changed.notify_all();
    }

    /// Accepts no more items, and drops those that are queued.
    pub fn abandon(&self) {
        self.close();
        let mut state = self.lock();
        state.items.clear();
        state.bytes = 0;
    }

    fn lock(&self) -> MutexGuard<'_, State<T>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
