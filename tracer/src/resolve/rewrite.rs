//! Writes a thread's ordinary log: the relaxed one without its accesses, with the plan's entries, and with every
//! clock shifted to count those.

use ditto_format::log::{Encoder, Entry, MAX_OVERHEAD, Stamp};
use ditto_format::{Clock, GuestAddress, Position, ThreadId};

use super::ResolveError;
use super::plan::{Addition, Place, Plan};
use super::reader::each_entry;
use crate::trace::{LogPiece, Trace};

/// Large enough to compress well. With one more entry, a piece still fits a buffer of the replay.
const PIECE_SIZE: usize = 128 << 10;

struct NewLog<'a> {
    plan: &'a Plan,
    /// Those that have yet to be written.
    additions: &'a [(Place, Addition)],
    encoder: Encoder,
    position: u64,
    /// The entries so far, and those of them that the relaxed log has too.
    entries: u64,
    old_entries: u64,
    piece: LogPiece,
    pieces: &'a mut Vec<LogPiece>,
}

pub fn write_log(
    log: &mut Trace,
    thread: ThreadId,
    plan: &Plan,
    pieces: &mut Vec<LogPiece>,
) -> Result<(), ResolveError> {
    let own = &plan.threads[&thread];
    let piece = LogPiece { thread, horizon: Clock(0), edges: 0, edge_bytes: 0, bytes: Vec::new() };
    let encoder = Encoder::default();
    let mut new =
        NewLog { plan, additions: &own.additions, encoder, position: 0, entries: 0, old_entries: 0, piece, pieces };
    each_entry(log, thread, |entry, position, clock| {
        if !matches!(entry, Entry::Accesses(_)) {
            new.add_until(clock);
            new.push(position.0, entry);
            new.old_entries += 1;
        }
        Ok(())
    })?;
    new.add_until(u64::MAX);
    // A thread that was killed has logged accesses beyond the last clock that it announced.
    let horizon = log.thread(thread).map_or(0, |thread| thread.horizon.0).max(own.end);
    new.piece.horizon = Clock(plan.shifted(thread, horizon));
    new.pieces.push(new.piece);
    Ok(())
}

impl NewLog<'_> {
    /// Writes the additions up to and at `clock`.
    fn add_until(&mut self, clock: u64) {
        while let Some(((place, addition), rest)) =
            self.additions.split_first().filter(|(first, _)| first.0.clock <= clock)
        {
            self.additions = rest;
            let position = place.clock.saturating_sub(self.old_entries);
            match *addition {
                Addition::Edge(thread, clock) => {
                    self.push(position, Entry::Edge(Stamp { thread, clock: Clock(clock) }))
                }
                Addition::Write { address, value, length } => {
                    let bytes = &value.to_le_bytes()[..length.into()];
                    self.push(position, Entry::Write { address: GuestAddress(address), bytes });
                }
            }
        }
    }

    fn push(&mut self, position: u64, mut entry: Entry) {
        self.position = position.max(self.position);
        if self.piece.bytes.len() >= PIECE_SIZE {
            let (horizon, bytes) = (Clock(self.position + self.entries), std::mem::take(&mut self.piece.bytes));
            self.pieces.push(LogPiece { horizon, bytes, ..self.piece });
        }
        if let Entry::Edge(edge) = &mut entry {
            edge.clock.0 = self.plan.shifted(edge.thread, edge.clock.0);
        }
        let (start, bytes) = (self.piece.bytes.len(), &mut self.piece.bytes);
        bytes.resize(start + MAX_OVERHEAD + entry.payload().len(), 0);
        let length = self.encoder.encode(Position(self.position), &entry, &mut bytes[start..]);
        bytes.truncate(start + length);
        self.entries += 1;
        if matches!(entry, Entry::Edge(_)) {
            self.piece.edges += 1;
            self.piece.edge_bytes += length as u64;
        }
    }
}
