//! Maps a slot's shadow and the directory in strides, where a thread goes through much memory.
//!
//! Both tables are read before they are written. Left to the kernel, each of their pages would fault twice, and the
//! second fault would interrupt the other CPUs.

use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::shared::Mode;

use crate::host::tracer::settings;
use crate::memory::order::directory::{PAGES, Page};
use crate::memory::order::shadow::Shadow;

/// The program's pages in a stride, which takes 96 KiB of the tables.
const STRIDE: u32 = 128;
/// A stride is mapped once the slot has got this many grants in it. Stacks and libraries have fewer.
const GRANTS: u8 = 6;

/// By stride: the slot's grants there, up to `GRANTS`.
pub struct Strides([AtomicU8; (PAGES / STRIDE) as usize]);

impl Strides {
    #[inline]
    pub fn note_grant(&self, page: u32, shadow: &Shadow) {
        let count = &self.0[(page / STRIDE) as usize];
        if count.load(Relaxed) < GRANTS {
            count.store(count.load(Relaxed) + 1, Relaxed);
            // A hunt grants single locations, in many slots.
            if count.load(Relaxed) == GRANTS && settings().mode != Mode::Scheduled {
                let first = page / STRIDE * STRIDE;
                shadow.populate(first..first + STRIDE);
                Page::populate(first..first + STRIDE);
            }
        }
    }
}
