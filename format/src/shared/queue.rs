//! A log on its way between a thread and the tracer: two buffers, one producer, one consumer.
//!
//! While recording the thread produces, and in replay the tracer does. A buffer holds whole entries only, and the
//! consumer may read the one being filled, so whatever was committed survives the producer's sudden death.
//!
//! Contract for `unsafe`: bytes are handed over by the release and acquire of `written` and `read`.

#![allow(unsafe_code)]

use core::cell::UnsafeCell;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};

/// Large enough to compress well and to wake the tracer rarely, small enough to stay in the second-level cache.
pub const BUFFER: usize = 256 << 10;

#[repr(C, align(4096))]
pub struct Buffers([UnsafeCell<[u8; BUFFER]>; 2]);

// SAFETY: `Cursors` gives each byte to one side at a time.
unsafe impl Sync for Buffers {}

/// Offsets into the endless row of buffers that the two real ones take turns to be.
#[derive(Default)]
#[repr(C)]
pub struct Cursors {
    written: AtomicU64,
    read: AtomicU64,
    /// How much of each buffer was filled before the producer moved on.
    filled: [AtomicU32; 2],
}

#[derive(Clone, Copy)]
pub struct Queue<'a> {
    pub(super) cursors: &'a Cursors,
    pub(super) buffers: &'a Buffers,
}

fn split(offset: u64) -> (u64, usize) {
    (offset / BUFFER as u64, offset as usize % BUFFER)
}

impl<'a> Queue<'a> {
    fn start_of(self, buffer: u64, offset: usize) -> *mut u8 {
        self.buffers.0[buffer as usize % 2].get().cast::<u8>().wrapping_add(offset)
    }

    /// `length` bytes of room in the current buffer, if it has them.
    ///
    /// # Safety
    /// Only the producer may call this, and it must be done with the room when it calls `commit` or `turn`.
    #[inline]
    pub unsafe fn room(self, length: usize) -> Option<&'a mut [u8]> {
        let (buffer, offset) = split(self.cursors.written.load(Relaxed));
        // One byte stays free, so that an offset always lies in the buffer it belongs to.
        // SAFETY: the range is inside the buffer, and the consumer reads only below `written`.
        (offset + length < BUFFER)
            .then(|| unsafe { core::slice::from_raw_parts_mut(self.start_of(buffer, offset), length) })
    }

    /// Hands the first `length` bytes of the room to the consumer.
    #[inline]
    pub fn commit(self, length: usize) {
        self.cursors.written.store(self.cursors.written.load(Relaxed) + length as u64, Release);
    }

    /// Moves the producer on to the other buffer, unless the consumer is still in it.
    pub fn turn(self) -> bool {
        let (buffer, offset) = split(self.cursors.written.load(Relaxed));
        let free = split(self.cursors.read.load(Acquire)).0 == buffer;
        if free {
            self.cursors.filled[buffer as usize % 2].store(offset as u32, Relaxed);
            self.cursors.written.store((buffer + 1) * BUFFER as u64, Release);
        }
        free
    }

    /// Whether the producer has filled a buffer that the consumer has yet to leave.
    pub fn has_turned(self) -> bool {
        split(self.cursors.read.load(Relaxed)).0 != split(self.cursors.written.load(Acquire)).0
    }

    /// The next committed bytes, which are whole entries. The flag says that a buffer was freed on the way.
    ///
    /// # Safety
    /// Only the consumer may call this, and the bytes are its own only until its next call.
    pub unsafe fn take(self) -> (&'a [u8], bool) {
        let (mut buffer, mut offset) = split(self.cursors.read.load(Relaxed));
        let (last_buffer, mut end) = split(self.cursors.written.load(Acquire));
        let mut freed = false;
        if buffer != last_buffer {
            let filled = (self.cursors.filled[buffer as usize % 2].load(Relaxed) as usize).min(BUFFER - 1);
            if offset < filled {
                end = filled;
            } else {
                (buffer, offset, freed) = (buffer + 1, 0, true);
            }
        }
        let end = end.max(offset);
        self.cursors.read.store(buffer * BUFFER as u64 + end as u64, Release);
        // SAFETY: the range is inside the buffer, and the producer does not come back to a buffer that `read` is in.
        (unsafe { core::slice::from_raw_parts(self.start_of(buffer, offset), end - offset) }, freed)
    }

    /// Empties the queue for its next thread. Neither side may be using it.
    pub(super) fn reset(self) {
        self.cursors.written.store(0, Relaxed);
        self.cursors.read.store(0, Relaxed);
    }
}

#[cfg(test)]
mod tests;
