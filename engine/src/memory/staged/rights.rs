//! A thread's own copy of the mappings, so that looking one up takes no lock.

use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::log::Span;

use crate::mappings::{self, MAPPINGS, Mapping};

#[derive(Default)]
pub struct Rights {
    version: u64,
    mappings: Vec<Mapping>,
    /// By page number: the index of the mapping that the page was last found in.
    hints: [u32; 32],
}

impl Rights {
    /// Returns whether the copy was out of date. That takes a stop of the world, which has been a fence already.
    #[inline]
    pub fn refresh(&mut self) -> bool {
        let version = mappings::VERSION.load(Relaxed);
        let stale = core::mem::replace(&mut self.version, version) != version;
        if stale {
            self.mappings.clear();
            self.mappings.extend(MAPPINGS.lock().within(Span::new(0, !0)));
        }
        stale
    }

    #[inline]
    pub fn at(&mut self, address: u64) -> Option<&Mapping> {
        let hint = &mut self.hints[(address >> 12 ^ address >> 20) as usize % 32];
        let holds = |mapping: &&Mapping| address.wrapping_sub(mapping.span.start) < mapping.span.length;
        self.mappings.get(*hint as usize).filter(holds).or_else(|| {
            *hint = self.mappings.partition_point(|mapping| mapping.span.end() <= address) as u32;
            self.mappings.get(*hint as usize).filter(holds)
        })
    }
}
