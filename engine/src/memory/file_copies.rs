//! Private mappings of data files. A file may change at any moment, and may be far larger than what the program reads.
//!
//! So the real mapping is moved to an alias, and the program's addresses get memory that faults. The first touch of a
//! block *fetches* it: it is copied from the alias, the tracer stores it unless the trace has it already, and the log
//! maps it. From then on it is plain private memory. When a recorded process changes the file, the pages that the
//! program has not changed are dropped, to be fetched again.
//!
//! Whatever changes a copy here needs the world to be stopped. Contract for `unsafe`: the system calls change only
//! addresses at which `MAPPINGS` has a copy or its alias.

#![allow(unsafe_code)]

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU32, AtomicU64};

use ditto_format::layout::PAGE;
use ditto_format::log::{Entry, Span};
use ditto_format::shared::Request;
use ditto_format::shared::files::{BLOCK, Excerpt, Stored};
use linux_raw_sys::general as linux;
use xxhash_rust::xxh3::xxh3_64;

use super::aliases::{self, Alias};
use super::order::Orderer;
use crate::cache;
use crate::host::lock::Mutex;
use crate::host::per_process::per_process;
use crate::host::tracer::{self, shared};
use crate::host::{guest, sys};
use crate::mappings::{Backing, MAPPINGS, Mapping, Original, READ, WRITE, host_protection, pages};

/// Blocks double in size with every so many mappings, since Linux allows a process only 65,530.
const MAPPINGS_PER_DOUBLING: usize = 4096;
/// After so many fetches near each other the rest is likely to be wanted too, and each costs a visit to the tracer.
const CROWD: usize = 6;
/// Up to this size it is cheaper to log the bytes each time than to ask the tracer.
const LOGGED_IN_FULL: u64 = 2 * PAGE;

/// How many bytes are copies, fetched or not.
static SIZE: AtomicU64 = AtomicU64::new(0);
static WRITABLE_SIZE: AtomicU64 = AtomicU64::new(0);
/// `Changes::total` when the process last looked.
static CHANGES_SEEN: AtomicU32 = AtomicU32::new(0);
/// By alias, the hash that each page had when it was fetched.
static HASHES: Mutex<BTreeMap<u64, u64>> = Mutex::new(BTreeMap::new());

per_process! {
    static USERS: AtomicU32 = AtomicU32::new(0);
}

/// While one exists no pages are dropped, since Linux may be reading them for a call that blocks.
pub(super) struct InUse(());

impl InUse {
    pub(super) fn begin() -> Self {
        USERS.fetch_add(1, Relaxed);
        Self(())
    }
}

impl Drop for InUse {
    fn drop(&mut self) {
        // A fork has reset the count.
        let _ = USERS.try_update(Relaxed, Relaxed, |count| count.checked_sub(1));
    }
}

type Page = [u8; PAGE as usize];

#[inline]
pub fn any() -> bool {
    size() > 0
}

#[inline]
pub fn size() -> u64 {
    SIZE.load(Relaxed)
}

pub fn writable_size() -> u64 {
    WRITABLE_SIZE.load(Relaxed)
}

pub fn within(span: Span) -> Vec<(Mapping, Original)> {
    MAPPINGS.lock().within(span).filter_map(|part| Some((part, part.original()?))).collect()
}

pub(super) fn are_in(span: Span) -> bool {
    MAPPINGS.lock().within(span).any(|part| part.original().is_some())
}

/// Counts the copies in `span`, or takes that back.
pub fn mark(span: Span, present: bool) {
    for (Mapping { span, protection, .. }, Original { alias, .. }) in within(span) {
        let change = if present { span.length } else { span.length.wrapping_neg() };
        SIZE.fetch_add(change, Relaxed);
        WRITABLE_SIZE.fetch_add(if protection & WRITE == 0 { 0 } else { change }, Relaxed);
        aliases::list(Alias { start: span.start, end: span.end(), alias, is_shared: 0 }, present);
    }
}

/// The first part of `span` that the program may use and that is still to be fetched.
pub fn first_unfetched(span: Span) -> Option<Mapping> {
    MAPPINGS.lock().within(span).find(|part| part.is_unfetched() && part.protection != 0)
}

