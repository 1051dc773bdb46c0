//! System calls that change the program's mappings. Each stops the world, and logs what became of which addresses.
//!
//! Contract for `unsafe`: no call here is let near the addresses that ditto reserves.

#![allow(unsafe_code)]

use alloc::vec::Vec;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::FileId;
use ditto_format::layout::{PAGE, is_reserved};
use ditto_format::log::{Entry, FileOffset, Span};
use ditto_format::shared::Request;
use linux_raw_sys::errno::{EINVAL, ENOMEM};
use linux_raw_sys::general as linux;

use super::copy::pages;
use super::{Recorder, mirror, require_checks};
use crate::cache;
use crate::host::guest;
use crate::host::sys::{self, error, failed};
use crate::mappings::{Backing, EXECUTE, MAPPINGS, Mapping, Mappings, READ, WRITE, host_protection};
use crate::syscalls::is_read_only;

const RIGHTS: u64 = (READ | WRITE | EXECUTE) as u64;
const IPC_STAT: u64 = 2;
const SHM_READ_ONLY: u64 = 0o10000;
const SHM_REMAP: u64 = 0o40000;
const SHM_EXECUTE: u64 = 0o100000;

/// The end of the heap, rounded up to a page.
static BREAK: AtomicU64 = AtomicU64::new(0);

fn call<const N: usize>(number: u32, arguments: [u64; N]) -> i64 {
    // SAFETY: see the module's contract.
    unsafe { sys::call(number, arguments) }
}

pub fn note_break() {
    BREAK.store((call(linux::__NR_brk, [0]) as u64).next_multiple_of(PAGE), Relaxed);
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
    mapping.alias().unwrap_or(mapping.span.start)
}

impl Recorder {
    pub(super) fn memory_call(&mut self, number: u32, arguments: [u64; 6]) -> i64 {
        let [address, length, third, ..] = arguments;
        let span = page_span(address, length);
        match (number, span) {
            (linux::__NR_mmap, _) => self.map(arguments),
            (linux::__NR_brk, _) => self.alone(|this| this.move_break(address)),
            (linux::__NR_shmat, _) => self.alone(|this| this.attach_segment(address, length, third)),
            (linux::__NR_shmdt, _) => self.alone(|this| this.detach_segment(address)),
            // Locking everything would include the engine's vast, empty tables. It changes nothing but timing.
            (linux::__NR_mlockall, _) => 0,
            (linux::__NR_munlockall | linux::__NR_mlock | linux::__NR_mlock2 | linux::__NR_munlock, _) => {
                call(number, arguments)
            }
            (linux::__NR_munmap, Some(span)) if length > 0 => self.alone(|this| this.unmap(span)),
            (linux::__NR_mprotect, Some(span)) => self.alone(|this| this.protect(span, third)),
            (linux::__NR_mremap, Some(span)) => self.alone(|this| this.remap(span, arguments)),
            (linux::__NR_madvise, Some(span)) => self.advise(span, third as u32),
            (linux::__NR_msync, Some(span)) => {
                self.each_part(span, |_, part| call(number, [real_start(&part), part.span.length, third]))
            }
            _ => error(EINVAL),
        }
    }

    /// Changes the engine's picture of `span`, and forgets what relied on the old one. The world must be stopped.
    pub(super) fn change_mappings(&mut self, span: Span, change: impl FnOnce(&mut Mappings)) {
        // Mirrors are marked whole, so those at the edges are marked anew as the pieces that they become.
        let edge = |address| {
            MAPPINGS.lock().at(address).filter(|mapping| mapping.alias().is_some()).map(|mapping| mapping.span)
        };
        let hull = Span::between(
            edge(span.start).map_or(span.start, |first| first.start),
            edge(span.end() - 1).map_or(span.end(), Span::end),
        );
        self.mark_mirrors(hull, false);
        change(&mut MAPPINGS.lock());
        self.mark_mirrors(hull, true);
        cache::lock().invalidate(span);
        require_checks();
    }

