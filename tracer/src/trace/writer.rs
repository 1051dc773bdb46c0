//! Writes a trace while the program runs. Compression and I/O happen on one background thread.

mod cuts;
pub(super) mod deferred;
pub(super) mod files;
mod logs;

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Instant;

use ditto_format::FileId;
use nix::sys::signal::{SigSet, SigmaskHow};

use super::chunk::ChunkWriter;
use super::contents::{Checkpoint, Header, LogPiece, Outcome, ThreadEnd, ThreadStart};
use super::cut::{Trim, TrimmedFile};
use super::destination::Destination;
use super::error::{Flaw, WriteError};
use super::limits;
use super::packer::{Effort, Packer};
use super::queue::{BATCH, Queue};
use super::record::Record;
use super::standing::Standing;
use crate::say;
use logs::LogPolicy;

/// Files and checkpoints are cut into pieces that stay in the processor's cache, in buffers that fault in few pages.
const PIECE_SIZE: usize = 128 << 10;

/// Files are stored as they are until the trace has this size. That covers the loader and libc, whose compression
/// would take longer than all the rest of a short recording.
const PLAIN_FILES_UNTIL: u64 = 4 << 20;

/// A warning can name an address or a file, so there is no end to different ones.
const MAX_WARNINGS: usize = 1000;

/// Hands records to the background thread in order. Dropping it leaves a truncated trace.
///
/// After a write error it says so once, drops all further data, and returns the error from [`Self::finish`].
pub struct TraceWriter {
    queue: Arc<Queue<Job>>,
    running: Option<(JoinHandle<Result<(), WriteError>>, Destination)>,
    path: PathBuf,
    started: Instant,
    known: files::Known,
    features: BTreeSet<String>,
    warnings: BTreeSet<String>,
    ledger: cuts::Ledger,
}

enum Job {
    Record(Record),
    Log(LogPiece),
    Checkpoint(Checkpoint),
    File { id: FileId, path: PathBuf, file: File, metadata: Box<Metadata> },
    Bytes { id: FileId, path: PathBuf, bytes: Cow<'static, [u8]>, is_excerpt: bool },
    Data(Record, Vec<u8>),
    ExpectTrims,
    Trim(Trim, Arc<TrimmedFile>),
    Flush,
}

impl TraceWriter {
    /// Starts a trace at `path`, and moves an earlier one to `path.old`.
    pub fn create(path: &Path, header: &Header) -> Result<Self, WriteError> {
        let mut writer = Self::deferred(path);
        writer.open(header).map(|()| writer)
    }

    fn over(queue: Queue<Job>, path: &Path) -> Self {
        Self {
            queue: Arc::new(queue),
            running: None,
            path: path.into(),
            started: Instant::now(),
            known: files::Known::default(),
            features: BTreeSet::new(),
            warnings: BTreeSet::new(),
            ledger: cuts::Ledger::default(),
        }
    }

    /// Starts the file of a deferred trace.
    pub fn open(&mut self, header: &Header) -> Result<(), WriteError> {
        let (destination, file) = Destination::open(&self.path)?;
        let logs = LogPolicy::new(header.order);
        let header = Record::Header { header: header.clone(), ditto_version: env!("CARGO_PKG_VERSION").into() };
        let (jobs, trace) = (Arc::clone(&self.queue), self.path.clone());
        match spawn_without_signals(move || Worker::new(file, jobs, logs).run(&header, trace)) {
            Ok(worker) => {
                self.running = Some((worker, destination));
                self.queue.release();
                Ok(())
            }
            Err(source) => {
                destination.undo();
                Err(WriteError::NothingWritten { path: self.path.clone(), source })
            }
        }
    }

    /// Must come before the thread's log and its end.
    pub fn thread_start(&mut self, start: ThreadStart) {
        self.queue.push(Job::Record(Record::ThreadStart(start)), 0);
    }

    pub fn log(&mut self, piece: LogPiece) {
        let bytes = piece.bytes.capacity();
        self.ledger.logged += piece.bytes.len() as u64;
        self.queue.push(Job::Log(piece), bytes);
    }

