//! A slot's room for the copies that staged instructions work on.
//!
//! It lies below 2 GiB, within reach of 32-bit addresses and indices. A guard page at each end stands in for memory
//! that a masked instruction may not touch, so that the processor decides whether the mask keeps it out.
//!
//! Contract for `unsafe`: `areas::STAGES` holds only bytes, and a stage is used only by the thread that has its slot.

#![allow(unsafe_code)]

use ditto_format::layout::PAGE;
use ditto_format::log::Span;
use linux_raw_sys::general as linux;

use crate::host::{areas, sys, tracer};

const SIZE: u64 = 16 * PAGE;
/// The strictest alignment that an instruction asks for.
const ALIGNMENT: u64 = 64;

const _: () = assert!(SIZE * ditto_format::shared::MAX_SLOTS as u64 <= areas::STAGES.end - areas::STAGES.start);

#[derive(Default)]
pub struct Stage {
    start: u64,
    next: u64,
}

/// Sets up the guard pages of a new program.
pub fn protect_guards() {
    for stage in (0..crate::memory::order::slot_count()).map(Stage::of) {
        for guard in [stage.start, stage.start + SIZE - PAGE] {
            // SAFETY: the page is the engine's, and holds nothing.
            if sys::failed(unsafe { sys::call(linux::__NR_mprotect, [guard, PAGE, 0]) }) {
                tracer::fail(format_args!("cannot set up the engine's memory for `--order relaxed`"));
            }
        }
    }
}

impl Stage {
    /// The empty stage of a slot. The pages next to the guards are kept for copies that reach into those.
    #[inline]
    pub fn of(slot: usize) -> Self {
        let start = areas::STAGES.start + slot as u64 * SIZE;
        Self { start, next: start + 2 * PAGE }
    }

    /// A place for the copy of `span` that is aligned alike, with `margin` free bytes on both sides.
    #[inline]
    pub fn place(&mut self, span: Span, margin: u64) -> u64 {
        let copy = (self.next + margin).next_multiple_of(ALIGNMENT) + span.start % ALIGNMENT;
        self.next = copy + span.length + margin;
        assert!(self.next <= self.start + SIZE - 2 * PAGE, "an instruction's operands outgrow the stage");
        copy
    }

    /// A place for `span`, of which at most one page can be accessed: its first if `head`, its second if `tail`.
    pub fn place_at_guard(&self, span: Span, head: bool, tail: bool) -> u64 {
        match (head, tail) {
            (true, _) => self.start + SIZE - 2 * PAGE + span.start % PAGE,
            (_, true) => self.start + span.start % PAGE,
            _ => self.start + span.start % ALIGNMENT,
        }
    }

    /// Whether `copy` came from `place`.
    pub fn is_apart_from_guards(&self, copy: u64) -> bool {
        (self.start + 2 * PAGE..self.next).contains(&copy)
    }

    /// The bytes at `copy`, which must lie between the guards.
    #[inline]
    pub fn bytes(&mut self, copy: u64, length: u64) -> &mut [u8] {
        assert!(self.start + PAGE <= copy && copy + length <= self.start + SIZE - PAGE, "a copy lies in a guard page");
        // SAFETY: the range is mapped and the thread's own, and translated code does not run while it is borrowed.
        unsafe {
            core::slice::from_raw_parts_mut(core::ptr::with_exposed_provenance_mut(copy as usize), length as usize)
        }
    }
}
