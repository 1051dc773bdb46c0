//! The usual ordering: an instruction runs once its thread has the right to all that it touches. See `order`.

pub(super) mod partial;

use alloc::vec::Vec;

use ditto_format::Order;
use ditto_format::log::Span;
use ditto_rewriter::{Exit, Repeat};

use super::{Allowed, Ordering, Thread, checks, mirror};
use crate::cache;
use crate::host::sys;
use crate::host::tracer::settings;
use crate::machine::Access;

/// The instruction that has been described.
#[derive(Default)]
pub struct Exact {
    accesses: Vec<Access>,
    atomic: bool,
    masked: bool,
}

/// Gets the rights for one instruction.
#[inline]
fn acquire(Thread { machine, order, stores }: Thread, accesses: &[Access], atomic: bool, masked: bool) -> Allowed {
    order.habits.site = machine.registers.pc;
    order.acquire(accesses);
    if mirror::any() {
        stores.refresh_for(machine, order, accesses, atomic, masked)?;
    }
    if order.holds_locks() {
        order.core().stop_at(machine.position.next());
    }
    Ok(true)
}

/// The same, but a contended location may be kept for the instructions that follow.
#[inline]
fn lease(Thread { machine, order, .. }: Thread, accesses: &[Access]) -> bool {
    let start = sys::ticks();
    order.habits.site = machine.registers.pc;
    order.acquire(accesses);
    if core::mem::take(&mut order.habits.has_fought) && settings().order == Order::Auto {
        order.phase.note_fight(start, sys::ticks());
    }
    // Another thread may have mapped shared memory while this one waited.
    if mirror::any() {
        return false;
    }
    let is_first = !order.has_leases();
    order.lease();
    if order.holds_locks() {
        order.core().stop_at(machine.position.next());
    } else if order.has_leases() {
        order.core().stop_at(order.yielding.lease_end(is_first, &order.log));
    }
    true
}

impl Ordering for Exact {
    #[inline]
    fn describe(&mut self, Thread { machine, order, .. }: Thread, exit: &'static Exit) -> Option<Access> {
        self.accesses.clear();
        (self.atomic, self.masked) = (false, false);
        for operand in cache::operands(exit) {
            (self.atomic, self.masked) = (self.atomic | operand.atomic, self.masked | operand.masked);
            operand.addresses(&machine.registers.general, order.core().context(), |address| {
                self.accesses.push(Access { span: Span::new(address, operand.size.into()), writes: operand.writes });
            });
        }
        self.accesses.first().copied()
    }

    #[inline]
    fn allow_described(&mut self, thread: Thread, _: &'static Exit, may_lease: bool) -> Allowed {
        thread.order.core().reset_misses();
        thread.order.yielding.count_visit();
        match may_lease {
            true => Ok(lease(thread, &self.accesses)),
            false if checks::are_on() => acquire(thread, &self.accesses, self.atomic, self.masked),
            false => Ok(true),
        }
    }

    fn allow(&mut self, thread: Thread, accesses: &[Access], repeat: Option<Repeat>) -> Allowed {
        acquire(thread, accesses, false, repeat.is_none())
    }

    fn cut_short(&mut self, Thread { machine, order, .. }: Thread) {
        partial::log_store(machine, order);
    }
}
