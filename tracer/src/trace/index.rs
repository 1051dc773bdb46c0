//! What a trace holds and where, gathered from its records in one pass.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use ditto_format::{Clock, FileId, ThreadId};

use super::chunk::Chunk;
use super::contents::{Header, Outcome, ThreadEnd, ThreadStart};
use super::cut::Cuts;
use super::error::Flaw;
use super::limits;
use super::record::Record;
use super::schedule::Schedule;
use super::standing::Standing;
use super::wire::FieldReader;

/// A thread, as far as the trace has it.
#[derive(Debug)]
pub struct ThreadIndex {
    pub start: ThreadStart,
    pub end: Option<ThreadEnd>,
    /// How many threads' ends the trace has before this one's start, and before its end.
    pub ends_before_start: usize,
    pub place_of_end: Option<usize>,
    /// The horizon of its last piece.
    pub horizon: Clock,
    pub edges: u64,
    pub edge_bytes: u64,
    /// The size of its log.
    pub size: u64,
    /// Its log's share of the file, after compression.
    pub stored: u64,
    /// The parts of those two that are packed edges.
    packed_size: u64,
    packed_stored: u64,
    pub(super) pieces: Vec<LogExtent>,
}

impl ThreadIndex {
    /// What its edges take in the file. Those that are not packed get their proportion of the log that they are in.
    pub fn stored_edge_bytes(&self) -> u64 {
        let (size, stored) = (self.size.saturating_sub(self.packed_size), self.stored - self.packed_stored);
        // In a truncated trace the count can be ahead of the log.
        let raw = self.edge_bytes.saturating_sub(self.packed_size).min(size);
        self.packed_stored + (u128::from(stored) * u128::from(raw)).div_ceil(size.max(1).into()) as u64
    }
}

/// A piece of a log.
#[derive(Clone, Copy, Debug)]
pub(super) struct LogExtent {
    pub data: Extent,
    pub size: u32,
    /// If its edges are packed: one more than the offset of its record among those of the chunk.
    pub packed_at: Option<NonZeroU32>,
    /// See `PackedEdges::goes_on`.
    pub goes_on: bool,
}

/// An embedded file that is wholly present.
#[derive(Debug)]
pub struct FileIndex {
    pub path: PathBuf,
    /// It is only some blocks of the data file at `path`.
    pub is_excerpt: bool,
    pub size: u64,
    /// Its share of the trace, after compression.
    pub stored: u64,
    pub(super) extents: Vec<Extent>,
}

/// A checkpoint that is wholly present.
#[derive(Debug)]
pub struct CheckpointIndex {
    pub thread: ThreadId,
    pub program: PathBuf,
    pub size: u64,
    /// Its share of the trace, after compression.
    pub stored: u64,
    pub(super) extents: Vec<Extent>,
}

/// A range of the data of the chunk at an offset.
#[derive(Clone, Copy, Debug)]
pub(super) struct Extent {
    pub chunk: u64,
    pub start: u32,
    pub size: u32,
}

/// The pieces so far of a file or checkpoint.
#[derive(Default)]
struct Pieces {
    extents: Vec<Extent>,
    size: u64,
    stored: u64,
}

impl Pieces {
    fn add(&mut self, extent: Extent, stored: u64) -> &Self {
        self.extents.push(extent);
        self.size += u64::from(extent.size);
        self.stored += stored;
        self
    }

    fn complete(pieces: Option<Self>, size: u64) -> Result<Self, Flaw> {
        Some(pieces.unwrap_or_default())
            .filter(|pieces| pieces.size == size)
            .ok_or(Flaw::Malformed("pieces do not add up to the stated size"))
    }
}

#[derive(Default)]
pub(super) struct Index {
    /// The header, and the version of ditto that wrote it, until the reader takes them.
    pub header: Option<(Header, String)>,
    pub threads: BTreeMap<ThreadId, ThreadIndex>,
    pub files: BTreeMap<FileId, FileIndex>,
    pub checkpoints: BTreeMap<ThreadId, CheckpointIndex>,
    pub cuts: Cuts,
    pub features: Vec<String>,
    pub failed_processes: Vec<(u32, u8)>,
    pub warnings: Vec<String>,
    pub standings: Vec<Standing>,
    pub schedule: Option<Schedule>,
    pub end: Option<(Outcome, Duration)>,
    open_files: BTreeMap<FileId, Pieces>,
    open_checkpoints: BTreeMap<ThreadId, Pieces>,
    pieces: u64,
    ends: usize,
}

impl Index {
    pub fn add_chunk(&mut self, offset: u64, chunk: &Chunk) -> Result<(), Flaw> {
        let mut records = FieldReader(chunk.records);
        let mut start = 0;
        while !records.0.is_empty() && self.end.is_none() {
            let place = (chunk.records.len() - records.0.len()) as u32;
            let (record, size) = Record::decode(&mut records)?;
            if size > chunk.data_size - start {
                return Err(Flaw::Malformed("a record owns more data than its chunk has"));
            }
            let stored = u64::from(size) * u64::from(chunk.stored_size) / u64::from(chunk.data_size.max(1));
            if let Some(record) = record {
                self.add(record, place, Extent { chunk: offset, start, size }, stored)?;
            }
            start += size;
        }
        Ok(())
    }

