//! Numbers the instructions whose accesses are sampled, and says what each does.
//!
//! Contract for `unsafe`: a row of `SITES` is written once, under `NUMBERS`, before its number is given to anyone.

#![allow(unsafe_code)]

use alloc::vec::Vec;
use core::num::NonZeroU32;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::log::FileOffset;
use ditto_format::races::Class;
use ditto_rewriter::Probe;
use hashbrown::HashMap;

use super::is_detecting;
use super::shadow::{MAX_SITES, WORD};
use crate::host::lock::Mutex;
use crate::host::tracer;
use crate::mappings::{MAPPINGS, Mappings};
use crate::observe::notes::{self, Source};

/// Locked after the cache and the mappings.
static NUMBERS: Mutex<Option<HashMap<Site, u32>>> = Mutex::new(None);
static SITES: AtomicPtr<Site> = AtomicPtr::new(core::ptr::null_mut());

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// A load or store of at most a word, which is atomic if its variable is.
    Move,
    /// An access that is never atomic.
    Plain,
    Atomic,
    /// A `Move` that only matters if its variable is atomic.
    Quiet,
    /// A locked instruction of libc, at which the call under way takes effect.
    Commit,
    Run {
        is_source: bool,
    },
    TailCall,
    /// A call to the function with this row of `HOOKS`.
    Call(u8),
}

/// An instruction, and one thing that it does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Site {
    pub pc: u64,
    source: Source,
    pub kind: Kind,
    pub size: u8,
    pub reads: bool,
    pub writes: bool,
}

impl Site {
    pub fn source(&self) -> Option<FileOffset> {
        self.source.map(|(file, offset)| FileOffset { file, offset })
    }

    pub fn may_be_atomic(&self) -> bool {
        matches!(self.kind, Kind::Move | Kind::Atomic | Kind::Quiet)
    }

    /// Accesses with the same address and shape are the same to the filter. It lets all of shape zero through.
    fn shape(&self) -> u8 {
        match self.kind {
            Kind::Move | Kind::Plain => self.size | u8::from(self.writes) << 7,
            Kind::Atomic if !self.writes && self.size <= 16 => 64 + self.size,
            _ => 0,
        }
    }
}

/// What a shape says of a `Move` or a `Plain`: its size, and whether it writes. No other kind fits in a word by this.
#[inline]
pub fn size_and_direction(shape: u8) -> (u64, bool) {
    ((shape & 0x7f).into(), shape >> 7 == 1)
}

#[inline]
pub fn site(number: u32) -> &'static Site {
    // SAFETY: every number comes from `number`.
    unsafe { &*SITES.load(Relaxed).add(number as usize) }
}

fn number(site: Site) -> u32 {
    let mut numbers = NUMBERS.lock();
    let numbers = numbers.get_or_insert_with(|| {
        // Only the pages that get used take memory.
        SITES.store(Vec::with_capacity(MAX_SITES).leak().as_mut_ptr(), Relaxed);
        HashMap::new()
    });
    let next = numbers.len() + 1;
    *numbers.entry(site).or_insert_with(|| {
        if next == MAX_SITES {
            tracer::fail(format_args!("cannot look for races among more than {MAX_SITES} instructions"));
        }
        // SAFETY: the row is inside the allocation, and nobody has its number yet.
        unsafe { SITES.load(Relaxed).add(next).write(site) };
        next as u32
    })
}

/// For the rewriter: a site's number, and in the low byte its shape.
pub fn tag_for(mappings: &Mappings, pc: u64, probe: Probe) -> Option<NonZeroU32> {
    if !is_detecting() {
        return None;
    }
    let source = notes::source_of(mappings, pc);
    let (kind, size, reads, writes) = match (probe, notes::class(source)) {
        (Probe::Access { size, reads, writes, locked }, class) => {
            let moves = reads != writes && u64::from(size) <= WORD;
            let kind = match class {
                Class::Hidden if locked => Kind::Commit,
                _ if locked => Kind::Atomic,
                Class::Program if notes::is_atomic(source) => Kind::Atomic,
                Class::Program if moves => Kind::Move,
                Class::Program => Kind::Plain,
                Class::Library if moves => Kind::Quiet,
                Class::Synchronising if u64::from(size) <= WORD => Kind::Atomic,
                _ => return None,
            };
            (kind, size, reads, writes)
        }
        (Probe::Run { size, writes, is_source }, Class::Program) => (Kind::Run { is_source }, size, !writes, writes),
        (Probe::TailCall, Class::Program) => (Kind::TailCall, 0, false, false),
        _ => return None,
    };
    let site = Site { pc, source, kind, size, reads, writes };
    NonZeroU32::new(number(site) << 8 | u32::from(site.shape()))
}

/// The sites of one thread's calls to hooked functions.
#[derive(Default)]
pub struct CallSites {
    /// By the caller and the row of `HOOKS`, as of `version`.
    known: HashMap<(u64, u8), Option<u32>>,
    version: u64,
}

impl CallSites {
    /// The site of a call from `pc`, unless its accesses are none of the program's business.
    pub fn get(&mut self, pc: u64, row: u8) -> Option<u32> {
        let version = notes::VERSION.load(Relaxed);
        if core::mem::replace(&mut self.version, version) != version {
            self.known.clear();
        }
        *self.known.entry((pc, row)).or_insert_with(|| {
            let source = notes::source_of(&MAPPINGS.lock(), pc);
            let site = Site { pc, source, kind: Kind::Call(row), size: 0, reads: false, writes: false };
            matches!(notes::class(source), Class::Program | Class::Library).then(|| number(site))
        })
    }
}