    /// Notes that the kernel has replaced or removed whatever was at `span`.
    fn forget(&mut self, span: Span) {
        for mapping in mirror::mirrors_in(span) {
            call(linux::__NR_munmap, [real_start(&mapping), mapping.span.length]);
        }
        self.change_mappings(span, |all| _ = all.remove(span));
    }

    fn note_private(&mut self, span: Span, protection: u8, backing: Backing) {
        let source = if let Backing::File(source) = backing { source } else { None };
        self.log(&Entry::Map { span, protection, source });
        self.change_mappings(span, |all| all.insert(Mapping { span, protection, backing }));
    }

    fn refuse_reserved(&mut self, span: Span) -> i64 {
        let (start, end) = (span.start, span.end());
        self.order
            .log
            .line
            .notice(format_args!("a mapping at {start:#x}..{end:#x} fails: ditto needs some of those addresses"));
        error(ENOMEM)
    }

    fn map(&mut self, [address, length, protection, flags, descriptor, offset]: [u64; 6]) -> i64 {
        let (flags, rights) = (flags as u32, (protection & RIGHTS) as u8);
        if flags & linux::MAP_FIXED != 0 && is_reserved(&Span::new(address, length).range()) {
            return self.refuse_reserved(Span::new(address, length));
        }
        // The kernel may empty droppable pages at any time, and huge ones are unmapped by other rules.
        if flags & linux::MAP_TYPE > linux::MAP_SHARED_VALIDATE || flags & linux::MAP_HUGETLB != 0 {
            return error(if flags & linux::MAP_HUGETLB != 0 { ENOMEM } else { EINVAL });
        }
        let backing = match flags & linux::MAP_TYPE {
            linux::MAP_PRIVATE if flags & linux::MAP_ANONYMOUS != 0 => Some(Backing::Zeros),
            linux::MAP_PRIVATE => self.file_backing(descriptor, offset),
            // Mirroring would slow down the whole process, and libc shares its table of character sets in most locales.
            _ if flags & linux::MAP_ANONYMOUS == 0 && is_read_only(descriptor) => self.embed(descriptor, offset, true),
            _ => None,
        };
        // A mapping that grew by itself would have addresses that no entry names.
        let flags = (flags & !linux::MAP_GROWSDOWN).into();
        self.alone(|this| {
            let start = call(
                linux::__NR_mmap,
                [address, length, protection | host_protection(rights), flags, descriptor, offset],
            );
            if !failed(start) {
                let span = Span::new(start as u64, length.next_multiple_of(PAGE));
                this.forget(span);
                match backing {
                    Some(Backing::Snapshot) => this.snapshot(span, rights),
                    Some(backing) => this.note_private(span, rights, backing),
                    None => this.mirror(span, rights),
                }
            }
            start
        })
    }

    /// `None` for a file that the program has open for writing: its pages follow the file, so they are input.
    fn file_backing(&mut self, descriptor: u64, offset: u64) -> Option<Backing> {
        const DEV_ZERO: u64 = 0x105;
        if sys::status(descriptor as u32)
            .is_some_and(|file| file.st_mode & linux::S_IFMT == linux::S_IFCHR && file.st_rdev == DEV_ZERO)
        {
            return Some(Backing::Zeros);
        }
        self.embed(descriptor, offset, false).or_else(|| is_read_only(descriptor).then_some(Backing::Snapshot))
    }

    fn embed(&mut self, descriptor: u64, offset: u64, is_shared: bool) -> Option<Backing> {
        let file = self.order.log.line.request(Request::Embed { descriptor: descriptor as i32, is_shared });
        (file != Request::REFUSED).then_some(Backing::File(Some(FileOffset { file: FileId(file as u32), offset })))
    }

