//! `--order relaxed`: logs what each load saw and each store wrote, and adds no lock or fence to either.
//!
//! Translated code is staged (`ditto_rewriter::staging`). Before an instruction the engine copies its operands to the
//! slot's `stage`, and at the thread's next visit it logs them and stores back what was written. A store is the last
//! thing done for one instruction and a load the first for the next, so the two meet in the processor's store buffer
//! as they would without ditto. A locked instruction stores back with a compare-and-exchange, and runs again if that
//! fails.
//!
//! Memory that is shared with other processes stays input, and keeps its locks (`mirror`).

mod copies;
mod detour;
mod journal;
mod rights;
mod stage;
mod versions;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::layout::PAGE;
use ditto_format::log::accesses::Subject;
use ditto_format::log::{Entry, Span};
use ditto_format::{GuestAddress, Instructions, Order, Position};
use ditto_rewriter::context::{Context, Gpr};
use ditto_rewriter::{Exit, Indexing, Leak, Operand, Repeat, Route};

pub(super) use versions::end_epoch;

use super::order::Orderer;
use super::{Allowed, Ordering, Thread, checks, exact, mirror};
use crate::cache;
use crate::host::guest;
use crate::host::tracer::settings;
use crate::machine::{Access, Fault, Machine};
use crate::mappings::{WRITE, pages};
use copies::{Copies, Wish};
use detour::{Loan, Shift};
use journal::Journal;
use rights::Rights;

/// The iterations of a `rep` that are staged at once. They resolve as one access, so more would conflict more.
pub(super) const MAX_ITERATIONS: Instructions = Instructions(256);

#[inline]
pub fn is_on() -> bool {
    settings().order == Order::Relaxed
}

pub fn prepare_program() {
    if is_on() {
        stage::protect_guards();
    }
}

#[derive(Default)]
pub(super) struct Staged {
    rights: Rights,
    journal: Journal,
    copies: Copies,
    /// Those of the instruction's accesses that are to shared memory.
    inputs: Vec<Access>,
    shifts: Vec<Shift>,
    loan: Option<Loan>,
    /// The position of the instruction that has been staged.
    staged_at: Option<Position>,
    repeats: bool,
}

impl Staged {
    pub fn new() -> Box<Self> {
        Box::new(Self { copies: Copies::new(), shifts: Vec::with_capacity(2), ..Self::default() })
    }

    pub fn is_under_way(&self) -> bool {
        self.staged_at.is_some()
    }

    pub fn copy_of(&mut self, address: u64, length: usize) -> Option<&mut [u8]> {
        self.copies.copy_of(address, length)
    }

    pub fn fault_at(&self, address: u64) -> Option<Fault> {
        self.copies.fault_at(address)
    }

    /// Copies the wishes, and calls `lead` to take the instruction to the copies.
    #[inline]
    fn stage(&mut self, mut thread: Thread, lead: impl FnOnce(&mut Self, &mut Machine, &Context)) -> Allowed {
        self.rights.refresh();
        if mirror::any() && !self.hold_inputs(&mut thread)? {
            return Ok(false);
        }
        let Thread { machine, order, .. } = thread;
        self.copies.make(order.slot, &mut self.rights, &mut self.journal)?;
        lead(self, machine, order.core().context());
        self.staged_at = Some(machine.position);
        order.yielding.count_visit();
        let is_due = order.yielding.is_period_over(machine.position);
        if is_due || self.copies.urgent || self.copies.retry.is_some() || !self.shifts.is_empty() {
            order.core().stop_at(machine.position.next());
        }
        Ok(true)
    }

    /// Locks and updates the mirrors among the wishes. False if the mappings changed while it waited.
    fn hold_inputs(&mut self, Thread { machine, order, stores }: &mut Thread) -> Allowed {
        self.inputs.clear();
        for wish in &self.copies.wishes {
            let is_input = |page: &Span| self.rights.at(page.start).is_some_and(|mapping| mapping.alias().is_some());
            self.inputs.extend(pages(wish.span).filter(is_input).map(|span| Access { span, writes: wish.writes }));
        }
        if self.inputs.is_empty() {
            return Ok(true);
        }
        order.acquire(&self.inputs);
        self.copies.urgent = true;
        if self.rights.refresh() {
            return Ok(false);
        }
        let masked = self.copies.wishes.iter().any(|wish| wish.masked);
        stores.refresh_for(machine, order, &self.inputs, self.copies.retry.is_some(), masked).map(|()| true)
    }

    #[inline]
    fn lead_to_copies(&mut self, machine: &mut Machine, context: &Context, operands: &[Operand]) {
        let mut wishes = self.copies.wishes.iter();
        for operand in operands {
            if let (Route::Lanes(register), Indexing::Lanes { count, wide }) = (operand.route, operand.indexing) {
                let copies = wishes.by_ref().take(count.into()).map(|wish| wish.copy);
                (self.loan, self.copies.urgent) = (Some(Loan::new(machine, register, wide, copies)), true);
                continue;
            }
            let wish = wishes.next().expect("each operand has a wish");
            match (operand.route, operand.base) {
                (Route::Code, _) => context.staged_code.store(wish.copy, Relaxed),
                (Route::Base(leak), Some(base)) => {
                    let places = (wish.span.start, wish.copy);
                    self.shifts.push(Shift::new(machine, base, leak, operand.narrow, places));
                }
                _ => {
                    // The processor adds the offset of a bit by itself.
                    let mut named = wish.span.start;
                    if let Indexing::Bits(_) = operand.indexing {
                        let plain = Operand { indexing: Indexing::Plain, ..*operand };
                        plain.addresses(&machine.registers.general, context, |address| named = address);
                    }
                    context.staged_operand.store(wish.copy.wrapping_add(named).wrapping_sub(wish.span.start), Relaxed);
                }
            }
        }
    }

