//! What the engines and the tracer tell each other of data files that are mapped privately.

use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicU32};

use crate::FileId;
use crate::layout::PAGE;
use crate::log::{FileOffset, Span};

/// The least that is fetched of a file at once, and the unit in which the trace recognises what it has.
pub const BLOCK: u64 = 64 << 10;

/// Set in the reply to `Request::Unpack` if the file is there only until the thread's next such request.
pub const LENT: u64 = 1 << 62;

/// A range of a file, cut at the multiples of `BLOCK`.
pub fn blocks(range: Span) -> impl Iterator<Item = Span> {
    let indices = range.start / BLOCK..range.end().div_ceil(BLOCK);
    indices.map(move |index| Span::between(range.start.max(index * BLOCK), range.end().min((index + 1) * BLOCK)))
}

/// Whole pages of the program's memory that hold what a file has at `offset`.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Excerpt {
    pub memory: Span,
    pub inode: u64,
    pub offset: u64,
}

impl Excerpt {
    pub const LONGEST: u64 = 4 << 20;
}

/// Where the trace has the first `length` bytes of an excerpt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stored {
    pub place: FileOffset,
    pub length: u64,
}

impl Stored {
    pub fn to_reply(self) -> u64 {
        u64::from(self.place.file.0) << 32 | (self.place.offset / PAGE) << 16 | (self.length / PAGE)
    }

    pub fn from_reply(reply: u64) -> Self {
        let place = FileOffset { file: FileId((reply >> 32) as u32), offset: (reply >> 16 & 0xffff) * PAGE };
        Self { place, length: (reply & 0xffff) * PAGE }
    }
}

/// Counts the changes that recorded processes make to mapped files. Files may share a counter, which costs only time.
#[repr(C)]
pub struct Changes {
    is_any_watched: AtomicBool,
    total: AtomicU32,
    /// By inode. Zero until such a file is mapped.
    versions: [AtomicU32; 1021],
    /// By inode, whether such a file is embedded whole, so that replay would not see it change.
    embedded: [AtomicBool; 4093],
}

impl Changes {
    fn counter(&self, inode: u64) -> &AtomicU32 {
        &self.versions[inode as usize % self.versions.len()]
    }

    pub fn watch(&self, inode: u64) {
        self.counter(inode).fetch_max(1, SeqCst);
        self.is_any_watched.store(true, SeqCst);
    }

    #[inline]
    pub fn is_any_watched(&self) -> bool {
        self.is_any_watched.load(SeqCst)
    }

    /// To be called after the change. Without an inode, any file may have changed.
    pub fn note(&self, inode: Option<u64>) {
        let counters = inode.map_or(&self.versions[..], |inode| core::slice::from_ref(self.counter(inode)));
        for counter in counters.iter().filter(|counter| counter.load(SeqCst) != 0) {
            counter.fetch_add(1, SeqCst);
            self.total.fetch_add(1, SeqCst);
        }
    }

    pub fn is_embedded(&self, inode: u64) -> &AtomicBool {
        &self.embedded[inode as usize % self.embedded.len()]
    }

    pub fn version(&self, inode: u64) -> u32 {
        self.counter(inode).load(SeqCst)
    }

    #[inline]
    pub fn total(&self) -> u32 {
        self.total.load(SeqCst)
    }
}