    /// Makes a private mapping of a file independent of that file, and logs its content.
    fn snapshot(&mut self, span: Span, protection: u8) {
        call(linux::__NR_mprotect, [span.start, span.length, (READ | WRITE).into()]);
        self.note_private(span, READ | WRITE, Backing::Snapshot);
        let mut bytes = [0; PAGE as usize];
        // Writing a page to itself gives the process its own copy.
        let copied =
            pages(span).take_while(|page| guest::read(page.start, &mut bytes) && self.store(page.start, &bytes));
        let in_file = Span::new(span.start, copied.count() as u64 * PAGE);
        self.protect(span, protection.into());
        if in_file != span {
            // These pages fault now, but would show the file's content if it grew.
            self.mirror(Span::between(in_file.end(), span.end()), protection);
        }
    }

    fn unmap(&mut self, span: Span) -> i64 {
        for part in parts(span) {
            let result = call(linux::__NR_munmap, [part.span.start, part.span.length]);
            if failed(result) {
                return result;
            }
            self.log(&Entry::Unmap(part.span));
            self.forget(part.span);
        }
        0
    }

    /// Does `work` on each mapping in `span` until it fails. A hole gives `ENOMEM`, as in the kernel.
    fn each_part(&mut self, span: Span, mut work: impl FnMut(&mut Self, Mapping) -> i64) -> i64 {
        let mut covered = 0;
        for part in parts(span) {
            let result = work(self, part);
            if failed(result) {
                return result;
            }
            covered += part.span.length;
        }
        if covered == span.length { 0 } else { error(ENOMEM) }
    }

    fn protect(&mut self, span: Span, protection: u64) -> i64 {
        let (rights, mut next) = ((protection & RIGHTS) as u8, span.start);
        self.each_part(span, |this, part| {
            if core::mem::replace(&mut next, part.span.end()) != part.span.start {
                return error(ENOMEM);
            }
            let result =
                call(linux::__NR_mprotect, [real_start(&part), part.span.length, protection | host_protection(rights)]);
            if !failed(result) {
                let whole =
                    MAPPINGS.lock().at(part.span.start).filter(|_| protection & u64::from(linux::PROT_GROWSDOWN) != 0);
                let span = Span::between(whole.unwrap_or(part).span.start, part.span.end());
                let protection = if part.alias().is_some() { mirror::replay_protection(rights) } else { rights };
                this.log(&Entry::Protect { span, protection });
                this.change_mappings(span, |all| all.protect(span, rights));
            }
            result
        })
    }

    fn remap(&mut self, from: Span, [_, _, length, flags, wish, _]: [u64; 6]) -> i64 {
        if flags & u64::from(linux::MREMAP_FIXED) != 0 && is_reserved(&Span::new(wish, length).range()) {
            return self.refuse_reserved(Span::new(wish, length));
        }
        let Some(first) = parts(Span::new(from.start, 1)).pop() else { return error(linux_raw_sys::errno::EFAULT) };
        // The kernel has to see shared memory where the program has it, to know whether it can grow there.
        let shared =
            first.alias().map(|_| mirror::mirrors_in(Span::new(from.start, from.length.max(PAGE)))).unwrap_or_default();
        for part in &shared {
            let (moving, length) = ((linux::MREMAP_MAYMOVE | linux::MREMAP_FIXED).into(), part.span.length);
            call(linux::__NR_mremap, [real_start(part), length, length, moving, part.span.start]);
            self.log(&Entry::Unmap(part.span));
            self.change_mappings(part.span, |all| _ = all.remove(part.span));
        }
        let start = call(linux::__NR_mremap, [from.start, from.length, length, flags, wish]);
        let keep = flags & u64::from(linux::MREMAP_DONTUNMAP) != 0;
        if failed(start) || keep || from.length == 0 {
            shared.iter().for_each(|part| self.mirror(part.span, part.protection));
        }
        if failed(start) {
            return start;
        }
        let to = Span::new(start as u64, length.next_multiple_of(PAGE));
        if to.start != from.start {
            self.forget(to);
        }
        // Only a shared mapping can be duplicated, and that of an embedded file has no mirror.
        if !shared.is_empty() || from.length == 0 {
            self.mirror(to, first.protection);
            return start;
        }
        self.log(&Entry::Remap { from, to, keep });
        self.change_mappings(from, |all| all.remap(from, to, keep));
        cache::lock().invalidate(to);
        cache::lock().note_remap(from, to);
        if first.backing == Backing::Snapshot && to.length > from.length {
            self.snapshot(Span::between(to.start + from.length, to.end()), first.protection);
        }
        start
    }

