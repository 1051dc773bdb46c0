//! Predicts each field of an edge from the edges before it. Every constant here is part of the format.

use ditto_format::log::{ROUND_CLOCK, ROUND_GAPS};

use super::coder::Coder;
use super::numbers::Forest;

/// Sizes are classed by this many bits of their length.
const CLASS_BITS: u32 = 3;
const CLASSES: usize = (u64::BITS / CLASS_BITS) as usize + 1;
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
    /// The sum of the gaps.
    distance: u64,
    acquaintances: [Acquaintance; PEERS],
}

fn class(size: u64) -> usize {
    ((u64::BITS - size.leading_zeros()) / CLASS_BITS) as usize
}

impl Default for Model {
    fn default() -> Self {
        let [skips, peers, gaps, advances] = [2, 2 * PEERS, 2 * CLASSES, CLASSES].map(Forest::new);
        let (pieces, edges, last, peer, distance) = Default::default();
        let acquaintances = [Acquaintance::default(); _];
        Self { pieces, edges, skips, peers, gaps, advances, last, peer, distance, acquaintances }
    }
}

impl Model {
    /// Writes `edge`, or reads one in its place.
    pub fn edge(&mut self, edge: Edge, coder: &mut impl Coder) -> Edge {
        let skip = self.skips.path(usize::from(self.last.skip > 0), coder).number(edge.skip);
        let peer = self.peers.path(2 * (self.peer as usize % PEERS) + usize::from(skip > 0), coder).number(edge.peer);

        let mut path = self.gaps.path(2 * class(self.last.gap) + usize::from(skip > 0), coder);
        let unit = ROUND_GAPS.into_iter().find(|&round| path.flag(edge.gap.is_multiple_of(round))).unwrap_or(1);
        let gap = path.number(edge.gap / unit).wrapping_mul(unit);
        (self.peer, self.distance) = (if peer == 0 { self.peer } else { peer }, self.distance.wrapping_add(gap));

        // The peer has probably got about as far as this thread has since they last met.
        let Acquaintance { phase, met } = &mut self.acquaintances[self.peer as usize % PEERS];
        let mut path = self.advances.path(class(self.distance.wrapping_sub(*met)), coder);
        let reach = edge.advance.wrapping_add(*phase);
        let advance = match path.flag(reach.is_multiple_of(ROUND_CLOCK)) {
            true => path.number(reach / ROUND_CLOCK).wrapping_mul(ROUND_CLOCK).wrapping_sub(*phase),
            false => path.number(edge.advance),
        };
        // A round difference most likely joins two round clocks.
        *phase = if advance.is_multiple_of(ROUND_CLOCK) { 0 } else { advance.wrapping_add(*phase) % ROUND_CLOCK };
        (*met, self.edges, self.last) = (self.distance, self.edges + 1, Edge { skip, peer, gap, advance });
        self.last
    }
}
