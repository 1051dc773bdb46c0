//! The program's address space as the engine knows it.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::layout::PAGE;
use ditto_format::log::{FileOffset, Span};
use linux_raw_sys::general as linux;

use crate::host::lock::Mutex;

pub const READ: u8 = linux::PROT_READ as u8;
pub const WRITE: u8 = linux::PROT_WRITE as u8;
pub const EXECUTE: u8 = linux::PROT_EXEC as u8;

pub static MAPPINGS: Mutex<Mappings> = Mutex::new(Mappings(BTreeMap::new()));
/// Changes with `MAPPINGS`, so that a thread can keep what it has looked up.
pub static VERSION: AtomicU64 = AtomicU64::new(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backing {
    Zeros,
    /// A private mapping of a file in the trace. Only replay knows which.
    File(Option<FileOffset>),
    /// A private mapping of a data file, which `memory::file_copies` fills as it is touched.
    Copy(Original),
    /// A copy of what has been read from shared memory. The shared memory itself is mapped at `alias`.
    Mirror {
        alias: u64,
        segment: Option<SegmentPlace>,
    },
}

/// What a copy is made from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Original {
    /// Where the file itself is mapped.
    pub alias: u64,
    pub inode: u64,
    pub offset: u64,
    /// The file's version when the copy was filled, if it has been.
    pub fetched_at: Option<u32>,
}

/// Where a mapping starts in a System V segment, and which `shmat` it comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentPlace {
    pub attachment: u32,
    pub offset: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub span: Span,
    pub protection: u8,
    pub backing: Backing,
}

impl Mapping {
    /// The part that lies in `span`, which must overlap it.
    pub fn within(self, span: Span) -> Self {
        let span = Span::between(self.span.start.max(span.start), self.span.end().min(span.end()));
        let skipped = span.start - self.span.start;
        let backing = match self.backing {
            Backing::File(Some(from)) => Backing::File(Some(FileOffset { offset: from.offset + skipped, ..from })),
            Backing::Mirror { alias, segment } => Backing::Mirror {
                alias: alias + skipped,
                segment: segment.map(|place| SegmentPlace { offset: place.offset + skipped, ..place }),
            },
            Backing::Copy(from) => {
                Backing::Copy(Original { alias: from.alias + skipped, offset: from.offset + skipped, ..from })
            }
            other => other,
        };
        Self { span, backing, ..self }
    }

    pub fn alias(&self) -> Option<u64> {
        if let Backing::Mirror { alias, .. } = self.backing { Some(alias) } else { None }
    }

    pub fn original(&self) -> Option<Original> {
        if let Backing::Copy(original) = self.backing { Some(original) } else { None }
    }

    pub fn is_fetched(&self) -> bool {
        self.original().is_some_and(|original| original.fetched_at.is_some())
    }

    pub fn is_unfetched(&self) -> bool {
        self.original().is_some_and(|original| original.fetched_at.is_none())
    }

    /// Where the real mapping has been moved to, if this is a mirror or a copy.
    pub fn set_aside_at(&self) -> Option<u64> {
        self.alias().or(self.original().map(|original| original.alias))
    }

    pub fn segment(&self) -> Option<SegmentPlace> {
        if let Backing::Mirror { segment, .. } = self.backing { segment } else { None }
    }

    /// Whether its bytes can change without a change of mappings.
    pub fn is_volatile(&self) -> bool {
        self.protection & WRITE != 0 || self.alias().is_some()
    }
}

/// The protection that the kernel is asked for. The engine has to read whatever the program can execute.
pub fn host_protection(protection: u8) -> u64 {
    u64::from(protection | if protection & EXECUTE != 0 { READ } else { 0 })
}

/// `span` cut at page boundaries. A copy within one page either faults or is whole.
pub fn pages(span: Span) -> impl Iterator<Item = Span> {
    let mut start = span.start;
    core::iter::from_fn(move || {
        let piece = Span::between(start, span.end().min((start | (PAGE - 1)).saturating_add(1)));
        start = piece.end();
        (piece.length > 0).then_some(piece)
    })
}

/// Disjoint mappings by their start.
pub struct Mappings(BTreeMap<u64, Mapping>);