    fn advise(&mut self, span: Span, advice: u32) -> i64 {
        let pass_on = |part: &Mapping, advice: u32| {
            call(linux::__NR_madvise, [real_start(part), part.span.length, advice.into()])
        };
        let logged = match advice {
            // Freed pages would keep their content until the kernel needs them, which nothing could repeat.
            linux::MADV_DONTNEED | linux::MADV_FREE | linux::MADV_DONTNEED_LOCKED => linux::MADV_DONTNEED,
            linux::MADV_DONTFORK | linux::MADV_DOFORK | linux::MADV_WIPEONFORK | linux::MADV_KEEPONFORK => advice,
            // The rest up to here changes no private memory. Guard pages and poisoning would.
            ..=linux::MADV_COLLAPSE => return self.each_part(span, |_, part| pass_on(&part, advice)),
            _ => return error(EINVAL),
        };
        let empties = logged == linux::MADV_DONTNEED;
        self.alone(|this| {
            this.each_part(span, |this, part| {
                let lazy = advice == linux::MADV_FREE && part.backing == Backing::Zeros;
                let result = pass_on(&part, if lazy { logged } else { advice });
                if failed(result) || part.alias().is_some() {
                    return result;
                }
                this.log(&Entry::Advise { span: part.span, advice: logged as u8 });
                cache::lock().invalidate(part.span);
                cache::lock().note_advice(part.span, logged);
                if empties && part.backing == Backing::Snapshot {
                    this.snapshot(part.span, part.protection);
                }
                result
            })
        })
    }

    fn move_break(&mut self, wish: u64) -> i64 {
        let result = call(linux::__NR_brk, [wish]);
        let new = (result as u64).next_multiple_of(PAGE);
        let old = BREAK.swap(new, Relaxed);
        if new > old {
            self.note_private(Span::between(old, new), READ | WRITE, Backing::Zeros);
        } else if new < old {
            self.log(&Entry::Unmap(Span::between(new, old)));
            self.forget(Span::between(new, old));
        }
        result
    }

    fn attach_segment(&mut self, id: u64, address: u64, flags: u64) -> i64 {
        // A `shmid64_ds`, whose seventh word is the size.
        let mut status = [0_u64; 14];
        let result = call(linux::__NR_shmctl, [id, IPC_STAT, sys::address(&raw mut status)]);
        let length = status[6].next_multiple_of(PAGE);
        if failed(result) {
            return result;
        }
        if flags & SHM_REMAP != 0 && is_reserved(&Span::new(address, length).range()) {
            return self.refuse_reserved(Span::new(address, length));
        }
        let start = call(linux::__NR_shmat, [id, address, flags]);
        if !failed(start) {
            let (span, write) = (Span::new(start as u64, length), if flags & SHM_READ_ONLY == 0 { WRITE } else { 0 });
            self.forget(span);
            self.mirror(span, READ | write | if flags & SHM_EXECUTE == 0 { 0 } else { EXECUTE });
        }
        start
    }

    fn detach_segment(&mut self, address: u64) -> i64 {
        let Some(alias) = mirror::alias_of(address) else { return error(EINVAL) };
        let result = call(linux::__NR_shmdt, [alias]);
        if !failed(result) {
            // `mprotect` may have cut the segment into several mappings. No two segments have adjacent aliases.
            let same_segment = |part: &Mapping| part.alias() == Some(alias + (part.span.start - address));
            let pieces: Vec<_> = MAPPINGS.lock().within(Span::new(address, !0)).take_while(same_segment).collect();
            pieces.iter().for_each(|piece| _ = self.unmap(piece.span));
        }
        result
    }
}
