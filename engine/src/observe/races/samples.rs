//! Works off the samples that translated code has left.
//!
//! Contract for `unsafe`: translated code writes the buffer only while the engine does not run on this thread, and
//! `PERIOD` keeps it from writing past the end.

#![allow(unsafe_code)]

use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::log::Span;
use ditto_rewriter::{MAX_SAMPLES, MAX_STEPS, Sample};

use super::access::Checker;
use super::is_detecting;
use super::pthread::Pthread;
use super::shadow::Cell;
use super::sites::{self, Kind};
use crate::host::sys;
use crate::machine::Core;

/// Instructions between two visits. Longer would push the samples out of the processor's nearest caches.
pub const PERIOD: u64 = 8192;

/// The program's latest sample, if that was of a jump which may end in a hooked function.
#[derive(Clone, Copy)]
pub struct TailCall {
    pub pc: u64,
    pub position: u64,
    pub return_address: u64,
}

pub struct Buffer {
    core: &'static Core,
    /// Only its capacity is used.
    room: Vec<Sample>,
    pub tail_call: Option<TailCall>,
}

impl Buffer {
    pub fn new(core: &'static Core) -> Self {
        let samples = if is_detecting() { (PERIOD + MAX_STEPS) as usize * MAX_SAMPLES } else { 0 };
        let mut room = Vec::with_capacity(samples);
        core.context().samples.store(sys::address(room.as_mut_ptr()), Relaxed);
        Self { core, room, tail_call: None }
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

    /// Empties the buffer of samples that do not count.
    pub fn discard(&mut self) {
        // SAFETY: they are dropped at once.
        unsafe { self.take() };
    }

    /// Checks the samples, of a thread whose position is `now`.
    pub fn work_off(&mut self, checker: &mut Checker, pthread: &mut Pthread, now: u64) {
        // SAFETY: they do not leave this function.
        let all = unsafe { self.take() };
        let kind = |sample: &Sample| sites::site(sample.tag >> 8).kind;
        let position = |sample: &Sample| position_of(sample, now);
        let mut samples = all;
        // Where the source and the destination of a `rep` began.
        let mut runs = [None; 2];
        while let Some(index) = checker.filter.first_hard(&checker.time, samples, now) {
            let sample = &samples[index];
            samples = &samples[index + 1..];
            let site = sites::site(sample.tag >> 8);
            checker.time.position = position(sample);
            let cell = Cell::new(checker.time.index, checker.time.position, site.writes, sample.tag >> 8);
            match site.kind {
                Kind::Commit => pthread.commit(checker, position(sample)),
                Kind::TailCall => {}
                Kind::Run { is_source } => match runs[usize::from(is_source)].take() {
                    Some(start) => checker.access_range(run_between(start, sample.address, site.size.into()), cell),
                    None => runs[usize::from(is_source)] = Some(sample.address),
                },
                _ if checker.access(sample.address, site, cell) => checker.filter.add(sample),
                _ => {}
            }
        }
        if let Some(last) = all.iter().rfind(|sample| kind(sample) != Kind::Commit) {
            self.tail_call = (kind(last) == Kind::TailCall).then(|| TailCall {
                pc: sites::site(last.tag >> 8).pc,
                position: position(last),
                return_address: last.address,
            });
            pthread.advance_once(checker, now);
        }
    }
}

#[inline]
pub fn position_of(sample: &Sample, now: u64) -> u64 {
    now - u64::from((now as u32).wrapping_sub(sample.position))
}

/// What a `rep` has touched, given an operand before and after it.
fn run_between(start: u64, end: u64, size: u64) -> Span {
    match end.checked_sub(start) {
        Some(length) => Span::new(start, length),
        None => Span::new(end + size, start - end),
    }
}
