//! Turns the state in a cut into the entries that bring it about, a few at a time, so that its size does not matter.

use std::collections::VecDeque;

use ditto_format::layout::PAGE;
use ditto_format::log::{Encoder, Entry, MAX_OVERHEAD, MAX_PAYLOAD};
use ditto_format::shared::BUFFER;
use ditto_format::shared::checkpoint::Area;
use ditto_format::{GuestAddress, Position};

use crate::trace::{PageRun, ReadError, ThreadState, Trace};

const WRITABLE: u8 = (libc::PROT_READ | libc::PROT_WRITE) as u8;
/// A batch is closed at this size, and with its last entry still fits a buffer.
const BATCH: usize = BUFFER / 4;

/// What a thread is fed before its log: entries at position 0 that end with `Start`, like a program's first checkpoint.
#[derive(Default)]
pub struct Prelude {
    before_pages: VecDeque<Entry<'static>>,
    /// By falling number, so that each chunk of the trace is decompressed once.
    pages: Vec<PageRun>,
    after_pages: VecDeque<Entry<'static>>,
    thread: Option<ThreadState>,
    staged: usize,
    /// The stored pages read last, and the number of the first.
    at_hand: (u64, Vec<u8>),
    encoder: Encoder,
    batch: Vec<u8>,
}

impl Prelude {
    /// Sets up the given memory, if any, and then the thread. Both lists are by rising address.
    pub fn new(areas: &[Area], mut pages: Vec<PageRun>, thread: ThreadState) -> Self {
        let (mut before_pages, mut after_pages) = (VecDeque::new(), VecDeque::new());
        for area in areas {
            let (span, protection) = (area.span, area.protection as u8);
            let next_run = pages.get(pages.partition_point(|run| run.end() <= span.start));
            let at_first = if next_run.is_some_and(|run| run.address < span.end()) { WRITABLE } else { protection };
            before_pages.push_back(Entry::Map { span, protection: at_first, source: area.source() });
            after_pages.extend((at_first != protection).then_some(Entry::Protect { span, protection }));
            for (bit, advice) in [(Area::DONT_FORK, libc::MADV_DONTFORK), (Area::WIPE_ON_FORK, libc::MADV_WIPEONFORK)] {
                after_pages.extend((area.at_fork & bit != 0).then_some(Entry::Advise { span, advice: advice as u8 }));
            }
        }
        pages.sort_unstable_by_key(|run| std::cmp::Reverse(run.first));
        Self { before_pages, pages, after_pages, thread: Some(thread), ..Self::default() }
    }

    /// The next whole entries, or `None` after `Start`.
    pub fn next(&mut self, trace: &mut Trace) -> Result<Option<Vec<u8>>, ReadError> {
        while self.batch.len() < BATCH && self.thread.is_some() {
            if let Some(entry) = self.before_pages.pop_front() {
                self.push(&entry);
            } else if let Some(run) = self.pages.pop() {
                self.write_some(run, trace)?;
            } else if let Some(entry) = self.after_pages.pop_front() {
                self.push(&entry);
            } else if let Some(thread) = self.thread.take() {
                self.thread = self.set_up_some(thread);
            }
        }
        Ok(Some(std::mem::take(&mut self.batch)).filter(|batch| !batch.is_empty()))
    }

    fn write_some(&mut self, run: PageRun, trace: &mut Trace) -> Result<(), ReadError> {
        let (mut first, mut bytes) = std::mem::take(&mut self.at_hand);
        if !(first..first + bytes.len() as u64 / PAGE).contains(&run.first) {
            (first, bytes) = trace.pages_around(run.first)?;
        }
        let rest = &bytes[((run.first - first) * PAGE) as usize..];
        let count = run.count.min(rest.len().min(MAX_PAYLOAD) as u64 / PAGE);
        self.push(&Entry::Write { address: GuestAddress(run.address), bytes: &rest[..(count * PAGE) as usize] });
        let left = PageRun { address: run.address + count * PAGE, first: run.first + count, count: run.count - count };
        self.pages.extend((left.count > 0).then_some(left));
        self.at_hand = (first, bytes);
        Ok(())
    }

    /// Returns the thread if there is more to do.
    fn set_up_some(&mut self, thread: ThreadState) -> Option<ThreadState> {
        if let Some(bytes) = thread.output[self.staged..].chunks(MAX_PAYLOAD).next() {
            self.staged += bytes.len();
            self.push(&Entry::Stage(bytes));
            return Some(thread);
        }
        self.push(&Entry::ThreadPointer(thread.thread_pointer));
        self.push(&Entry::Vectors(&thread.vectors));
        self.push(&Entry::Registers(thread.registers));
        self.push(&Entry::Start);
        self.at_hand = Default::default();
        None
    }

    fn push(&mut self, entry: &Entry) {
        let start = self.batch.len();
        self.batch.resize(start + MAX_OVERHEAD + entry.payload().len(), 0);
        let length = self.encoder.encode(Position(0), entry, &mut self.batch[start..]);
        self.batch.truncate(start + length);
    }
}