/// False if the file ends before `span` does.
pub(super) fn fetch(order: &mut Orderer, span: Span) -> bool {
    while let Some(wanted) = first_unfetched(span) {
        if fill(order, window(wanted.span)).end() <= wanted.span.start {
            return false;
        }
    }
    true
}

/// What to fetch along with the start of `wanted`. A walk through the file gets twice as much each time.
fn window(wanted: Span) -> Mapping {
    let all = MAPPINGS.lock();
    let whole = all.at(wanted.start).expect("it was found in a mapping");
    let nearby = all.within(Span::new(wanted.start.saturating_sub(Excerpt::LONGEST / 2), Excerpt::LONGEST));
    let is_crowded = nearby.filter(Mapping::is_fetched).nth(CROWD - 1).is_some();
    let doublings = if is_crowded { 16 } else { (all.count() / MAPPINGS_PER_DOUBLING).min(16) };
    let unit = (BLOCK << doublings).min(Excerpt::LONGEST);
    let fetched_at = |address| {
        let neighbour = all.at(address).filter(Mapping::is_fetched);
        neighbour.map_or(0, |neighbour| (2 * neighbour.span.length).next_multiple_of(unit).min(Excerpt::LONGEST))
    };
    // In offsets of the file, where blocks begin at the same places for every mapping.
    let file = Span::new(whole.original().map_or(0, |original| original.offset), whole.span.length);
    let offset = file.start + (wanted.start - whole.span.start);
    let (mut start, mut end) = (offset - offset % unit, (offset + wanted.length).next_multiple_of(unit));
    if start <= file.start {
        end = end.max(start + fetched_at(whole.span.start.wrapping_sub(1)));
    } else if end >= file.end() {
        start = start.min(end.saturating_sub(fetched_at(whole.span.end())));
    }
    let (start, end) = (start.max(file.start), end.min(start + Excerpt::LONGEST).min(file.end()));
    whole.within(Span::new(whole.span.start + (start - file.start), end - start))
}

/// Copies as much of `part` as the file has, and returns that.
fn fill(order: &mut Orderer, part @ Mapping { span, protection, .. }: Mapping) -> Span {
    let original @ Original { alias, inode, .. } = part.original().expect("only copies are fetched");
    let version = shared().file_changes.version(inode);
    protect(span, READ | WRITE);
    advise(span, linux::MADV_POPULATE_WRITE);
    let (mut hashes, mut bytes, mut length) = (HASHES.lock(), [0; PAGE as usize], 0);
    while length < span.length && guest::read(alias + length, &mut bytes) && guest::write(span.start + length, &bytes) {
        hashes.insert(alias + length, xxh3_64(&bytes));
        length += PAGE;
    }
    drop(hashes);
    advise(Span::new(alias, length), linux::MADV_DONTNEED);
    let filled = Span::new(span.start, length);
    if filled != span {
        empty(Span::between(filled.end(), span.end()));
    }
    if length > 0 {
        log_content(order, filled, protection, original);
        protect(filled, protection);
        note(Mapping { span: filled, ..part }, Some(version));
    }
    filled
}

/// The tracer refuses if it may not read the memory of this process.
fn log_content(order: &mut Orderer, mut span: Span, protection: u8, Original { inode, mut offset, .. }: Original) {
    while span.length > 0 {
        let request = Request::EmbedExcerpt(Excerpt { memory: span, inode, offset });
        let reply = if span.length > LOGGED_IN_FULL { order.log.line.request(request) } else { Request::REFUSED };
        if reply == Request::REFUSED {
            order.log.push(&Entry::Protect { span, protection: READ | WRITE });
            for page in pages(span) {
                let bytes: Option<Page> = guest::read_array(page.start);
                assert!(bytes.is_some_and(|bytes| order.store(page.start, &bytes)), "it has just been written");
            }
            order.log.push(&Entry::Protect { span, protection });
            return;
        }
        let Stored { place, length } = Stored::from_reply(reply);
        order.log.push(&Entry::Map { span: Span::new(span.start, length), protection, source: Some(place) });
        (span, offset) = (Span::between(span.start + length, span.end()), offset + length);
    }
}