    pub fn thread_end(&mut self, end: ThreadEnd) {
        let bytes = size_of_val(&*end.calls);
        self.queue.push(Job::Record(Record::ThreadEnd(end)), bytes);
    }

    /// A thread has at most one checkpoint.
    pub fn checkpoint(&mut self, checkpoint: Checkpoint) {
        let bytes = checkpoint.bytes.capacity();
        self.queue.push(Job::Checkpoint(checkpoint), bytes);
    }

    pub fn standing(&mut self, standing: Standing) {
        let bytes = size_of_val(&*standing.stack);
        self.queue.push(Job::Record(Record::Standing(Box::new(standing))), bytes);
    }

    pub fn schedule(&mut self, schedule: super::Schedule) {
        self.queue.push(Job::Record(Record::Schedule(Box::new(schedule))), 0);
    }

    /// The thread goes on as the first of process `pid`, and has seen no other id.
    pub fn resumed(&mut self, thread: ditto_format::ThreadId, pid: u32) {
        self.queue.push(Job::Record(Record::Resumed { thread, pid }), 0);
    }

    pub fn failed_process(&mut self, pid: u32, status: u8) {
        self.queue.push(Job::Record(Record::FailedProcess { pid, status }), 0);
    }

    /// Stores a warning, unless the trace has it already.
    pub fn warning(&mut self, text: String) {
        if self.warnings.len() < MAX_WARNINGS && self.warnings.insert(text.clone()) {
            self.queue.push(Job::Record(Record::Warning(text)), 0);
        }
    }

    /// Adds to the processor features that the run has used. Names are printable ASCII.
    pub fn features(&mut self, mut names: Vec<String>) {
        names.retain(|name| self.features.insert(name.clone()));
        if !names.is_empty() {
            self.queue.push(Job::Record(Record::Features(names)), 0);
        }
    }

    /// Has everything so far written promptly, and does not wait for that.
    pub fn flush(&mut self) {
        self.queue.push(Job::Flush, BATCH);
    }

    /// Ends the trace, and waits until it is written.
    pub fn finish(mut self, outcome: Outcome) -> Result<(), WriteError> {
        self.queue.push(Job::Record(Record::End { outcome, duration: self.started.elapsed() }), 0);
        self.close()
    }

    /// Removes the trace, and puts earlier ones back as they were.
    pub fn discard(mut self) {
        self.queue.abandon();
        if let Some((worker, mut destination)) = self.running.take() {
            // Whatever went wrong concerns a file that nobody wants.
            let _ = worker.join();
            if let Some(inode) = self.ledger.inode() {
                destination.follow(inode);
            }
            destination.undo();
        }
    }

    fn close(&mut self) -> Result<(), WriteError> {
        self.queue.close();
        let Some((worker, mut destination)) = self.running.take() else { return Ok(()) };
        let result = worker.join().unwrap_or_else(|_| {
            let source = io::Error::other("the thread that writes it panicked");
            let kept = self.path.metadata().map_or(0, |metadata| metadata.len());
            Err(WriteError::Truncated { path: self.path.clone(), kept, source })
        });
        if let Some(inode) = self.ledger.inode() {
            destination.follow(inode);
        }
        match result {
            Err(WriteError::NothingWritten { .. }) => destination.undo(),
            _ => destination.keep(),
        }
        result
    }
}

impl Drop for TraceWriter {
    fn drop(&mut self) {
        // The worker has reported any error already.
        let _ = self.close();
    }
}

/// With all signals blocked, the thread takes none that are meant for the tracer, and its own `SIGXFSZ` and `SIGPIPE`
/// become errors. No disposition changes, so the program inherits what ditto did.
fn spawn_without_signals<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> io::Result<JoinHandle<T>> {
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    let spawned = thread::Builder::new().name("trace writer".into()).spawn(work);
    mask.thread_set_mask()?;
    spawned
}

struct Worker {
    queue: Arc<Queue<Job>>,
    packer: Packer,
    logs: LogPolicy,
    buffer: Vec<u8>,
}

/// However the worker ends, nobody may wait for it to make room.
impl Drop for Worker {
    fn drop(&mut self) {
        self.queue.abandon();
    }
}

impl Worker {
    fn new(file: File, queue: Arc<Queue<Job>>, logs: LogPolicy) -> Self {
        Self { queue, logs, packer: Packer::new(ChunkWriter::new(file)), buffer: vec![0; PIECE_SIZE] }
    }

