//! `mremap`.
//!
//! Linux may move several mappings in one call, and may fail after it has emptied the destination, cut off the end or
//! moved some of them. So what became of each one is worked out, and logged, afterwards.

use ditto_format::layout::{PAGE, is_reserved};
use ditto_format::log::{Entry, Span};
use linux_raw_sys::errno::EFAULT;
use linux_raw_sys::general as linux;

use super::files::ChangedPages;
use super::{
    change_mappings, forget, growing, is_mapped, linux_call, note_loss, parts, placement, refuse_reserved, stand_in_as,
    unmap,
};
use crate::cache;
use crate::host::sys::{error, failed};
use crate::mappings::Mapping;
use crate::task::Task;

pub fn call(task: &mut Task, from: Span, [_, _, length, flags, wish, _]: [u64; 6]) -> i64 {
    let has = |flag: u32| flags & u64::from(flag) != 0;
    let (is_fixed, keep) = (has(linux::MREMAP_FIXED), has(linux::MREMAP_DONTUNMAP));
    if is_fixed && is_reserved(&Span::new(wish, length).range()) {
        return refuse_reserved(task, Span::new(wish, length));
    }
    let length = length.checked_next_multiple_of(PAGE).unwrap_or(0);
    let end = Span::between(from.start + length.min(from.length), from.end());
    if !is_fixed && !keep && length <= from.length {
        // Nothing moves, so Linux only has to judge the arguments.
        let start = linux_call(linux::__NR_mremap, [from.start, length, length, flags, wish]);
        let result = if failed(start) { start } else { unmap(task, end) };
        return if failed(result) { result } else { start };
    }
    if is_reserved(&from.range()) {
        return error(EFAULT);
    }
    // A length of zero asks for a second mapping of shared memory.
    let is_duplicate = from.length == 0;
    let pieces = parts(Span::new(from.start, from.length.min(length).max(PAGE)));
    let changed = ChangedPages::of(&pieces);
    pieces.iter().for_each(|piece| bring_back(task, piece));
    let start = remap_by_seed(from, length, flags)
        .unwrap_or_else(|| linux_call(linux::__NR_mremap, [from.start, from.length, length, flags, wish]));
    let has_failed = failed(start);
    let base = if has_failed { wish } else { start as u64 };
    let mut has_moved_any = false;
    for (index, &piece) in pieces.iter().enumerate() {
        let has_moved = !has_failed || is_fixed && !is_mapped(piece.span.start) && is_mapped(wish);
        if piece.set_aside_at().is_some() && (!has_moved || keep || is_duplicate) {
            stand_in_as(task, piece.span, piece);
        }
        let offset = piece.span.start - from.start;
        if has_moved {
            let is_last = !has_failed && index + 1 == pieces.len() && length > from.length;
            let to = Span::new(base + offset, if is_last { length - offset } else { piece.span.length });
            note_move(task, piece, to, keep, is_duplicate);
        }
        changed.restore(task, piece.span, if has_moved { base + offset } else { piece.span.start });
        has_moved_any |= has_moved;
    }
    if has_failed && is_fixed && !has_moved_any {
        note_loss(task, Span::new(wish, length));
    }
    note_loss(task, end);
    start
}

/// Grows a mapping in place or else moves it to where a scheduled run's seed says, if the program leaves that open.
fn remap_by_seed(from: Span, length: u64, flags: u64) -> Option<i64> {
    let hint = Some(placement::hint(length)).filter(|&hint| hint != 0 && flags == linux::MREMAP_MAYMOVE.into())?;
    let in_place = linux_call(linux::__NR_mremap, [from.start, from.length, length, 0]);
    // Only the program's mappings lie there, but one that is being moved may be missing from the engine's picture.
    let is_free = from.end() <= hint || hint + length <= from.start;
    let moved = || {
        is_free.then(|| {
            linux_call(
                linux::__NR_mremap,
                [from.start, from.length, length, flags | u64::from(linux::MREMAP_FIXED), hint],
            )
        })
    };
    Some(in_place).filter(|&start| !failed(start)).or_else(moved)
}

/// Linux has to see the real mapping where the program has it, to know whether it can grow there.
fn bring_back(task: &mut Task, piece: &Mapping) {
    let (Some(alias), Span { start, length }) = (piece.set_aside_at(), piece.span) else { return };
    linux_call(
        linux::__NR_mremap,
        [alias, length, length, (linux::MREMAP_MAYMOVE | linux::MREMAP_FIXED).into(), start],
    );
    task.log(&Entry::Unmap(piece.span));
    change_mappings(task, piece.span, |all| _ = all.remove(piece.span));
}

fn note_move(task: &mut Task, piece: Mapping, to: Span, keep: bool, is_duplicate: bool) {
    let from = piece.span;
    if to.start != from.start {
        forget(task, to);
        growing::note_move(from, to, keep);
    }
    // Only a shared mapping can be duplicated, and that of an embedded file has no mirror.
    if piece.set_aside_at().is_some() || is_duplicate {
        return stand_in_as(task, to, piece);
    }
    task.log(&Entry::Remap { from, to, keep });
    change_mappings(task, from, |all| all.remap(from, to, keep));
    cache::lock().invalidate(to);
    cache::lock().note_remap(from, to);
}
