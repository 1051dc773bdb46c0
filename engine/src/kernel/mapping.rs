//! System calls that change the program's mappings. Each stops the world, and logs what became of which addresses.
//!
//! Contract for `unsafe`: no call here is let near the addresses that ditto reserves.

#![allow(unsafe_code)]

pub mod files;
pub mod growing;
pub mod placement;
mod remap;
mod segments;

use alloc::vec::Vec;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::FileId;
use ditto_format::layout::{PAGE, USER_END, is_reserved};
use ditto_format::log::{Entry, FileOffset, Span};
use ditto_format::shared::Request;
use linux_raw_sys::errno::{EINVAL, ENOMEM};
use linux_raw_sys::general as linux;

use crate::cache;
use crate::host::sys::{self, error, failed};
use crate::mappings::{
    Backing, EXECUTE, MAPPINGS, Mapping, Mappings, Original, READ, SegmentPlace, WRITE, host_protection,
};
use crate::memory::{checks, file_copies, mirror};
use crate::syscalls::is_read_only;
use crate::task::Task;

const RIGHTS: u64 = (READ | WRITE | EXECUTE) as u64;

/// The end of the heap, rounded up to a page.
static BREAK: AtomicU64 = AtomicU64::new(0);

fn linux_call<const N: usize>(number: u32, arguments: [u64; N]) -> i64 {
    // SAFETY: see the module's contract.
    unsafe { sys::call(number, arguments) }
}

pub fn note_break() {
    BREAK.store((linux_call(linux::__NR_brk, [0]) as u64).next_multiple_of(PAGE), Relaxed);
}

/// The whole pages of a range given to the kernel, if it would take them.
fn page_span(start: u64, length: u64) -> Option<Span> {
    let length = length.checked_next_multiple_of(PAGE)?;
    start.checked_add(length).filter(|_| start.is_multiple_of(PAGE)).map(|_| Span::new(start, length))
}

fn parts(span: Span) -> Vec<Mapping> {
    MAPPINGS.lock().within(span).collect()
}

/// Where the kernel has the memory that the program means by `mapping`.
fn real_start(mapping: &Mapping) -> u64 {
    mapping.set_aside_at().unwrap_or(mapping.span.start)
}

pub fn call(task: &mut Task, number: u32, arguments: [u64; 6]) -> i64 {
    let [address, length, third, ..] = arguments;
    let span = page_span(address, length);
    match (number, span) {
        (linux::__NR_mmap, _) => map(task, arguments),
        (linux::__NR_brk, _) => task.alone(|task| move_break(task, address)),
        (linux::__NR_shmat, _) => task.alone(|task| segments::attach(task, address, length, third)),
        (linux::__NR_shmdt, _) => task.alone(|task| segments::detach(task, address)),
        // Locking everything would include the engine's vast, empty tables. It changes nothing but timing.
        (linux::__NR_mlockall, _) => 0,
        (linux::__NR_munlockall | linux::__NR_munlock, _) => linux_call(number, arguments),
        (linux::__NR_mlock | linux::__NR_mlock2, _) => {
            task.memory.use_copies(Span::new(address, length));
            linux_call(number, arguments)
        }
        (linux::__NR_munmap, Some(span)) if length > 0 && span.end() <= USER_END => {
            task.alone(|task| unmap(task, span))
        }
        (linux::__NR_mprotect, Some(span)) => task.alone(|task| protect(task, span, third)),
        (linux::__NR_mremap, Some(span)) => task.alone(|task| remap::call(task, span, arguments)),
        (linux::__NR_madvise, Some(span)) => advise(task, span, third as u32),
        (linux::__NR_msync, Some(span)) => {
            each_part(task, span, |_, part| linux_call(number, [real_start(&part), part.span.length, third]))
        }
        // The range wraps around.
        (linux::__NR_mprotect | linux::__NR_msync, None) if address.is_multiple_of(PAGE) => error(ENOMEM),
        _ => error(EINVAL),
    }
}

