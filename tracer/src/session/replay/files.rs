//! The trace's embedded files, unpacked on demand into one file in memory that every replayed process can map.
//!
//! What is unpacked stays until the replay ends. But a program may go through more data than fits in memory, so past a
//! limit excerpts are only lent: each thread has one place for them, and copies what it needs from there.

use std::collections::HashMap;
use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::os::fd::{AsFd, BorrowedFd};

use ditto_format::FileId;
use ditto_format::layout::PAGE;
use ditto_format::shared::files::{Excerpt, LENT};

use crate::error::{Attempt, Error};
use crate::process::shims::MemoryFile;
use crate::trace::{FileIndex, Trace};

/// How many bytes of excerpts stay unpacked.
const EXCERPTS_KEPT: u64 = 32 << 20;

pub struct Files {
    store: File,
    offsets: HashMap<FileId, u64>,
    end: u64,
    excerpt_bytes: u64,
    /// By the index of a thread's record: where its place is, and what that holds.
    places: HashMap<usize, (u64, Option<FileId>)>,
}

impl Files {
    pub fn new() -> Result<Self, Error> {
        Ok(Self {
            store: MemoryFile::new("ditto-files", &[])?.0,
            offsets: HashMap::new(),
            end: 0,
            excerpt_bytes: 0,
            places: HashMap::new(),
        })
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.store.as_fd()
    }

    /// Where `file` starts. `None` if the trace ends before it does.
    pub fn unpack(&mut self, trace: &mut Trace, file: FileId) -> Result<Option<u64>, Error> {
        if let Some(&offset) = self.offsets.get(&file) {
            return Ok(Some(offset));
        }
        let Some(&FileIndex { size, is_excerpt, .. }) = trace.file(file) else { return Ok(None) };
        let offset = self.end;
        self.write(trace, file, offset)?;
        self.excerpt_bytes += if is_excerpt { size } else { 0 };
        self.end += size.next_multiple_of(PAGE);
        self.offsets.insert(file, offset);
        Ok(Some(offset))
    }

    /// The same for the thread with record `index`, but the offset may be marked as `LENT`.
    pub fn unpack_or_lend(&mut self, trace: &mut Trace, file: FileId, index: usize) -> Result<Option<u64>, Error> {
        let fits = trace.file(file).is_some_and(|file| file.is_excerpt && file.size <= Excerpt::LONGEST);
        if !fits || self.excerpt_bytes < EXCERPTS_KEPT || self.offsets.contains_key(&file) {
            return self.unpack(trace, file);
        }
        let (offset, held) = self.places.entry(index).or_insert_with(|| {
            self.end += Excerpt::LONGEST;
            (self.end - Excerpt::LONGEST, None)
        });
        let offset = *offset;
        if held.replace(file) != Some(file) {
            self.write(trace, file, offset)?;
        }
        Ok(Some(offset | LENT))
    }

    fn write(&mut self, trace: &mut Trace, file: FileId, offset: u64) -> Result<(), Error> {
        self.store.seek(SeekFrom::Start(offset)).to("unpack a file of the trace")?;
        Ok(trace.read_file(file, &mut self.store)?)
    }
}
