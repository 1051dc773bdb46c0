//! A *cut* is a checkpoint of the whole run: every process and thread, at one consistent moment.
//!
//! It names the pages of memory by number. Those are stored apart, so that cuts share the ones that have not changed.

mod encoding;
mod index;
mod record;
mod trim;

use std::time::Duration;

use ditto_format::ThreadId;
use ditto_format::layout::PAGE;
use ditto_format::log::Registers;
use ditto_format::shared::checkpoint::{Area, Bookmark};

pub use index::CutIndex;
pub(super) use index::Cuts;
pub(super) use record::CutRecord;
pub(super) use trim::{Trim, TrimmedFile};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cut {
    /// Threads up to this one that are not in the cut had ended.
    pub last_thread: ThreadId,
    /// The serial number of the first output that had not been written.
    pub first_output: u64,
    pub processes: Vec<ProcessState>,
}

/// An address space, and the threads that run in it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ProcessState {
    /// By rising address.
    pub areas: Vec<Area>,
    /// The pages that differ from what their areas start with, by rising address.
    pub pages: Vec<PageRun>,
    /// Never empty.
    pub threads: Vec<ThreadState>,
}

/// Consecutive pages of memory whose contents have consecutive numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageRun {
    pub address: u64,
    pub first: u64,
    pub count: u64,
}

impl PageRun {
    pub fn end(self) -> u64 {
        self.address + self.count * PAGE
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ThreadState {
    pub thread: ThreadId,
    pub bookmark: Bookmark,
    pub registers: Registers,
    pub thread_pointer: u64,
    /// As in `Entry::Vectors`.
    pub vectors: Vec<u8>,
    /// What it has captured or staged for the output that it is writing.
    pub output: Vec<u8>,
}

/// What can be told of a cut without reading it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CutSummary {
    /// Counts from 1, since checkpoint 0 is the start of the run.
    pub number: u64,
    /// Since the start of the recording.
    pub time: Duration,
    /// How long threads were kept from running.
    pub pause: Duration,
    pub processes: u64,
    pub threads: u64,
    /// Of its state and all its pages, shared or not.
    pub size: u64,
}

impl Cut {
    pub fn threads(&self) -> impl Iterator<Item = &ThreadState> {
        self.processes.iter().flat_map(|process| &process.threads)
    }

    pub fn areas(&self) -> impl Iterator<Item = &Area> {
        self.processes.iter().flat_map(|process| &process.areas)
    }

    pub fn pages(&self) -> impl Iterator<Item = &PageRun> {
        self.processes.iter().flat_map(|process| &process.pages)
    }
}
