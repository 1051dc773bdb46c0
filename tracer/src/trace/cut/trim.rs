//! `--keep-last`: drops from a trace what only a replay from before some cut would need.
//!
//! The rest is copied to a new file, which takes the trace's name in one step. So whenever ditto is killed, that name
//! belongs to a valid trace. Chunks that lose nothing are copied as they are stored.

use std::collections::{BTreeMap, HashSet};
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use ditto_format::layout::PAGE;
use ditto_format::{FileId, ThreadId};
use nix::fcntl::{AT_FDCWD, AtFlags};

use super::{Cut, CutRecord};
use crate::trace::chunk::{ChunkReader, ChunkWriter, PREAMBLE_SIZE};
use crate::trace::destination::{lock_folder, mark_as_being_written};
use crate::trace::error::Flaw;
use crate::trace::packer::{Effort, Packer};
use crate::trace::record::Record;
use crate::trace::wire::FieldReader;

/// The trace's file, which is another one after each trim.
#[derive(Default)]
pub struct TrimmedFile {
    pub path: PathBuf,
    pub inode: AtomicU64,
    /// Set from when a trim is queued until it is over.
    pub is_busy: AtomicBool,
    pub has_failed: AtomicBool,
}

impl TrimmedFile {
    fn check_is_ours(&self, metadata: fs::Metadata) -> io::Result<()> {
        let is_ours = metadata.ino() == self.inode.load(SeqCst);
        is_ours.then_some(()).ok_or_else(|| io::Error::other("another file has taken its name"))
    }
}

/// What stays of the records before a cut. Everything after it stays.
pub struct Trim {
    pub number: u64,
    pub files: HashSet<FileId>,
    /// The cut's threads, and where the log of each goes on.
    offsets: BTreeMap<ThreadId, u64>,
    /// The numbers of its pages, disjoint and rising.
    pages: Vec<Range<u64>>,
}

/// A record that stays, with its part of the old chunk's data.
type Kept = (Record, Range<usize>);

impl Trim {
    pub fn before(cut: &Cut, number: u64) -> Self {
        let mut pages: Vec<_> = cut.pages().map(|run| run.first..run.first + run.count).collect();
        pages.sort_unstable_by_key(|range| range.start);
        pages.dedup_by(|next, range| {
            let joins = next.start <= range.end;
            range.end = if joins { range.end.max(next.end) } else { range.end };
            joins
        });
        let offsets = cut.threads().map(|state| (state.thread, state.bookmark.offset)).collect();
        Self { number, files: HashSet::new(), offsets, pages }
    }

    /// Replaces the trace, which has `length` bytes, and returns the packer that appends to the new one.
    /// After an error the old one is as it was.
    pub fn run(&self, trace: &TrimmedFile, length: u64) -> io::Result<Packer> {
        let old = File::open(&trace.path)?;
        trace.check_is_ours(old.metadata()?)?;
        let mut draft = Draft::beside(&trace.path)?;
        let mut packer = Packer::new(ChunkWriter::new(draft.file.try_clone()?));
        self.copy(ChunkReader::new(old), length, &mut packer).map_err(io::Error::other)?;
        mark_as_being_written(&draft.file);
        let _folder = lock_folder(&trace.path);
        trace.check_is_ours(fs::metadata(&trace.path)?)?;
        let inode = draft.file.metadata()?.ino();
        draft.replace(&trace.path)?;
        trace.inode.store(inode, SeqCst);
        Ok(packer)
    }

    fn copy(&self, mut old: ChunkReader, length: u64, new: &mut Packer) -> Result<(), Flaw> {
        let mut sieve = Sieve { trim: self, logs: BTreeMap::new(), is_past_cut: false };
        let (mut offset, mut kept) = (PREAMBLE_SIZE as u64, Vec::new());
        while offset < length {
            let chunk = old.read(offset)?;
            let (mut records, mut start, mut is_unchanged) = (FieldReader(chunk.records), 0, true);
            while !records.0.is_empty() {
                let (record, size) = Record::decode(&mut records)?;
                let data = start..start + size as usize;
                start = data.end;
                is_unchanged &= record.is_none_or(|record| sieve.sift(record, data, &mut kept));
            }
            let next = chunk.end;
            if is_unchanged {
                new.copy(&chunk)?;
            } else {
                let data = if kept.iter().all(|(_, part)| part.is_empty()) { &[] } else { old.data(offset)? };
                for (record, part) in &kept {
                    new.add_with_data(record, data.get(part.clone()).unwrap_or_default(), Effort::Quick)?;
                }
            }
            kept.clear();
            offset = next;
        }
        Ok(new.flush()?)
    }
}

struct Sieve<'a> {
    trim: &'a Trim,
    /// How far each log has been read, and its latest record if that was dropped: it holds the horizon.
    logs: BTreeMap<ThreadId, (u64, Option<Record>)>,
    is_past_cut: bool,
}

