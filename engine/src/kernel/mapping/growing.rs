//! Mappings made with `MAP_GROWSDOWN`.
//!
//! If Linux grew them, they would have addresses that no entry names. So it does not get the flag, and the engine grows
//! them by the same rules when an instruction faults below one.

use alloc::vec::Vec;

use ditto_format::layout::{PAGE, is_reserved};
use ditto_format::log::Span;
use linux_raw_sys::general as linux;

use super::{is_mapped, linux_call, note_private};
use crate::host::lock::Mutex;
use crate::host::sys;
use crate::mappings::{Backing, MAPPINGS, host_protection};
use crate::task::Task;

/// Linux keeps this much free between a mapping that grows and an accessible one below it.
const GUARD_GAP: u64 = 256 * PAGE;

/// Disjoint, in no order. Few programs have any.
static GROWING: Mutex<Vec<Span>> = Mutex::new(Vec::new());

pub fn note(span: Span) {
    GROWING.lock().push(span);
}

pub fn forget(gone: Span) {
    let mut all = GROWING.lock();
    let rests = |span: &Span| {
        let within = |address: u64| address.clamp(span.start, span.end());
        [Span::between(span.start, within(gone.start)), Span::between(within(gone.end()), span.end())]
    };
    *all = all.iter().flat_map(rests).filter(|rest| rest.length > 0).collect();
}

pub fn note_move(from: Span, to: Span, keep: bool) {
    if around(from.start).is_some() {
        note(to);
    }
    if !keep {
        forget(from);
    }
}

/// The growing mapping that `address` lies in.
pub fn around(address: u64) -> Option<Span> {
    GROWING.lock().iter().copied().find(|span| span.range().contains(&address))
}

/// An instruction has found nothing mapped at `address`. Returns whether there is something now.
pub fn reach(task: &mut Task, address: u64) -> bool {
    // Another thread may have grown the mapping meanwhile.
    !GROWING.lock().is_empty()
        && task.alone(|task| {
            around(address).is_some() && is_mapped(address - address % PAGE) || grow(task, address).is_some()
        })
}

fn grow(task: &mut Task, address: u64) -> Option<()> {
    let start = address - address % PAGE;
    let above = MAPPINGS.lock().within(Span::new(start, !0)).next()?;
    let (old, added) =
        (around(above.span.start).filter(|_| above.span.start > start)?, Span::between(start, above.span.start));
    let below = MAPPINGS.lock().within(Span::between(start.saturating_sub(GUARD_GAP), start)).last();
    let is_crowded = below.is_some_and(|below| below.protection != 0 && around(below.span.start).is_none());
    if is_crowded || old.end() - start > stack_limit() || is_reserved(&added.range()) {
        return None;
    }
    let flags = (linux::MAP_PRIVATE | linux::MAP_ANONYMOUS | linux::MAP_FIXED).into();
    let mapped = linux_call(linux::__NR_mmap, [start, added.length, host_protection(above.protection), flags, !0]);
    (mapped as u64 == start).then(|| {
        note_private(task, added, above.protection, Backing::Zeros);
        forget(old);
        note(Span::between(start, old.end()));
    })
}

fn stack_limit() -> u64 {
    let mut limits = [0_u64; 2];
    linux_call(linux::__NR_getrlimit, [linux::RLIMIT_STACK.into(), sys::address(&raw mut limits)]);
    limits[0]
}
