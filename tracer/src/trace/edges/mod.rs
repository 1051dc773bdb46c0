//! Takes the edges out of a piece of a log and packs them apart, which halves them where zstd gains a tenth.
//!
//! An edge costs more the further it is from the one before, because both of its numbers then have more digits that
//! only timing decides. Over half of the code is clocks. That of a blocked thread cannot be rounded, since the thread
//! does not run on until it is woken.

mod coder;
mod mixer;
mod model;
mod numbers;

use ditto_format::log::{Decoder, Entry, tag};

use super::error::Flaw;
use super::limits;
use super::wire::{FieldReader, FieldWriter};
use model::Edge;
pub use model::Model;

/// Fewer edges than this would not pay for their record.
pub const FEWEST: u64 = 4;
/// A model serves a thread's next piece too until it has seen this many pieces or edges. That bounds its size, and
/// what a reader has to go through who starts in the middle.
pub const CHAIN_PIECES: u32 = 64;
const CHAIN_EDGES: u64 = 8192;
/// Mixing contexts saves a tenth and takes a microsecond an edge. It is used for so many edges of a thread, and beyond
/// that for pieces whose edges are on average this many instructions apart.
const MIXED_EDGES: u64 = 1024;
const SPARSE: u64 = 1 << 20;

const GOES_ON: u8 = 1;
const IS_MIXED: u8 = 2;

impl Model {
    pub fn can_go_on(&self) -> bool {
        self.pieces < CHAIN_PIECES && self.edges < CHAIN_EDGES
    }
}

/// The edges of one piece.
#[derive(Clone, Debug)]
pub struct PackedEdges {
    pub count: u32,
    /// The bytes that they take in the log.
    pub raw_size: u32,
    /// This many bytes at the start of the unpacked piece are no longer part of the log.
    pub dropped: u32,
    /// The model is the one that the thread's last packed piece has left, and not a new one.
    pub goes_on: bool,
    pub is_mixed: bool,
    pub code: Vec<u8>,
}

fn spell(edge: Edge, into: &mut Vec<u8>) {
    let mut fields = FieldWriter(into);
    match edge.peer.checked_sub(1) {
        Some(thread) => fields.number(edge.gap << tag::BITS | tag::EDGE).number(thread),
        None => fields.number(edge.gap << tag::BITS | tag::EDGE_TO_SAME_THREAD),
    }
    .number(edge.advance);
}

fn parse(mut fields: FieldReader, skip: u64) -> Result<Edge, Flaw> {
    let first: u64 = fields.number()?;
    let peer = if first % (1 << tag::BITS) == tag::EDGE { u64::from(fields.number::<u32>()?) + 1 } else { 0 };
    Ok(Edge { skip, peer, gap: first >> tag::BITS, advance: fields.number()? })
}

/// The edges of `piece`, as far as it is well formed, each with its place.
fn find(piece: &[u8]) -> Vec<(Edge, std::ops::Range<usize>)> {
    let (mut decoder, mut rest, mut start, mut after_edge) = (Decoder::default(), piece, 0, 0);
    let (mut edges, mut spelt) = (Vec::new(), Vec::new());
    while let Ok((_, entry)) = decoder.decode(&mut rest) {
        let place = start..piece.len() - rest.len();
        start = place.end;
        if let Entry::Edge(_) = entry
            && let Ok(edge) = parse(FieldReader(&piece[place.clone()]), (place.start - after_edge) as u64)
        {
            // A number with needless bytes would not come back as it was.
            spelt.clear();
            spell(edge, &mut spelt);
            if spelt == piece[place.clone()] {
                after_edge = place.end;
                edges.push((edge, place));
            }
        }
    }
    edges
}