impl Sieve<'_> {
    /// Adds what stays of `record` to `kept`. Returns whether that is the record as it was, and nothing else.
    fn sift(&mut self, record: Record, data: Range<usize>, kept: &mut Vec<Kept>) -> bool {
        let stays = match record {
            _ if self.is_past_cut => true,
            Record::ThreadStart(ref start) => {
                if let Some((&thread, &length)) = self.trim.offsets.get_key_value(&start.thread) {
                    kept.extend([(record, 0..0), (Record::Cut(CutRecord::LogGap { thread, length }), 0..0)]);
                }
                return false;
            }
            Record::Cut(CutRecord::LogGap { thread, length }) => {
                self.logs.insert(thread, (length, None));
                false
            }
            Record::Log { thread, .. } => return self.sift_log(thread, record, data, kept),
            Record::Cut(CutRecord::Pages { first }) => return self.sift_pages(first, data, kept),
            Record::Cut(CutRecord::Piece(number)) => number == self.trim.number,
            Record::Cut(CutRecord::Cut { summary, .. }) if summary.number == self.trim.number => {
                self.is_past_cut = true;
                kept.extend(self.logs.values_mut().filter_map(|(_, dropped)| Some((dropped.take()?, 0..0))));
                kept.push((record, data));
                return false;
            }
            Record::Cut(CutRecord::Cut { .. }) => false,
            Record::FailedProcess { .. } => false,
            Record::ThreadEnd(_) => false,
            // No replay can start there any more, but it names the program.
            Record::CheckpointPiece(thread) | Record::Checkpoint { thread, .. } => {
                self.trim.offsets.contains_key(&thread)
            }
            Record::FilePiece(file) | Record::File { file, .. } => self.trim.files.contains(&file),
            _ => true,
        };
        kept.extend(stays.then_some((record, data)));
        stays
    }

    fn sift_log(&mut self, thread: ThreadId, mut record: Record, data: Range<usize>, kept: &mut Vec<Kept>) -> bool {
        let Some(&offset) = self.trim.offsets.get(&thread) else { return false };
        let (read, dropped) = self.logs.entry(thread).or_default();
        let skipped = offset.saturating_sub(*read);
        let packed = if let Record::Log { packed, .. } = &mut record { packed } else { &mut None };
        *read += data.len() as u64 + packed.as_ref().map_or(0, |packed| packed.raw_size.into());
        *read -= packed.as_ref().map_or(0, |packed| u64::from(packed.dropped));
        if *read <= offset {
            *packed = None;
            *dropped = Some(record);
            return false;
        }
        *dropped = None;
        let mut data = data;
        match packed {
            // Edges cannot be unpacked from the middle.
            Some(packed) => packed.dropped += skipped as u32,
            None => data.start += skipped as usize,
        }
        kept.push((record, data));
        skipped == 0
    }

    fn sift_pages(&self, first: u64, data: Range<usize>, kept: &mut Vec<Kept>) -> bool {
        let (end, needed) = (first + data.len() as u64 / PAGE, &self.trim.pages);
        let place = |page: u64| data.start + ((page - first) * PAGE) as usize;
        let mut is_whole = false;
        for range in
            needed[needed.partition_point(|range| range.end <= first)..].iter().take_while(|range| range.start < end)
        {
            let part = range.start.max(first)..range.end.min(end);
            is_whole = part == (first..end);
            kept.push((Record::Cut(CutRecord::Pages { first: part.start }), place(part.start)..place(part.end)));
        }
        is_whole
    }
}

/// A file that is to replace the trace. Where the file system allows, it has no name until then, so that neither the
/// program nor a `kill -9` finds it.
struct Draft {
    file: File,
    name: PathBuf,
    is_named: bool,
}

impl Draft {
    fn beside(trace: &Path) -> io::Result<Self> {
        let name = trace.with_file_name(format!(".ditto-{}.trimmed", std::process::id()));
        let mut options = File::options();
        options.write(true).mode(0o600);
        match options.clone().custom_flags(libc::O_TMPFILE).open(trace.parent().unwrap_or(trace)) {
            Ok(file) => Ok(Self { file, name, is_named: false }),
            Err(_) => Ok(Self { file: options.create_new(true).open(&name)?, name, is_named: true }),
        }
    }

    fn replace(&mut self, trace: &Path) -> io::Result<()> {
        if !self.is_named {
            let link = format!("/proc/self/fd/{}", self.file.as_raw_fd());
            nix::unistd::linkat(AT_FDCWD, link.as_str(), AT_FDCWD, &self.name, AtFlags::AT_SYMLINK_FOLLOW)?;
            self.is_named = true;
        }
        fs::rename(&self.name, trace).map(|()| self.is_named = false)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if self.is_named {
            // The error that led here is the one to report.
            let _ = fs::remove_file(&self.name);
        }
    }
}
