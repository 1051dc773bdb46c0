//! `--order relaxed`: logs what each load saw and each store wrote, and adds no lock or fence to either.
//!
//! Translated code is staged (`ditto_rewriter::staging`). Before an instruction the engine copies its operands to the
//! slot's `stage`, and at the thread's next visit it logs them and stores back what was written. A store is the last
//! thing done for one instruction and a load the first for the next, so the two meet in the processor's store buffer
//! as they would without ditto. A locked instruction stores back with a compare-and-exchange, and runs again if that
//! fails.
//!
//! Memory that is shared with other processes stays input, and keeps its locks (`mirror`).

mod detour;
mod journal;
mod kernel;
mod rights;
mod stage;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Acquire, Relaxed};

use ditto_format::Order;
use ditto_format::layout::PAGE;
use ditto_format::log::accesses::Subject;
use ditto_format::log::{Registers, Span};
use ditto_rewriter::{Exit, Indexing, Leak, Operand, Repeat, Route};

use super::copy::pages;
use super::{Recorder, THREADS, VISIT, mirror};
use crate::cache;
use crate::host::guest;
use crate::host::tracer::settings;
use crate::machine::Access;
use crate::machine::Fault;
use crate::mappings::{Backing, EXECUTE, WRITE};
use crate::order::{self};
use crate::run::Driver;
use detour::{Loan, Shift};
use journal::Journal;
use rights::Rights;
use stage::Stage;

/// The iterations of a `rep` that are staged at once. They resolve as one access, so more would conflict more.
pub const MAX_ITERATIONS: u64 = 256;

/// Whether threads can be running in parallel. Code is also staged without that, while any memory is input.
static LOGGING: AtomicBool = AtomicBool::new(false);

#[inline]
pub fn is_on() -> bool {
    settings().order == Order::Relaxed
}

pub fn prepare_program() {
    if is_on() {
        stage::protect_guards();
    }
}

fn needs_logging() -> bool {
    is_on() && THREADS.load(Acquire) > 1 && order::slot_count() > 1
}

/// Whether accesses are still logged although only one thread can run.
pub fn logs_needlessly() -> bool {
    LOGGING.load(Relaxed) && !needs_logging()
}

/// Starts logging if a second thread is about to run.
pub fn require_logging() {
    if needs_logging() {
        LOGGING.store(true, Relaxed);
    }
}

/// Stops logging if only one thread is left. The world must be stopped.
pub fn review_logging() {
    LOGGING.store(needs_logging(), Relaxed);
}

/// Memory that the instruction under way names.
#[derive(Clone, Copy)]
struct Wish {
    span: Span,
    reads: bool,
    writes: bool,
    /// A mask may keep the instruction from some of it.
    masked: bool,
    /// Where its copy starts.
    copy: u64,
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

/// A thread's state under `--order relaxed`.
#[derive(Default)]
pub struct Observer {
    rights: Rights,
    journal: Journal,
    stage: Stage,
    wishes: Vec<Wish>,
    pieces: Vec<Piece>,
    /// What the pieces held that are stored back only where they have changed, one after another.
    before: Vec<u8>,
    shifts: Vec<Shift>,
    loan: Option<Loan>,
    /// The position of the instruction that has been staged.
    staged_at: Option<u64>,
    repeats: bool,
    /// For a locked instruction: the registers to run it again with.
    retry: Option<Registers>,
    /// The thread has to come back before its next instruction.
    urgent: bool,
}

impl Observer {
    pub fn if_on() -> Option<Box<Self>> {
        is_on().then(|| {
            // Growing later would take the allocator's lock between two accesses.
            let (wishes, pieces, before) = (Vec::with_capacity(17), Vec::with_capacity(34), Vec::with_capacity(4096));
            Box::new(Self { wishes, pieces, before, shifts: Vec::with_capacity(2), ..Self::default() })
        })
    }

