//! The copies of one instruction's operands: how they are made, and how what it has written gets back to memory.

use alloc::vec::Vec;

use ditto_format::log::accesses::Subject;
use ditto_format::log::{Registers, Span};

use super::journal::Journal;
use super::rights::Rights;
use super::stage::Stage;
use crate::host::guest;
use crate::machine::Fault;
use crate::mappings::{Backing, EXECUTE, WRITE, pages};
use crate::memory::order::{Orderer, Slot};
use crate::memory::{checks, mirror};

/// Memory that the instruction under way names.
#[derive(Clone, Copy)]
pub struct Wish {
    pub span: Span,
    pub reads: bool,
    pub writes: bool,
    /// A mask may keep the instruction from some of it.
    pub masked: bool,
    /// Where its copy starts.
    pub copy: u64,
}

/// The part of a wish that lies in one page, if that can be accessed.
#[derive(Clone, Copy)]
struct Piece {
    wish: Wish,
    /// The index of the wish.
    of: usize,
    /// Other threads can change it, and it is not input.
    logged: bool,
    /// A mapping of a file, which may end before it.
    may_vanish: bool,
}

#[derive(Default)]
pub struct Copies {
    pub stage: Stage,
    pub wishes: Vec<Wish>,
    pieces: Vec<Piece>,
    /// What the pieces held that are stored back only where they have changed, one after another.
    before: Vec<u8>,
    /// For a locked instruction: the registers to run it again with.
    pub retry: Option<Registers>,
    /// The thread has to come back before its next instruction.
    pub urgent: bool,
}

impl Copies {
    pub fn new() -> Self {
        // Growing later would take the allocator's lock between two accesses.
        let (wishes, pieces, before) = (Vec::with_capacity(17), Vec::with_capacity(34), Vec::with_capacity(4096));
        Self { wishes, pieces, before, ..Self::default() }
    }

    /// Starts on a new instruction.
    #[inline]
    pub fn clear(&mut self) {
        self.wishes.clear();
        (self.retry, self.urgent) = (None, false);
    }

    /// Copies what the wishes name to the stage of `slot`.
    #[inline]
    pub fn make(&mut self, slot: Slot, rights: &mut Rights, journal: &mut Journal) -> Result<(), Fault> {
        self.stage = Stage::of(slot.number());
        self.find_pieces(rights)?;
        self.place_copies();
        self.fill_copies(journal)
    }

    /// Lists the accessible pieces of the wishes.
    #[inline]
    fn find_pieces(&mut self, rights: &mut Rights) -> Result<(), Fault> {
        self.pieces.clear();
        let logging = checks::are_for_threads();
        for (of, wish) in self.wishes.iter().enumerate() {
            if wish.span.start.checked_add(wish.span.length).is_none() && !wish.masked {
                return Err(denial(wish.span.start, wish.writes));
            }
            for span in pages(wish.span) {
                let needed = if wish.writes { WRITE } else { u8::MAX };
                match rights
                    .at(span.start)
                    .filter(|mapping| mapping.protection & needed != 0 && !mapping.is_unfetched())
                {
                    Some(mapping) => {
                        let logged = logging && mapping.protection & WRITE != 0 && mapping.alias().is_none();
                        let may_vanish = matches!(mapping.backing, Backing::File(_));
                        // The next instruction may be among those that this one changes.
                        self.urgent |= wish.writes && mapping.protection & EXECUTE != 0;
                        self.pieces.push(Piece { wish: Wish { span, ..*wish }, of, logged, may_vanish });
                    }
                    None if wish.masked => {}
                    None => return Err(denial(span.start, wish.writes)),
                }
            }
        }
        Ok(())
    }

    /// Finds room for the copies. Those of wishes that overlap do so alike.
    #[inline]
    fn place_copies(&mut self) {
        let margin = match self.wishes[..] {
            [_] => 0,
            _ => self.wishes.iter().fold(0, |longest, wish| wish.span.length.max(longest)),
        };
        for index in 0..self.wishes.len() {
            let span = self.wishes[index].span;
            let has = |address: u64| {
                self.pieces.iter().any(|piece| piece.of == index && piece.wish.span.range().contains(&address))
            };
            let (head, tail) =
                if self.wishes[index].masked { (has(span.start), has(span.end() - 1)) } else { (true, true) };
            let overlaps = |other: &&Wish| other.span.start < span.end() && span.start < other.span.end();
            self.wishes[index].copy = match self.wishes[..index].iter().find(overlaps) {
                _ if !(head && tail) => self.stage.place_at_guard(span, head, tail),
                Some(other) if self.stage.is_apart_from_guards(other.copy) => {
                    other.copy.wrapping_add(span.start).wrapping_sub(other.span.start)
                }
                _ => self.stage.place(span, margin),
            };
        }
        for piece in &mut self.pieces {
            let whole = &self.wishes[piece.of];
            piece.wish.copy = whole.copy + (piece.wish.span.start - whole.span.start);
        }
    }

