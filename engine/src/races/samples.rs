//! Works off the samples that translated code has left.
//!
//! Contract for `unsafe`: translated code writes the buffer only while the engine does not run on this thread, and
//! `PERIOD` keeps it from writing past the end.

#![allow(unsafe_code)]

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::log::Span;
use ditto_rewriter::{MAX_SAMPLES, MAX_STEPS, Sample};

use super::code::{self, Kind};
use super::hooks::TailCall;
use super::shadow::{self, Cell, WORD};
use super::{Detector, access, is_detecting};
use crate::host::sys;
use crate::machine::Core;

/// Instructions between two visits. Longer would push the samples out of the processor's nearest caches.
pub const PERIOD: u64 = 8192;
/// Enough for a load and a store of each word of 128 KiB.
const FILTER_ROWS: usize = 1 << 15;

pub struct Buffer {
    core: &'static Core,
    /// Only its capacity is used.
    room: Vec<Sample>,
}

impl Buffer {
    pub fn new(core: &'static Core) -> Self {
        let samples = if is_detecting() { (PERIOD + MAX_STEPS) as usize * MAX_SAMPLES } else { 0 };
        let mut room = Vec::with_capacity(samples);
        core.context().samples.store(sys::address(room.as_mut_ptr()), Relaxed);
        Self { core, room }
    }

    /// Empties the buffer.
    ///
    /// # Safety
    /// The samples must be dropped before translated code runs again, and before the buffer is.
    #[inline]
    unsafe fn take(&mut self) -> &'static [Sample] {
        let (start, cursor) = (sys::address(self.room.as_mut_ptr()), &self.core.context().samples);
        let count = (cursor.load(Relaxed) - start) as usize / size_of::<Sample>();
        cursor.store(start, Relaxed);
        // SAFETY: probes have written this many.
        unsafe { core::slice::from_raw_parts(self.room.as_ptr(), count) }
    }
}

/// Accesses that the thread has made since it last released anything or waited for anyone. Making one of them again
/// changes nothing, and most accesses are such repeats.
pub struct Filter {
    /// An address, and above it a shape and a generation.
    rows: Box<[u64; FILTER_ROWS]>,
    generation: u8,
}

impl Filter {
    pub fn new() -> Self {
        let rows = alloc::vec![0; FILTER_ROWS].try_into().expect("the length is right");
        Self { rows, generation: 1 }
    }

    #[inline]
    pub fn clear(&mut self) {
        self.generation = self.generation.checked_add(1).unwrap_or_else(|| {
            self.rows.fill(0);
            1
        });
    }

    #[inline]
    fn add(&mut self, sample: &Sample) {
        let (row, key) = locate(sample, self.generation);
        if sample.tag as u8 != 0 {
            self.rows[row] = key;
        }
    }
}

/// The filter's row for a sample, and what it holds if the sample is a repeat.
#[inline]
fn locate(sample: &Sample, generation: u8) -> (usize, u64) {
    let (address, shape) = (sample.address, u64::from(sample.tag as u8));
    // The size stays out of the row, or the fields of an array of structures would displace each other.
    let row = (address >> 3).wrapping_add(address << 11) << 1 | shape >> 7;
    (row as usize % FILTER_ROWS, address | shape << 48 | u64::from(generation) << 56)
}

#[inline]
fn position_of(sample: &Sample, now: u64) -> u64 {
    now - u64::from((now as u32).wrapping_sub(sample.position))
}

impl Detector {
    /// Works off repeats, and plain accesses to words that the thread has to itself. Returns the first that is neither.
    #[inline(never)]
    fn first_hard(&mut self, samples: &[Sample], now: u64) -> Option<usize> {
        let (rows, generation, time) = (&mut *self.filter.rows, self.filter.generation, &self.time);
        let mut page = shadow::Recent::default();
        samples.iter().position(|sample| {
            let (row, key) = locate(sample, generation);
            if rows[row] == key {
                return false;
            }
            let (size, writes) = code::size_and_direction(sample.tag as u8);
            let offset = sample.address % WORD;
            let is_done = (1..=WORD - offset).contains(&size)
                && page.find(sample.address).is_some_and(|word| {
                    let cell = Cell::new(time.index, position_of(sample, now), writes, sample.tag >> 8);
                    access::check_quickly(time, word, cell.with_bytes((((1_u32 << size) - 1) << offset) as u8))
                });
            if is_done {
                rows[row] = key;
            }
            !is_done
        })
    }

    pub(super) fn work_off_samples(&mut self, now: u64) {
        // SAFETY: they do not leave this function.
        let all = unsafe { self.buffer.take() };
        let kind = |sample: &Sample| code::site(sample.tag >> 8).kind;
        let position = |sample: &Sample| position_of(sample, now);
        if self.hooks.in_allocator() {
            return;
        }
        let mut samples = all;
        // Where the source and the destination of a `rep` began.
        let mut runs = [None; 2];
        while let Some(index) = self.first_hard(samples, now) {
            let sample = &samples[index];
            samples = &samples[index + 1..];
            let site = code::site(sample.tag >> 8);
            self.time.position = position(sample);
            let cell = Cell::new(self.time.index, self.time.position, site.writes, sample.tag >> 8);
            match site.kind {
                Kind::Commit => self.commit(position(sample)),
                Kind::TailCall => {}
                Kind::Run { is_source } => match runs[usize::from(is_source)].take() {
                    Some(start) => self.access_range(run_between(start, sample.address, site.size.into()), cell),
                    None => runs[usize::from(is_source)] = Some(sample.address),
                },
                _ if self.access(sample.address, site, cell) => self.filter.add(sample),
                _ => {}
            }
        }
        if let Some(last) = all.iter().rfind(|sample| kind(sample) != Kind::Commit) {
            self.hooks.tail_call = (kind(last) == Kind::TailCall).then(|| TailCall {
                pc: code::site(last.tag >> 8).pc,
                position: position(last),
                return_address: last.address,
            });
            self.advance_once(now);
        }
    }
}

/// What a `rep` has touched, given an operand before and after it.
fn run_between(start: u64, end: u64, size: u64) -> Span {
    match end.checked_sub(start) {
        Some(length) => Span::new(start, length),
        None => Span::new(end + size, start - end),
    }
}
