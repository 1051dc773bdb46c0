//! The check of one access against those before it.
//!
//! This is FastTrack, byte by byte. An access is an epoch, and one that happened before the new access is dropped if
//! every race with it would be a race with the new one too. So a byte that is handed from thread to thread keeps one
//! write and one read, and only a byte that threads read concurrently keeps a read for each.

use alloc::vec::Vec;

use ditto_format::Position;
use ditto_format::log::Span;
use ditto_format::races::{Message, Owner, Side, Sighting};
use hashbrown::HashMap;

use super::clock::{ThreadClock, VectorClock};
use super::filter::Filter;
use super::objects::Aspect;
use super::shadow::{self, Cell, WORD, Word};
use super::sites::{self, Kind, Site};
use super::{clock, objects, owners};
use crate::observe::Subject;

/// Only this much of a freed block is marked as written, so that freeing a large one takes no memory.
const FREED_PREFIX: u64 = 1024;

/// Checks one thread's accesses, and knows what happened before them.
pub struct Checker {
    pub subject: Subject,
    pub time: ThreadClock,
    pub filter: Filter,
    /// The accesses that the one being checked races with, each with the bytes in question.
    rivals: Vec<Cell>,
    /// For each pair of sites, the latest race in which this thread came second.
    latest: HashMap<[u32; 2], Occurrence>,
}

#[derive(Clone, Copy)]
struct Occurrence {
    address: u64,
    owner: Owner,
    cells: [Cell; 2],
    depth: u64,
    /// Only the first is sent at once, in case the replay cannot be finished.
    is_first: bool,
}

impl Occurrence {
    fn sighting(&self) -> Sighting {
        Sighting { address: self.address, owner: self.owner, sides: self.cells.map(side), depth: self.depth }
    }
}

fn side(cell: Cell) -> Side {
    let site = sites::site(cell.site());
    Side {
        thread: clock::thread_at(cell.thread()),
        position: Position(cell.position()),
        pc: site.pc,
        source: site.source(),
        writes: cell.writes(),
        size: if matches!(site.kind, Kind::Run { .. }) { 0 } else { site.size },
        may_be_atomic: site.may_be_atomic(),
        hook: if let Kind::Call(row) = site.kind { Some(row) } else { None },
    }
}

/// Calls `visit` with the address of each word of `span`, and the bytes of it that are in the span.
#[inline]
fn each_word(span: Span, mut visit: impl FnMut(u64, u8)) {
    let (mut address, end) = (span.start, span.end());
    while address < end {
        let (offset, count) = (address % WORD, (WORD - address % WORD).min(end - address));
        visit(address - offset, (((1_u32 << count) - 1) << offset) as u8);
        address += count;
    }
}

/// Does what `check` would for memory that one thread has to itself. Returns false if it is not that simple.
#[inline(always)]
pub fn check_quickly(time: &ThreadClock, word: &Word, new: Cell) -> bool {
    let first = word.first();
    if new.writes() {
        let replaces = word.surely_all(|old| old.bytes() & !new.bytes() == 0 && time.follows(old));
        if replaces {
            word.replace_all(new);
        }
        return replaces;
    }
    let is_implied = first.thread() == time.index && first.position() >= time.epoch && first.writes();
    is_implied && new.bytes() & !first.bytes() == 0 && word.surely_all(|old| time.follows(old))
}

impl Checker {
    pub fn new(subject: Subject) -> Self {
        let time = ThreadClock::new(subject.thread);
        Self { subject, time, filter: Filter::new(), rivals: Vec::new(), latest: HashMap::new() }
    }

    /// Tells the tracer what it has yet to hear, at the thread's end.
    pub fn finish(&self) {
        for occurrence in self.latest.values().filter(|occurrence| !occurrence.is_first) {
            self.subject.tell(Message::Race(occurrence.sighting()));
        }
        self.subject.tell(Message::End(self.time.ending()));
    }

    /// Whoever acquires `clock` comes after this thread's accesses before `position`.
    pub fn release(&mut self, clock: &mut VectorClock, position: u64) {
        self.time.release(clock, position);
        self.filter.clear();
    }

    /// Forgets the past of memory that is being put to a new use.
    pub fn renew(&mut self, span: Span) {
        shadow::clear(span, objects::remove_word);
        self.filter.clear();
    }

    pub fn acquire_object(&mut self, address: u64, aspect: Aspect) {
        objects::read(address, aspect, |clock| self.time.acquire(clock));
    }

    pub fn release_object(&mut self, address: u64, aspect: Aspect, position: u64) {
        objects::update(address, aspect, |clock| self.release(clock, position));
    }

