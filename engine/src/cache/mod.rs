//! The code cache: finds, translates, links and forgets fragments for all threads of a process.
//!
//! One thread translates at a time. That is most of a program's first 30 to 50 ms.

mod check_feedback;
mod generation;
mod instrumentation;
mod lifetime;
mod source;

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::{Acquire, Release};

use ditto_format::layout::PAGE;
use ditto_format::log::Span;
use ditto_rewriter::{Exit, ExitKind, Options, Output, Rewriter, Style};
use hashbrown::{HashMap, HashSet};
use linux_raw_sys::general::{MADV_DONTFORK, MADV_WIPEONFORK};

use check_feedback::CheckFeedback;
pub use check_feedback::Gathered;
use generation::{Generation, Lookup};
pub use generation::{exit, operands, origin};
pub use instrumentation::{Instrumentation, Probes};
use lifetime::Lifetimes;
pub use lifetime::{pin, unpin};
use source::Source;

use crate::host::lock::{Mutex, MutexGuard};
use crate::host::{thread, tracer};
use crate::machine::Resume;
use crate::mappings::{EXECUTE, MAPPINGS};

static CACHE: Mutex<Option<Cache>> = Mutex::new(None);

/// How a thread came to need a fragment, and so what should lead there from now on.
#[derive(Clone, Copy)]
pub enum Arrival {
    Engine,
    /// By the link exit with this index, in code entered at this place.
    Link(u32, Resume),
    Lookup,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Key {
    pc: u64,
    style: Style,
    checked: bool,
}

/// A fragment, and whether indirect branches lead to it, in one word.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Wanted(pub u64);

impl Wanted {
    fn new(key: Key, landing: bool) -> Self {
        Self(
            key.pc << 3 | u64::from(key.style == Style::Exact) << 2 | u64::from(key.checked) << 1 | u64::from(!landing),
        )
    }

    fn parts(self) -> (Key, bool) {
        let style = if self.0 & 4 == 0 { Style::Fast } else { Style::Exact };
        (Key { pc: self.0 >> 3, style, checked: self.0 & 2 != 0 }, self.0 & 1 == 0)
    }
}

struct Fragment {
    entry: u64,
    /// The newest of the jumps that lead here, as an index into `Cache::links`.
    last_link: Option<u32>,
    has_landing: bool,
    is_hot: bool,
}

/// A jump that has been pointed at a fragment.
struct Link {
    exit: u32,
    previous: Option<u32>,
}

pub struct Cache {
    rewriter: Rewriter,
    pages: Vec<u64>,
    index: Index,
    /// A change leaves the code that has been translated as it is.
    pub instrumentation: Instrumentation,
    lifetimes: Lifetimes,
    feedback: CheckFeedback,
    /// The starts of fragments that have proved hot.
    hot: HashSet<u64>,
    /// The starts and lengths of memory that a forked child may find empty or missing.
    uninherited: HashSet<(u64, u64)>,
}

/// What is known of one generation.
struct Index {
    generation: Generation,
    fragments: HashMap<Key, Fragment>,
    links: Vec<Link>,
    /// The jumps that lead to the engine, and where they should, if `prepare` is going to want them.
    loose: Option<Vec<(u32, Key)>>,
    /// By page number: the fragments to forget when that page changes.
    dependents: BTreeMap<u64, Vec<Key>>,
    /// Leaves with `ExitKind::Lookup`; every chain of landing pads ends here.
    lookup_miss: u64,
    lookups: [Option<Lookup>; 2],
}

/// Sets the cache up, before anything is translated.
pub fn start(instrumentation: Instrumentation) {
    let (mut rewriter, lifetimes) = (Rewriter::default(), Lifetimes::new());
    let index = Index::new(Generation::empty(Lifetimes::FIRST), &mut rewriter, &instrumentation);
    *CACHE.lock() = Some(Cache {
        rewriter,
        pages: Vec::new(),
        index,
        instrumentation,
        lifetimes,
        feedback: CheckFeedback::default(),
        hot: HashSet::new(),
        uninherited: HashSet::new(),
    });
}

/// Locks the cache. `MAPPINGS` may be locked after it, never before.
pub fn lock() -> lock_api::MappedMutexGuard<'static, crate::host::lock::FutexLock, Cache> {
    MutexGuard::map(CACHE.lock(), |cache| cache.as_mut().expect("each driver starts the cache"))
}

/// Forks the engine with `flags`, while no other thread is translating or looking at the mappings. Returns the result
/// of `clone`. The child has the cache, and starts afresh whatever is `per_process`.
pub fn fork(flags: u64, parent_word: &mut u32) -> i64 {
    let (mut cache, mappings) = (lock(), MAPPINGS.lock());
    let pid = thread::fork(flags, parent_word);
    drop(mappings);
    if pid == 0 {
        Resume::expire_all();
        cache.forget_uninherited();
    }
    pid
}

