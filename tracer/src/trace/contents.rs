//! What a trace says about a run.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::SystemTime;

use ditto_format::{Clock, Cpu, Granularity, Order, Position, ThreadId};

/// What was recorded, and how.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub command: Vec<OsString>,
    pub directory: PathBuf,
    pub order: Order,
    pub granularity: Granularity,
    pub cpu: Cpu,
    pub cores: u32,
    pub started: SystemTime,
}

/// How a run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Outcome {
    Exited(u8),
    Signalled(u8),
    Timeout,
    Deadlock,
}

impl Outcome {
    /// How a test says that it does not apply, to Automake, Meson and others.
    pub const SKIPPED: Self = Self::Exited(77);

    pub fn is_failure(self) -> bool {
        self != Self::Exited(0) && self != Self::SKIPPED
    }

    /// The status that `record` and `replay` exit with, after the conventions of the shell and of `timeout`.
    pub fn exit_status(self) -> u8 {
        match self {
            Self::Exited(status) => status,
            Self::Signalled(signal) => signal.saturating_add(128),
            Self::Timeout | Self::Deadlock => 124,
        }
    }
}

/// How a thread came to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// The first thread of the recording.
    Start,
    Thread,
    Fork,
    Vfork,
    /// Continues its parent after `execve`, so to the user it is no new thread.
    Exec,
}

/// Opens a thread's log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ThreadStart {
    pub thread: ThreadId,
    pub parent: Option<ThreadId>,
    pub origin: Origin,
    pub pid: u32,
    pub tid: u32,
}

/// The next bytes of a thread's log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LogPiece {
    pub thread: ThreadId,
    /// The clock up to which the log is known to be whole.
    pub horizon: Clock,
    /// The thread's edges so far.
    pub edges: u64,
    /// The log bytes that those edges take.
    pub edge_bytes: u64,
    /// May be empty, and holds at most [`limits::CHUNK_DATA`](super::limits::CHUNK_DATA) bytes.
    pub bytes: Vec<u8>,
}

/// Where a thread stopped.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ThreadEnd {
    pub thread: ThreadId,
    pub position: Position,
    /// The thread that continues this one after `execve`.
    pub successor: Option<ThreadId>,
    /// The non-zero counts of shim calls, by code.
    pub calls: Vec<(u8, u64)>,
}

/// The state at `exec` of the thread that starts a program image.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Checkpoint {
    pub thread: ThreadId,
    pub program: PathBuf,
    pub bytes: Vec<u8>,
}