fn note(part: Mapping, fetched_at: Option<u32>) {
    let original = part.original().expect("only copies are fetched");
    MAPPINGS.lock().insert(Mapping { backing: Backing::Copy(Original { fetched_at, ..original }), ..part });
    cache::lock().invalidate(part.span);
}

/// Makes `part` show its file again, whatever the program has stored there.
pub fn drop_pages(order: &mut Orderer, part @ Mapping { span, protection, .. }: Mapping) {
    if part.is_fetched() {
        empty(span);
        forget_hashes(part);
        order.log.push(&Entry::Map { span, protection, source: None });
        note(part, None);
    }
}

pub fn forget_hashes(part: Mapping) {
    if let Some(Original { alias, .. }) = part.original() {
        HASHES.lock().extract_if(alias..alias + part.span.length, |_, _| true).for_each(drop);
    }
}

/// Calls `visit` with each page of `part` that the program has changed.
pub fn each_changed_page(part: Mapping, mut visit: impl FnMut(Span, &Page)) {
    let Some(Original { alias, fetched_at: Some(_), .. }) = part.original() else { return };
    protect(part.span, part.protection | READ);
    let (hashes, mut bytes) = (HASHES.lock(), [0; PAGE as usize]);
    for page in pages(part.span) {
        let hash = hashes.get(&(alias + (page.start - part.span.start)));
        if guest::read(page.start, &mut bytes) && hash != Some(&xxh3_64(&bytes)) {
            visit(page, &bytes);
        }
    }
    protect(part.span, part.protection);
}

/// The fetched parts whose files have been changed since.
fn outdated() -> Vec<(Mapping, u32)> {
    let newer = |(part, original): (Mapping, Original)| {
        let version = shared().file_changes.version(original.inode);
        (original.fetched_at? != version).then_some((part, version))
    };
    within(Span::new(0, !0)).into_iter().filter_map(newer).collect()
}

/// Whether `follow_files` has work to do. The world need not be stopped.
#[inline]
pub(super) fn are_outdated() -> bool {
    let total = shared().file_changes.total();
    total != CHANGES_SEEN.load(Relaxed) && USERS.load(Relaxed) == 0 && {
        let any = !outdated().is_empty();
        if !any {
            CHANGES_SEEN.store(total, Relaxed);
        }
        any
    }
}

pub(super) fn follow_files(order: &mut Orderer) {
    for (part, version) in outdated().into_iter().filter(|_| USERS.load(Relaxed) == 0) {
        let mut changed = Vec::new();
        each_changed_page(part, |page, _| changed.push(page));
        note(part, Some(version));
        let mut start = part.span.start;
        for page in changed.into_iter().chain([Span::new(part.span.end(), 0)]) {
            if start < page.start {
                drop_pages(order, part.within(Span::between(start, page.start)));
            }
            start = page.end();
        }
    }
}

/// Puts memory that faults at `span`.
pub fn empty(span: Span) {
    let flags = linux::MAP_PRIVATE | linux::MAP_ANONYMOUS | linux::MAP_NORESERVE | linux::MAP_FIXED;
    // SAFETY: see the module's contract.
    check(span, unsafe { sys::call(linux::__NR_mmap, [span.start, span.length, 0, flags.into(), !0]) });
}

pub fn protect(span: Span, protection: u8) {
    // SAFETY: see the module's contract.
    check(span, unsafe { sys::call(linux::__NR_mprotect, [span.start, span.length, host_protection(protection)]) });
}

/// Both kinds of advice here only save time or memory.
fn advise(span: Span, advice: u32) {
    // SAFETY: see the module's contract.
    unsafe { sys::call(linux::__NR_madvise, [span.start, span.length, advice.into()]) };
}

fn check(span: Span, result: i64) {
    if sys::failed(result) {
        tracer::fail(format_args!("cannot record the mapped file at {:#x}: error {}", span.start, -result));
    }
}