    /// Lists the accessible pieces of the wishes.
    #[inline]
    fn find_pieces(&mut self) -> Result<(), Fault> {
        self.pieces.clear();
        let logging = LOGGING.load(Relaxed);
        for (of, wish) in self.wishes.iter().enumerate() {
            if wish.span.start.checked_add(wish.span.length).is_none() && !wish.masked {
                return Err(denial(wish.span.start, wish.writes));
            }
            for span in pages(wish.span) {
                let needed = if wish.writes { WRITE } else { u8::MAX };
                match self.rights.at(span.start).filter(|mapping| mapping.protection & needed != 0) {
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
    fn fill_copies(&mut self) -> Result<(), Fault> {
        for &Piece { wish, may_vanish, .. } in &self.pieces {
            let wanted = wish.reads || wish.masked || may_vanish;
            if wanted && !guest::read(wish.span.start, self.stage.bytes(wish.copy, wish.span.length)) {
                return Err(Fault::Bus(wish.span.start));
            }
        }
        // Copies that overlap are final only now.
        self.journal.clear();
        self.before.clear();
        for &Piece { wish, logged, .. } in &self.pieces {
            let bytes = self.stage.bytes(wish.copy, wish.span.length);
            // A masked store that changes nothing cannot be told from none, so replay needs the old bytes in place.
            if logged && (wish.reads || wish.masked) {
                self.journal.loaded(wish.span.start, bytes);
            }
            if wish.writes && (wish.masked || self.retry.is_some()) {
                self.before.extend_from_slice(bytes);
            }
        }
        Ok(())
    }

    /// The copy of `length` bytes at `address`, if all of them have been staged.
    fn copy_of(&mut self, address: u64, length: usize) -> Option<&mut [u8]> {
        let is_staged = |part: Span| self.pieces.iter().any(|piece| piece.wish.span.range().contains(&part.start));
        let whole = self.wishes.first().filter(|_| pages(Span::new(address, length as u64)).all(is_staged))?;
        Some(self.stage.bytes(whole.copy + (address - whole.span.start), length as u64))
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

impl Recorder {
    /// Runs `work` with the thread's relaxed state taken out, so that it can use both.
    #[inline]
    fn with_relaxed<T>(&mut self, work: impl FnOnce(&mut Self, &mut Observer) -> T) -> T {
        let mut relaxed = self.relaxed.take().expect("the order is relaxed");
        let result = work(self, &mut relaxed);
        self.relaxed = Some(relaxed);
        result
    }

    /// Stages the wishes that `describe` lists, and calls `lead` to take the instruction to their copies.
    /// The result is as for `Driver::allow`.
    #[inline]
    fn stage(
        &mut self,
        describe: impl FnOnce(&Self, &mut Observer),
        lead: impl FnOnce(&mut Self, &mut Observer),
    ) -> bool {
        let staged = self.with_relaxed(|this, relaxed| {
            relaxed.wishes.clear();
            (relaxed.repeats, relaxed.retry, relaxed.urgent) = (false, None, false);
            describe(this, relaxed);
            relaxed.rights.refresh();
            if mirror::any() && !this.hold_inputs(relaxed)? {
                return Ok(false);
            }
            relaxed.stage = Stage::of(this.order.slot_number());
            relaxed.find_pieces()?;
            relaxed.place_copies();
            relaxed.fill_copies()?;
            lead(this, relaxed);
            relaxed.staged_at = Some(this.machine.position);
            this.next_period = this.next_period.saturating_sub(VISIT);
            let is_due = this.next_period <= this.machine.position;
            if is_due || relaxed.urgent || relaxed.retry.is_some() || !relaxed.shifts.is_empty() {
                this.core().stop_at(this.machine.position + 1);
            }
            Ok(true)
        });
        staged.unwrap_or_else(|fault| {
            self.arrive();
            self.raise(fault);
            false
        })
    }

    /// Locks and updates the mirrors among the wishes. False if the mappings changed while it waited.
    fn hold_inputs(&mut self, relaxed: &mut Observer) -> Result<bool, Fault> {
        self.accesses.clear();
        for wish in &relaxed.wishes {
            let is_input = |page: &Span| relaxed.rights.at(page.start).is_some_and(|mapping| mapping.alias().is_some());
            self.accesses.extend(pages(wish.span).filter(is_input).map(|span| Access { span, writes: wish.writes }));
        }
        if self.accesses.is_empty() {
            return Ok(true);
        }
        let accesses = core::mem::take(&mut self.accesses);
        self.order.acquire(&accesses);
        let masked = relaxed.wishes.iter().any(|wish| wish.masked);
        let held = match relaxed.rights.refresh() {
            true => Ok(false),
            false => self.refresh_for(&accesses, relaxed.retry.is_some(), masked).map(|()| true),
        };
        (self.accesses, relaxed.urgent) = (accesses, true);
        held
    }

    /// Stages the operands of the instruction that left by `exit`.
    #[inline]
    pub(super) fn stage_operands(&mut self, exit: &'static Exit) -> bool {
        if mirror::any() && !self.is_relaxed(Span::new(exit.pc, 1)) && self.refresh_code(exit.pc) {
            return false;
        }
        let operands = cache::operands(exit);
        let describe = |this: &Self, relaxed: &mut Observer| {
            for operand in operands {
                let Operand { reads, writes, size, .. } = *operand;
                let masked = operand.masked || matches!(operand.route, Route::Lanes(_));
                operand.addresses(&this.machine.registers.general, this.core().context(), |address| {
                    relaxed.wishes.push(Wish { span: Span::new(address, size.into()), reads, writes, masked, copy: 0 });
                });
                if operand.atomic {
                    relaxed.retry = Some(this.machine.registers);
                }
            }
        };
        self.stage(describe, |this, relaxed| this.lead_to_copies(operands, relaxed))
    }

    #[inline]
    fn lead_to_copies(&mut self, operands: &[Operand], relaxed: &mut Observer) {
        let (context, mut wishes) = (self.core().context(), relaxed.wishes.iter());
        for operand in operands {
            if let (Route::Lanes(register), Indexing::Lanes { count, wide }) = (operand.route, operand.indexing) {
                let copies = wishes.by_ref().take(count.into()).map(|wish| wish.copy);
                (relaxed.loan, relaxed.urgent) = (Some(Loan::new(&mut self.machine, register, wide, copies)), true);
                continue;
            }
            let wish = wishes.next().expect("each operand has a wish");
            match (operand.route, operand.base) {
                (Route::Code, _) => context.staged_code.store(wish.copy, Relaxed),
                (Route::Base(leak), Some(base)) => {
                    let places = (wish.span.start, wish.copy);
                    relaxed.shifts.push(Shift::new(&mut self.machine, base, leak, operand.narrow, places));
                }
                _ => {
                    // The processor adds the offset of a bit by itself.
                    let mut named = wish.span.start;
                    if let Indexing::Bits(_) = operand.indexing {
                        let plain = Operand { indexing: Indexing::Plain, ..*operand };
                        plain.addresses(&self.machine.registers.general, context, |address| named = address);
                    }
                    context.staged_operand.store(wish.copy.wrapping_add(named).wrapping_sub(wish.span.start), Relaxed);
                }
            }
        }
    }

    /// Stages some iterations of a `rep`. `accesses` has its source, if any, before its destination.
    pub(super) fn stage_repeat(&mut self, repeat: Repeat, accesses: &[Access]) -> bool {
        use ditto_rewriter::context::Gpr;
        let describe = |_: &Self, relaxed: &mut Observer| {
            let wish = |&Access { span, writes }| Wish { span, reads: !writes, writes, masked: false, copy: 0 };
            relaxed.wishes.extend(accesses.iter().map(wish));
            relaxed.repeats = true;
        };
        self.stage(describe, |this, relaxed| {
            let registers = [Gpr::RSI, Gpr::RDI].into_iter().skip((!repeat.reads_source).into());
            for (register, wish) in registers.zip(&relaxed.wishes) {
                let places = (wish.span.start, wish.copy);
                relaxed.shifts.push(Shift::new(&mut this.machine, register, Leak::None, repeat.narrow, places));
            }
        })
    }

    /// Stages the area of an `xsave` or `xrstor`, which the engine carries out through `staged_area`.
    pub(super) fn stage_area(&mut self, Access { span, writes }: Access) -> bool {
        const { assert!(crate::vectors::SIZE as u64 <= PAGE) };
        let wish = Wish { span, reads: !writes, writes, masked: true, copy: 0 };
        self.stage(|_, relaxed| relaxed.wishes.push(wish), |_, _| ())
    }

    /// The copy of a part of that area, if the area has been staged. `Some(None)` if the part cannot be accessed.
    pub(super) fn staged_area(&mut self, address: u64, length: usize) -> Option<Option<&mut [u8]>> {
        let relaxed = self.relaxed.as_mut().filter(|relaxed| relaxed.staged_at.is_some())?;
        Some(relaxed.copy_of(address, length))
    }

    /// A fault in a guard page of the stage, as the program would have had it.
    pub(super) fn unstaged(&self, fault: Fault) -> Fault {
        let (Fault::Caught, Some(relaxed)) = (fault, &self.relaxed) else { return fault };
        let address = self.inbox.fault().address();
        let wish = relaxed.wishes.iter().find(|wish| Span::new(wish.copy, wish.span.length).range().contains(&address));
        wish.map_or(fault, |wish| denial(wish.span.start.wrapping_add(address - wish.copy), wish.writes))
    }

    /// Stores the lanes that a scatter had copied out before it faulted. False if the instruction was not staged.
    #[cold]
    pub(super) fn commit_staged_lanes(&mut self) -> bool {
        let Some(relaxed) = self.relaxed.as_mut().filter(|relaxed| relaxed.staged_at.is_some()) else { return false };
        let (mut before, mut changed) = (&relaxed.before[..], Vec::new());
        for Piece { wish, .. } in relaxed.pieces.iter().filter(|piece| piece.wish.writes && piece.wish.masked) {
            let now = relaxed.stage.bytes(wish.copy, wish.span.length);
            if before.split_off(..now.len()).is_some_and(|old| old != now) {
                changed.push((wish.span.start, now.to_vec()));
            }
        }
        self.unstage();
        self.order.log.move_to(self.machine.position);
        for (address, bytes) in changed {
            self.store(address, &bytes);
        }
        true
    }

    /// Ends the instruction that was staged, if any: logs it and makes its stores, provided that it has run.
    #[inline]
    pub(super) fn unstage(&mut self) {
        let Some(start) = self.relaxed.as_mut().and_then(|relaxed| relaxed.staged_at.take()) else { return };
        self.with_relaxed(|this, relaxed| {
            let retired = this.machine.position - start;
            if let Some(loan) = relaxed.loan.take() {
                loan.end(&mut this.machine);
            }
            // An `enter` needs `rbp` undone before `rsp`.
            relaxed.shifts.sort_unstable_by_key(Shift::is_outer_frame);
            while let Some(shift) = relaxed.shifts.pop() {
                match retired {
                    0 => shift.cancel(&mut this.machine),
                    _ => shift.undo(&mut this.machine, &mut relaxed.stage),
                }
            }
            match relaxed.retry {
                _ if retired == 0 => {}
                Some(registers) => this.exchange_back(relaxed, registers, start),
                None => this.store_back(relaxed, Subject::Instructions(if relaxed.repeats { retired } else { 1 })),
            }
        });
    }

    /// The log comes first: no store is then missing from it, and little lies between the store and the next load.
    #[inline]
    fn store_back(&mut self, relaxed: &mut Observer, subject: Subject) {
        let Observer { pieces, stage, journal, before, .. } = relaxed;
        let stores = || {
            pieces.iter().filter(|piece| piece.wish.writes).scan(&before[..], |rest, piece| {
                let old = piece.wish.masked.then(|| rest.split_off(..piece.wish.span.length as usize)).flatten();
                Some((piece.wish, piece.logged, old))
            })
        };
        let mut any = false;
        for (wish, _, old) in stores().filter(|&(_, logged, _)| logged) {
            journal.will_store(&mut self.order, wish.span.start, stage.bytes(wish.copy, wish.span.length), old);
            any = true;
        }
        journal.log(&mut self.order, subject);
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
            journal.stored(&mut self.order);
        }
    }

    /// Makes the store of a locked instruction if memory is still as it was loaded, and otherwise runs it again.
    fn exchange_back(&mut self, relaxed: &mut Observer, registers: Registers, position: u64) {
        let Observer { wishes, pieces, stage, journal, before, .. } = relaxed;
        let Wish { span, copy, .. } = wishes[0];
        let new = stage.bytes(copy, span.length);
        // A `cmpxchg` that fails stores what it loaded, which makes no difference to anyone.
        let stores = new != &before[..] && pieces.iter().any(|piece| piece.of == 0 && piece.logged);
        if stores {
            journal.will_store(&mut self.order, span.start, new, None);
        }
        if !mirror::exchange(span.start, before, new) {
            journal.log_attempt(&mut self.order);
            self.machine.jump(registers);
            self.machine.position = position;
            return;
        }
        journal.log(&mut self.order, Subject::Instructions(1));
        // The exchange succeeds even if others have taken and freed a lock since the version was raised.
        if stores {
            journal.revise(&mut self.order);
        }
    }
}