/// Changes the engine's picture of `span`, and forgets what relied on the old one. The world must be stopped.
fn change_mappings(task: &mut Task, span: Span, change: impl FnOnce(&mut Mappings)) {
    // Mirrors are marked whole, so those at the edges are marked anew as the pieces that they become.
    let edge =
        |address| MAPPINGS.lock().at(address).filter(|mapping| mapping.alias().is_some()).map(|mapping| mapping.span);
    let hull = Span::between(
        edge(span.start).map_or(span.start, |first| first.start),
        edge(span.end() - 1).map_or(span.end(), Span::end),
    );
    mirror::mark(&mut task.memory.order, hull, false);
    file_copies::mark(span, false);
    change(&mut MAPPINGS.lock());
    file_copies::mark(span, true);
    mirror::mark(&mut task.memory.order, hull, true);
    cache::lock().invalidate(span);
    checks::require();
}

/// Turns the real mapping at `span` into a mirror.
fn make_mirror(task: &mut Task, span: Span, protection: u8, segment: Option<SegmentPlace>) {
    super::limits::make_room(task, span.length);
    let backing = Backing::Mirror { alias: mirror::set_aside(span), segment };
    mirror::protect(span, protection);
    task.log(&Entry::Map { span, protection: mirror::replay_protection(protection), source: None });
    change_mappings(task, span, |all| all.insert(Mapping { span, protection, backing }));
}

/// Sets the real mapping at `span` aside again, for which `earlier` has been a mirror or a copy.
fn stand_in_as(task: &mut Task, span: Span, earlier: Mapping) {
    match earlier.original() {
        Some(original) => files::make_copy(task, span, earlier.protection, original),
        None => make_mirror(task, span, earlier.protection, earlier.segment()),
    }
}

fn is_mapped(page: u64) -> bool {
    linux_call(linux::__NR_msync, [page, PAGE, linux::MS_ASYNC.into()]) != error(ENOMEM)
}

/// Finds out whether a call has emptied `span`, which Linux does whole or not at all, and perhaps before it fails.
fn note_loss(task: &mut Task, span: Span) {
    if span.start.is_multiple_of(PAGE) && !parts(span).iter().any(|part| is_mapped(part.span.start)) {
        unmap(task, span);
    }
}

/// Notes that the kernel has replaced or removed whatever was at `span`.
fn forget(task: &mut Task, span: Span) {
    for mapping in mirror::mirrors_in(span) {
        linux_call(linux::__NR_munmap, [real_start(&mapping), mapping.span.length]);
    }
    files::forget(span);
    growing::forget(span);
    change_mappings(task, span, |all| _ = all.remove(span));
}

fn note_private(task: &mut Task, span: Span, protection: u8, backing: Backing) {
    let source = if let Backing::File(source) = backing { source } else { None };
    task.log(&Entry::Map { span, protection, source });
    change_mappings(task, span, |all| all.insert(Mapping { span, protection, backing }));
}

fn refuse_reserved(task: &mut Task, span: Span) -> i64 {
    let (start, end) = (span.start, span.end());
    task.notice(format_args!("a mapping at {start:#x}..{end:#x} fails: ditto needs some of those addresses"));
    error(ENOMEM)
}