/// Where `exit` is resumed, given that it was taken by code entered at `entry`.
#[inline]
pub fn after(entry: Resume, exit: &'static Exit) -> Resume {
    entry.moved_to(generation::code_address(exit, exit.resume))
}

impl Index {
    fn new(mut generation: Generation, rewriter: &mut Rewriter, instrumentation: &Instrumentation) -> Self {
        let output = rewriter.lookup_miss(generation.placement());
        generation.add(output);
        Self {
            generation,
            fragments: HashMap::new(),
            links: Vec::new(),
            loose: instrumentation.on_translation.map(|_| Vec::new()),
            dependents: BTreeMap::new(),
            lookup_miss: output.entry,
            lookups: [None; 2],
        }
    }

    fn lookup(&mut self, checked: bool) -> Lookup {
        *self.lookups[usize::from(checked)].get_or_insert_with(|| {
            let lookup = self.generation.lookup(checked);
            lookup.fill(self.lookup_miss);
            lookup
        })
    }

    /// Points the jump of exit `index` at the fragment for `key`, if there is one.
    fn link(&mut self, index: u32, key: Key) {
        if let Some(fragment) = self.fragments.get_mut(&key) {
            self.links.push(Link { exit: index, previous: fragment.last_link.replace(self.links.len() as u32) });
            generation::patch(exit(index), fragment.entry);
        } else if let Some(loose) = &mut self.loose {
            loose.push((index, key));
        }
    }

    /// Adds translated code, and links it to the fragments that are there already.
    fn add(&mut self, output: &Output, key: Key, is_hot: bool, pages: &[u64]) {
        let first_exit = self.generation.placement().first_exit;
        self.generation.add(output);
        self.fragments.entry(key).or_insert(Fragment {
            entry: output.entry,
            last_link: None,
            has_landing: false,
            is_hot,
        });
        pages.iter().for_each(|&page| self.dependents.entry(page).or_default().push(key));
        for (index, exit) in (first_exit..).zip(&output.exits) {
            if let ExitKind::Link { style, .. } = exit.kind {
                self.link(index, Key { pc: exit.pc, style, ..key });
            }
        }
    }

    /// Makes the fragment for `key` unreachable. Threads that are inside it are not disturbed.
    fn forget(&mut self, key: Key) {
        let Some(fragment) = self.fragments.remove(&key) else { return };
        let mut next = fragment.last_link;
        while let Some(link) = next.map(|index| &self.links[index as usize]) {
            if let ExitKind::Link { stub, .. } = exit(link.exit).kind {
                generation::patch(exit(link.exit), generation::code_address(exit(link.exit), stub));
            }
            if let Some(loose) = &mut self.loose {
                loose.push((link.exit, key));
            }
            next = link.previous;
        }
        // The other targets in the chain get new landing pads when they next miss.
        if fragment.has_landing {
            self.lookup(key.checked).entry(key.pc).store(self.lookup_miss, Release);
        }
    }
}

impl Cache {
    /// Goes on in an empty generation, and frees those that every thread has left.
    fn start_generation(&mut self) {
        Resume::expire_all();
        let Some(place) = self.lifetimes.advance(thread::pins(), Generation::free) else {
            tracer::fail(format_args!("the code cache is full: threads stand still in every part of it"))
        };
        self.index = Index::new(Generation::empty(place), &mut self.rewriter, &self.instrumentation);
    }

    /// The code for `pc`, translated if need be, which is pinned for the caller.
    pub fn find(&mut self, local: &thread::Local, pc: u64, checked: bool, arrival: Arrival) -> Resume {
        if self.index.generation.is_full() {
            self.start_generation();
        }
        let link = match arrival {
            Arrival::Link(index, from) if from.is_current() => Some(index),
            _ => None,
        };
        let style = match link.map(|index| exit(index).kind) {
            Some(ExitKind::Link { style, .. }) => style,
            _ => Style::Fast,
        };
        let key = Key { pc, style, checked };
        let wants_landing = matches!(arrival, Arrival::Lookup);
        if wants_landing || !self.index.fragments.contains_key(&key) {
            self.translate(key, wants_landing);
            if let Some(listener) = self.instrumentation.on_translation {
                listener(Wanted::new(key, wants_landing));
            }
        }
        if let Some(index) = link {
            self.index.link(index, key);
        }
        pin(local);
        Resume::at(self.index.fragments[&key].entry)
    }

    /// Translates and links ahead of need. No thread may be running the program.
    pub fn prepare(&mut self, fragments: &[Wanted]) {
        for (key, landing) in fragments.iter().map(|wanted| wanted.parts()) {
            let is_fixed =
                MAPPINGS.lock().at(key.pc).is_some_and(|code| code.protection & EXECUTE != 0 && !code.is_volatile());
            let unreachable =
                landing && self.index.lookup(key.checked).entry(key.pc).load(Acquire) == self.index.lookup_miss;
            let known = self.index.fragments.get(&key).map(|fragment| fragment.has_landing && !unreachable);
            if is_fixed && known.is_none_or(|has_landing| landing && !has_landing) && !self.index.generation.is_full() {
                self.translate(key, landing);
            }
        }
        for (exit, key) in self.index.loose.as_mut().map(core::mem::take).unwrap_or_default() {
            self.index.link(exit, key);
        }
    }

