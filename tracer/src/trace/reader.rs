//! Reads a trace. Opening verifies every chunk and decompresses none; data is fetched when it is asked for.

mod cuts;
mod logs;

use std::collections::HashMap;
use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ditto_format::{FileId, ThreadId};

use super::chunk::{self, ChunkReader, FORMAT_VERSION, MAGIC, PREAMBLE_SIZE};
use super::contents::{Checkpoint, Header, Outcome};
use super::edges::Model;
use super::error::{Flaw, ReadError};
use super::index::{CheckpointIndex, Extent, FileIndex, Index, ThreadIndex};
use super::record::Record;
use super::standing::Standing;
use super::wire::FieldReader;

/// A trace, up to its last whole chunk.
pub struct Trace {
    source: Source,
    size: u64,
    /// The end of the last whole chunk.
    whole: u64,
    format_version: u32,
    ditto_version: String,
    header: Header,
    index: Index,
    damage: Option<String>,
}

const CHANGED: Flaw = Flaw::Malformed("the file changed after it was opened");

type OwnedRecords = Vec<(Record, Vec<u8>)>;

struct Source {
    path: PathBuf,
    chunks: ChunkReader,
    /// By thread: the index of the packed piece read last, and the model that it has left for the next.
    models: HashMap<ThreadId, (usize, Model)>,
}

impl Source {
    fn read(&mut self, extent: Extent) -> Result<&[u8], ReadError> {
        let range = extent.start as usize..(extent.start + extent.size) as usize;
        self.chunks
            .data(extent.chunk)
            .and_then(|data| data.get(range).ok_or(CHANGED))
            .map_err(|flaw| flaw.into_error(self.path.clone(), extent.chunk))
    }
}

impl Trace {
    pub fn open(path: &Path) -> Result<Self, ReadError> {
        let failed = |source| ReadError::Io { path: path.into(), source };
        // Without O_NONBLOCK, opening a FIFO would wait for a writer.
        let file = File::options().read(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY).open(path);
        let file = file.map_err(failed)?;
        let metadata = file.metadata().map_err(failed)?;
        if !metadata.is_file() {
            return Err(ReadError::NotAFile { path: path.into() });
        }
        let mut preamble = Vec::with_capacity(PREAMBLE_SIZE);
        (&file).take(PREAMBLE_SIZE as u64).read_to_end(&mut preamble).map_err(failed)?;
        let format_version = check_preamble(&preamble, path)?;

        let (mut chunks, mut index, mut offset) = (ChunkReader::new(file), Index::default(), PREAMBLE_SIZE as u64);
        let mut flaw = None;
        while index.end.is_none() && flaw.is_none() {
            match chunks.read(offset).and_then(|chunk| index.add_chunk(offset, &chunk).map(|()| chunk.end)) {
                Ok(end) => offset = end,
                Err(found @ Flaw::Unknown(..)) => return Err(found.into_error(path.into(), offset)),
                Err(found) => flaw = Some(found),
            }
        }
        let Some((header, ditto_version)) = index.header.take() else {
            return Err(flaw.unwrap_or(Flaw::CutShort).into_error(path.into(), offset));
        };
        let (source, damage) =
            (Source { path: path.into(), chunks, models: HashMap::new() }, flaw.map(|flaw| flaw.describe(offset)));
        Ok(Self { source, size: metadata.len(), whole: offset, format_version, ditto_version, header, index, damage })
    }

    pub fn path(&self) -> &Path {
        &self.source.path
    }

    /// The size of the file.
    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn format_version(&self) -> u32 {
        self.format_version
    }

    /// The release that wrote the trace.
    pub fn ditto_version(&self) -> &str {
        &self.ditto_version
    }

    pub fn header(&self) -> &Header {
        &self.header
    }

    /// `None` exactly when there is [`Self::damage`].
    pub fn outcome(&self) -> Option<Outcome> {
        self.index.end.map(|(outcome, _)| outcome)
    }

    /// How long the recording took, if the trace is whole.
    pub fn duration(&self) -> Option<Duration> {
        self.index.end.map(|(_, duration)| duration)
    }

    /// Where and why the trace ends early: "truncated after byte N: …" or "damaged after byte N: …".
    pub fn damage(&self) -> Option<&str> {
        self.damage.as_deref()
    }

    /// The processor features that the run used.
    pub fn features(&self) -> &[String] {
        &self.index.features
    }

    /// What ditto warned of while it recorded, in that order. The text may hold anything.
    pub fn warnings(&self) -> &[String] {
        &self.index.warnings
    }

    /// The order in which the threads took turns, if they did.
    pub fn schedule(&self) -> Option<&super::Schedule> {
        self.index.schedule.as_ref()
    }