fn map(task: &mut Task, [address, length, protection, flags, descriptor, offset]: [u64; 6]) -> i64 {
    let (flags, rights) = (flags as u32, (protection & RIGHTS) as u8);
    if flags & linux::MAP_FIXED != 0 && is_reserved(&Span::new(address, length).range()) {
        return refuse_reserved(task, Span::new(address, length));
    }
    // The kernel may empty droppable pages at any time, and huge ones are unmapped by other rules.
    if flags & linux::MAP_TYPE > linux::MAP_SHARED_VALIDATE || flags & linux::MAP_HUGETLB != 0 {
        return error(if flags & linux::MAP_HUGETLB != 0 { ENOMEM } else { EINVAL });
    }
    let backing = match flags & linux::MAP_TYPE {
        linux::MAP_PRIVATE if flags & linux::MAP_ANONYMOUS != 0 => Some(Backing::Zeros),
        linux::MAP_PRIVATE => file_backing(task, descriptor, offset),
        // Mirroring would slow down the whole process, and libc shares its table of character sets in most locales.
        _ if flags & linux::MAP_ANONYMOUS == 0 && is_read_only(descriptor) => embed(task, descriptor, offset, true),
        _ => None,
    };
    // Linux refuses to grow any other kind.
    let grows = flags & linux::MAP_GROWSDOWN != 0 && flags & linux::MAP_ANONYMOUS != 0 && backing.is_some();
    let is_fixed = flags & linux::MAP_FIXED != 0;
    let flags: u64 = if grows { flags & !linux::MAP_GROWSDOWN } else { flags }.into();
    let may_place =
        address == 0 && flags & u64::from(linux::MAP_FIXED | linux::MAP_FIXED_NOREPLACE | linux::MAP_32BIT) == 0;
    task.alone(|task| {
        let address = if may_place { placement::hint(length) } else { address };
        let start = linux_call(
            linux::__NR_mmap,
            [address, length, protection | host_protection(rights), flags, descriptor, offset],
        );
        if !failed(start) {
            let span = Span::new(start as u64, length.next_multiple_of(PAGE));
            forget(task, span);
            match backing {
                Some(Backing::Copy(original)) => files::make_copy(task, span, rights, original),
                Some(backing) => note_private(task, span, rights, backing),
                None => make_mirror(task, span, rights, None),
            }
            if grows {
                growing::note(span);
            }
        } else if let Some(span) = page_span(address, length).filter(|_| is_fixed) {
            note_loss(task, span);
        }
        start
    })
}

/// `None` for a file that the program has open for writing: its pages follow the file, so they are input.
fn file_backing(task: &mut Task, descriptor: u64, offset: u64) -> Option<Backing> {
    const DEV_ZERO: u64 = 0x105;
    let file = sys::status(descriptor as u32)?;
    if file.st_mode & linux::S_IFMT == linux::S_IFCHR && file.st_rdev == DEV_ZERO {
        return Some(Backing::Zeros);
    }
    let copy = Backing::Copy(Original { inode: file.st_ino, offset, ..Original::default() });
    embed(task, descriptor, offset, false).or_else(|| is_read_only(descriptor).then_some(copy))
}

fn embed(task: &mut Task, descriptor: u64, offset: u64, is_shared: bool) -> Option<Backing> {
    let file = task.line().request(Request::Embed { descriptor: descriptor as i32, is_shared });
    (file != Request::REFUSED).then_some(Backing::File(Some(FileOffset { file: FileId(file as u32), offset })))
}

fn unmap(task: &mut Task, span: Span) -> i64 {
    for part in parts(span) {
        let result = linux_call(linux::__NR_munmap, [part.span.start, part.span.length]);
        if failed(result) {
            return result;
        }
        task.log(&Entry::Unmap(part.span));
        forget(task, part.span);
    }
    0
}

/// Does `work` on each mapping in `span` until it fails. A hole gives `ENOMEM`, as in the kernel.
fn each_part(task: &mut Task, span: Span, mut work: impl FnMut(&mut Task, Mapping) -> i64) -> i64 {
    let mut covered = 0;
    for part in parts(span) {
        let result = work(task, part);
        if failed(result) {
            return result;
        }
        covered += part.span.length;
    }
    if covered == span.length { 0 } else { error(ENOMEM) }
}

