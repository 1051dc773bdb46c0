//! Appends to a thread's log, and keeps its clock.
//!
//! Contract for `unsafe`: a `LogWriter` is the only producer of its queue.

#![allow(unsafe_code)]

use core::cell::Cell;
use core::sync::atomic::Ordering::{Relaxed, Release};

use ditto_format::log::{Encoder, Entry, MAX_OVERHEAD, ROUND_CLOCK, ROUND_GAPS, Stamp};
use ditto_format::shared::Baseline;
use ditto_format::shared::checkpoint::Bookmark;
use ditto_format::{Clock, Instructions, Position, ThreadId};

use crate::host::tracer::{self, Line};

pub struct LogWriter {
    pub line: Line,
    pub thread: ThreadId,
    position: u64,
    /// No edge may be put before this position, since the log or its readers have been told what happened up to here.
    settled: Cell<u64>,
    entries: u64,
    bytes: u64,
    encoder: Encoder,
}

impl LogWriter {
    pub fn new(line: Line, thread: ThreadId) -> Self {
        Self { line, thread, position: 0, settled: Cell::new(0), entries: 0, bytes: 0, encoder: Encoder::default() }
    }

    /// The same log, going on through another line.
    pub fn continued_on(&self, line: Line) -> Self {
        Self { line, settled: Cell::new(self.position), encoder: self.encoder.clone(), ..*self }
    }

    #[inline]
    pub fn move_to(&mut self, position: Position) {
        self.position = position.0;
    }

    #[inline]
    pub fn position(&self) -> Position {
        Position(self.position)
    }

    /// The first position from `position` on that has a round clock, if nothing is logged on the way.
    #[inline]
    pub fn round_clock_from(&self, position: Position) -> Position {
        position + Instructions((position.0 + self.entries).wrapping_neg() % ROUND_CLOCK)
    }

    /// This moment, for another thread to wait for. The trace is then certain to reach it, even if the process is killed.
    #[inline]
    pub fn now(&self) -> Stamp {
        let clock = self.position + self.entries;
        self.settle();
        self.line.record.position.store(self.position, Relaxed);
        self.line.record.clock.store(clock, Release);
        Stamp { thread: self.thread, clock: Clock(clock) }
    }

    #[inline]
    fn settle(&self) {
        self.settled.set(self.settled.get().max(self.position));
    }

    /// Where to put an edge that is needed here. The exact position would be a third of its bytes.
    ///
    /// Waiting a little earlier is harmless as long as no other thread can have followed what lies between.
    #[inline]
    fn place_for_edge(&self) -> u64 {
        let gap = self.position - self.encoder.history().position.0;
        let room = self.position.saturating_sub(self.settled.get());
        self.position - ROUND_GAPS.into_iter().map(|round| gap % round).find(|&rest| rest <= room).unwrap_or(0)
    }

    /// This place in the log, for a checkpoint.
    pub fn bookmark(&self, after_call: u64) -> Bookmark {
        self.settle();
        let (position, history) = (Position(self.position), self.encoder.history().clone());
        Bookmark { position, entries: self.entries, offset: self.bytes, after_call, history }
    }

    /// Logs that what this thread does next comes after `stamp`, unless program order or an earlier edge says so.
    #[inline(always)]
    pub fn follow(&mut self, stamp: Stamp) {
        if stamp.thread != self.thread || tracer::settings().baseline == Baseline::NoPruning {
            self.follow_other(stamp);
        }
    }

    fn follow_other(&mut self, stamp: Stamp) {
        let reduces = !matches!(tracer::settings().baseline, Baseline::NoPruning | Baseline::NoReduction);
        if reduces && self.encoder.implies(stamp) || stamp.thread == ThreadId::default() {
            return;
        }
        let room = self.room(MAX_OVERHEAD);
        let length = self.encoder.encode_edge(Position(self.place_for_edge()), stamp, room);
        self.commit(length);
        let record = self.line.record;
        record.edges.store(record.edges.load(Relaxed) + 1, Relaxed);
        record.edge_bytes.store(record.edge_bytes.load(Relaxed) + length as u64, Relaxed);
    }

    #[inline(always)]
    pub fn push(&mut self, entry: &Entry) {
        let room = self.room(MAX_OVERHEAD + entry.payload().len());
        let length = self.encoder.encode(Position(self.position), entry, room);
        // The entry may belong to the instruction here, which replay has to get past before it can wait.
        self.settled.set(self.position + 1);
        self.commit(length);
    }

    /// Logs the payload of an `Entry::Accesses`. It leaves the clock alone, and counts as ordering.
    #[inline]
    pub fn note_accesses(&mut self, payload: &[u8]) {
        let room = self.room(MAX_OVERHEAD + payload.len());
        let length = self.encoder.encode(Position(self.position), &Entry::Accesses(payload), room);
        self.settled.set(self.position + 1);
        self.line.queue.commit(length);
        let bytes = &self.line.record.edge_bytes;
        bytes.store(bytes.load(Relaxed) + length as u64, Relaxed);
    }

    #[inline]
    fn commit(&mut self, length: usize) {
        self.line.queue.commit(length);
        self.entries += 1;
        self.bytes += length as u64;
    }

    #[inline]
    fn room(&mut self, length: usize) -> &'static mut [u8] {
        loop {
            // SAFETY: this is the producer, and each caller commits before it asks again.
            match unsafe { self.line.queue.room(length) } {
                Some(room) => return room,
                None => self.turn(),
            }
        }
    }

    #[cold]
    fn turn(&mut self) {
        if !self.line.queue.turn() {
            self.line.wait_for(|| self.line.queue.turn().then_some(()));
        }
        tracer::ring();
    }
}
