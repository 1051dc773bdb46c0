//! What a run teaches the hunt: above all, which instructions share memory.
//!
//! A slot is granted only the locations it touches, so each thread's first load and store of each location reaches the
//! engine. Two of those that conflict make both instructions sites, which later runs stop at. An instruction that walks
//! through much memory soon gets whole pages instead, which leaves the others as closely watched as before.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::layout::PAGE;
use ditto_format::log::Span;
use ditto_format::shared::hunt::Hunt;
use ditto_format::syscalls::{Arguments, can_time_out};
use ditto_format::{GuestAddress, ThreadId};
use hashbrown::HashMap;

use crate::host::guest;
use crate::host::lock::Mutex;
use crate::host::tracer::shared;
use crate::mappings::MAPPINGS;
use crate::random::{Random, mix};
use crate::schedule::Use;

/// Some tens of milliseconds' worth of exact grants, for all instructions together.
const MAX_LOOKS: u32 = 1 << 17;
/// So many locations are remembered, and then all are forgotten.
const MAX_LOCATIONS: usize = 1 << 16;

/// Both tables are exact, so that nothing depends on where things lie. The child of a fork inherits them, and so learns
/// what it shares with the threads that it has left behind.
#[derive(Default)]
struct History {
    /// By location: `thread << 48 | pc` of the latest load, then of the latest store.
    accesses: HashMap<u64, [u64; 2]>,
    /// By instruction: its exact grants.
    looks: HashMap<u64, u32>,
    all_looks: u32,
}

fn history<T>(work: impl FnOnce(&mut History) -> T) -> T {
    static HISTORY: Mutex<Option<History>> = Mutex::new(None);
    work(HISTORY.lock().get_or_insert_default())
}

impl History {
    fn row(&mut self, address: u64) -> &mut [u64; 2] {
        if self.accesses.len() == MAX_LOCATIONS {
            self.accesses.clear();
        }
        self.accesses.entry(address / 8).or_default()
    }
}

/// Whether the instruction at `pc` should be granted no more than `address`. A location that is being watched is free.
pub fn may_look_closely(pc: u64, address: u64, allowance: u32) -> bool {
    history(|history| {
        history.accesses.contains_key(&(address / 8)) || {
            let looks = history.looks.entry(pc).or_default();
            let may_look = *looks < allowance && (history.all_looks < MAX_LOOKS || *looks < 2);
            (*looks, history.all_looks) = (*looks + u32::from(may_look), history.all_looks + u32::from(may_look));
            may_look
        }
    })
}

/// The key of the site at `pc`: its place in the page and the code there.
#[inline]
pub fn key(pc: u64) -> u64 {
    let mut code = [0; 8];
    let length = code.len().min((PAGE - pc % PAGE) as usize);
    let code = if guest::read(pc, &mut code[..length]) { u64::from_le_bytes(code) } else { 0 };
    Random::new(code ^ (pc % PAGE) << 52).next() | 1 << 63
}

/// Whether translated code has to stop at the instruction at `pc`.
pub fn is_watched(pc: u64) -> bool {
    let hunt = &shared().hunt;
    hunt.find(key(pc)).is_some_and(|row| !hunt.sites[usize::from(row)].is_hot.load(Relaxed))
}

/// The site for something that the program does on purpose.
pub fn own_site(hunt: &Hunt, key: u64) -> Option<u16> {
    hunt.learn(key).inspect(|&row| hunt.sites[usize::from(row)].is_own.store(true, Relaxed))
}

/// Makes the instruction at `pc` a site.
pub fn site_at(hunt: &Hunt, key: u64, pc: u64) -> Option<u16> {
    let row = hunt.find(key).or_else(|| {
        let row = hunt.learn(key)?;
        let site = &hunt.sites[usize::from(row)];
        // The C library and the loader are the code that makes system calls.
        let code = MAPPINGS.lock().at(pc).map_or(Span::default(), |mapping| mapping.span);
        site.is_own.store(!SYSTEM_CODE.iter().any(|known| code.range().contains(&known.load(Relaxed))), Relaxed);
        Some(row)
    });
    row.inspect(|&row| hunt.sites[usize::from(row)].pc.store(pc, Relaxed))
}