/// Moves the edges out of `piece` if there are enough. Also returns how many it has, or had.
///
/// `so_far` is about how many its thread has had by the end of the piece.
pub fn pack(piece: &mut Vec<u8>, so_far: u64, model: &mut Model) -> (Option<PackedEdges>, u64) {
    let edges = find(piece);
    let (count, raw_size) = (edges.len() as u64, edges.iter().map(|(_, place)| place.len()).sum::<usize>());
    if count < FEWEST {
        return (None, count);
    }
    let (goes_on, mut coder) = (model.pieces > 0, coder::Writer::new());
    let distance = edges.iter().fold(0_u64, |sum, (edge, _)| sum.saturating_add(edge.gap));
    let is_mixed = so_far.max(count) <= MIXED_EDGES || distance / count >= SPARSE;
    edges.iter().for_each(|&(edge, _)| _ = model.edge(edge, is_mixed, &mut coder));
    model.pieces += 1;
    let (mut kept, mut next) = (0, 0);
    for place in edges.into_iter().map(|(_, place)| place).chain(std::iter::once(piece.len()..piece.len())) {
        piece.copy_within(next..place.start, kept);
        (kept, next) = (kept + place.start - next, place.end);
    }
    piece.truncate(kept);
    let (raw_size, code) = (raw_size as u32, coder.finish());
    (Some(PackedEdges { count: count as u32, raw_size, dropped: 0, goes_on, is_mixed, code }), count)
}

impl PackedEdges {
    /// The size of the piece whose other entries take `rest` bytes.
    pub fn piece_size(&self, rest: u32) -> Result<u32, Flaw> {
        let whole = u64::from(rest) + u64::from(self.raw_size);
        Flaw::check_limit("the size of a piece of a log", whole, limits::CHUNK_DATA as u64)?;
        (whole as u32).checked_sub(self.dropped).ok_or(Flaw::Malformed("a piece of a log drops more than it has"))
    }

    /// Puts the edges back among `rest`. `model` is new, or with `goes_on` as the packed piece before has left it.
    pub fn unpack(&self, mut rest: &[u8], model: &mut Model) -> Result<Vec<u8>, Flaw> {
        const MISFIT: Flaw = Flaw::Malformed("packed edges do not fit their piece");
        if self.goes_on != (model.pieces > 0) || !model.can_go_on() {
            return Err(Flaw::Malformed("packed edges go on from a piece that they cannot"));
        }
        model.pieces += 1;
        let size = (self.piece_size(rest.len() as u32)? + self.dropped) as usize;
        let (mut coder, mut piece) = (coder::Reader::new(&self.code), Vec::with_capacity(size));
        for _ in 0..self.count {
            let edge = model.edge(Edge::default(), self.is_mixed, &mut coder);
            piece.extend_from_slice(rest.split_off(..edge.skip as usize).filter(|_| piece.len() < size).ok_or(MISFIT)?);
            spell(edge, &mut piece);
        }
        piece.extend_from_slice(rest);
        if piece.len() != size {
            return Err(MISFIT);
        }
        piece.drain(..self.dropped as usize);
        Ok(piece)
    }

    pub fn encode(&self, fields: &mut FieldWriter) {
        let flags = u8::from(self.goes_on) * GOES_ON + u8::from(self.is_mixed) * IS_MIXED;
        fields.number(self.count).number(self.raw_size).number(self.dropped).number(flags).bytes(&self.code);
    }

    pub fn decode(fields: &mut FieldReader) -> Result<Self, Flaw> {
        let (count, raw_size, dropped) = (fields.number()?, fields.number()?, fields.number()?);
        let flags: u8 = fields.number()?;
        if flags & !(GOES_ON | IS_MIXED) != 0 {
            return Err(Flaw::Malformed("packed edges have an unknown flag"));
        }
        Ok(Self {
            count,
            raw_size,
            dropped,
            goes_on: flags & GOES_ON != 0,
            is_mixed: flags & IS_MIXED != 0,
            code: fields.bytes()?.into(),
        })
    }
}

#[cfg(test)]
pub(super) mod tests;
