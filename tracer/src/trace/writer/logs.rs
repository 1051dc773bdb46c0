//! Decides how much work each piece of a log is worth.

use std::collections::HashMap;
use std::io;

use ditto_format::{Order, ThreadId};

use crate::trace::contents::LogPiece;
use crate::trace::edges;
use crate::trace::packer::{Effort, Packer, SHARED_SIZE};

/// After a large piece that zstd could not halve, this many of its thread's are stored as they are.
const REST: u8 = 15;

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
}

impl LogPolicy {
    pub fn new(order: Order) -> Self {
        Self { has_entries: order != Order::Sync, threads: HashMap::new() }
    }

    /// `effort` is the most that there is time for.
    pub fn write(&mut self, piece: LogPiece, mut effort: Effort, packer: &mut Packer) -> io::Result<()> {
        let habits = self.threads.entry(piece.thread).or_default();
        let (size, before, edges) = (piece.bytes.len() as u64, packer.written(), piece.edges);
        // Looking through a piece takes as long as compressing it, and most large ones are only input.
        let packs = self.has_entries && effort != Effort::None && edges >= habits.edges + edges::FEWEST;
        let is_large = size >= SHARED_SIZE as u64;
        if is_large && habits.rest > 0 {
            (habits.rest, effort) = (habits.rest - 1, Effort::None);
        }
        let found = packer.add_log(piece, packs, effort)?;
        // The count that comes with a piece may include the next one.
        habits.edges = if packs && found > 0 { habits.edges + found } else { edges };
        if is_large && effort != Effort::None && 2 * (packer.written() - before) > size {
            habits.rest = REST;
        }
        Ok(())
    }

    pub fn forget(&mut self, thread: ThreadId) {
        self.threads.remove(&thread);
    }
}
