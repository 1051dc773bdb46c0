//! Bounds on what a trace may hold. The reader refuses past them before it allocates, and the writer keeps to them.

/// Bytes of records in one chunk. Linux allows a command line 6 MiB, and the header record holds one.
pub const CHUNK_RECORDS: usize = 16 << 20;

/// Bytes of data in one chunk before compression, and so in one piece of a log.
pub const CHUNK_DATA: usize = 1 << 20;

/// Bytes in one checkpoint, which is read into memory whole.
pub const CHECKPOINT: u64 = 256 << 20;

/// Bytes in one embedded file.
pub const FILE: u64 = 64 << 30;

/// Threads in a trace; also embedded files, and checkpoints.
pub const ITEMS: usize = 1 << 22;

/// Pieces of logs, files and checkpoints in a trace. The index takes 16 bytes for each.
pub const PIECES: usize = 1 << 27;

/// Words of the command. Linux's 6 MiB hold fewer, since each takes a pointer too.
pub const ARGUMENTS: usize = 1 << 20;

/// Frames of a stack in a report.
pub const STACK: usize = 256;

/// Names of processor features in a trace.
pub const FEATURES: usize = 4096;
