//! Decides what is stored of the files that a program maps, so that each is stored once and as the program saw it.
//!
//! Code is stored whole. Of other files the program's engine hands over the blocks that it touches.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ditto_format::FileId;
use ditto_format::log::{FileOffset, Span};
use ditto_format::shared::files::{Stored, blocks};
use xxhash_rust::xxh3::xxh3_128;

use super::{BATCH, Job, TraceWriter};
use crate::trace::error::Flaw;
use crate::trace::limits;

/// The coarsest times that a file system keeps.
const TIME_GRAIN: Duration = Duration::from_secs(2);
/// The largest files that are copied while the program waits: among those older than the recording, and among the rest.
const LARGEST_OLD_COPY: u64 = 32 << 20;
const LARGEST_NEW_COPY: u64 = 256 << 20;

/// What makes two embedded files the same.
#[derive(PartialEq, Eq, Hash)]
enum Identity {
    File { device: u64, inode: u64, version: Version },
    Static { address: usize, size: usize },
}

#[derive(PartialEq, Eq, Hash)]
enum Version {
    Times {
        size: u64,
        modified: (i64, i64),
        changed: (i64, i64),
    },
    /// For a file that is being changed, perhaps twice in one tick of the clock.
    Content(u128),
}

/// A block's inode, its offset and its hash. By the hash alone, a file that repeats itself would be replayed in crumbs.
type Block = (u64, u64, u128);

/// What the trace has already.
#[derive(Default)]
pub struct Known {
    files: HashMap<Identity, FileId>,
    blocks: HashMap<Block, FileOffset>,
}

impl Known {
    pub fn retain(&mut self, stays: impl Fn(FileId) -> bool) {
        self.files.retain(|_, file| stays(*file));
        self.blocks.retain(|_, place| stays(place.file));
    }
}

/// Whether `path` is where the system keeps files that are replaced as a whole, if at all.
pub fn is_systems(path: &Path) -> bool {
    let places = ["/usr/lib", "/usr/lib64", "/usr/share", "/usr/bin", "/lib", "/lib64", "/bin", "/etc/ld.so.cache"];
    places.iter().any(|place| path.starts_with(place))
}