    /// Makes the fragment for `key` if there is none, and a landing pad for it if one is wanted.
    fn translate(&mut self, key: Key, wants_landing: bool) {
        let (lookup, placement) = (self.index.lookup(key.checked), self.index.generation.placement());
        let chain = wants_landing.then(|| lookup.entry(key.pc).load(Acquire));
        let mappings = MAPPINGS.lock();
        let is_hot = self.hot.contains(&key.pc);
        let mut source = Source::new(&self.instrumentation, &self.feedback, &mappings, &mut self.pages, is_hot);
        let output = match chain.filter(|_| self.index.fragments.contains_key(&key)) {
            Some(chain) => self.rewriter.landing(key.pc, placement, chain),
            None => {
                let merge_checks = self.feedback.may_merge(key.pc);
                let options =
                    Options { style: key.style, checks: key.checked, merge_checks, lookup_table: lookup.address() };
                self.rewriter.translate(&mut source, key.pc, options, placement, chain)
            }
        };
        self.index.add(output, key, is_hot, &self.pages);
        if wants_landing {
            lookup.entry(key.pc).store(placement.hot, Release);
            self.index.fragments.entry(key).and_modify(|fragment| fragment.has_landing = true);
        }
    }

    /// Forgets the fragment at `start`, which has left with `ExitKind::Stale`.
    pub fn forget_stale(&mut self, start: u64, checked: bool) {
        for style in [Style::Fast, Style::Exact] {
            self.index.forget(Key { pc: start, style, checked });
        }
    }

    /// The same for the unchecked fragments that start at `pc`, and the hot ones that may run through it.
    pub fn forget_paths_through(&mut self, pc: u64) {
        self.forget_stale(pc, false);
        let Index { dependents, fragments, .. } = &mut self.index;
        let is_hot = |key: &mut Key| fragments.get(key).is_some_and(|fragment| fragment.is_hot);
        let hot: Vec<Key> = dependents.entry(pc / PAGE).or_default().extract_if(.., is_hot).collect();
        if !hot.is_empty() {
            Resume::expire_all();
        }
        hot.into_iter().for_each(|key| self.index.forget(key));
    }

    pub fn is_precise(&self, pc: u64) -> bool {
        self.feedback.is_precise(pc)
    }

    /// Notes that the checks before `pc` keep failing in the fragment at `start`, which in the end gets better ones.
    pub fn note_futile(&mut self, start: u64, pc: u64, gathered: Gathered) {
        if self.feedback.note(start, pc, gathered) {
            self.index.forget(Key { pc: start, style: Style::Fast, checked: true });
        }
    }

    /// The same for a test of a page's byte.
    pub fn note_divided(&mut self, start: u64, pc: u64) {
        if self.feedback.note_divided(pc) {
            self.index.forget(Key { pc: start, style: Style::Fast, checked: true });
        }
    }

    /// Has the fragment at `pc` translated again by its profile. Returns how the new one should be looked for.
    pub fn promote(&mut self, pc: u64, checked: bool) -> Arrival {
        let key = Key { pc, style: Style::Fast, checked };
        // Another thread may still be looping in the old one.
        let Some(old) = self.index.fragments.get(&key).filter(|fragment| !fragment.is_hot) else {
            return Arrival::Engine;
        };
        let arrival = if old.has_landing { Arrival::Lookup } else { Arrival::Engine };
        self.hot.insert(pc);
        self.index.forget(key);
        arrival
    }

    /// Notes an `madvise`, if it changes what a forked child finds in `span`.
    pub fn note_advice(&mut self, span: Span, advice: u32) {
        if matches!(advice, MADV_DONTFORK | MADV_WIPEONFORK) {
            self.uninherited.insert((span.start, span.length));
        }
    }

    /// Notes an `mremap`, which takes such advice along.
    pub fn note_remap(&mut self, from: Span, to: Span) {
        if self.uninherited.iter().any(|&(start, length)| start < from.end() && from.start < start + length) {
            self.uninherited.insert((to.start, to.length));
        }
    }

    /// In the child of a fork: forgets the code that relies on memory which it has not inherited.
    fn forget_uninherited(&mut self) {
        for (start, length) in self.uninherited.clone() {
            self.invalidate(Span::new(start, length));
        }
    }

    /// Forgets all code that relies on `span`. No other thread may be running the program.
    pub fn invalidate(&mut self, span: Span) {
        let pages = span.start / PAGE..span.end().div_ceil(PAGE);
        let keys: Vec<Key> = self.index.dependents.extract_if(pages, |_, _| true).flat_map(|(_, keys)| keys).collect();
        if !keys.is_empty() {
            Resume::expire_all();
        }
        keys.into_iter().for_each(|key| self.index.forget(key));
    }
}