impl Mappings {
    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn at(&self, address: u64) -> Option<Mapping> {
        let (_, mapping) = self.0.range(..=address).next_back()?;
        mapping.span.range().contains(&address).then_some(*mapping)
    }

    /// The mapped parts of `span`, in order.
    pub fn within(&self, span: Span) -> impl Iterator<Item = Mapping> {
        let first = self.at(span.start).map_or(span.start, |mapping| mapping.span.start);
        let end = if span.length == 0 { first } else { span.end() };
        self.0.range(first..end).map(move |(_, mapping)| mapping.within(span))
    }

    /// How far from the start of `span` every byte has one of the `rights`.
    pub fn prefix(&self, span: Span, rights: u8) -> u64 {
        let mut end = span.start;
        for mapping in self.within(span) {
            if mapping.span.start != end || mapping.protection & rights == 0 {
                break;
            }
            end = mapping.span.end();
        }
        end - span.start
    }

    /// Takes `span` out, and returns what was mapped there.
    pub fn remove(&mut self, span: Span) -> Vec<Mapping> {
        VERSION.fetch_add(1, Relaxed);
        let removed: Vec<_> = self.within(span).collect();
        for part in &removed {
            let whole = self.at(part.span.start).expect("the part was found in a mapping");
            self.0.remove(&whole.span.start);
            let rests =
                [Span::between(whole.span.start, part.span.start), Span::between(part.span.end(), whole.span.end())];
            self.0
                .extend(rests.into_iter().filter(|rest| rest.length > 0).map(|rest| (rest.start, whole.within(rest))));
        }
        removed
    }

    pub fn insert(&mut self, mut mapping: Mapping) {
        self.remove(mapping.span);
        // A heap grows by many small steps, which would otherwise each stay a mapping.
        let before = self.at(mapping.span.start.wrapping_sub(1)).filter(|before| {
            before.backing == Backing::Zeros
                && (before.backing, before.protection) == (mapping.backing, mapping.protection)
        });
        if let Some(before) = before {
            mapping.span = Span::between(before.span.start, mapping.span.end());
        }
        if mapping.span.length > 0 {
            self.0.insert(mapping.span.start, mapping);
        }
    }

    pub fn protect(&mut self, span: Span, protection: u8) {
        self.remove(span).into_iter().for_each(|mapping| self.insert(Mapping { protection, ..mapping }));
    }

    /// Follows `mremap`.
    pub fn remap(&mut self, from: Span, to: Span, keep: bool) {
        let Some(first) = self.at(from.start) else { return };
        let moved = first.within(Span::new(from.start, 1));
        if !keep {
            self.remove(from);
        }
        self.insert(Mapping { span: to, ..moved });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mirror(start: u64, length: u64, protection: u8, alias: u64) -> Mapping {
        Mapping { span: Span::new(start, length), protection, backing: Backing::Mirror { alias, segment: None } }
    }

    #[test]
    fn protecting_the_middle_splits_a_mapping_in_three() {
        let mut mappings = Mappings(BTreeMap::new());
        mappings.insert(mirror(100, 30, READ | WRITE, 1000));
        mappings.protect(Span::new(110, 10), READ);
        let parts: Vec<_> = mappings.within(Span::new(0, 500)).collect();
        let expected =
            [mirror(100, 10, READ | WRITE, 1000), mirror(110, 10, READ, 1010), mirror(120, 10, READ | WRITE, 1020)];
        assert_eq!(parts, expected);
        assert_eq!(mappings.prefix(Span::new(105, 100), WRITE), 5);
        assert_eq!(mappings.prefix(Span::new(105, 100), READ), 25);
    }

    #[test]
    fn a_hole_ends_the_prefix() {
        let mut mappings = Mappings(BTreeMap::new());
        mappings.insert(Mapping { span: Span::new(0, 50), protection: READ, backing: Backing::Zeros });
        mappings.remove(Span::new(20, 10));
        assert_eq!(mappings.prefix(Span::new(10, 40), READ), 10);
        assert_eq!(mappings.prefix(Span::new(20, 40), READ), 0);
        assert_eq!(mappings.at(30).map(|mapping| mapping.span), Some(Span::new(30, 20)));
    }
}