    fn run(mut self, header: &Record, path: PathBuf) -> Result<(), WriteError> {
        self.write_all(header).map_err(|source| {
            self.queue.abandon();
            say(format_args!("cannot write to {}: {source}; the rest of the run is not recorded", path.display()));
            match self.packer.written() {
                0 => WriteError::NothingWritten { path, source },
                kept => WriteError::Truncated { path, kept, source },
            }
        })
    }

    fn write_all(&mut self, header: &Record) -> io::Result<()> {
        self.packer.add(header)?;
        self.packer.flush()?;
        while let Some(job) = self.queue.pop() {
            self.write(job)?;
        }
        self.packer.flush()
    }

    fn write(&mut self, job: Job) -> io::Result<()> {
        match job {
            Job::Record(record) => {
                if let Record::ThreadEnd(end) = &record {
                    self.logs.forget(end.thread);
                }
                self.packer.add(&record)
            }
            Job::Log(piece) => self.logs.write(piece, self.effort(), &mut self.packer),
            Job::Checkpoint(Checkpoint { thread, program, bytes }) => {
                let size = bytes.len() as u64;
                Flaw::check_limit("the size of a checkpoint", size, limits::CHECKPOINT).map_err(io::Error::other)?;
                for piece in bytes.chunks(PIECE_SIZE) {
                    self.packer.add_with_data(&Record::CheckpointPiece(thread), piece, Effort::Quick)?;
                }
                self.packer.add(&Record::Checkpoint { thread, size, program })
            }
            Job::File { id, path, file, metadata } => self.write_file(id, path, &file, &metadata),
            Job::Bytes { id, path, bytes, is_excerpt } => {
                for piece in bytes.chunks(PIECE_SIZE) {
                    let effort = self.file_effort();
                    self.packer.add_with_data(&Record::FilePiece(id), piece, effort)?;
                }
                self.packer.add(&Record::File { file: id, size: bytes.len() as u64, path, is_excerpt })
            }
            Job::Data(record, data) => {
                let effort = self.effort();
                self.packer.add_with_data(&record, &data, effort)
            }
            Job::ExpectTrims => {
                self.logs.keep_pieces_apart();
                Ok(())
            }
            Job::Trim(trim, file) => self.trim(&trim, &file),
            Job::Flush => self.packer.flush(),
        }
    }

    /// A file that cannot be read is left incomplete, and the rest of the trace goes on.
    fn write_file(&mut self, id: FileId, path: PathBuf, file: &File, before: &Metadata) -> io::Result<()> {
        let mut size = 0;
        while size < before.len() {
            let wanted = (before.len() - size).min(PIECE_SIZE as u64) as usize;
            let count = match file.read_at(&mut self.buffer[..wanted], size) {
                Ok(0) => break,
                Ok(count) => count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) => {
                    return self.warn(format!(
                        "cannot store {}: {error}; replay will stop where it is needed",
                        path.display()
                    ));
                }
            };
            let effort = self.file_effort();
            self.packer.add_with_data(&Record::FilePiece(id), &self.buffer[..count], effort)?;
            size += count as u64;
        }
        if file.metadata().is_ok_and(|now| now.len() != before.len() || now.modified().ok() != before.modified().ok()) {
            self.warn(format!("{} changed while it was being stored; replay may diverge", path.display()))?;
        }
        self.packer.add(&Record::File { file: id, size, path, is_excerpt: false })
    }

    fn warn(&mut self, text: String) -> io::Result<()> {
        say(&text);
        self.packer.add(&Record::Warning(text))
    }

    /// A larger trace is better than a program that waits for the compressor.
    fn effort(&self) -> Effort {
        if self.queue.is_backed_up() { Effort::None } else { Effort::Quick }
    }

    fn file_effort(&self) -> Effort {
        if self.packer.written() < PLAIN_FILES_UNTIL { Effort::None } else { self.effort() }
    }
}
