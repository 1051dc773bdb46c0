//! Which fast checks keep failing although the program touches nothing that it lacks.
//!
//! A fast check tests a little more than is touched. If that is another thread's, the check is first made precise, and
//! if that does not help, its fragment stops merging checks.

use hashbrown::{HashMap, HashSet};

/// A point stands for a fraction of a microsecond lost, and translating a fragment again takes tens.
const MAKE_PRECISE: u32 = 256;
/// Pages are often divided for a while, as they are handed over.
const STOP_TESTING_PAGES: u32 = 24;
const STOP_MERGING: u32 = 8192;

/// How the engine got all that a check tests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Gathered {
    Freely,
    FromOthers,
    /// It did not, and never will.
    Contended,
}

#[derive(Default)]
pub struct CheckFeedback {
    /// By the instruction that the checks come before.
    points: HashMap<u64, u32>,
    /// Fragments that have been translated again, with that instruction and the threshold that it had passed.
    mended: HashSet<(u64, u64, u32)>,
    unmerged: HashSet<u64>,
    /// By instruction: how often it was the last of many to find its page divided.
    divided: HashMap<u64, u32>,
}

impl CheckFeedback {
    pub fn is_precise(&self, pc: u64) -> bool {
        !self.points.is_empty() && self.points.get(&pc).is_some_and(|&points| points >= MAKE_PRECISE)
    }

    pub fn is_divided(&self, pc: u64) -> bool {
        self.divided.get(&pc).is_some_and(|&count| count >= STOP_TESTING_PAGES)
    }

    /// Returns whether the fragment should be translated again.
    pub fn note_divided(&mut self, pc: u64) -> bool {
        let count = self.divided.entry(pc).or_default();
        *count = count.saturating_add(1);
        *count >= STOP_TESTING_PAGES
    }

    pub fn may_merge(&self, start: u64) -> bool {
        !self.unmerged.contains(&start)
    }

    /// Returns whether the fragment at `start` should be translated again.
    pub fn note(&mut self, start: u64, pc: u64, gathered: Gathered) -> bool {
        let points = self.points.entry(pc).or_default();
        *points = points.saturating_add(if gathered == Gathered::Freely { 1 } else { 32 });
        let Some(passed) = [STOP_MERGING, MAKE_PRECISE].into_iter().find(|threshold| *points >= *threshold) else {
            return false;
        };
        self.unmerged.extend((passed == STOP_MERGING).then_some(start));
        self.mended.insert((start, pc, passed))
    }
}
