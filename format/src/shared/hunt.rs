//! What the tracer and the engine share during a hunt: the next run's plan, and what earlier runs have taught.
//!
//! A run that follows a plan is a *scheduled* run, and a *hunt* is a series of them. `--chaos` is only the flag that
//! asks for a single one.
//!
//! Contract for `unsafe`: the plan is written only between runs.

#![allow(unsafe_code)]

use core::cell::UnsafeCell;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicI64, AtomicU32, AtomicU64};

use super::turn::Timing;
use crate::{Instructions, Nanos};

pub const MAX_SITES: usize = 4096;
/// A site's visits are counted apart by a hash of the address, so that a helper's callers can be told apart.
pub const BUCKETS: usize = 8;
pub const MAX_TARGETS: usize = 6;
const MAX_SEQUEL: usize = 512;
const MAX_PAIRS: usize = 4096;
const MAX_OBJECTS: usize = 4096;
const MAX_FRAGMENTS: usize = 1 << 18;
/// A table this crowded where a key belongs counts as full.
const PROBES: usize = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum Strategy {
    /// No schedule: threads run in parallel.
    #[default]
    Parallel,
    /// Partial order sampling: a thread draws a new priority at each scheduling point.
    Sampling,
    /// PCT: random priorities, and the running thread drops to the lowest at a few random steps.
    Pct,
    /// The thread that makes a chosen visit to a site is held there until the others have passed or blocked.
    Hold,
    /// Threads are held at one site until another has been visited, and run right after that.
    Pair,
    /// The thread that makes a chosen visit sleeps while others sleep.
    Starve,
    /// Threads line up at their first access or lock that they may compete for, and then take turns by a coin's toss.
    Turns,
    /// Threads run as a stored schedule says, which is `Turn::script`.
    Follow,
}

/// A visit to a site.
#[derive(Clone, Copy, Debug, Default)]
pub struct Target {
    /// The site's row, or `None` for any scheduling point.
    pub site: Option<u16>,
    pub bucket: u8,
    /// Counted from 1; zero is no visit at all.
    pub visit: u64,
    /// The thread stops after the instruction or call instead of before.
    pub after: bool,
    /// Not one visit to the site but all of them, so that threads gather there.
    pub every: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Plan {
    pub strategy: Strategy,
    pub seed: u64,
    /// What the program's addresses are drawn from. The runs of one server share it.
    pub layout_seed: u64,
    pub timing: Timing,
    pub targets: [Target; MAX_TARGETS],
    /// A thread that is to stop after an access goes on until it holds no lock.
    pub outside_locks: bool,
    /// `Sampling` draws at one in this many points, and does so after each instead of before.
    pub sparseness: u64,
    pub draws_after: bool,
    /// There have been no earlier runs, so the first touch of any location is a scheduling point.
    pub blind: bool,
    /// When a thread starts a short wait, the others are stalled until its end. So what it does next meets what they do.
    pub overlaps_waits: bool,
    /// A new process runs only when no other thread can, until it waits or starts a program.
    pub delays_children: bool,
    /// No thread takes over the slot of one that has ended. That costs memory, and shows what the two shared.
    pub keeps_slots_apart: bool,
    /// How often an instruction is granted just the location it touches, before it gets whole pages.
    pub close_looks: u32,
    /// Instructions after which a thread counts as spinning, and drops to the lowest priority.
    pub spin_limit: Instructions,
    /// The longest that `Starve` keeps a thread from running.
    pub starvation: Nanos,
}

/// An instruction that shares memory, a place that calls the shim, a system call, or the start of a thread.
#[repr(C)]
pub struct Site {
    /// Made of the code there, so that it is the same wherever that is loaded. Zero marks a free row.
    pub key: AtomicU64,
    /// For an instruction: where it was last seen.
    pub pc: AtomicU64,
    /// Whether it is the program's own, as opposed to its C library's.
    pub is_own: AtomicBool,
    /// It runs too often to stop at every time, and is only visited when its location is new or changes hands.
    pub is_hot: AtomicBool,
    /// For an instruction that last ran under a lock: the row of the call that took it, plus one.
    pub guard: AtomicU32,
    /// In the current run.
    pub visits: [AtomicU32; BUCKETS],
}

/// An object's key or else zero, and its latest reading and changing use, each as `thread << 32 | site` or else zero.
#[repr(C)]
pub struct ObjectRow {
    key: AtomicU64,
    pub uses: [AtomicU64; 2],
}

#[repr(C)]
pub struct Hunt {
    plan: UnsafeCell<Plan>,
    /// Set by the tracer when a run takes too long: from then on threads take fair turns.
    pub relented: AtomicBool,
    /// Drawn priorities are positive. A thread that is demoted gets the next negative one.
    pub lowest: AtomicI64,
    /// How often the spin limit has been halved in the current run.
    pub halvings: AtomicU32,
    /// Whether `Strategy::Pair` has seen the visit that it was holding threads for.
    pub is_paired: AtomicBool,
    /// Scheduling points in the current run.
    pub steps: AtomicU64,
    /// A hash of the order in which threads met in the current run.
    pub interleaving: AtomicU64,
    /// The longest wait in the current run, in nanoseconds.
    pub longest_wait: AtomicU64,
    /// The most instructions that one thread has run in the current run, and the same with its calls counted in.
    pub instructions: AtomicU64,
    pub effort: AtomicU64,
    /// The waits in the current run that a stall could outlast. When the stalls for those end, and their length so far.
    pub short_waits: AtomicU64,
    pub overlap_end: AtomicU64,
    pub overlapped: AtomicU64,
    /// Whether any run has put a time limit on a wait, or set a timer.
    pub has_deadlines: AtomicBool,
    pub sites: [Site; MAX_SITES],
    /// `first << 16 | second`, plus one, for sites whose accesses have conflicted in that order in the current run.
    pub pairs: [AtomicU32; MAX_PAIRS],