    /// One instruction's access. Returns whether to make it again would change nothing.
    #[inline]
    pub fn access(&mut self, address: u64, site: &Site, cell: Cell) -> bool {
        let mut repeatable = true;
        each_word(Span::new(address, site.size.into()), |address, bytes| {
            let word = if site.kind == Kind::Quiet { shadow::find(address) } else { Some(shadow::word(address)) };
            let Some(word) = word else { return };
            if site.kind == Kind::Atomic || word.atomic() & bytes != 0 {
                self.access_atomic(address, word, site, cell.with_bytes(bytes));
                repeatable &= !site.writes;
            } else if site.kind != Kind::Quiet && !check_quickly(&self.time, word, cell.with_bytes(bytes)) {
                self.check(address, word, cell.with_bytes(bytes), 0);
            }
        });
        repeatable
    }

    /// On x86 every atomic load acquires and every atomic store releases, whatever the source asked for.
    #[inline(never)]
    fn access_atomic(&mut self, address: u64, word: &Word, site: &Site, cell: Cell) {
        if !site.may_be_atomic() {
            self.check(address, word, cell, 0);
            // A wide store has probably put something else there.
            if !site.reads {
                word.lock().set_atomic(word.atomic() & !cell.bytes());
            }
            return;
        }
        if site.kind == Kind::Atomic {
            self.make_atomic(address, cell.bytes());
        }
        if site.reads {
            objects::load(address, cell.bytes(), |clock| self.time.acquire(clock));
        }
        if site.kind != Kind::Quiet {
            self.check(address, word, cell, word.atomic());
        }
        if site.writes {
            objects::store(address, cell.bytes(), |clock| self.release(clock, cell.position() + 1));
        }
    }

    /// From now on, loads and stores of these bytes synchronise.
    pub fn make_atomic(&mut self, address: u64, bytes: u8) {
        let word = shadow::word(address);
        let new = bytes & !word.atomic();
        if new == 0 {
            return;
        }
        let (mut locked, mut mistaken) = (word.lock(), Vec::new());
        locked.set_atomic(word.atomic() | bytes);
        locked.retain(locked.raced() & new, |old| {
            mistaken.push(sites::site(old.site()));
            old.bytes()
        });
        drop(locked);
        self.filter.clear();
        for source in mistaken.into_iter().filter(|site| site.kind == Kind::Move).filter_map(Site::source) {
            self.subject.tell(Message::Atomic(source));
        }
    }

    /// An access to any number of bytes, which is never atomic.
    pub fn access_range(&mut self, span: Span, cell: Cell) {
        each_word(span, |address, bytes| {
            let word = shadow::word(address);
            self.check(address, word, cell.with_bytes(bytes), 0);
            if cell.writes() && word.atomic() & bytes != 0 {
                word.lock().set_atomic(word.atomic() & !bytes);
            }
        });
    }

    /// Freeing a block races with whatever does not happen before it.
    pub fn access_freed(&mut self, block: Span, cell: Cell) {
        let prefix = Span::new(block.start, block.length.min(FREED_PREFIX));
        self.access_range(prefix, cell);
        shadow::each_existing(Span::between(prefix.end(), block.end()), |address, word| {
            if !word.surely_all(|old| self.time.follows(old)) {
                let inside = Span::between(address.max(prefix.end()), block.end().min(address + WORD));
                self.access_range(inside, cell);
            }
        });
    }

    /// Checks and notes an access to one word. In the bytes of `atomic`, it does not race with other atomic ones.
    #[inline]
    fn check(&mut self, address: u64, word: &Word, new: Cell, atomic: u8) {
        let (time, rivals) = (&self.time, &mut self.rivals);
        let (mut locked, mut implied) = (word.lock(), false);
        locked.retain(new.bytes(), |old| {
            if !time.follows(old) {
                if old.writes() || new.writes() {
                    let excused = if atomic != 0 && sites::site(old.site()).may_be_atomic() { atomic } else { 0 };
                    rivals.extend(
                        Some(old.with_bytes(old.bytes() & new.bytes() & !excused)).filter(|old| old.bytes() != 0),
                    );
                }
            } else if new.writes() || !old.writes() {
                return old.bytes() & !new.bytes();
            } else if old.thread() == time.index && old.position() >= time.epoch {
                // Whatever races with this read also races with the thread's write before it.
                implied |= new.bytes() & !old.bytes() == 0;
            }
            old.bytes()
        });
        if !implied {
            locked.add(new, time.epoch);
        }
        if !rivals.is_empty() {
            rivals.iter().for_each(|rival| locked.note_race(rival.bytes()));
            drop(locked);
            self.note_races(address, new);
        }
    }

    #[cold]
    fn note_races(&mut self, word: u64, new: Cell) {
        while let Some(rival) = self.rivals.pop() {
            let (pair, address) = ([rival.site(), new.site()], word + u64::from(rival.bytes().trailing_zeros()));
            // A range races word after word, and is known by the first.
            let known = self.latest.get(&pair);
            if known.is_some_and(|known| known.cells[1].position() == new.position()) {
                continue;
            }
            let (owner, depth, is_first) = (owners::of(address), self.time.depth(), known.is_none());
            let occurrence = Occurrence { address, owner, cells: [rival, new], depth, is_first };
            self.latest.insert(pair, occurrence);
            if is_first {
                self.subject.tell(Message::Race(occurrence.sighting()));
            }
        }
    }
}
