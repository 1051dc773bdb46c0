//! A slot: the right to run the program, with the permissions that go with it.
//!
//! Contract for `unsafe`: while recording, `areas::CONTEXTS` holds only slots, and all zeros is a free one.

#![allow(unsafe_code)]

use core::sync::atomic::AtomicBool;

use ditto_format::log::Stamp;
use ditto_format::shared::MAX_SLOTS;
use ditto_rewriter::context::SHADOW_OFFSET;

use super::Run;
use super::port::{Port, members};
use super::shadow::Shadow;
use crate::host::areas::{self, CONTEXTS};
use crate::host::tracer::settings;
use crate::machine::Core;

const STRIDE: usize = (CONTEXTS.end - CONTEXTS.start) as usize / MAX_SLOTS;

#[repr(C)]
struct Fields {
    core: Core,
    port: Port,
    taken: AtomicBool,
}

const _: () = assert!(size_of::<Fields>() + 64 <= SHADOW_OFFSET && SHADOW_OFFSET + size_of::<Shadow>() <= STRIDE);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot(usize);

impl Slot {
    pub fn numbered(number: usize) -> Self {
        Self(number % MAX_SLOTS)
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..settings().cores as usize).map(Self)
    }

    pub fn each(set: u64) -> impl Iterator<Item = Self> {
        members(set).map(Self)
    }

    pub fn number(self) -> usize {
        self.0
    }

    pub fn bit(self) -> u64 {
        1 << self.0
    }

    #[inline]
    fn fields(self) -> &'static Fields {
        // SAFETY: see the module's contract.
        unsafe { areas::element(CONTEXTS, STRIDE, self.0) }
    }

    #[inline]
    pub fn core(self) -> &'static Core {
        &self.fields().core
    }

    #[inline]
    pub fn port(self) -> &'static Port {
        &self.fields().port
    }

    /// Whether a thread has been given the slot.
    #[inline]
    pub fn taken(self) -> &'static AtomicBool {
        &self.fields().taken
    }

    #[inline]
    pub fn shadow(self) -> &'static Shadow {
        // SAFETY: the shadow lies where translated code expects it, and is made of atomics.
        unsafe { areas::element(CONTEXTS.start + Shadow::START as u64..CONTEXTS.end, STRIDE, self.0) }
    }

    /// Asks the slot to stop writing `run`, or if that `writes`, to stop using it at all.
    pub(super) fn ask(self, asker: Self, run: Run) {
        self.port().post(asker.0, u64::from(run.first) << 32 | u64::from(run.count) << 1 | u64::from(run.writes));
        self.core().poke();
    }

    pub fn serve(self) {
        let askers = self.port().serve(|wish| {
            self.shadow().revoke(Run { first: (wish >> 32) as u32, count: wish as u32 >> 1, writes: wish & 1 == 1 });
        });
        Self::each(askers).for_each(|asker| asker.port().ring());
    }

    #[inline]
    pub fn pause(self, stamp: Stamp) {
        self.port().publish(stamp);
        self.unclaim();
    }

    #[inline]
    pub fn unclaim(self) {
        Self::each(self.port().pause()).for_each(|asker| asker.port().ring());
    }
}