    /// Makes the program's loads.
    #[inline]
    fn fill_copies(&mut self, journal: &mut Journal) -> Result<(), Fault> {
        for &Piece { wish, may_vanish, .. } in &self.pieces {
            let wanted = wish.reads || wish.masked || may_vanish;
            if wanted && !guest::read(wish.span.start, self.stage.bytes(wish.copy, wish.span.length)) {
                return Err(Fault::Bus(wish.span.start));
            }
        }
        // Copies that overlap are final only now.
        journal.clear();
        self.before.clear();
        for &Piece { wish, logged, .. } in &self.pieces {
            let bytes = self.stage.bytes(wish.copy, wish.span.length);
            // A masked store that changes nothing cannot be told from none, so replay needs the old bytes in place.
            if logged && (wish.reads || wish.masked) {
                journal.loaded(wish.span.start, bytes);
            }
            if wish.writes && (wish.masked || self.retry.is_some()) {
                self.before.extend_from_slice(bytes);
            }
        }
        Ok(())
    }

    /// The copy of `length` bytes at `address`, if all of them have been staged.
    pub fn copy_of(&mut self, address: u64, length: usize) -> Option<&mut [u8]> {
        let is_staged = |part: Span| self.pieces.iter().any(|piece| piece.wish.span.range().contains(&part.start));
        let whole = self.wishes.first().filter(|_| pages(Span::new(address, length as u64)).all(is_staged))?;
        Some(self.stage.bytes(whole.copy + (address - whole.span.start), length as u64))
    }

    /// The program's own fault for one at `address`, if that is in the copies.
    pub fn fault_at(&self, address: u64) -> Option<Fault> {
        let wish = self.wishes.iter().find(|wish| Span::new(wish.copy, wish.span.length).range().contains(&address))?;
        Some(denial(wish.span.start.wrapping_add(address - wish.copy), wish.writes))
    }

    /// The lanes that a scatter had copied out before it faulted.
    pub fn changed_lanes(&mut self) -> Vec<(u64, Vec<u8>)> {
        let (mut before, mut changed) = (&self.before[..], Vec::new());
        for Piece { wish, .. } in self.pieces.iter().filter(|piece| piece.wish.writes && piece.wish.masked) {
            let now = self.stage.bytes(wish.copy, wish.span.length);
            if before.split_off(..now.len()).is_some_and(|old| old != now) {
                changed.push((wish.span.start, now.to_vec()));
            }
        }
        changed
    }

    /// The log comes first: no store is then missing from it, and little lies between the store and the next load.
    #[inline]
    pub fn store_back(&mut self, journal: &mut Journal, order: &mut Orderer, subject: Subject) {
        let Self { pieces, stage, before, .. } = self;
        let stores = || {
            pieces.iter().filter(|piece| piece.wish.writes).scan(&before[..], |rest, piece| {
                let old = piece.wish.masked.then(|| rest.split_off(..piece.wish.span.length as usize)).flatten();
                Some((piece.wish, piece.logged, old))
            })
        };
        let mut any = false;
        for (wish, _, old) in stores().filter(|&(_, logged, _)| logged) {
            journal.will_store(order, wish.span.start, stage.bytes(wish.copy, wish.span.length), old);
            any = true;
        }
        journal.log(order, subject);
        for (wish, _, old) in stores() {
            let new = stage.bytes(wish.copy, wish.span.length);
            // A store to a file that has just shrunk is lost, as it would be a moment earlier.
            match old {
                None => _ = guest::write(wish.span.start, new),
                Some(old) => {
                    let changed = (wish.span.start..).zip(new.iter().zip(old)).filter(|(_, (new, old))| new != old);
                    changed.for_each(|(address, (new, _))| _ = guest::write(address, &[*new]));
                }
            }
        }
        if any {
            journal.stored(order);
        }
    }

    /// Makes the store of a locked instruction if memory is still as it was loaded, and says whether it was.
    pub fn exchange_back(&mut self, journal: &mut Journal, order: &mut Orderer) -> bool {
        let Self { wishes, pieces, stage, before, .. } = self;
        let Wish { span, copy, .. } = wishes[0];
        let new = stage.bytes(copy, span.length);
        // A `cmpxchg` that fails stores what it loaded, which makes no difference to anyone.
        let stores = new != &before[..] && pieces.iter().any(|piece| piece.of == 0 && piece.logged);
        if stores {
            journal.will_store(order, span.start, new, None);
        }
        if !mirror::exchange(span.start, before, new) {
            journal.log_attempt(order);
            return false;
        }
        journal.log(order, Subject::Instructions(1));
        // The exchange succeeds even if others have taken and freed a lock since the version was raised.
        if stores {
            journal.revise(order);
        }
        true
    }
}

/// The fault of an access to `address` that its mapping does not allow.
fn denial(address: u64, writes: bool) -> Fault {
    match address {
        _ if address as i64 >> 47 != address as i64 >> 63 => Fault::Misaligned,
        _ if writes => Fault::Write(address),
        _ => Fault::Read(address),
    }
}
