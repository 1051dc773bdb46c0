//! Decides how much work each piece of a log is worth.

use std::collections::HashMap;
use std::io;

use ditto_format::{Order, ThreadId};

use crate::trace::contents::LogPiece;
use crate::trace::edges::{self, Model};
use crate::trace::packer::{Effort, Packer, SHARED_SIZE};

/// After a large piece that zstd could not halve, this many of its thread's are stored as they are.
const REST: u8 = 15;
/// A model can grow to a few megabytes, so only this many threads keep theirs from piece to piece.
const MODELS: usize = 16;
/// A thread with fewer edges than this in all would not pay for what a model has to learn.
const FIRST_EDGES: u64 = 16;

#[derive(Default)]
struct Habits {
    /// The edges in the pieces that have been looked through or passed over.
    edges: u64,
    rest: u8,
}

pub struct LogPolicy {
    /// A sketch's logs are not made of entries.
    has_entries: bool,
    threads: HashMap<ThreadId, Habits>,
    models: HashMap<ThreadId, Model>,
    most_models: usize,
}

impl LogPolicy {
    pub fn new(order: Order) -> Self {
        Self { has_entries: order != Order::Sync, threads: HashMap::new(), models: HashMap::new(), most_models: MODELS }
    }

    /// From now on no piece depends on an earlier one, which trimming may remove.
    pub fn keep_pieces_apart(&mut self) {
        self.models.clear();
        self.most_models = 0;
    }

    /// `effort` is the most that there is time for.
    pub fn write(&mut self, piece: LogPiece, mut effort: Effort, packer: &mut Packer) -> io::Result<()> {
        let habits = self.threads.entry(piece.thread).or_default();
        let (size, before, edges) = (piece.bytes.len() as u64, packer.written(), piece.edges);
        // Looking through a piece takes as long as compressing it, and most large ones are only input.
        let packs =
            self.has_entries && effort != Effort::None && edges >= FIRST_EDGES.max(habits.edges + edges::FEWEST);
        let is_large = size >= SHARED_SIZE as u64;
        if is_large && habits.rest > 0 {
            (habits.rest, effort) = (habits.rest - 1, Effort::None);
        }
        let thread = piece.thread;
        let mut model = packs.then(|| self.models.remove(&thread).unwrap_or_default());
        let found = packer.add_log(piece, model.as_mut(), effort)?;
        let model = model.filter(|model| model.can_go_on() && self.models.len() < self.most_models);
        self.models.extend(model.map(|model| (thread, model)));
        // The count that comes with a piece may include the next one.
        habits.edges = if packs && found > 0 { habits.edges + found } else { edges };
        if is_large && effort != Effort::None && 2 * (packer.written() - before) > size {
            habits.rest = REST;
        }
        Ok(())
    }

    pub fn forget(&mut self, thread: ThreadId) {
        self.threads.remove(&thread);
        self.models.remove(&thread);
    }
}
