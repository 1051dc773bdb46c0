//! The memory that the tracer shares with every process of a recording or replay.
//!
//! It is a System V segment, so it takes none of the program's descriptors and outlives any process that is killed.
//! All zeros is a valid state. These structures never reach a trace: tracer and engine come from one build.

pub mod checkpoint;
pub mod debug;
pub mod files;
pub mod hunt;
mod queue;
mod thread;
pub mod turn;
pub mod view;

use core::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};

pub use queue::{BUFFER, Queue};
pub use thread::{
    Birth, Boot, BootMapping, Calls, Identity, Request, StreamTable, Text, ThreadRecord, activity, log_end, state,
    waits,
};

use crate::{Cpu, Granularity, Order, ThreadId, layout};

pub use crate::layout::MAX_THREADS;
/// Threads running at once in a process: a set of slots is one `u64`.
pub const MAX_SLOTS: usize = 64;

/// The `si_code` of a `SIGSEGV` that only interrupts a thread, so that it logs what it wrote and renews its signal mask.
pub const KICK: i32 = -0x6d17;

/// A way of ordering that is worse on purpose, for the benchmarks to compare with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Baseline {
    #[default]
    None,
    /// With `Order::Access`: all accesses take one lock, as in DejaVu.
    GlobalOrder,
    /// Edges that earlier ones imply are logged too.
    NoReduction,
    /// So are those that program order implies.
    NoPruning,
}

/// What the engine is asked to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Mode {
    /// Record, with the threads in parallel.
    #[default]
    Record,
    /// Record runs that follow the plan in `Shared::hunt`.
    Scheduled,
    /// Replay, with the threads in parallel and watched by this pass.
    Replay(crate::races::Pass),
    /// Replay one process for a debugger, which sends its commands through `Shared::mailboxes`.
    Debug,
}

/// Fixed before the first process starts.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Settings {
    pub mode: Mode,
    pub order: Order,
    pub granularity: Granularity,
    pub cpu: Cpu,
    pub baseline: Baseline,
    /// Seats when recording; the CPUs allowed in replay.
    pub cores: u32,
    /// Whether the CPUs allowed are so few that spinning for another thread cannot help.
    pub one_cpu: bool,
    /// Whether the kernel lets programs set the `fs` and `gs` bases themselves.
    pub base_instructions: bool,
    pub tracer: u32,
    /// The tracer's user and group, if the program can leave them and the tracer cannot attach to other users.
    pub tracer_ids: Option<[u32; 2]>,
    /// Whether the tracer wants to hear at once that all threads of a process are asleep.
    pub ends_when_stuck: bool,
    /// The device and inode of standard output and error, unless they are closed or `/dev/null`.
    pub stream_files: [Option<(u64, u64)>; 2],
    /// In replay: the descriptor that holds the unpacked files.
    pub files: i32,
}

/// The order of output over all processes.
#[repr(C, align(64))]
pub struct OutputOrder {
    /// The number of the next output.
    pub serial: AtomicU64,
    /// Recording: for each stream, a futex with the kernel's id of the thread that is writing, or zero.
    /// The third names a thread that keeps all output from starting while it kills a process.
    pub writers: [AtomicU32; 3],
    /// Replay: a futex that changes with `serial`.
    pub turn: AtomicU32,
    /// Threads asleep on any of these futexes.
    pub sleepers: AtomicU32,
}

#[repr(C)]
pub struct Shared {
    pub settings: Settings,
    /// A futex that anyone changes to get the tracer's attention.
    pub doorbell: AtomicU32,
    pub tracer_asleep: AtomicBool,
    last_thread: AtomicU32,
    records_used: AtomicU32,
    /// A bit for each row of `cpu::FEATURES` that the program has used.
    pub features: AtomicU64,
    pub output: OutputOrder,
    /// Set by the tracer before it ends the run: no more output may start, and running threads halt.
    pub ending: AtomicBool,
    /// A process has been stopped by job control, or has been sent a signal that can do that.
    pub has_had_stops: AtomicBool,
    failure_length: AtomicU32,
    failure: [AtomicU8; Text::CAPACITY],
    pub file_changes: files::Changes,
    pub checkpoints: checkpoint::Board,
    pub hunt: hunt::Hunt,
    pub filters: view::Filters,
    /// The vDSO that programs are given.
    pub vdso: [u8; layout::PAGE as usize],
    pub turn: turn::Turn,
    records: [ThreadRecord; MAX_THREADS],
    pub race_board: crate::races::Board,
    buffers: [queue::Buffers; MAX_THREADS],
    pub mailboxes: [debug::Mailbox; debug::MAILBOXES],
    /// The engine as it lies in memory, for each new process to copy.
    pub image: [u8; (layout::IMAGE.end - layout::IMAGE.start) as usize],
}

const _: () = assert!(size_of::<Shared>() as u64 <= layout::SHARED.end - layout::SHARED.start);

impl Shared {
    pub fn new_thread_id(&self) -> ThreadId {
        ThreadId(self.last_thread.fetch_add(1, Relaxed) + 1)
    }

    /// The highest id given out so far.
    pub fn last_thread(&self) -> ThreadId {
        ThreadId(self.last_thread.load(SeqCst))
    }

    /// Makes ids and output count on from `thread`, for another run. No thread may be running.
    pub fn rewind(&self, thread: ThreadId) {
        self.last_thread.store(thread.0, Relaxed);
        self.output.serial.store(0, Relaxed);
        self.filters.clear();
        self.ending.store(false, SeqCst);
        self.used_records().iter().for_each(|record| record.state.store(state::FREE, Relaxed));
    }

    /// Says why the engine cannot go on. Of several threads, the first is heard.
    pub fn fail(&self, message: Text) {
        if self.failure[0].compare_exchange(0, b'?', SeqCst, SeqCst).is_ok() {
            self.failure.iter().zip(message.bytes()).for_each(|(cell, &byte)| cell.store(byte, Relaxed));
            self.failure_length.store(message.bytes().len().max(1) as u32, SeqCst);
        }
    }

    pub fn failure(&self) -> Option<impl Iterator<Item = u8>> {
        let length = self.failure_length.load(SeqCst) as usize;
        (length > 0).then(|| self.failure.iter().take(length).map(|cell| cell.load(Relaxed)))
    }

    /// Takes a free record and returns its index.
    pub fn claim_record(&self) -> Option<usize> {
        let claim = |record: &ThreadRecord| {
            record.state.load(Relaxed) == state::FREE
                && record.state.compare_exchange(state::FREE, state::CLAIMED, Acquire, Relaxed).is_ok()
        };
        let index = self.records.iter().position(claim)?;
        self.records_used.fetch_max(index as u32 + 1, SeqCst);
        self.records[index].clear();
        self.queue(index).reset();
        Some(index)
    }

    /// Every record that has ever been claimed.
    pub fn used_records(&self) -> &[ThreadRecord] {
        &self.records[..(self.records_used.load(SeqCst) as usize).min(MAX_THREADS)]
    }

    pub fn record(&self, index: usize) -> &ThreadRecord {
        &self.records[index]
    }

    pub fn queue(&self, index: usize) -> Queue<'_> {
        Queue { cursors: &self.records[index].cursors, buffers: &self.buffers[index] }
    }
}