    /// Where threads stood when they failed, or when ditto ended the run.
    pub fn standings(&self) -> &[Standing] {
        &self.index.standings
    }

    /// The pid and status of each process that exited with another status than 0, in the order of their ends.
    pub fn failed_processes(&self) -> &[(u32, u8)] {
        &self.index.failed_processes
    }

    /// The executable that `thread` is the first thread of, if it is.
    pub fn program(&self, thread: ThreadId) -> Option<&Path> {
        self.index.checkpoints.get(&thread).map(|checkpoint| &*checkpoint.program)
    }

    pub fn thread(&self, thread: ThreadId) -> Option<&ThreadIndex> {
        self.index.threads.get(&thread)
    }

    /// All threads, by rising id.
    pub fn threads(&self) -> impl Iterator<Item = &ThreadIndex> {
        self.index.threads.values()
    }

    /// The `index`-th non-empty piece of the thread's log, or `None` past the last.
    pub fn log_piece(&mut self, thread: ThreadId, index: usize) -> Result<Option<Vec<u8>>, ReadError> {
        let log = self.index.threads.get(&thread).filter(|log| index < log.pieces.len());
        log.map(|log| self.source.read_log(log, index)).transpose()
    }

    /// The known records of the chunk at `offset` with their data, or `None` past the last. Moves `offset` on.
    pub(super) fn records_at(&mut self, offset: &mut u64) -> Result<Option<OwnedRecords>, ReadError> {
        let (start, chunks) = (*offset, &mut self.source.chunks);
        let read = || {
            let (records, end) = chunks.read(start).map(|chunk| (chunk.records.to_vec(), chunk.end))?;
            let (mut records, mut data, mut found) = (FieldReader(&records), chunks.data(start)?, Vec::new());
            while !records.0.is_empty() {
                let (record, size) = Record::decode(&mut records)?;
                let own = data.split_off(..size as usize).ok_or(CHANGED)?;
                found.extend(record.map(|record| (record, own.to_vec())));
            }
            *offset = end;
            Ok(found)
        };
        (start < self.whole)
            .then(read)
            .transpose()
            .map_err(|flaw: Flaw| flaw.into_error(self.source.path.clone(), start))
    }

    /// All whole checkpoints, by rising thread.
    pub fn checkpoints(&self) -> impl Iterator<Item = &CheckpointIndex> {
        self.index.checkpoints.values()
    }

    pub fn checkpoint(&mut self, thread: ThreadId) -> Result<Option<Checkpoint>, ReadError> {
        self.require_start_of(thread)?;
        let Some(checkpoint) = self.index.checkpoints.get(&thread) else { return Ok(None) };
        let mut bytes = Vec::new();
        for &extent in &checkpoint.extents {
            bytes.extend_from_slice(self.source.read(extent)?);
        }
        Ok(Some(Checkpoint { thread, program: checkpoint.program.clone(), bytes }))
    }

    /// `None` unless the file is wholly present.
    pub fn file(&self, file: FileId) -> Option<&FileIndex> {
        self.index.files.get(&file)
    }

    /// All whole embedded files, in the order they were stored.
    pub fn files(&self) -> impl Iterator<Item = &FileIndex> {
        self.index.files.values()
    }

    pub fn read_file(&mut self, file: FileId, sink: &mut dyn Write) -> Result<(), ReadError> {
        let Some(embedded) = self.index.files.get(&file) else {
            return Err(ReadError::MissingFile { path: self.source.path.clone(), file: file.0 });
        };
        for &extent in &embedded.extents {
            if let Err(source) = sink.write_all(self.source.read(extent)?) {
                return Err(ReadError::Sink { path: self.source.path.clone(), file: embedded.path.clone(), source });
            }
        }
        Ok(())
    }
}

/// Returns the format version.
fn check_preamble(preamble: &[u8], path: &Path) -> Result<u32, ReadError> {
    let path = path.to_owned();
    if preamble.is_empty() {
        return Err(ReadError::Empty { path });
    }
    if !preamble.starts_with(&MAGIC) && !MAGIC.starts_with(preamble) {
        return Err(ReadError::Foreign { path });
    }
    let flaw = match *preamble {
        [.., a, b, c, d, _, _, _, _] if preamble.len() == PREAMBLE_SIZE => match u32::from_le_bytes([a, b, c, d]) {
            version if preamble != chunk::preamble(version) => Flaw::Checksum,
            0 => Flaw::Malformed("there is no format version 0"),
            version if version > FORMAT_VERSION => Flaw::Unknown("format version", version.into()),
            version => return Ok(version),
        },
        _ => Flaw::CutShort,
    };
    Err(flaw.into_error(path, 0))
}
