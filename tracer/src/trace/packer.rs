//! Decides which records share a chunk, and how hard their data is compressed.

use std::io;

use super::chunk::{Chunk, ChunkWriter};
use super::contents::LogPiece;
use super::edges::{self, Model};
use super::record::Record;

/// Data of this size gets a chunk to itself, and a shared chunk is closed at this size. Reading a small piece
/// therefore never decompresses more than twice as much.
pub const SHARED_SIZE: usize = 64 << 10;

/// How much processor time the compression of a chunk may take from the program. `docs/trace-format.md` has the
/// measurements.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    None,
    Quick,
    /// The fastest level with entropy coding.
    Thorough,
}

impl Effort {
    fn level(self) -> Option<i32> {
        match self {
            Self::None => None,
            Self::Quick => Some(-1),
            Self::Thorough => Some(1),
        }
    }
}

pub struct Packer {
    chunks: ChunkWriter,
    records: Vec<u8>,
    data: Vec<u8>,
}

impl Packer {
    pub fn new(chunks: ChunkWriter) -> Self {
        Self { chunks, records: Vec::new(), data: Vec::new() }
    }

    /// The bytes of the file that hold whole chunks.
    pub fn written(&self) -> u64 {
        self.chunks.length()
    }

    /// Adds a piece of a log. Returns how many edges it has, if it was given a model to pack them with.
    pub fn add_log(&mut self, piece: LogPiece, model: Option<&mut Model>, effort: Effort) -> io::Result<u64> {
        let LogPiece { thread, horizon, edges, edge_bytes, mut bytes } = piece;
        let (packed, found) = model.map_or((None, 0), |model| edges::pack(&mut bytes, edges, model));
        self.add_with_data(&Record::Log { thread, horizon, edges, edge_bytes, packed }, &bytes, effort).map(|()| found)
    }

    pub fn add(&mut self, record: &Record) -> io::Result<()> {
        self.add_with_data(record, &[], Effort::None)
    }

    /// `effort` applies if `data` gets a chunk to itself.
    pub fn add_with_data(&mut self, record: &Record, data: &[u8], effort: Effort) -> io::Result<()> {
        if data.len() >= SHARED_SIZE {
            self.flush()?;
            record.encode(data.len(), &mut self.records);
            self.chunks.write(&self.records, data, effort.level())?;
            self.records.clear();
            return Ok(());
        }
        record.encode(data.len(), &mut self.records);
        self.data.extend_from_slice(data);
        if self.records.len() + self.data.len() >= SHARED_SIZE { self.flush() } else { Ok(()) }
    }

    /// Adds a chunk of another trace as it is.
    pub fn copy(&mut self, chunk: &Chunk) -> io::Result<()> {
        self.flush()?;
        self.chunks.write_stored(chunk.records, chunk.stored, chunk.data_size as usize)
    }

    pub fn flush(&mut self) -> io::Result<()> {
        if !self.records.is_empty() {
            self.chunks.write(&self.records, &self.data, Effort::Thorough.level())?;
            self.records.clear();
            self.data.clear();
        }
        Ok(())
    }
}
