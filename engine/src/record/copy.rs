//! The engine's and the kernel's accesses to the program's memory, ordered as the calling thread's.

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::GuestAddress;
use ditto_format::layout::PAGE;
use ditto_format::log::{Entry, Span};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Recorder, mirror};
use crate::host::guest;
use crate::machine::Access;
use crate::mappings::{self, MAPPINGS};
use crate::run::Driver;
use crate::syscalls::Guest;

/// Mappings lately found writable: typically the thread's stack and its heap.
#[derive(Default)]
pub struct WritableCache {
    version: u64,
    ranges: [Range<u64>; 2],
}

impl WritableCache {
    #[inline(always)]
    fn covers(&self, span: Span) -> bool {
        self.version == mappings::VERSION.load(Relaxed)
            && self.ranges.iter().any(|known| known.start <= span.start && span.end() <= known.end)
    }

    /// The length of the writable prefix.
    #[inline(never)]
    fn look_up(&mut self, span: Span) -> u64 {
        let version = mappings::VERSION.load(Relaxed);
        if self.version != version {
            *self = Self { version, ..Self::default() };
        }
        let all = MAPPINGS.lock();
        if let Some(mapping) = all.at(span.start).filter(|mapping| mapping.protection & mappings::WRITE != 0) {
            self.ranges = [mapping.span.range(), self.ranges[0].clone()];
        }
        all.prefix(span, mappings::WRITE)
    }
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

impl Recorder {
    /// Runs `access` with the right to `span`. It must log an entry if it touches the memory, to move the clock.
    #[inline(always)]
    pub(super) fn holding<T>(&mut self, span: Span, writes: bool, access: impl FnOnce(&mut Self) -> T) -> T {
        let wanted = Access { span, writes };
        if !self.is_checked() || self.order.owns(wanted) || self.is_relaxed(span) {
            return access(self);
        }
        self.order.acquire(&[wanted]);
        let result = access(self);
        self.order.release();
        result
    }

    /// Writes memory that the thread has the right to, and logs that.
    #[inline(always)]
    pub(super) fn store(&mut self, address: u64, bytes: &[u8]) -> bool {
        if self.logs_accesses_to(address) {
            return self.store_relaxed(address, bytes, || guest::write(address, bytes));
        }
        self.store_plainly(address, bytes)
    }

    #[inline(always)]
    fn store_plainly(&mut self, address: u64, bytes: &[u8]) -> bool {
        let stored = guest::write(address, bytes);
        if stored {
            self.order.log.push(&Entry::Write { address: GuestAddress(address), bytes });
        }
        stored
    }

    /// Writes to the program's memory on the kernel's behalf. False if some of it is not writable.
    #[must_use]
    #[inline(always)]
    pub(super) fn copy_out(&mut self, address: u64, bytes: &[u8]) -> bool {
        let span = Span::new(address, bytes.len() as u64);
        // Most results are small, and go to the thread's own stack.
        let is_plain = (1..=PAGE - address % PAGE).contains(&span.length) && self.relaxed.is_none() && !mirror::any();
        if is_plain && (!self.is_checked() || self.order.owns(Access { span, writes: true })) {
            return self.store_plainly(address, bytes);
        }
        self.copy_out_by_pages(address, bytes)
    }

    #[inline(never)]
    fn copy_out_by_pages(&mut self, address: u64, bytes: &[u8]) -> bool {
        pages(Span::new(address, bytes.len() as u64)).all(|page| {
            let bytes = &bytes[(page.start - address) as usize..][..page.length as usize];
            self.holding(page, true, |this| mirror::write_through(page.start, bytes) && this.store(page.start, bytes))
        })
    }

    #[must_use]
    pub(super) fn put<T: IntoBytes + Immutable>(&mut self, address: u64, value: &T) -> bool {
        self.copy_out(address, value.as_bytes())
    }

    /// Reads an argument of a system call. Replay does not, so this needs no ordering: its effects are logged.
    pub(super) fn get<T: FromBytes + IntoBytes>(&mut self, address: u64) -> Option<T> {
        let mut value = T::new_zeroed();
        self.read(address, value.as_mut_bytes()).then_some(value)
    }
}

impl Guest for Recorder {
    fn read(&mut self, address: u64, into: &mut [u8]) -> bool {
        self.will_read(address, into.len() as u64);
        guest::read(address, into)
    }

    #[inline(always)]
    fn writable(&mut self, address: u64, length: u64) -> u64 {
        let span = Span::new(address, length);
        if self.writable.covers(span) { length } else { self.writable.look_up(span) }
    }

    #[inline]
    fn will_read(&mut self, address: u64, length: u64) {
        if mirror::any() {
            self.refresh(Span::new(address, length));
        }
    }

    fn will_read_string(&mut self, address: u64) {
        const STRIDE: u64 = 64;
        let mut start = address;
        while mirror::alias_of(start).is_some() {
            let mut bytes = [0; STRIDE as usize];
            let bytes = &mut bytes[(start % STRIDE) as usize..];
            if !self.read(start, bytes) || bytes.contains(&0) {
                return;
            }
            start += bytes.len() as u64;
        }
    }
}