    /// The latest uses in the current run of what processes share: memory, pipes, files and so on.
    pub objects: [ObjectRow; MAX_OBJECTS],

    /// The visits since the latest hold, as `site << 40 | bucket << 32 | count`. The length is one more than their
    /// number, and zero before the first hold.
    sequel: [AtomicU64; MAX_SEQUEL],
    sequel_length: AtomicU32,

    /// One of `server`.
    pub server: AtomicU32,
    /// The process that the server has forked for the current run.
    pub child: AtomicU32,
    /// What the current run had to translate, for the server to do ahead of the next.
    pub fragment_count: AtomicU32,
    pub fragments: [AtomicU64; MAX_FRAGMENTS],
}

/// Values of `Hunt::server`, a futex. The server is a process that has loaded the program and forks for each run.
pub mod server {
    pub const NONE: u32 = 0;
    pub const READY: u32 = 1;
    pub const GO: u32 = 2;
}

// SAFETY: see the module's contract.
unsafe impl Sync for Hunt {}

/// The rows in which to look for `key`.
fn probes(key: u64, rows: usize) -> impl Iterator<Item = usize> {
    let start = (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as usize;
    (start..start + PROBES).map(move |row| row % rows)
}

impl Hunt {
    pub fn plan(&self) -> Plan {
        // SAFETY: see the module's contract.
        unsafe { self.plan.get().read() }
    }

    /// Prepares for a run.
    ///
    /// # Safety
    /// No run may be under way.
    pub unsafe fn begin(&self, plan: Plan) {
        // SAFETY: as the caller promises.
        unsafe { self.plan.get().write(plan) };
        self.relented.store(false, Relaxed);
        [&self.short_waits, &self.overlap_end, &self.overlapped].into_iter().for_each(|total| total.store(0, Relaxed));
        self.is_paired.store(false, Relaxed);
        self.lowest.store(0, Relaxed);
        self.halvings.store(0, Relaxed);
        self.sequel_length.store(0, Relaxed);
        for total in [&self.steps, &self.interleaving, &self.longest_wait, &self.instructions, &self.effort] {
            total.store(0, Relaxed);
        }
        self.pairs.iter().filter(|cell| cell.load(Relaxed) != 0).for_each(|cell| cell.store(0, Relaxed));
        self.objects.iter().filter(|row| row.key.load(Relaxed) != 0).for_each(|row| row.key.store(0, Relaxed));
        self.known_sites().flat_map(|(_, site)| &site.visits).for_each(|visits| visits.store(0, Relaxed));
    }

    pub fn known_sites(&self) -> impl Iterator<Item = (u16, &Site)> {
        (0..).zip(&self.sites).filter(|(_, site)| site.key.load(Relaxed) != 0)
    }

    #[inline]
    pub fn find(&self, key: u64) -> Option<u16> {
        let mut keys = probes(key, MAX_SITES).map(|row| (row as u16, self.sites[row].key.load(Relaxed)));
        keys.find(|&(_, known)| known == key || known == 0).filter(|&(_, known)| known == key).map(|(row, _)| row)
    }

    /// The row for `key`, which must not be zero. `None` if the table is full.
    pub fn learn(&self, key: u64) -> Option<u16> {
        let claims = |&row: &usize| {
            self.sites[row].key.compare_exchange(0, key, Relaxed, Relaxed).map_or_else(|known| known == key, |_| true)
        };
        self.find(key).or_else(|| probes(key, MAX_SITES).find(claims).map(|row| row as u16))
    }

    /// The row of an object, unless the table is full.
    pub fn object(&self, key: u64) -> Option<&ObjectRow> {
        let mut rows = probes(key, MAX_OBJECTS).map(|row| &self.objects[row]);
        let row = rows.find(|row| [0, key | 1].contains(&row.key.load(Relaxed)))?;
        if row.key.swap(key | 1, Relaxed) == 0 {
            row.uses.iter().for_each(|cell| cell.store(0, Relaxed));
        }
        Some(row)
    }

    pub fn begin_sequel(&self) {
        self.sequel_length.store(1, Relaxed);
    }

    pub fn extend_sequel(&self, site: u16, bucket: u8, count: u32) {
        let length = self.sequel_length.load(Relaxed);
        if let Some(cell) = self.sequel.get((length as usize).wrapping_sub(1)) {
            cell.store(u64::from(site) << 40 | u64::from(bucket) << 32 | u64::from(count), Relaxed);
            self.sequel_length.store(length + 1, Relaxed);
        }
    }

    /// The first visits that followed the current run's last hold, each as a target right after it.
    pub fn sequel(&self) -> impl Iterator<Item = Target> {
        let cells = self.sequel.iter().take(self.sequel_length.load(Relaxed).saturating_sub(1) as usize);
        cells.map(|cell| cell.load(Relaxed)).map(|word| Target {
            site: Some((word >> 40) as u16),
            bucket: (word >> 32) as u8,
            visit: (word as u32).into(),
            after: true,
            every: false,
        })
    }

    pub fn note_pair(&self, first: u16, second: u16) {
        let pair = (u32::from(first) << 16 | u32::from(second)) + 1;
        let mut cells = probes(pair.into(), MAX_PAIRS).map(|row| &self.pairs[row]);
        cells.any(|cell| cell.load(Relaxed) == pair || cell.compare_exchange(0, pair, Relaxed, Relaxed).is_ok());
    }

    pub fn known_pairs(&self) -> impl Iterator<Item = (u16, u16)> {
        self.pairs
            .iter()
            .filter_map(|cell| cell.load(Relaxed).checked_sub(1))
            .map(|pair| ((pair >> 16) as u16, pair as u16))
    }
}
