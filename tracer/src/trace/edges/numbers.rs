//! Predicts the bits of a number from earlier ones. Every constant here is part of the format.
//!
//! A number is a path through a tree whose nodes learn which way paths go. The tree grows with each number, so a value
//! that recurs soon costs next to nothing, and the random low bits of others cost no more than they must.
//! Each context of the number has a tree, and the path goes through all of them at once.

use super::coder::{Chance, Coder, EVEN};
use super::mixer::Mixer;

/// A *view* is one way to choose a context. A field has this many.
pub const VIEWS: usize = 4;
const ROOTS: usize = 1 << u8::BITS;
/// How many nodes the digits of one number may add to a tree.
const GROWTH: u32 = 8;
/// In a forest with this many nodes, only the trees of the first view grow.
const CROWDED: usize = 1 << 15;
/// By the visits so far: the weight of a new bit, out of 2¹⁶.
const WEIGHTS: [u32; 256] = {
    let (mut weights, mut visits) = ([0; _], 0);
    while visits < weights.len() {
        weights[visits] = (1 << 16) / (visits as u32 + 2);
        visits += 1;
    }
    weights
};
/// A node that has always gone one way is *steady* for this many visits at most.
const STEADY_VISITS: usize = 8;
/// Steady nodes are told apart by whether they hold a digit, and then by how many steady ones the path has just passed.
const STREAKS: usize = 5;

#[derive(Clone, Copy)]
struct Estimate {
    chance: Chance,
    visits: u8,
}

impl Estimate {
    #[inline(always)]
    fn learn(&mut self, bit: bool) {
        let step = |room: Chance| ((u32::from(room) * WEIGHTS[usize::from(self.visits)]) >> 16) as Chance;
        self.chance = if bit { self.chance + step(!self.chance) } else { self.chance - step(self.chance) };
        self.visits = self.visits.saturating_add(1);
    }
}

#[derive(Clone, Copy)]
struct Node {
    estimate: Estimate,
    has_varied: bool,
    /// Zero where there is none.
    children: [u32; 2],
}

const NEW: Node = Node { estimate: Estimate { chance: EVEN, visits: 0 }, has_varied: false, children: [0; 2] };

/// The chance that a steady node goes its way again. One node has too few visits to tell habit from luck.
type Habits = [[Estimate; STEADY_VISITS]; STREAKS];

/// The trees of one field.
pub struct Forest {
    nodes: Vec<Node>,
    habits: [Habits; VIEWS],
    /// By whether the bit is a digit, and which views have an opinion.
    mixers: [[Mixer<VIEWS>; 1 << VIEWS]; 2],
}

impl Default for Forest {
    fn default() -> Self {
        let habit = |index: usize| Estimate { chance: Chance::MAX - EVEN / (index as Chance + 2), visits: 3 };
        let mixers = std::array::from_fn(|views: usize| Mixer::among(views.count_ones()));
        Self { nodes: vec![NEW; VIEWS * ROOTS], habits: [[std::array::from_fn(habit); _]; _], mixers: [mixers; _] }
    }
}

impl Forest {
    /// Uses the first `N` views.
    pub fn path<'a, C, const N: usize>(&'a mut self, contexts: [u8; N], coder: &'a mut C) -> Path<'a, C, N> {
        let walks = std::array::from_fn(|view| Walk {
            at: Some(view * ROOTS + usize::from(contexts[view])),
            streak: 0,
            growth: if view == 0 || self.nodes.len() < CROWDED { u32::MAX } else { 0 },
        });
        Path { coder, forest: self, walks, is_in_digits: false }
    }
}

/// Where a number has got to in one tree.
#[derive(Clone, Copy)]
struct Walk {
    /// `None` once it has left the tree.
    at: Option<usize>,
    streak: usize,
    /// How many more nodes it may add.
    growth: u32,
}

impl Walk {
    /// The habit of a steady node, and its way.
    #[inline(always)]
    fn habit<'a>(&self, node: &Node, habits: &'a mut Habits) -> Option<(&'a mut Estimate, bool)> {
        let habit = habits[self.streak].get_mut(usize::from(node.estimate.visits).wrapping_sub(1));
        habit.filter(|_| !node.has_varied).map(|habit| (habit, node.estimate.chance > EVEN))
    }

    /// The chance of a bit, and which bit that is.
    #[inline(always)]
    fn opinion(&self, nodes: &[Node], habits: &mut Habits) -> Option<(Chance, bool)> {
        let node = &nodes[self.at?];
        match self.habit(node, habits) {
            Some((habit, way)) => Some((habit.chance, way)),
            None => (node.estimate.visits > 0).then_some((node.estimate.chance, true)),
        }
    }

    /// Learns `bit`, and moves on to its child.
    #[inline(always)]
    fn step(&mut self, bit: bool, nodes: &mut Vec<Node>, habits: &mut Habits) {
        let Some(at) = self.at else { return };
        let fresh = nodes.len() as u32;
        let node = &mut nodes[at];
        if let Some((habit, way)) = self.habit(node, habits) {
            habit.learn(bit == way);
            node.has_varied = bit != way;
        }
        if self.streak > 0 {
            self.streak = if node.has_varied { 1 } else { (self.streak + 1).min(STREAKS - 1) };
        }
        node.estimate.learn(bit);
        let mut child = node.children[usize::from(bit)];
        if child == 0 && self.growth > 0 {
            (child, node.children[usize::from(bit)], self.growth) = (fresh, fresh, self.growth - 1);
            nodes.push(NEW);
        }
        self.at = Some(child as usize).filter(|&child| child != 0);
    }
}

/// One number's way through its trees.
pub struct Path<'a, C, const N: usize> {
    coder: &'a mut C,
    forest: &'a mut Forest,
    walks: [Walk; N],
    is_in_digits: bool,
}

impl<C: Coder, const N: usize> Path<'_, C, N> {
    #[inline(always)]
    pub fn bit(&mut self, bit: bool) -> bool {
        let Forest { nodes, habits, mixers } = self.forest;
        let (mut opinions, mut views) = ([(EVEN, true); N], 0);
        for view in 0..N {
            if let Some(opinion) = self.walks[view].opinion(nodes, &mut habits[view]) {
                (opinions[view], views) = (opinion, views | 1 << view);
            }
        }
        let bit = if N == 1 || views == 0 {
            let (chance, way) = opinions[0];
            self.coder.bit(chance, bit == way) == way
        } else {
            let chances = opinions.map(|(chance, way)| if way { chance } else { chance.wrapping_neg() });
            mixers[usize::from(self.is_in_digits)][views].code(chances, |chance| self.coder.bit(chance, bit))
        };
        for (view, habits) in habits[..N].iter_mut().enumerate() {
            self.walks[view].step(bit, nodes, habits);
        }
        bit
    }

    /// Whether it is zero, else its length, and then its digits after the first.
    pub fn number(mut self, value: u64) -> u64 {
        if self.bit(value == 0) {
            return 0;
        }
        let digits = value.checked_ilog2().unwrap_or(0);
        // Hardly any number is as long as 32 bits, and no tree should have to learn that.
        let long = u32::from(self.coder.bit(1, digits >> 5 == 1));
        let digits = (0..5).rev().fold(long, |high, place| high << 1 | u32::from(self.bit(digits >> place & 1 == 1)));
        self.walks.iter_mut().for_each(|walk| (walk.streak, walk.growth) = (1, walk.growth.min(GROWTH)));
        self.is_in_digits = true;
        (0..digits).rev().fold(1, |high, place| high << 1 | u64::from(self.bit(value >> place & 1 == 1)))
    }
}
