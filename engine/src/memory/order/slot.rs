//! A slot: a set of permissions, used by one running thread at a time.
//!
//! Contract for `unsafe`: while recording, `areas::CONTEXTS` holds only slots, and all zeros is a free one.

#![allow(unsafe_code)]

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};

use ditto_format::log::Stamp;
use ditto_format::shared::{MAX_SLOTS, Mode};

use super::Claim;
use super::directory::Page;
use super::port::{Port, members};
use super::selection::{Selection, SharedSelection};
use super::shadow::Shadow;
use super::tuning::ahead::Ahead;
use super::tuning::prefault::Strides;
use crate::host::areas::{self, CONTEXTS};
use crate::host::per_process::per_process;
use crate::host::tracer::settings;
use crate::machine::Core;

const STRIDE: usize = (CONTEXTS.end - CONTEXTS.start) as usize / MAX_SLOTS;

/// Each slot's shadow costs an eighth of the memory that its threads touch, so there is not one for every thread.
/// A set of slots is one word, so above 16 cores there are fewer than this.
const SLOTS_PER_SEAT: usize = 4;

per_process! {
    /// How many slots have been used.
    static USED: AtomicUsize = AtomicUsize::new(0);
    /// By slot: the threads that would come back to it.
    static RESIDENTS: [AtomicU32; MAX_SLOTS] = [const { AtomicU32::new(0) }; MAX_SLOTS];
}

/// How many slots there may be. With one, nothing needs checking.
pub fn count() -> usize {
    match settings().cores as usize {
        // Threads that share a slot do not see each other's accesses, which is what a hunt learns from.
        _ if settings().mode == Mode::Scheduled => MAX_SLOTS,
        1 => 1,
        seats => MAX_SLOTS.min(SLOTS_PER_SEAT * seats),
    }
}

#[repr(C)]
struct Fields {
    core: Core,
    port: Port,
    taken: AtomicBool,
    /// Where its thread was last seen.
    cpu: AtomicU32,
    /// The locations that this slot is asking others for.
    wanted: SharedSelection,
    strides: Strides,
}

const _: () = assert!(size_of::<Fields>() <= Shadow::START && Shadow::START + size_of::<Shadow>() <= STRIDE);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot(usize);

impl Slot {
    pub fn numbered(number: usize) -> Self {
        Self(number % MAX_SLOTS)
    }

    /// The set of those that have been used.
    pub fn used() -> u64 {
        !u64::MAX.unbounded_shl(USED.load(SeqCst) as u32)
    }

    /// A new home for a thread that has a seat. There are no fewer slots than seats, so one is free.
    pub fn take_least_used() -> Self {
        loop {
            let used = USED.load(SeqCst);
            let free = (0..count().min(used + 1))
                .filter(|&number| number == used || !Self(number).fields().taken.load(Relaxed));
            if let Some(number) = free.min_by_key(|&number| RESIDENTS[number].load(Relaxed))
                && let Some(slot) = Self(number).try_move_in()
            {
                return slot;
            }
        }
    }

    pub fn try_move_in(self) -> Option<Self> {
        self.try_take().then(|| {
            USED.fetch_max(self.0 + 1, SeqCst);
            RESIDENTS[self.0].fetch_add(1, Relaxed);
            self
        })
    }

    pub fn lose_resident(self) {
        RESIDENTS[self.0].fetch_sub(1, Relaxed);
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

    pub fn cpu(self) -> &'static AtomicU32 {
        &self.fields().cpu
    }

    #[inline]
    pub fn try_take(self) -> bool {
        !self.fields().taken.swap(true, Acquire)
    }

    #[inline]
    pub fn release(self) {
        self.fields().taken.store(false, Release);
    }

    #[inline]
    pub fn shadow(self) -> &'static Shadow {
        // SAFETY: the shadow lies where translated code expects it, and is made of atomics.
        unsafe { areas::element(CONTEXTS.start + Shadow::START as u64..CONTEXTS.end, STRIDE, self.0) }
    }

    /// The other slots that hold something which `claim` conflicts with.
    pub(super) fn rivals(self, claim: &Claim) -> u64 {
        let users = Page::numbered(claim.page).users();
        users.filter(|&slot| slot != self && slot.shadow().conflicts_with(claim)).fold(0, |set, slot| set | slot.bit())
    }

    /// Only the slot's thread may call this.
    pub(super) fn grant(self, claim: &Claim) {
        self.fields().strides.note_grant(claim.page, self.shadow());
        self.shadow().grant(claim);
    }

    /// Asks `holders` to stop writing what `claim` and `ahead` name, or if it `writes`, to stop using that at all.
    pub(super) fn ask(self, holders: u64, claim: &Claim, ahead: Ahead) {
        // A whole page, the usual case, takes no cache line but the port's.
        let is_whole = claim.locations == Selection::ALL;
        if !is_whole {
            self.fields().wanted.set(claim.locations);
        }
        let flags = (self.0 as u8) << 2 | u8::from(is_whole) << 1 | u8::from(claim.writes);
        let wish = u64::from(claim.page) << 32 | u64::from(ahead.0 as u8) << 8 | u64::from(flags);
        for holder in Self::each(holders) {
            holder.port().post(self.0, wish);
            holder.core().poke();
        }
    }

    pub fn serve(self) {
        let askers = self.port().serve(|wish| {
            let (asker, ahead) = (Self(usize::from(wish as u8 >> 2)), Ahead((wish >> 8) as i8));
            let (page, writes) = ((wish >> 32) as u32, wish & 1 == 1);
            let locations = if wish & 2 == 0 { asker.fields().wanted.get() } else { Selection::ALL };
            self.shadow().revoke(&Claim { page, locations, writes });
            ahead.of(page).for_each(|page| self.shadow().revoke(&Claim::whole(page, writes)));
        });
        ring(askers);
    }

    #[inline]
    pub fn pause(self, stamp: Stamp) {
        self.port().publish(stamp);
        self.unclaim();
    }

    #[inline(always)]
    pub fn unclaim(self) {
        let askers = self.port().pause();
        if askers != 0 {
            ring(askers);
        }
    }
}

#[inline(never)]
fn ring(askers: u64) {
    Slot::each(askers).for_each(|asker| asker.port().ring());
}
