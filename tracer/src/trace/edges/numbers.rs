//! Predicts the bits of a number from earlier ones. Every constant here is part of the format.
//!
//! A number is a path through a tree whose nodes learn which way paths go. The tree grows with each number, so a value
//! that recurs soon costs next to nothing, and the random low bits of others cost no more than they must.

use super::coder::{Chance, Coder, EVEN};

/// How many nodes the digits of one number may add.
const GROWTH: u32 = 8;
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

/// The trees of one field, of which a context picks one.
pub struct Forest {
    nodes: Vec<Node>,
    /// The chance that a steady node goes its way again. One node has too few visits to tell habit from luck.
    habits: [[Estimate; STEADY_VISITS]; STREAKS],
}

impl Forest {
    pub fn new(contexts: usize) -> Self {
        let habit = |index: usize| Estimate { chance: Chance::MAX - EVEN / (index as Chance + 2), visits: 3 };
        Self { nodes: vec![NEW; contexts], habits: [std::array::from_fn(habit); _] }
    }

    pub fn path<'a, C>(&'a mut self, context: usize, coder: &'a mut C) -> Path<'a, C> {
        Path { coder, forest: self, at: Some(context), streak: 0 }
    }
}

/// One number's way through a tree.
pub struct Path<'a, C> {
    coder: &'a mut C,
    forest: &'a mut Forest,
    /// `None` once the path has left the tree.
    at: Option<usize>,
    streak: usize,
}

impl<C: Coder> Path<'_, C> {
    /// Codes one bit, and moves on to its child. A missing one is added while `growth` lasts.
    #[inline(always)]
    fn bit(&mut self, bit: bool, growth: &mut u32) -> bool {
        let Some(at) = self.at else { return self.coder.bit(EVEN, bit) };
        let Forest { nodes, habits } = self.forest;
        let fresh = nodes.len() as u32;
        let node = &mut nodes[at];
        let (way, index) = (node.estimate.chance > EVEN, usize::from(node.estimate.visits).wrapping_sub(1));
        let bit = match habits[self.streak].get_mut(index).filter(|_| !node.has_varied) {
            Some(habit) => {
                let repeats = self.coder.bit(habit.chance, bit == way);
                habit.learn(repeats);
                node.has_varied = !repeats;
                repeats == way
            }
            None => self.coder.bit(node.estimate.chance, bit),
        };
        if self.streak > 0 {
            self.streak = if node.has_varied { 1 } else { (self.streak + 1).min(STREAKS - 1) };
        }
        node.estimate.learn(bit);
        let mut child = node.children[usize::from(bit)];
        if child == 0 && *growth > 0 {
            (child, node.children[usize::from(bit)], *growth) = (fresh, fresh, *growth - 1);
            nodes.push(NEW);
        }
        self.at = Some(child as usize).filter(|&child| child != 0);
        bit
    }

    /// A bit whose child is always added.
    #[inline(always)]
    pub fn flag(&mut self, bit: bool) -> bool {
        self.bit(bit, &mut 1)
    }

    /// Whether it is zero, else its length, and then its digits after the first.
    pub fn number(mut self, value: u64) -> u64 {
        if self.flag(value == 0) {
            return 0;
        }
        let (digits, mut growth) = (value.checked_ilog2().unwrap_or(0), GROWTH);
        // Hardly any number is as long as 32 bits, and no tree should have to learn that.
        let long = u32::from(self.coder.bit(1, digits >> 5 == 1));
        let digits = (0..5).rev().fold(long, |high, place| high << 1 | u32::from(self.flag(digits >> place & 1 == 1)));
        self.streak = 1;
        (0..digits).rev().fold(1, |high, place| high << 1 | u64::from(self.bit(value >> place & 1 == 1, &mut growth)))
    }
}
