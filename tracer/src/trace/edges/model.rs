//! Predicts each bit of an edge from the edges before it. Every constant here is part of the format.
//!
//! A number is a path through a tree whose nodes learn which way paths go. The tree grows a little with each number,
//! so a value that recurs soon costs next to nothing, and the random low bits of others cost no more than they must.

use ditto_format::log::ROUND_CLOCK;

use super::coder::{Chance, Coder, EVEN};

/// How many nodes the digits of one number may add.
const GROWTH: u32 = 3;
/// By a node's visits so far: the weight of a new bit, out of 2¹⁶.
const WEIGHTS: [u32; 256] = {
    let (mut weights, mut visits) = ([0; _], 0);
    while visits < weights.len() {
        weights[visits] = (1 << 16) / (visits as u32 + 2);
        visits += 1;
    }
    weights
};
/// Sizes are classed by this many bits of their length.
const CLASS_BITS: u32 = 3;
const CLASSES: usize = (u64::BITS / CLASS_BITS) as usize + 1;

/// The first root of each field.
const SKIP: usize = 0;
const PEER: usize = SKIP + 2;
const GAP: usize = PEER + 2;
const CLOCK: usize = GAP + 2 * CLASSES;
const ROOTS: usize = CLOCK + CLASSES;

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

#[derive(Clone, Copy)]
struct Node {
    chance: Chance,
    visits: u8,
    /// Zero where there is none.
    children: [u32; 2],
}

const NEW: Node = Node { chance: EVEN, visits: 0, children: [0; 2] };

/// One number's way through the tree.
struct Path<'a, C> {
    coder: &'a mut C,
    nodes: &'a mut Vec<Node>,
    /// `None` once the path has left the tree.
    at: Option<usize>,
}

impl<C: Coder> Path<'_, C> {
    /// Codes one bit, and moves on to its child. A missing one is added while `growth` lasts.
    #[inline(always)]
    fn bit(&mut self, bit: bool, growth: &mut u32) -> bool {
        let Some(at) = self.at else { return self.coder.bit(EVEN, bit) };
        let fresh = self.nodes.len() as u32;
        let node = &mut self.nodes[at];
        let bit = self.coder.bit(node.chance, bit);
        let step = |room: Chance| ((u32::from(room) * WEIGHTS[usize::from(node.visits)]) >> 16) as Chance;
        node.chance = if bit { node.chance + step(!node.chance) } else { node.chance - step(node.chance) };
        node.visits = node.visits.saturating_add(1);
        let child = &mut node.children[usize::from(bit)];
        if *child == 0 && *growth > 0 {
            (*child, *growth) = (fresh, *growth - 1);
            self.nodes.push(NEW);
        }
        self.at = Some(self.nodes[at].children[usize::from(bit)] as usize).filter(|&child| child != 0);
        bit
    }

    /// A bit whose child is always added.
    #[inline(always)]
    fn flag(&mut self, bit: bool) -> bool {
        self.bit(bit, &mut 1)
    }

    /// Whether it is zero, else its length, and then its digits after the first.
    fn number(mut self, value: u64) -> u64 {
        if self.flag(value == 0) {
            return 0;
        }
        let (digits, mut growth) = (value.checked_ilog2().unwrap_or(0), GROWTH);
        let digits = (0..6).rev().fold(0, |high, place| high << 1 | u32::from(self.flag(digits >> place & 1 == 1)));
        (0..digits).rev().fold(1, |high, place| high << 1 | u64::from(self.bit(value >> place & 1 == 1, &mut growth)))
    }
}

pub struct Model<C> {
    pub coder: C,
    nodes: Vec<Node>,
    last: Edge,
    /// The peer that zero stands for.
    peer: u64,
    /// By peer: how far its clock seems to be past a round one.
    phases: [u64; 64],
}

fn class(size: u64) -> usize {
    ((u64::BITS - size.leading_zeros()) / CLASS_BITS) as usize
}

impl<C: Coder> Model<C> {
    pub fn new(coder: C) -> Self {
        Self { coder, nodes: vec![NEW; ROOTS], last: Edge::default(), peer: 0, phases: [0; _] }
    }

    fn path(&mut self, root: usize) -> Path<'_, C> {
        Path { coder: &mut self.coder, nodes: &mut self.nodes, at: Some(root) }
    }

    /// Writes `edge`, or reads one in its place.
    pub fn edge(&mut self, edge: Edge) -> Edge {
        let last = self.last;
        let skip = self.path(SKIP + usize::from(last.skip > 0)).number(edge.skip);
        let peer = self.path(PEER + usize::from(skip > 0)).number(edge.peer);
        let gap = self.path(GAP + 2 * class(last.gap) + usize::from(skip > 0)).number(edge.gap);
        self.peer = if peer == 0 { self.peer } else { peer };

        let row = self.peer as usize % self.phases.len();
        let (phase, mut path) = (self.phases[row], self.path(CLOCK + class(gap)));
        let reach = edge.advance.wrapping_add(phase);
        let advance = match path.flag(reach.is_multiple_of(ROUND_CLOCK)) {
            true => path.number(reach / ROUND_CLOCK).wrapping_mul(ROUND_CLOCK).wrapping_sub(phase),
            false => path.number(edge.advance),
        };
        // A round difference most likely joins two round clocks.
        let is_round = advance.is_multiple_of(ROUND_CLOCK);
        self.phases[row] = if is_round { 0 } else { advance.wrapping_add(phase) % ROUND_CLOCK };
        self.last = Edge { skip, peer, gap, advance };
        self.last
    }
}
