//! The address space that replay will have, built from the same entries that replay builds it from.
//!
//! It is a sorted array, because the tracer has to read it while every thread of the process may be asleep.

use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Release;

use ditto_format::log::{Entry, Span};
use ditto_format::shared::checkpoint::Area;
use linux_raw_sys::general as linux;

use crate::host::lock::Mutex;
use crate::host::sys;

static LAYOUT: Mutex<Layout> = Mutex::new(Layout(Vec::new()));
/// The address of the areas, and their number.
static PUBLISHED: [AtomicU64; 2] = [const { AtomicU64::new(0) }; 2];

pub fn address() -> u64 {
    sys::address(&PUBLISHED)
}

pub fn change(change: impl FnOnce(&mut Layout)) {
    let mut layout = LAYOUT.lock();
    change(&mut layout);
    PUBLISHED[0].store(sys::address(layout.0.as_ptr()), Release);
    PUBLISHED[1].store(layout.0.len() as u64, Release);
}

/// What `area` is, or would be if it went on, at `span`.
fn continued(area: Area, span: Span) -> Area {
    let offset = if area.file == 0 { 0 } else { area.offset.wrapping_add(span.start - area.span.start) };
    Area { span, offset, ..area }
}

pub struct Layout(Vec<Area>);

impl Layout {
    pub fn retain(&mut self, keep: impl FnMut(&Area) -> bool) {
        self.0.retain(keep);
    }

    pub fn apply(&mut self, entry: &Entry) {
        match *entry {
            Entry::Map { span, protection, source } => self.replace(span, [Area::new(span, protection, source)]),
            Entry::Unmap(span) => self.replace(span, []),
            Entry::Protect { span, protection } => self.update(span, |area| area.protection = protection.into()),
            Entry::Remap { from, to, keep } => self.remap(from, to, keep),
            Entry::Advise { span, advice } => match advice.into() {
                linux::MADV_DONTFORK => self.update(span, |area| area.at_fork |= Area::DONT_FORK),
                linux::MADV_DOFORK => self.update(span, |area| area.at_fork &= !Area::DONT_FORK),
                linux::MADV_WIPEONFORK => self.update(span, |area| area.at_fork |= Area::WIPE_ON_FORK),
                linux::MADV_KEEPONFORK => self.update(span, |area| area.at_fork &= !Area::WIPE_ON_FORK),
                _ => {}
            },
            _ => {}
        }
    }

    /// Makes `address` a boundary, and returns the index of the first area from there on.
    fn split(&mut self, address: u64) -> usize {
        let index = self.0.partition_point(|area| area.span.end() <= address);
        let Some(&area) = self.0.get(index).filter(|area| area.span.start < address) else { return index };
        self.0[index].span = Span::between(area.span.start, address);
        self.0.insert(index + 1, continued(area, Span::between(address, area.span.end())));
        index + 1
    }

    fn isolate(&mut self, span: Span) -> Range<usize> {
        self.split(span.start)..self.split(span.end())
    }

    /// Joins each of these areas to the one before, if it only continues that.
    fn merge(&mut self, indices: Range<usize>) {
        for index in (indices.start.max(1)..indices.end.min(self.0.len())).rev() {
            let (before, area) = (self.0[index - 1], self.0[index]);
            if before.span.end() == area.span.start && continued(before, area.span) == area {
                self.0[index - 1].span.length += area.span.length;
                self.0.remove(index);
            }
        }
    }

    fn replace(&mut self, span: Span, areas: impl AsRef<[Area]>) {
        let (old, new) = (self.isolate(span), areas.as_ref());
        self.0.splice(old.clone(), new.iter().copied());
        self.merge(old.start..old.start + new.len() + 1);
    }

    fn update(&mut self, span: Span, change: impl FnMut(&mut Area)) {
        let indices = self.isolate(span);
        self.0[indices.clone()].iter_mut().for_each(change);
        self.merge(indices.start..indices.end + 1);
    }

    fn remap(&mut self, from: Span, to: Span, keep: bool) {
        let indices = self.isolate(Span::new(from.start, from.length.min(to.length)));
        let mut moved = self.0[indices].to_vec();
        moved.iter_mut().for_each(|area| area.span.start = area.span.start - from.start + to.start);
        if let Some(last) = moved.last_mut() {
            last.span.length += to.length.saturating_sub(from.length);
        }
        if !keep {
            self.replace(from, []);
        }
        self.replace(to, moved);
    }
}

#[cfg(test)]
mod tests {
    use ditto_format::FileId;
    use ditto_format::log::FileOffset;

    use super::*;

    fn after(entries: &[Entry]) -> Vec<[u64; Area::WORDS]> {
        let mut layout = Layout(Vec::new());
        entries.iter().for_each(|entry| layout.apply(entry));
        layout.0.iter().map(Area::words).collect()
    }

    const FILE: Entry = Entry::Map {
        span: Span { start: 100, length: 30 },
        protection: 3,
        source: Some(FileOffset { file: FileId(7), offset: 1000 }),
    };

    #[test]
    fn a_change_in_the_middle_splits_an_area_and_undoing_it_joins_them() {
        let protect = |protection| Entry::Protect { span: Span::new(110, 10), protection };
        assert_eq!(
            after(&[FILE, protect(0)]),
            [[100, 10, 3, 0, 7, 1000], [110, 10, 0, 0, 7, 1010], [120, 10, 3, 0, 7, 1020]]
        );
        assert_eq!(after(&[FILE, protect(0), protect(3)]), [[100, 30, 3, 0, 7, 1000]]);
    }

    #[test]
    fn a_moved_area_keeps_its_offset_and_its_advice() {
        let advise = Entry::Advise { span: Span::new(110, 20), advice: linux::MADV_DONTFORK as u8 };
        let remap = Entry::Remap { from: Span::new(120, 10), to: Span::new(500, 40), keep: false };
        assert_eq!(
            after(&[FILE, advise, remap]),
            [[100, 10, 3, 0, 7, 1000], [110, 10, 3, 1, 7, 1010], [500, 40, 3, 1, 7, 1020]]
        );
    }

    #[test]
    fn shrinking_in_place_drops_the_end() {
        let remap = Entry::Remap { from: Span::new(100, 30), to: Span::new(100, 10), keep: false };
        assert_eq!(after(&[FILE, remap]), [[100, 10, 3, 0, 7, 1000]]);
    }
}
