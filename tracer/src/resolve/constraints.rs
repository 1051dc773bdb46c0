//! OREO's constraints for one window, in SMT-LIB: memory order, synchronisation, write versions and read-write links.
//!
//! The variable `eN` is the place of node N in the order. The first two kinds of constraint must hold. The thesis
//! assumes sequential consistency, which a real run need not have had, so here the other two are soft: the solver
//! explains as many reads as it can, and among such orders keeps as many versions in line as it can.
//!
//! A formula names no address, value or version, so conflicts of one shape have one formula.

use std::collections::BTreeSet;

use super::events::Bytes;

/// What it costs to leave a read unexplained, to overwrite a value that a load beyond the window is linked to, and to
/// put two stores against their versions.
const READ_WEIGHT: u32 = 256;
const AWAITED_WEIGHT: u32 = 16;
const VERSION_WEIGHT: u32 = 1;

/// A load or store of a disputed location.
pub struct Use {
    /// An index into `Problem::initial`.
    pub location: usize,
    pub bytes: Bytes,
    pub stores: bool,
    pub version: u64,
    /// A load beyond the window is linked to this store.
    pub awaited: bool,
}

/// An event that the solver is to place.
pub struct Node {
    pub thread: u32,
    /// Sorting by this gives a valid order, for when there is no better one.
    pub guess: usize,
    /// Every node that has to come before it.
    pub follows: Vec<usize>,
    pub uses: Vec<Use>,
}

pub struct Problem {
    /// What the disputed locations hold before the first node.
    pub initial: Vec<Bytes>,
    pub nodes: Vec<Node>,
}

/// A formula, with constants folded so that the solver gets no more than it has to decide.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Term {
    Constant(bool),
    Text(String),
}

/// The conjunction of `terms` if `unit` is true, and otherwise their disjunction.
fn join(unit: bool, terms: impl IntoIterator<Item = Term>) -> Term {
    let mut texts = BTreeSet::new();
    for term in terms {
        match term {
            Term::Constant(value) if value == unit => {}
            Term::Constant(_) => return term,
            Term::Text(text) => _ = texts.insert(text),
        }
    }
    let mut texts = Vec::from_iter(texts);
    match texts.len() {
        0 | 1 => texts.pop().map_or(Term::Constant(unit), Term::Text),
        _ => Term::Text(format!("({} {})", if unit { "and" } else { "or" }, texts.join(" "))),
    }
}

fn all(terms: impl IntoIterator<Item = Term>) -> Term {
    join(true, terms)
}

fn any(terms: impl IntoIterator<Item = Term>) -> Term {
    join(false, terms)
}

impl Problem {
    /// The declarations and assertions, or `None` if no order is better than another.
    pub fn formula(&self) -> Option<String> {
        let soft = |weight: u32, term: Term| match term {
            Term::Text(text) => Some(format!("(assert-soft {text} :weight {weight})\n")),
            Term::Constant(_) => None,
        };
        let nodes = 0..self.nodes.len();
        let read_write: String = nodes.clone().filter_map(|node| soft(READ_WEIGHT, self.read_write(node))).collect();
        let awaited: String = self.awaited_stores().filter_map(|term| soft(AWAITED_WEIGHT, term)).collect();
        let versions: String = self.write_versions().filter_map(|term| soft(VERSION_WEIGHT, term)).collect();
        if read_write.is_empty() && awaited.is_empty() && versions.is_empty() {
            return None;
        }
        let declarations: String = nodes.map(|node| format!("(declare-const e{node} Int)\n")).collect();
        let (memory_order, synchronisation) = (self.fixed_order(true), self.fixed_order(false));
        Some([declarations, memory_order, synchronisation, versions, awaited, read_write].concat())
    }

    fn before(&self, first: usize, second: usize) -> Term {
        match (self.nodes[second].follows.contains(&first), self.nodes[first].follows.contains(&second)) {
            (false, false) => Term::Text(format!("(< e{first} e{second})")),
            (follows, _) => Term::Constant(follows),
        }
    }

    /// Within a thread, the memory-order constraints. Between threads, the synchronisation constraints: what starts,
    /// joins and other waits imply, and the links at undisputed locations, such as those of locks.
    fn fixed_order(&self, within_thread: bool) -> String {
        let mut text = String::new();
        for (index, node) in self.nodes.iter().enumerate() {
            let is_implied =
                |earlier: &usize| node.follows.iter().any(|&between| self.nodes[between].follows.contains(earlier));
            for &earlier in node.follows.iter().filter(|earlier| !is_implied(earlier)) {
                if (self.nodes[earlier].thread == node.thread) == within_thread {
                    text += &format!("(assert (< e{earlier} e{index}))\n");
                }
            }
        }
        text
    }

    /// The stores to `location`, each with its node.
    fn stores(&self, location: usize) -> impl Iterator<Item = (usize, &Use)> + Clone {
        let uses =
            self.nodes.iter().enumerate().flat_map(|(index, node)| node.uses.iter().map(move |used| (index, used)));
        uses.filter(move |(_, used)| used.stores && used.location == location)
    }

    /// A store with a lower version comes first. Stores with the same version are left to the reads.
    fn write_versions(&self) -> impl Iterator<Item = Term> {
        let mut terms = BTreeSet::new();
        for location in 0..self.initial.len() {
            let mut stores: Vec<_> = self.stores(location).map(|(node, store)| (store.version, node)).collect();
            stores.sort_unstable();
            let rising = stores.windows(2).filter(|pair| pair[0].0 < pair[1].0);
            terms.extend(rising.map(|pair| self.before(pair[0].1, pair[1].1)));
        }
        terms.into_iter()
    }

    /// A store that is read after the window is the window's last to its location.
    fn awaited_stores(&self) -> impl Iterator<Item = Term> {
        let mut terms = BTreeSet::new();
        for stores in (0..self.initial.len()).map(|location| self.stores(location)) {
            for (last, _) in stores.clone().filter(|(_, store)| store.awaited) {
                terms.insert(all(stores
                    .clone()
                    .filter(|&(other, _)| other != last)
                    .map(|(other, _)| self.before(other, last))));
            }
        }
        terms.into_iter()
    }

    /// Every byte that `reader` loads comes from a store of that value, or from the start, with no other value between.
    fn read_write(&self, reader: usize) -> Term {
        // For each byte: whether the initial value will do, the stores that will, and those that will not.
        let mut choices = BTreeSet::new();
        for load in self.nodes[reader].uses.iter().filter(|used| !used.stores) {
            let stores: Vec<_> = self.stores(load.location).filter(|&(node, _)| node != reader).collect();
            for byte in (0..8).map(|index| load.bytes.only(1 << index)).filter(|byte| byte.which != 0) {
                let (mut matching, mut differing) = (Vec::new(), Vec::new());
                for (node, store) in stores.iter().filter(|(_, store)| store.bytes.which & byte.which != 0) {
                    if store.bytes.lacks(byte) == 0 { &mut matching } else { &mut differing }.push(*node);
                }
                choices.insert((self.initial[load.location].lacks(byte) == 0, matching, differing));
            }
        }
        all(choices.into_iter().map(|(initial, matching, differing)| {
            let from_start =
                all(differing.iter().map(|&other| self.before(reader, other)).chain([Term::Constant(initial)]));
            let from_store = matching.iter().map(|&source| {
                let outside = |&other: &usize| any([self.before(other, source), self.before(reader, other)]);
                all(differing.iter().map(outside).chain([self.before(source, reader)]))
            });
            any(from_store.chain([from_start]))
        }))
    }
}