/// Where the process made its first system call, and its latest.
static SYSTEM_CODE: [AtomicU64; 2] = [const { AtomicU64::new(0) }; 2];

/// Notes a system call that the instruction at `pc` has made.
pub fn note_system_call(pc: GuestAddress, number: u32, arguments: &Arguments) {
    SYSTEM_CODE[usize::from(SYSTEM_CODE[0].load(Relaxed) != 0)].store(pc.0, Relaxed);
    if can_time_out(number, arguments) {
        shared().hunt.has_deadlines.store(true, Relaxed);
    }
}

/// The thread and instruction of each earlier access that this one conflicts with.
fn rivals(row: [u64; 2], writes: bool, thread: ThreadId) -> impl Iterator<Item = (u64, u64)> {
    let earlier = row.into_iter().skip((!writes).into()).filter(|&access| access != 0);
    earlier
        .map(|access| (access >> 48, access << 16 >> 16))
        .filter(move |&(other, _)| other != u64::from(thread.0 as u16))
}

pub fn would_conflict(address: u64, writes: bool, thread: ThreadId) -> bool {
    rivals(history(|history| *history.row(address)), writes, thread).next().is_some()
}

/// The thread and site of each earlier use of an object that this one conflicts with.
fn rival_uses(hunt: &Hunt, object: Use, thread: ThreadId) -> impl Iterator<Item = (u64, u16)> {
    let uses = hunt.object(object.key).into_iter().flat_map(move |row| &row.uses[usize::from(!object.changes)..]);
    let uses = uses.map(|cell| cell.load(Relaxed)).map(|word| (word >> 32, word as u16));
    uses.filter(move |&(other, _)| other != 0 && other != thread.0.into())
}

pub fn has_rival(hunt: &Hunt, object: Use, thread: ThreadId) -> bool {
    rival_uses(hunt, object, thread).next().is_some()
}

/// Notes a use that is about to be made.
pub fn note_use(hunt: &Hunt, object: Use, site: u16, thread: ThreadId) {
    for (other, first) in rival_uses(hunt, object, thread) {
        hunt.note_pair(first, site);
        note_meeting(hunt, [other, thread.0.into(), first.into(), site.into()]);
    }
    if let Some(row) = hunt.object(object.key) {
        row.uses[usize::from(object.changes)].store(u64::from(thread.0) << 32 | u64::from(site), Relaxed);
    }
}

/// An access by the instruction at `pc`, which may be a known site.
pub struct Touch {
    pub address: u64,
    pub writes: bool,
    pub pc: u64,
    pub site: Option<u16>,
}

/// Notes an access that is about to be made.
pub fn note_access(hunt: &Hunt, Touch { address, writes, pc, site }: Touch, thread: ThreadId) {
    let row = history(|history| {
        let row = history.row(address);
        let before = *row;
        row[usize::from(writes)] = u64::from(thread.0) << 48 | pc;
        before
    });
    for (other, other_pc) in rivals(row, writes, thread) {
        let (first, second) = (site_at(hunt, key(other_pc), other_pc), site.or_else(|| site_at(hunt, key(pc), pc)));
        if let Some((first, second)) = first.zip(second) {
            hunt.note_pair(first, second);
            note_meeting(hunt, [other, thread.0.into(), first.into(), second.into()]);
        }
    }
}

/// Notes that `thread` has taken the lock at `address`.
pub fn note_lock(hunt: &Hunt, address: u64, thread: ThreadId) {
    let previous = history(|history| core::mem::replace(&mut history.row(address)[0], u64::from(thread.0) << 48)) >> 48;
    if previous != 0 && previous != u64::from(thread.0 as u16) {
        note_meeting(hunt, [previous, thread.0.into(), address % PAGE, 0]);
    }
}

/// A sum does not depend on the order of meetings that have nothing to do with each other.
fn note_meeting(hunt: &Hunt, parts: [u64; 4]) {
    hunt.interleaving.fetch_add(mix(parts), Relaxed);
}
