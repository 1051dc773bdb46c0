//! Predicts each field of an edge from the edges before it. Every constant here is part of the format.

use ditto_format::log::{ROUND_CLOCK, ROUND_GAPS};

use super::coder::Coder;
use super::numbers::{Forest, VIEWS};

/// Sizes are classed by this many bits of their length.
const CLASS_BITS: u64 = 3;
/// Peers that agree modulo this are taken for one.
const PEERS: usize = 64;

/// An edge as the log spells it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Edge {
    /// The bytes of other entries since the edge before.
    pub skip: u64,
    /// One more than the thread, or zero for that of the edge before.
    pub peer: u64,
    pub gap: u64,
    /// The clock's difference.
    pub advance: u64,
}

#[derive(Clone, Copy, Default)]
struct Acquaintance {
    /// How far its clock seems to be past a round one.
    phase: u64,
    /// `Model::distance` at the last edge to it.
    met: u64,
}

pub struct Model {
    /// How many pieces and edges it has seen.
    pub pieces: u32,
    pub edges: u64,
    skips: Forest,
    peers: Forest,
    gaps: Forest,
    advances: Forest,
    last: Edge,
    /// The peer that zero stands for.
    peer: u64,
    peer_before: u64,
    /// The sum of the gaps.
    distance: u64,
    acquaintances: [Acquaintance; PEERS],
}

fn length(size: u64) -> u64 {
    (u64::BITS - size.leading_zeros()).into()
}

fn class(size: u64) -> u64 {
    length(size) / CLASS_BITS
}

/// The length and the first three digits.
fn magnitude(size: u64) -> u64 {
    let dropped = length(size).saturating_sub(3);
    4 * dropped + (size >> dropped)
}

#[inline(always)]
fn hash<const N: usize>(parts: [u64; N]) -> u8 {
    let mix = |hash: u64, part: u64| (hash.rotate_left(23) ^ part).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (parts.into_iter().fold(0, mix) >> (u64::BITS - u8::BITS)) as u8
}

/// The first `N`.
#[inline(always)]
fn first<const N: usize>(contexts: [u8; VIEWS]) -> [u8; N] {
    std::array::from_fn(|view| contexts[view])
}

impl Default for Model {
    fn default() -> Self {
        let [skips, peers, gaps, advances] = Default::default();
        let (pieces, edges, last, peer, peer_before, distance) = Default::default();
        let acquaintances = [Acquaintance::default(); _];
        Self { pieces, edges, skips, peers, gaps, advances, last, peer, peer_before, distance, acquaintances }
    }
}

impl Model {
    /// Writes `edge`, or reads one in its place. Unless `is_mixed`, each field has only its first context.
    pub fn edge(&mut self, edge: Edge, is_mixed: bool, coder: &mut impl Coder) -> Edge {
        self.last = if is_mixed { self.code::<VIEWS>(edge, coder) } else { self.code::<1>(edge, coder) };
        self.edges += 1;
        self.last
    }

    fn code<const N: usize>(&mut self, edge: Edge, coder: &mut impl Coder) -> Edge {
        let last = self.last;
        let contexts = [
            u8::from(last.skip > 0),
            hash([last.skip, class(last.advance)]),
            length(last.gap) as u8,
            hash([self.peer, magnitude(last.advance)]),
        ];
        let skip = self.skips.path(first::<N>(contexts), coder).number(edge.skip);
        let follows_entry = u64::from(skip > 0);

        let contexts = [
            (2 * (self.peer % PEERS as u64) + follows_entry) as u8,
            hash([self.peer, class(last.advance), class(last.gap)]),
            hash([skip]),
            hash([self.peer, self.peer_before]),
        ];
        let peer = self.peers.path(first::<N>(contexts), coder).number(edge.peer);
        if peer != 0 {
            (self.peer, self.peer_before) = (peer, self.peer);
        }

        let contexts = [
            (2 * class(last.gap) + follows_entry) as u8,
            hash([skip]),
            hash([last.gap, self.peer]),
            hash([length(last.gap), peer, follows_entry]),
        ];
        let mut path = self.gaps.path(first::<N>(contexts), coder);
        let unit = ROUND_GAPS.into_iter().find(|&round| path.bit(edge.gap.is_multiple_of(round))).unwrap_or(1);
        let gap = path.number(edge.gap / unit).wrapping_mul(unit);
        self.distance = self.distance.wrapping_add(gap);

        // The peer has probably got about as far as this thread has since they last met.
        let Acquaintance { phase, met } = &mut self.acquaintances[self.peer as usize % PEERS];
        let (apart, is_same) = (class(self.distance.wrapping_sub(*met)), u64::from(peer == 0));
        let contexts = [
            apart as u8,
            self.peer as u8,
            hash([is_same, follows_entry, class(gap), class(last.advance)]),
            hash([is_same, u64::from(*phase == 0), apart, follows_entry]),
        ];
        let mut path = self.advances.path(first::<N>(contexts), coder);
        let reach = edge.advance.wrapping_add(*phase);
        let advance = match path.bit(reach.is_multiple_of(ROUND_CLOCK)) {
            true => path.number(reach / ROUND_CLOCK).wrapping_mul(ROUND_CLOCK).wrapping_sub(*phase),
            false => path.number(edge.advance),
        };
        // A round difference most likely joins two round clocks.
        *phase = if advance.is_multiple_of(ROUND_CLOCK) { 0 } else { advance.wrapping_add(*phase) % ROUND_CLOCK };
        *met = self.distance;
        Edge { skip, peer, gap, advance }
    }
}
