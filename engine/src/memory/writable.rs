//! How much of a system call's buffer the kernel could write, mostly without taking the lock on the mappings.

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::log::Span;

use crate::mappings::{self, MAPPINGS};

/// Mappings lately found writable: typically the thread's stack and its heap.
#[derive(Default)]
pub struct WritableCache {
    version: u64,
    ranges: [Range<u64>; 2],
}

impl WritableCache {
    /// The length of the writable prefix.
    #[inline(always)]
    pub fn prefix(&mut self, span: Span) -> u64 {
        let is_covered = self.version == mappings::VERSION.load(Relaxed)
            && self.ranges.iter().any(|known| known.start <= span.start && span.end() <= known.end);
        if is_covered { span.length } else { self.look_up(span) }
    }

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