    /// `place` is the offset of the record among those of its chunk.
    fn add(&mut self, record: Record, place: u32, extent: Extent, stored: u64) -> Result<(), Flaw> {
        if matches!(record, Record::Header { .. }) == self.header.is_some() {
            return Err(Flaw::Malformed("the header is not the first record, or not the only one"));
        }
        self.pieces += u64::from(extent.size > 0 || matches!(record, Record::Log { packed: Some(_), .. }));
        Flaw::check_limit("the number of pieces", self.pieces, limits::PIECES as u64)?;
        match record {
            Record::Header { header, ditto_version } => self.header = Some((header, ditto_version)),
            Record::ThreadStart(start) => {
                let (end, horizon, edges, edge_bytes, size, stored, packed_size, packed_stored, pieces) =
                    Default::default();
                let thread = ThreadIndex {
                    start,
                    end,
                    ends_before_start: self.ends,
                    place_of_end: None,
                    horizon,
                    edges,
                    edge_bytes,
                    size,
                    stored,
                    packed_size,
                    packed_stored,
                    pieces,
                };
                insert_new(&mut self.threads, thread.start.thread, thread)?;
            }
            Record::Log { thread, horizon, edges, edge_bytes, packed } => {
                let size = packed.as_ref().map_or(Ok(extent.size), |packed| packed.piece_size(extent.size))?;
                let thread = self.started(thread)?;
                (thread.horizon, thread.edges, thread.edge_bytes) = (horizon, edges, edge_bytes);
                if size > 0 {
                    let packed_at = NonZeroU32::new(place + 1).filter(|_| packed.is_some());
                    let goes_on = packed.as_ref().is_some_and(|packed| packed.goes_on);
                    let (raw, code) = packed.map_or((0, 0), |packed| (packed.raw_size, packed.code.len() as u64));
                    thread.pieces.push(LogExtent { data: extent, size, packed_at, goes_on });
                    thread.size += u64::from(size);
                    thread.stored += stored + code;
                    thread.packed_size += u64::from(raw);
                    thread.packed_stored += code;
                }
            }
            Record::ThreadEnd(end) => {
                let place = self.ends;
                let thread = self.started(end.thread)?;
                (thread.end, thread.place_of_end) = (Some(end), Some(place));
                self.ends += 1;
            }
            Record::CheckpointPiece(_) | Record::FilePiece(_) if extent.size == 0 => {}
            Record::CheckpointPiece(thread) => {
                check_count(self.open_checkpoints.len())?;
                let pieces = self.open_checkpoints.entry(thread).or_default().add(extent, stored);
                Flaw::check_limit("the size of a checkpoint", pieces.size, limits::CHECKPOINT)?;
            }
            Record::Checkpoint { thread, size, program } => {
                let Pieces { extents, stored, .. } = Pieces::complete(self.open_checkpoints.remove(&thread), size)?;
                insert_new(&mut self.checkpoints, thread, CheckpointIndex { thread, program, size, stored, extents })?;
            }
            Record::FilePiece(file) => {
                check_count(self.open_files.len())?;
                let pieces = self.open_files.entry(file).or_default().add(extent, stored);
                Flaw::check_limit("the size of an embedded file", pieces.size, limits::FILE)?;
            }
            Record::File { file, size, path, is_excerpt } => {
                let Pieces { extents, stored, .. } = Pieces::complete(self.open_files.remove(&file), size)?;
                insert_new(&mut self.files, file, FileIndex { path, is_excerpt, size, stored, extents })?;
            }
            Record::Cut(record) => self.cuts.add(record, extent, stored)?,
            Record::Features(names) => {
                let count = self.features.len() + names.len();
                Flaw::check_limit("the number of features", count as u64, limits::FEATURES as u64)?;
                self.features.extend(names);
            }
            Record::FailedProcess { pid, status } => {
                check_count(self.failed_processes.len())?;
                self.failed_processes.push((pid, status));
            }
            Record::Warning(text) => {
                Flaw::check_limit("the number of warnings", self.warnings.len() as u64 + 1, limits::ITEMS as u64)?;
                self.warnings.push(text);
            }
            Record::Schedule(schedule) => self.schedule = Some(*schedule),
            Record::Resumed { thread, pid } => {
                let start = &mut self.started(thread)?.start;
                (start.pid, start.tid) = (pid, pid);
            }
            Record::Standing(standing) => {
                check_count(self.standings.len())?;
                self.standings.push(*standing);
            }
            Record::End { outcome, duration } => self.end = Some((outcome, duration)),
        }
        Ok(())
    }

    fn started(&mut self, thread: ThreadId) -> Result<&mut ThreadIndex, Flaw> {
        self.threads.get_mut(&thread).ok_or(Flaw::Malformed("a record is about a thread that has not started"))
    }
}

fn check_count(present: usize) -> Result<(), Flaw> {
    Flaw::check_limit("the number of threads, files or checkpoints", present as u64 + 1, limits::ITEMS as u64)
}

fn insert_new<K: Ord, V>(items: &mut BTreeMap<K, V>, id: K, item: V) -> Result<(), Flaw> {
    check_count(items.len())?;
    if items.contains_key(&id) {
        return Err(Flaw::Malformed("a thread, file or checkpoint appears twice"));
    }
    items.insert(id, item);
    Ok(())
}