fn protect(task: &mut Task, span: Span, protection: u64) -> i64 {
    let downwards = u64::from(linux::PROT_GROWSDOWN);
    if let Some(whole) = growing::around(span.start).filter(|_| protection & downwards != 0 && span.length > 0) {
        let below = parts(Span::between(whole.start, span.start + PAGE));
        let alike = below.chunk_by(|lower, upper| lower.protection == upper.protection).next_back();
        let start = alike.map_or(span.start, |alike| alike[0].span.start);
        return protect(task, Span::between(start, span.end()), protection & !downwards);
    }
    let (rights, mut next) = ((protection & RIGHTS) as u8, span.start);
    each_part(task, span, |task, part| {
        if core::mem::replace(&mut next, part.span.end()) != part.span.start {
            return error(ENOMEM);
        }
        let result = linux_call(
            linux::__NR_mprotect,
            [real_start(&part), part.span.length, protection | host_protection(rights)],
        );
        if failed(result) {
            // To Linux the part may be several mappings, of which it has changed some before it ran out of room.
            linux_call(linux::__NR_mprotect, [real_start(&part), part.span.length, host_protection(part.protection)]);
        } else {
            if part.alias().is_some() {
                mirror::protect(part.span, rights);
            } else if part.is_fetched() {
                file_copies::protect(part.span, rights);
            }
            let whole = MAPPINGS.lock().at(part.span.start).filter(|_| protection & downwards != 0);
            let span = Span::between(whole.unwrap_or(part).span.start, part.span.end());
            let protection = if part.alias().is_some() { mirror::replay_protection(rights) } else { rights };
            task.log(&Entry::Protect { span, protection });
            change_mappings(task, span, |all| all.protect(span, rights));
        }
        result
    })
}

fn advise(task: &mut Task, span: Span, advice: u32) -> i64 {
    let logged = match advice {
        // Freed pages would keep their content until the kernel needs them, which nothing could repeat.
        linux::MADV_DONTNEED | linux::MADV_FREE | linux::MADV_DONTNEED_LOCKED => linux::MADV_DONTNEED,
        linux::MADV_DONTFORK | linux::MADV_DOFORK | linux::MADV_WIPEONFORK | linux::MADV_KEEPONFORK => advice,
        // The rest up to here changes no private memory. Guard pages and poisoning would.
        ..=linux::MADV_COLLAPSE => return each_part(task, span, |_, part| pass_advice_on(&part, advice)),
        _ => return error(EINVAL),
    };
    task.alone(|task| each_part(task, span, |task, part| advise_part(task, part, advice, logged)))
}

fn pass_advice_on(part: &Mapping, advice: u32) -> i64 {
    linux_call(linux::__NR_madvise, [real_start(part), part.span.length, advice.into()])
}

fn advise_part(task: &mut Task, part: Mapping, advice: u32, logged: u32) -> i64 {
    if part.original().is_some() {
        return files::advise(task, part, advice)
            .unwrap_or_else(|| advise_part(task, Mapping { backing: Backing::Zeros, ..part }, advice, logged));
    }
    let lazy = advice == linux::MADV_FREE && part.backing == Backing::Zeros;
    let result = pass_advice_on(&part, if lazy { logged } else { advice });
    if part.alias().is_some() {
        return result;
    }
    if !failed(result) {
        task.log(&Entry::Advise { span: part.span, advice: logged as u8 });
        cache::lock().invalidate(part.span);
        cache::lock().note_advice(part.span, logged);
    } else if part.span.length > PAGE {
        // To Linux the part may be several mappings. It has gone on past holes, up to one that it refused, such as a
        // locked one. Advice can be given twice, so doing that by halves finds out how far it came.
        let middle = part.span.start + part.span.length / PAGE / 2 * PAGE;
        let lower = advise_part(task, part.within(Span::between(part.span.start, middle)), advice, logged);
        if !failed(lower) || lower == error(ENOMEM) {
            advise_part(task, part.within(Span::between(middle, part.span.end())), advice, logged);
        }
    }
    result
}

fn move_break(task: &mut Task, wish: u64) -> i64 {
    let result = linux_call(linux::__NR_brk, [wish]);
    let new = (result as u64).next_multiple_of(PAGE);
    let old = BREAK.swap(new, Relaxed);
    if new > old {
        note_private(task, Span::between(old, new), READ | WRITE, Backing::Zeros);
    } else if new < old {
        task.log(&Entry::Unmap(Span::between(new, old)));
        forget(task, Span::between(new, old));
    }
    result
}
