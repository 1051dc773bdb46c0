//! What the program's code means to the detector: the tracer's notes on each file, and the sites that samples name.
//!
//! Contract for `unsafe`: a row of `SITES` is written once, under `CODE`, before its number is given to anyone.

#![allow(unsafe_code)]

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::num::NonZeroU32;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicPtr, AtomicU64};

use ditto_format::FileId;
use ditto_format::log::FileOffset;
use ditto_format::races::{Class, HOOKS, Hook, Note};
use ditto_rewriter::Probe;
use hashbrown::HashMap;

use super::is_detecting;
use super::shadow::{MAX_SITES, WORD};
use crate::cache;
use crate::host::lock::Mutex;
use crate::host::tracer::{self, shared};
use crate::mappings::{Backing, Mappings};

/// The number of the hook at an address that hooked functions return to.
pub const RETURN: u16 = u16::MAX;

/// Locked after the cache and the mappings.
static CODE: Mutex<Code> =
    Mutex::new(Code { notes: BTreeMap::new(), has_shim: false, returns: BTreeSet::new(), numbers: None });
static SITES: AtomicPtr<Site> = AtomicPtr::new(core::ptr::null_mut());
/// Changes whenever a file is mapped, so that a thread can keep what it has looked up.
pub static VERSION: AtomicU64 = AtomicU64::new(0);

struct Code {
    notes: BTreeMap<FileId, &'static [AtomicU64]>,
    has_shim: bool,
    returns: BTreeSet<u64>,
    numbers: Option<HashMap<Site, u32>>,
}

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
    source: Option<(FileId, u64)>,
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
    // SAFETY: every number comes from `Code::number`.
    unsafe { &*SITES.load(Relaxed).add(number as usize) }
}

fn source_of(mappings: &Mappings, pc: u64) -> Option<(FileId, u64)> {
    let mapping = mappings.at(pc)?;
    let Backing::File(Some(start)) = mapping.backing else { return None };
    Some((start.file, start.offset + (pc - mapping.span.start)))
}

impl Code {
    /// The last note of the same kind as `like` at or before `source`, and how far before.
    fn note(&self, source: Option<(FileId, u64)>, like: Note) -> Option<(u64, Note)> {
        let (notes, offset) = (self.notes.get(&source?.0)?, source?.1);
        let end = notes.partition_point(|note| note.load(Relaxed) <= like.encode(offset) | 0xff);
        let (start, note) = Note::decode(notes[..end].last()?.load(Relaxed));
        (core::mem::discriminant(&note) == core::mem::discriminant(&like)).then(|| (offset - start, note))
    }

    fn class(&self, source: Option<(FileId, u64)>) -> Class {
        match self.note(source, Note::Class(Class::Program)) {
            Some((_, Note::Class(class))) => class,
            _ => Class::Program,
        }
    }

    fn number(&mut self, site: Site) -> u32 {
        let numbers = self.numbers.get_or_insert_with(|| {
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
}

/// Takes in the tracer's notes on a file.
pub fn learn(file: FileId, handle: u64) {
    let mut code = CODE.lock();
    code.notes.insert(file, shared().race_board.list(handle));
    code.has_shim |= code.note(Some((file, 0)), Note::Shim).is_some();
    VERSION.fetch_add(1, Relaxed);
}

pub fn class_at(mappings: &Mappings, pc: u64) -> Class {
    CODE.lock().class(source_of(mappings, pc))
}

/// For the rewriter: a row of `HOOKS`, or `RETURN`.
pub fn hook_at(mappings: &Mappings, pc: u64) -> Option<u16> {
    let code = CODE.lock();
    let matters = |row: u8| match HOOKS[usize::from(row)].1 {
        Hook::Unshimmed(_) => !code.has_shim,
        Hook::Like(_) | Hook::LockFile => true,
        _ => is_detecting(),
    };
    match code.note(source_of(mappings, pc), Note::Hook(0)) {
        Some((0, Note::Hook(row))) if matters(row) => Some(row.into()),
        _ => code.returns.contains(&pc).then_some(RETURN),
    }
}

/// Makes every thread that returns to `address` visit the engine.
pub fn hook_return(address: u64) {
    let mut cache = cache::lock();
    if CODE.lock().returns.insert(address) {
        cache.forget_paths_through(address);
    }
}

/// For the rewriter: a site's number, and in the low byte its shape.
pub fn tag_for(mappings: &Mappings, pc: u64, probe: Probe) -> Option<NonZeroU32> {
    if !is_detecting() {
        return None;
    }
    let (mut code, source) = (CODE.lock(), source_of(mappings, pc));
    let (kind, size, reads, writes) = match (probe, code.class(source)) {
        (Probe::Access { size, reads, writes, locked }, class) => {
            let moves = reads != writes && u64::from(size) <= WORD;
            let kind = match class {
                Class::Hidden if locked => Kind::Commit,
                _ if locked => Kind::Atomic,
                Class::Program if matches!(code.note(source, Note::Atomic), Some((0, _))) => Kind::Atomic,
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
    NonZeroU32::new(code.number(site) << 8 | u32::from(site.shape()))
}

/// The site of a call from `pc` to a hooked function, unless its accesses are none of the program's business.
pub fn call_site(mappings: &Mappings, pc: u64, row: u8) -> Option<u32> {
    let (mut code, source) = (CODE.lock(), source_of(mappings, pc));
    let site = Site { pc, source, kind: Kind::Call(row), size: 0, reads: false, writes: false };
    matches!(code.class(source), Class::Program | Class::Library).then(|| code.number(site))
}