    /// Whether the kernel's accesses to `address` go into the log. Each comes just before the entry that repeats it.
    #[inline]
    fn logs_accesses_to(&mut self, order: &Orderer, address: u64) -> bool {
        checks::are_for_threads()
            && !order.is_alone()
            && self.is_unordered(address)
            && self.rights.at(address).is_some_and(|mapping| mapping.protection & WRITE != 0)
    }

    /// Calls `store` to put `bytes` at `address`, and logs them if it has.
    fn log_store(&mut self, order: &mut Orderer, address: u64, bytes: &[u8], store: impl FnOnce() -> bool) -> bool {
        self.journal.clear();
        self.journal.will_store(order, address, bytes, None);
        let stored = store();
        if stored {
            self.journal.log(order, Subject::NextEntry);
            order.log.push(&Entry::Write { address: GuestAddress(address), bytes });
            self.journal.stored(order);
        }
        stored
    }
}

impl Ordering for Staged {
    #[inline]
    fn describe(&mut self, Thread { machine, order, .. }: Thread, exit: &'static Exit) -> Option<Access> {
        self.copies.clear();
        self.repeats = false;
        for operand in cache::operands(exit) {
            let Operand { reads, writes, size, .. } = *operand;
            let masked = operand.masked || matches!(operand.route, Route::Lanes(_));
            operand.addresses(&machine.registers.general, order.core().context(), |address| {
                self.copies.wishes.push(Wish { span: Span::new(address, size.into()), reads, writes, masked, copy: 0 });
            });
            if operand.atomic {
                self.copies.retry = Some(machine.registers);
            }
        }
        None
    }

    #[inline]
    fn allow_described(&mut self, thread: Thread, exit: &'static Exit, _: bool) -> Allowed {
        self.stage(thread, |this, machine, context| this.lead_to_copies(machine, context, cache::operands(exit)))
    }

    /// For a `rep`, `accesses` has its source, if any, before its destination. The engine reaches an area by `copy_of`.
    fn allow(&mut self, thread: Thread, accesses: &[Access], repeat: Option<Repeat>) -> Allowed {
        const { assert!(crate::vectors::SIZE as u64 <= PAGE) };
        let wish = |&Access { span, writes }| Wish { span, reads: !writes, writes, masked: repeat.is_none(), copy: 0 };
        self.copies.clear();
        self.copies.wishes.extend(accesses.iter().map(wish));
        self.repeats = repeat.is_some();
        self.stage(thread, |this, machine, _| {
            let Some(repeat) = repeat else { return };
            let registers = [Gpr::RSI, Gpr::RDI].into_iter().skip((!repeat.reads_source).into());
            for (register, wish) in registers.zip(&this.copies.wishes) {
                let places = (wish.span.start, wish.copy);
                this.shifts.push(Shift::new(machine, register, Leak::None, repeat.narrow, places));
            }
        })
    }

    /// Logs the instruction and makes its stores, provided that it has run.
    #[inline]
    fn finish(&mut self, Thread { machine, order, .. }: Thread) {
        let Some(start) = self.staged_at.take() else { return };
        let Instructions(retired) = machine.position - start;
        if let Some(loan) = self.loan.take() {
            loan.end(machine);
        }
        // An `enter` needs `rbp` undone before `rsp`.
        self.shifts.sort_unstable_by_key(Shift::is_outer_frame);
        while let Some(shift) = self.shifts.pop() {
            match retired {
                0 => shift.cancel(machine),
                _ => shift.undo(machine, &mut self.copies.stage),
            }
        }
        match self.copies.retry {
            _ if retired == 0 => {}
            Some(registers) => {
                if !self.copies.exchange_back(&mut self.journal, order) {
                    machine.jump(registers);
                    machine.position = start;
                }
            }
            None => {
                let subject = Subject::Instructions(if self.repeats { retired } else { 1 });
                self.copies.store_back(&mut self.journal, order, subject);
            }
        }
    }

    #[cold]
    fn cut_short(&mut self, Thread { machine, order, stores }: Thread) {
        if !self.is_under_way() {
            return exact::partial::log_store(machine, order);
        }
        let changed = self.copies.changed_lanes();
        self.finish(Thread { machine, order, stores });
        order.log.move_to(machine.position);
        changed.into_iter().for_each(|(address, bytes)| _ = self.store(order, address, &bytes));
    }

    /// Memory that is input keeps its locks.
    #[inline]
    fn is_unordered(&mut self, address: u64) -> bool {
        self.rights.refresh();
        self.rights.at(address).is_none_or(|mapping| mapping.alias().is_none())
    }

    fn store(&mut self, order: &mut Orderer, address: u64, bytes: &[u8]) -> bool {
        match self.logs_accesses_to(order, address) {
            true => self.log_store(order, address, bytes, || guest::write(address, bytes)),
            false => order.store(address, bytes),
        }
    }

    /// Uses a locked instruction, as the kernel would.
    fn change_word(&mut self, order: &mut Orderer, address: u64, change: &dyn Fn(u32) -> u32) -> Option<u32> {
        loop {
            let old = guest::read_u32(address)?;
            let new = change(old).to_le_bytes();
            if !self.logs_accesses_to(order, address) {
                return order.store(address, &new).then_some(old);
            }
            if self.log_store(order, address, &new, || mirror::exchange(address, &old.to_le_bytes(), &new)) {
                return Some(old);
            }
        }
    }

    fn note_load(&mut self, order: &mut Orderer, address: u64, bytes: &[u8]) {
        if self.logs_accesses_to(order, address) {
            self.journal.clear();
            self.journal.loaded(address, bytes);
            self.journal.log(order, Subject::NextEntry);
        }
    }
}