impl TraceWriter {
    /// Stores a regular file, unless the trace has it already. The file's offset is left alone.
    ///
    /// One that the program might overwrite is read now. The others are read in the background, and never if the
    /// trace is not kept.
    pub fn embed(&mut self, file: File, path: &Path) -> io::Result<FileId> {
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "not a regular file"));
        }
        let (device, inode, size) = (metadata.dev(), metadata.ino(), metadata.len());
        Flaw::check_limit("the size of the file", size, limits::FILE)
            .map_err(|flaw| io::Error::new(io::ErrorKind::FileTooLarge, flaw))?;
        let read = || {
            let mut bytes = vec![0; size as usize];
            file.read_exact_at(&mut bytes, 0).map(|()| bytes)
        };
        let copy = |id, bytes| Job::Bytes { id, path: path.into(), bytes: Cow::Owned(bytes), is_excerpt: false };
        if size <= LARGEST_NEW_COPY && self.is_new(&metadata) {
            let bytes = read()?;
            let identity = Identity::File { device, inode, version: Version::Content(xxh3_128(&bytes)) };
            return Ok(self.embed_once(identity, |id| copy(id, bytes)));
        }
        let (modified, changed) =
            ((metadata.mtime(), metadata.mtime_nsec()), (metadata.ctime(), metadata.ctime_nsec()));
        let identity = Identity::File { device, inode, version: Version::Times { size, modified, changed } };
        if size <= LARGEST_OLD_COPY && !is_systems(path) && !self.known.files.contains_key(&identity) {
            let bytes = read()?;
            return Ok(self.embed_once(identity, |id| copy(id, bytes)));
        }
        Ok(self.embed_once(identity, |id| Job::File { id, path: path.into(), file, metadata: Box::new(metadata) }))
    }

    /// Whether the file may have changed since the recording began.
    fn is_new(&self, metadata: &Metadata) -> bool {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let changed = Duration::new(metadata.ctime().max(0) as u64, metadata.ctime_nsec() as u32);
        now.saturating_sub(changed) <= self.started.elapsed() + TIME_GRAIN
    }

    /// The embedded file behind a mapping. On btrfs and overlayfs, a mapping may show another device than `stat` does.
    pub fn embedded(&self, mapped_device: u64, mapped_inode: u64) -> Option<FileId> {
        let candidates = self.known.files.iter().filter_map(|(identity, &id)| match *identity {
            Identity::File { device, inode, .. } if inode == mapped_inode => Some((device == mapped_device, id)),
            _ => None,
        });
        candidates.max().map(|(_, id)| id)
    }

    /// Stores bytes as if they were the file at `path`, unless the trace has them already.
    pub fn embed_bytes(&mut self, bytes: &'static [u8], path: &Path) -> FileId {
        let identity = Identity::Static { address: bytes.as_ptr().addr(), size: bytes.len() };
        self.embed_once(identity, |id| Job::Bytes {
            id,
            path: path.into(),
            bytes: Cow::Borrowed(bytes),
            is_excerpt: false,
        })
    }

    /// The file that `embed_bytes` has made of `bytes`.
    pub fn embedded_bytes(&self, bytes: &'static [u8]) -> Option<FileId> {
        self.known.files.get(&Identity::Static { address: bytes.as_ptr().addr(), size: bytes.len() }).copied()
    }

    /// Stores the start of `range` of a file: as many blocks as the trace has in a row, or else as many as it lacks.
    /// `read` fills a buffer from an offset in the file.
    pub fn embed_blocks(
        &mut self,
        (inode, path): (u64, &Path),
        range: Span,
        read: impl Fn(u64, &mut [u8]) -> io::Result<()>,
    ) -> io::Result<Stored> {
        let (mut bytes, mut new, mut first, mut length) =
            (vec![0; range.length as usize], Vec::new(), None::<FileOffset>, 0);
        for block in blocks(range) {
            let start = if new.is_empty() { 0 } else { length as usize };
            let bytes = &mut bytes[start..start + block.length as usize];
            read(block.start, bytes)?;
            let key = (inode, block.start, xxh3_128(bytes));
            match (self.known.blocks.get(&key), first) {
                (None, None) => new.push((key, length)),
                (Some(&place), _) if length == 0 => first = Some(place),
                (Some(place), Some(first)) if *place == FileOffset { offset: first.offset + length, ..first } => {}
                _ => break,
            }
            length += block.length;
        }
        let place = first.unwrap_or_else(|| {
            bytes.truncate(length as usize);
            bytes.shrink_to_fit();
            let job = |id| Job::Bytes { id, path: path.into(), bytes: Cow::Owned(bytes), is_excerpt: true };
            let file = self.add_file(job, length as usize);
            self.known.blocks.extend(new.into_iter().map(|(key, offset)| (key, FileOffset { file, offset })));
            FileOffset { file, offset: 0 }
        });
        self.ledger.note_use(place.file);
        Ok(Stored { place, length })
    }

    fn embed_once(&mut self, identity: Identity, job: impl FnOnce(FileId) -> Job) -> FileId {
        // Counting a file as two batches wakes the worker, and bounds the descriptors in the queue.
        let id = self.known.files.get(&identity).copied().unwrap_or_else(|| self.add_file(job, 2 * BATCH));
        self.known.files.insert(identity, id);
        self.ledger.note_use(id);
        id
    }

    fn add_file(&mut self, job: impl FnOnce(FileId) -> Job, weight: usize) -> FileId {
        self.ledger.files_embedded += 1;
        let id = FileId(self.ledger.files_embedded);
        self.queue.push(job(id), weight);
        id
    }
}
