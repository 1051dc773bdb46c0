//! Works out, after a call, which bytes of scratch the kernel wrote.

use core::mem::offset_of;

use linux_raw_sys::general::{linux_dirent64, pollfd};

use super::scratch::{Region, Scratch};
use crate::syscalls::buffer::EntryLayout;

/// A region of scratch that stands in for the program's memory at `address`.
#[derive(Clone, Copy)]
pub(super) struct Output {
    pub address: u64,
    pub region: Region,
    pub rule: Rule,
}

/// How much of a region the kernel wrote.
#[derive(Clone, Copy)]
pub(super) enum Rule {
    /// All, if the call succeeded.
    Success,
    /// All, if the result is above zero.
    Positive,
    /// As many elements as the result says.
    Elements { header: u8, unit: u32 },
    /// As many bytes as the result says, less the padding of each directory entry.
    Entries(EntryLayout),
    /// The next bytes of the data that was received.
    Piece,
    /// As many bytes as the kernel left in this length field, if the call succeeded.
    Counted(Region),
    /// From the first to the last byte that differs from this earlier copy.
    Changed(Region),
    /// Each `revents` that differs from this earlier copy.
    Events(Region),
    /// The `msg_len` of the message with this index. The outputs that follow belong to that message.
    MessageLength(u32),
}

#[inline(always)]
pub(super) fn report(outputs: &[Output], scratch: &mut Scratch, result: i64, mut write: impl FnMut(u64, &[u8])) {
    let succeeded = result >= 0;
    let count = result.max(0) as u64;
    let mut undelivered = count;
    for &Output { address, region, rule } in outputs {
        let (offset, length) = match rule {
            Rule::Success if succeeded => (0, region.length()),
            Rule::Positive if count > 0 => (0, region.length()),
            Rule::Elements { header, unit } if succeeded => {
                (0, count.saturating_mul(unit.into()).saturating_add(header.into()))
            }
            Rule::Counted(field) if succeeded => (0, scratch.integer(field)),
            Rule::Success | Rule::Positive | Rule::Elements { .. } | Rule::Counted(_) => continue,
            Rule::Entries(layout) => {
                clear_padding(scratch, region.part(0, count), layout);
                (0, count)
            }
            Rule::Piece => {
                let length = undelivered.min(region.length());
                undelivered -= length;
                (0, length)
            }
            Rule::Changed(before) => changed_span(scratch.bytes(before), scratch.bytes(region)),
            Rule::Events(before) => {
                report_events(address, scratch.bytes(before), scratch.bytes(region), &mut write);
                continue;
            }
            Rule::MessageLength(index) if u64::from(index) >= count => return,
            Rule::MessageLength(_) => {
                undelivered = scratch.integer(region);
                (0, region.length())
            }
        };
        let written = region.part(offset, length);
        if written.length() != 0 {
            write(address + offset, scratch.bytes(written));
        }
    }
}

/// The offset and length of the shortest span that holds every difference.
fn changed_span(before: &[u8], after: &[u8]) -> (u64, u64) {
    let pairs = || before.iter().zip(after);
    let first = pairs().position(|(old, new)| old != new);
    let span = first.and_then(|first| Some((first, pairs().rposition(|(old, new)| old != new)?)));
    span.map_or((0, 0), |(first, last)| (first as u64, (last + 1 - first) as u64))
}

fn report_events(address: u64, before: &[u8], after: &[u8], write: &mut impl FnMut(u64, &[u8])) {
    const SIZE: usize = size_of::<pollfd>();
    const EVENTS: usize = offset_of!(pollfd, revents);
    for (index, (old, new)) in before.chunks_exact(SIZE).zip(after.chunks_exact(SIZE)).enumerate() {
        if old[EVENTS..] != new[EVENTS..] {
            write(address + (index * SIZE + EVENTS) as u64, &new[EVENTS..]);
        }
    }
}

/// The kernel skips the bytes after each name. Zeroing them keeps old scratch out of the program and the trace, and
/// lets all entries be one write.
fn clear_padding(scratch: &mut Scratch, mut entries: Region, layout: EntryLayout) {
    loop {
        let length = scratch.integer(entries.part(offset_of!(linux_dirent64, d_reclen) as u64, 2));
        if length == 0 {
            return;
        }
        let padded = entries.part(0, length.saturating_sub(layout.trailer.into()));
        let mut end = u64::from(layout.name_offset);
        while scratch.integer(padded.part(end, 1)) != 0 {
            end += 1;
        }
        scratch.zero(padded.part(end, length));
        entries = entries.part(length, u64::MAX);
    }
}
