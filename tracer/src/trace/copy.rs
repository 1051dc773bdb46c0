//! Copies a trace record by record, with another header and other logs.

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};

use ditto_format::ThreadId;

use super::chunk::{ChunkWriter, PREAMBLE_SIZE};
use super::contents::{Header, LogPiece};
use super::destination::Destination;
use super::error::{ReadError, WriteError};
use super::packer::{Effort, Packer};
use super::reader::Trace;
use super::record::Record;

/// A new trace that is on trial until `keep` or `discard`.
pub struct TraceCopy {
    path: PathBuf,
    destination: Destination,
    packer: Packer,
}

impl TraceCopy {
    /// Starts a trace at `path`, and moves an earlier one to `path.old`.
    pub fn create(path: &Path) -> Result<Self, WriteError> {
        if path.metadata().is_ok_and(|metadata| !metadata.is_file()) {
            return Err(WriteError::Create { path: path.into(), source: io::Error::other("it is not a regular file") });
        }
        let (destination, file) = Destination::open(path)?;
        Ok(Self { path: path.into(), destination, packer: Packer::new(ChunkWriter::new(file)) })
    }

    /// Copies all that is whole of `original`. `new_log` is asked once for the pieces of each thread's log.
    pub fn fill<E: From<ReadError> + From<WriteError>>(
        &mut self,
        original: &mut Trace,
        header: Header,
        mut new_log: impl FnMut(&mut Trace, ThreadId, &mut Vec<LogPiece>) -> Result<(), E>,
    ) -> Result<(), E> {
        self.add(&Record::Header { header, ditto_version: env!("CARGO_PKG_VERSION").into() }, &[])?;
        let (mut offset, mut logged, mut pieces) = (PREAMBLE_SIZE as u64, HashSet::new(), Vec::new());
        while let Some(records) = original.records_at(&mut offset)? {
            for (record, data) in records {
                match record {
                    Record::Header { .. } => {}
                    Record::Log { thread, .. } if logged.insert(thread) => new_log(original, thread, &mut pieces)?,
                    Record::Log { .. } => {}
                    record => self.add(&record, &data)?,
                }
                for piece in pieces.drain(..) {
                    self.packer
                        .add_log(piece, Some(&mut Default::default()), Effort::Thorough)
                        .map_err(|source| self.failure(source))?;
                }
            }
        }
        Ok(self.packer.flush().map_err(|source| self.failure(source))?)
    }

    fn add(&mut self, record: &Record, data: &[u8]) -> Result<(), WriteError> {
        self.packer.add_with_data(record, data, Effort::Thorough).map_err(|source| self.failure(source))
    }

    fn failure(&self, source: io::Error) -> WriteError {
        WriteError::NothingWritten { path: self.path.clone(), source }
    }

    pub fn keep(self) {
        self.destination.keep();
    }

    /// Removes the trace, and puts earlier ones back as they were.
    pub fn discard(self) {
        self.destination.undo();
    }
}
