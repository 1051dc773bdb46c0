//! The trace's embedded files, unpacked on demand into one file in memory that every replayed process can map.

use std::collections::HashMap;
use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::os::fd::{AsFd, BorrowedFd};

use ditto_format::FileId;
use ditto_format::layout::PAGE;

use crate::error::{Attempt, Error};
use crate::process::shims::MemoryFile;
use crate::trace::Trace;

pub struct Files {
    store: File,
    offsets: HashMap<FileId, u64>,
    end: u64,
}

impl Files {
    pub fn new() -> Result<Self, Error> {
        Ok(Self { store: MemoryFile::new("ditto-files", &[])?.0, offsets: HashMap::new(), end: 0 })
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.store.as_fd()
    }

    /// Where `file` starts. `None` if the trace ends before it does.
    pub fn unpack(&mut self, trace: &mut Trace, file: FileId) -> Result<Option<u64>, Error> {
        if let Some(&offset) = self.offsets.get(&file) {
            return Ok(Some(offset));
        }
        let Some(size) = trace.file(file).map(|file| file.size) else { return Ok(None) };
        let offset = self.end;
        self.store.seek(SeekFrom::Start(offset)).to("unpack a file of the trace")?;
        trace.read_file(file, &mut self.store)?;
        self.end += size.next_multiple_of(PAGE);
        self.offsets.insert(file, offset);
        Ok(Some(offset))
    }
}
