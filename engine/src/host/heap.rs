//! The engine's allocator.
//!
//! Contract for `unsafe`: `areas::HEAP` belongs to the allocator alone.

#![allow(unsafe_code)]

use core::alloc::{GlobalAlloc, Layout};

use ditto_format::layout::PAGE;
use talc::source::Claim;

use super::areas::{self, HEAP as AREA};
use super::lock::FutexLock;

/// A block this large gives its pages back when it is freed.
const LARGE: usize = 1 << 20;

static TALC: talc::sync::lock_api_05::TalcLock<FutexLock, Claim, talc::base::binning::DefaultBinning> =
    // SAFETY: the area is mapped before the first allocation, and nothing else uses it.
    talc::sync::lock_api_05::TalcLock::new(unsafe {
            Claim::new(AREA.start as *mut u8, (AREA.end - AREA.start) as usize)
        });

pub struct Heap;

// SAFETY: every call goes to `TALC` with the caller's own arguments.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as the caller promises.
        unsafe { TALC.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if layout.size() >= LARGE {
            let start = block.addr() as u64;
            // SAFETY: the pages lie wholly inside a block that its owner is done with.
            unsafe { areas::discard(start.next_multiple_of(PAGE)..(start + layout.size() as u64) & !(PAGE - 1)) };
        }
        // SAFETY: as the caller promises.
        unsafe { TALC.dealloc(block, layout) }
    }
}

/// Runs `work`, which must not allocate, while no other thread is inside the allocator.
pub fn frozen<T>(work: impl FnOnce() -> T) -> T {
    let _guard = TALC.lock();
    work()
}
