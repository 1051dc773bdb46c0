//! What a run teaches the hunt: above all, which instructions share memory.
//!
//! A slot is granted only the locations it touches, so each thread's first load and store of each location reaches the
//! engine. Two of those that conflict make both instructions sites, which later runs stop at. An instruction that walks
//! through much memory soon gets whole pages instead, which leaves the others as closely watched as before.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU32, AtomicU64};

use ditto_format::layout::PAGE;
use ditto_format::log::Span;
use ditto_format::shared::Mode;
use ditto_format::shared::hunt::Hunt;
use ditto_format::syscalls::{Arguments, can_time_out};
use ditto_format::{GuestAddress, ThreadId};

use crate::host::tracer::{settings, shared};
use crate::host::{guest, sys};
use crate::mappings::MAPPINGS;
use crate::random::Random;

/// Some tens of milliseconds' worth of exact grants, shared out by a hash of the instruction's address.
const ALLOWANCES: usize = 2048;
/// Locations that share a row displace each other, which only loses a conflict.
const ROWS: usize = 4096;

static LOOKS: [AtomicU32; ALLOWANCES] = [const { AtomicU32::new(0) }; ALLOWANCES];

/// The latest load and store seen of a location.
struct Row {
    location: AtomicU64,
    /// `thread << 48 | pc` of the load, then of the store.
    accesses: [AtomicU64; 2],
}

static HISTORY: [Row; ROWS] =
    [const { Row { location: AtomicU64::new(0), accesses: [const { AtomicU64::new(0) }; 2] } }; ROWS];

/// Whether the instruction at `pc` should be granted no more than `address`. A location that is being watched is free.
pub fn may_look_closely(pc: u64, address: u64, allowance: u32) -> bool {
    let looks = &LOOKS[(pc ^ pc >> 11) as usize % ALLOWANCES];
    row_for(address / 8).location.load(Relaxed) == address / 8
        || looks.load(Relaxed) < allowance && looks.fetch_add(1, Relaxed) < allowance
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

/// Runs `wait`, and in a hunt notes how long it took: that is how long a thread may have to starve for it to matter.
#[inline(always)]
pub fn timing<T>(wait: impl FnOnce() -> T) -> T {
    let start = (settings().mode == Mode::Scheduled).then(sys::ticks);
    let result = wait();
    if let Some(start) = start {
        shared().hunt.longest_wait.fetch_max((sys::ticks() - start).0, Relaxed);
    }
    result
}

fn row_for(location: u64) -> &'static Row {
    &HISTORY[(location ^ location >> 12) as usize % ROWS]
}

/// The row of `address`, which displaces another location's if need be.
fn row(address: u64) -> &'static Row {
    let location = address / 8;
    let row = row_for(location);
    if row.location.swap(location, Relaxed) != location {
        row.accesses.iter().for_each(|access| access.store(0, Relaxed));
    }
    row
}

/// The thread and instruction of each earlier access that this one conflicts with.
fn rivals(row: &Row, writes: bool, thread: ThreadId) -> impl Iterator<Item = (u64, u64)> {
    let earlier =
        row.accesses[usize::from(!writes)..].iter().map(|access| access.load(Relaxed)).filter(|&access| access != 0);
    earlier
        .map(|access| (access >> 48, access << 16 >> 16))
        .filter(move |&(other, _)| other != u64::from(thread.0 as u16))
}

pub fn would_conflict(address: u64, writes: bool, thread: ThreadId) -> bool {
    rivals(row(address), writes, thread).next().is_some()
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
    let row = row(address);
    for (other, other_pc) in rivals(row, writes, thread) {
        let (first, second) = (site_at(hunt, key(other_pc), other_pc), site.or_else(|| site_at(hunt, key(pc), pc)));
        if let Some((first, second)) = first.zip(second) {
            hunt.note_pair(first, second);
            note_meeting(hunt, [other, thread.0.into(), first.into(), second.into()]);
        }
    }
    row.accesses[usize::from(writes)].store(u64::from(thread.0) << 48 | pc, Relaxed);
}

/// Notes that `thread` has taken the lock at `address`.
pub fn note_lock(hunt: &Hunt, address: u64, thread: ThreadId) {
    let previous = row(address).accesses[0].swap(u64::from(thread.0) << 48, Relaxed) >> 48;
    if previous != 0 && previous != u64::from(thread.0 as u16) {
        note_meeting(hunt, [previous, thread.0.into(), address % PAGE, 0]);
    }
}

/// A sum does not depend on the order of meetings that have nothing to do with each other.
fn note_meeting(hunt: &Hunt, parts: [u64; 4]) {
    hunt.interleaving.fetch_add(parts.into_iter().fold(0, |hash, part| Random::new(hash ^ part).next()), Relaxed);
}
