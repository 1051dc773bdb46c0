//! The stack of a replayed thread. Its process maps all files from one, so the caller says which is where.

use ditto_format::log::{FileOffset, Registers, Span};
use ditto_format::shared::ThreadRecord;

use super::maps::{Area, Maps};
use super::unwind::{Tables, Unwinder};
use super::{Memory, Thread};
use crate::trace::{Place, Trace};

/// `code` is by rising address, and `tables` has been given its files. The thread must stand still.
pub fn replayed_stack(
    record: &ThreadRecord,
    registers: &Registers,
    code: impl Iterator<Item = (Span, FileOffset)>,
    trace: &Trace,
    tables: &mut Tables,
) -> Vec<Place> {
    let Some(thread) = Thread::of(record) else { return Vec::new() };
    let area = |(span, FileOffset { file, offset }): (Span, FileOffset)| {
        let path = trace.file(file).map(|file| file.path.clone()).unwrap_or_default();
        Area { range: span.range(), offset, inode: 0, file: Some(file), path }
    };
    let (memory, maps) = (Memory::of(&[thread]), Maps(code.map(area).collect()));
    Unwinder::new(&memory, &maps, tables).stack(&thread, registers)
}
