//! Writes cuts, and has the trace trimmed to the last few.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use ditto_format::FileId;
use ditto_format::layout::PAGE;

use super::{BATCH, Job, PIECE_SIZE, TraceWriter, Worker};
use crate::say;
use crate::trace::cut::{Cut, CutRecord, CutSummary, Trim, TrimmedFile};
use crate::trace::error::{Flaw, WriteError};
use crate::trace::limits;
use crate::trace::record::Record;

/// What the writer remembers from one cut to the next.
#[derive(Default)]
pub struct Ledger {
    /// The number of the latest cut.
    number: u64,
    /// The bytes of log since then.
    pub logged: u64,
    pub files_embedded: u32,
    /// For each embedded file, the latest cut at or after which it was mapped.
    last_use: HashMap<FileId, u64>,
    window: Option<Window>,
}

/// The checkpoints that `--keep-last` keeps.
struct Window {
    size: usize,
    /// For each cut that the trace does not start at yet, the trim that will make it the first.
    trims: VecDeque<Trim>,
    file: Arc<TrimmedFile>,
}

impl Ledger {
    pub fn note_use(&mut self, file: FileId) {
        self.last_use.insert(file, self.number);
    }

    /// The inode of the trace, if trimming may have changed it.
    pub fn inode(&self) -> Option<u64> {
        self.window.as_ref().map(|window| window.file.inode.load(SeqCst))
    }
}

impl TraceWriter {
    /// From now on the trace holds only the last `count` checkpoints and what follows them.
    pub fn keep_last(&mut self, count: usize) -> Result<(), WriteError> {
        let Some((path, inode)) = self.running.as_ref().and_then(|(_, destination)| destination.file()) else {
            let source = io::Error::other("--keep-last needs a regular file");
            return Err(WriteError::Create { path: self.path.clone(), source });
        };
        let file = Arc::new(TrimmedFile { path: path.into(), inode: inode.into(), ..TrimmedFile::default() });
        self.ledger.window = Some(Window { size: count.max(1), trims: VecDeque::new(), file });
        self.queue.push(Job::ExpectTrims, 0);
        Ok(())
    }

    pub fn logged_since_cut(&self) -> u64 {
        self.ledger.logged
    }

    pub fn is_trimming(&self) -> bool {
        self.ledger.window.as_ref().is_some_and(|window| window.file.is_busy.load(SeqCst))
    }

    /// Stores whole pages, numbered from `first`. Numbers must rise from call to call.
    pub fn pages(&mut self, first: u64, bytes: Vec<u8>) {
        self.push_data(CutRecord::Pages { first }, bytes);
    }

    /// Stores a cut. Its pages, and every log up to it, must have been handed over, and no end of one of its threads.
    /// `began` and `ended` enclose the pause.
    pub fn cut(&mut self, cut: &Cut, began: Instant, ended: Instant) -> io::Result<CutSummary> {
        let (bytes, number) = (cut.encode(), self.ledger.number + 1);
        let length = bytes.len() as u64;
        Flaw::check_limit("the size of its state", length, limits::CHECKPOINT).map_err(io::Error::other)?;
        if self.ledger.window.as_ref().is_none_or(|window| window.size > limits::ITEMS) {
            Flaw::check_limit("the number of checkpoints", number, limits::ITEMS as u64).map_err(io::Error::other)?;
        }
        let summary = CutSummary {
            number,
            time: began.saturating_duration_since(self.started),
            pause: ended - began,
            processes: cut.processes.len() as u64,
            threads: cut.threads().count() as u64,
            size: length + cut.pages().map(|run| run.count * PAGE).sum::<u64>(),
        };
        bytes.chunks(PIECE_SIZE).for_each(|piece| self.push_data(CutRecord::Piece(number), piece.to_vec()));
        self.push_data(CutRecord::Cut { summary, length }, Vec::new());
        self.flush();
        (self.ledger.number, self.ledger.logged) = (number, 0);
        cut.areas().filter_map(|area| area.source()).for_each(|source| self.ledger.note_use(source.file));
        self.slide_window(cut);
        Ok(summary)
    }

    fn push_data(&mut self, record: CutRecord, data: Vec<u8>) {
        let bytes = data.capacity();
        self.queue.push(Job::Data(Record::Cut(record), data), bytes);
    }

    fn slide_window(&mut self, cut: &Cut) {
        let Ledger { number, last_use, window: Some(window), .. } = &mut self.ledger else { return };
        window.trims.push_back(Trim::before(cut, *number));
        let is_full = window.trims.len() >= window.size;
        let Some(mut trim) = window.trims.pop_front_if(|_| is_full) else { return };
        last_use.retain(|_, cut| *cut >= trim.number);
        // A file that is dropped is stored anew if the program maps it again.
        self.known.retain(|file| last_use.contains_key(&file));
        trim.files = last_use.keys().copied().collect();
        window.file.is_busy.store(true, SeqCst);
        self.queue.push(Job::Trim(trim, Arc::clone(&window.file)), BATCH);
    }
}

impl Worker {
    /// A trace that cannot be trimmed is still a trace, so the recording goes on, and the next trim tries again.
    pub(super) fn trim(&mut self, trim: &Trim, file: &TrimmedFile) -> io::Result<()> {
        self.packer.flush()?;
        match trim.run(file, self.packer.written()) {
            Ok(packer) => self.packer = packer,
            Err(_) if file.has_failed.swap(true, SeqCst) => {}
            Err(error) => {
                say(format_args!("cannot drop old checkpoints from {}: {error}; it keeps growing", file.path.display()))
            }
        }
        file.is_busy.store(false, SeqCst);
        Ok(())
    }
}
