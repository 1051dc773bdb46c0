//! What the tracer knows of the program's code: whose it is, where it is atomic, and which functions to hook.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::FileId;
use ditto_format::log::{Entry, FileOffset, Span};
use ditto_format::races::{Class, HOOKS, Hook, Message, Note, Pass};

use super::{Subject, pass};
use crate::cache;
use crate::host::lock::Mutex;
use crate::host::tracer::shared;
use crate::mappings::{Backing, EXECUTE, MAPPINGS, Mappings};

/// The number of the hook at an address that hooked functions return to.
const RETURN: u16 = u16::MAX;

/// Locked after the cache and the mappings.
static NOTES: Mutex<Notes> = Mutex::new(Notes { files: BTreeMap::new(), has_shim: false, returns: BTreeSet::new() });
/// Changes whenever a file is mapped, so that a thread can keep what it has looked up.
pub static VERSION: AtomicU64 = AtomicU64::new(0);

/// The file and the offset that an instruction comes from.
pub type Source = Option<(FileId, u64)>;

struct Notes {
    files: BTreeMap<FileId, &'static [AtomicU64]>,
    has_shim: bool,
    returns: BTreeSet<u64>,
}

impl Notes {
    /// The last note of the same kind as `like` at or before `source`, and how far before.
    fn last(&self, source: Source, like: Note) -> Option<(u64, Note)> {
        let (notes, offset) = (self.files.get(&source?.0)?, source?.1);
        let end = notes.partition_point(|note| note.load(Relaxed) <= like.encode(offset) | 0xff);
        let (start, note) = Note::decode(notes[..end].last()?.load(Relaxed));
        (core::mem::discriminant(&note) == core::mem::discriminant(&like)).then(|| (offset - start, note))
    }
}

/// Asks the tracer about the files that `entry` is about to make executable.
pub fn follow(subject: &Subject, entry: &Entry) {
    match *entry {
        Entry::Map { span, protection, source: Some(source) } if protection & EXECUTE != 0 => {
            learn(subject, span, source)
        }
        Entry::Protect { span, protection } if protection & EXECUTE != 0 => {
            let parts: Vec<_> = MAPPINGS.lock().within(span).collect();
            for part in parts {
                if let Backing::File(Some(source)) = part.backing {
                    learn(subject, part.span, source);
                }
            }
        }
        _ => {}
    }
}

fn learn(subject: &Subject, span: Span, source: FileOffset) {
    let handle = subject.tell(Message::Mapped { span, source });
    let mut notes = NOTES.lock();
    notes.files.insert(source.file, shared().race_board.list(handle));
    notes.has_shim |= notes.last(Some((source.file, 0)), Note::Shim).is_some();
    VERSION.fetch_add(1, Relaxed);
}

pub fn source_of(mappings: &Mappings, pc: u64) -> Source {
    let mapping = mappings.at(pc)?;
    let Backing::File(Some(start)) = mapping.backing else { return None };
    Some((start.file, start.offset + (pc - mapping.span.start)))
}

pub fn class(source: Source) -> Class {
    match NOTES.lock().last(source, Note::Class(Class::Program)) {
        Some((_, Note::Class(class))) => class,
        _ => Class::Program,
    }
}

/// Whether the instruction is known to be an atomic access, although it has no `lock` prefix.
pub fn is_atomic(source: Source) -> bool {
    matches!(NOTES.lock().last(source, Note::Atomic), Some((0, _)))
}

/// For the rewriter: a row of `HOOKS`, or `RETURN`.
pub fn hook_at(mappings: &Mappings, pc: u64) -> Option<u16> {
    let notes = NOTES.lock();
    let matters = |row: u8| match HOOKS[usize::from(row)].1 {
        Hook::Unshimmed(_) => !notes.has_shim,
        Hook::Like(_) | Hook::LockFile => true,
        _ => pass() == Pass::Detect,
    };
    match notes.last(source_of(mappings, pc), Note::Hook(0)) {
        Some((0, Note::Hook(row))) if matters(row) => Some(row.into()),
        _ => notes.returns.contains(&pc).then_some(RETURN),
    }
}

/// Makes every thread that returns to `address` visit the engine.
pub fn hook_return(address: u64) {
    let mut cache = cache::lock();
    if NOTES.lock().returns.insert(address) {
        cache.forget_paths_through(address);
    }
}
