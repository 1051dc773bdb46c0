//! The system calls' and the faults' share in `memory::file_copies`.

use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;

use ditto_format::layout::PAGE;
use ditto_format::log::{Entry, Span};
use ditto_format::shared::Request;
use ditto_format::syscalls::Arguments;
use linux_raw_sys::errno::EINVAL;
use linux_raw_sys::general as linux;

use super::{change_mappings, linux_call, parts, protect};
use crate::host::sys::{self, error};
use crate::host::tracer::shared;
use crate::kernel::limits;
use crate::machine::Fault;
use crate::mappings::{Backing, Mapping, Original, WRITE};
use crate::memory::{file_copies, mirror};
use crate::syscalls::is_read_only;
use crate::task::Task;

/// Turns the real mapping at `span`, whose start is at `offset` in its file, into a copy.
pub fn make_copy(task: &mut Task, span: Span, protection: u8, Original { inode, offset, .. }: Original) {
    shared().file_changes.watch(inode);
    limits::make_room(task, span.length);
    let backing = Backing::Copy(Original { alias: mirror::set_aside(span), inode, offset, fetched_at: None });
    file_copies::empty(span);
    task.log(&Entry::Map { span, protection, source: None });
    change_mappings(task, span, |all| all.insert(Mapping { span, protection, backing }));
}

/// Lets go of the files of the copies in `span`, which are gone.
pub fn forget(span: Span) {
    for (part, original) in file_copies::within(span) {
        linux_call(linux::__NR_munmap, [original.alias, part.span.length]);
        file_copies::forget_hashes(part);
    }
}

/// Fetches what `fault` is about if that was the cause. Returns the fault that is left for the program.
pub fn resolve(task: &mut Task, fault: Fault) -> Option<Fault> {
    let span = match fault {
        _ if !file_copies::any() => return Some(fault),
        Fault::Caught => {
            let signal = task.inbox().fault();
            let is_denied = (signal.number(), signal.code()) == (linux::SIGSEGV, linux::SEGV_ACCERR as i32);
            Span::new(signal.address(), is_denied.into())
        }
        // The engine names the start of an operand, which may reach into the next page.
        Fault::Read(address) | Fault::Write(address) | Fault::Execute(address) => Span::new(address, PAGE),
        _ => return Some(fault),
    };
    let Some(Mapping { span: first, .. }) = file_copies::first_unfetched(span) else { return Some(fault) };
    if task.memory.fetch(Span::new(first.start, 1)) {
        None
    } else {
        Some(if first.start == span.start { Fault::Bus(span.start) } else { fault })
    }
}

/// `madvise` on a copy, for advice that can change memory. `None` if it is as for any private memory.
pub fn advise(task: &mut Task, part: Mapping, advice: u32) -> Option<i64> {
    match advice {
        linux::MADV_DONTNEED | linux::MADV_DONTNEED_LOCKED => {
            file_copies::drop_pages(&mut task.memory.order, part);
            Some(0)
        }
        linux::MADV_FREE | linux::MADV_WIPEONFORK => Some(error(EINVAL)),
        _ => None,
    }
}

/// The pages that the program has changed in some copies, kept while Linux moves their files.
pub struct ChangedPages(Vec<(u64, Vec<u8>)>);

impl ChangedPages {
    pub fn of(pieces: &[Mapping]) -> Self {
        let mut pages = Vec::new();
        for &piece in pieces {
            file_copies::each_changed_page(piece, |page, bytes| pages.push((page.start, bytes.to_vec())));
            file_copies::forget_hashes(piece);
        }
        Self(pages)
    }

    /// Stores those that were in `from` in the new copy at `to`.
    pub fn restore(&self, task: &mut Task, from: Span, to: u64) {
        let later = &self.0[self.0.partition_point(|(address, _)| *address < from.start)..];
        for (address, bytes) in later.iter().take_while(|(address, _)| *address < from.end()) {
            let page = Span::new(to + (address - from.start), PAGE);
            let protection = parts(page).first().map_or(0, |part| part.protection);
            protect(task, page, (protection | WRITE).into());
            // It fails if the file has lost the page, and then so would Linux.
            let _ = task.memory.copy_out(page.start, bytes);
            protect(task, page, protection.into());
        }
    }
}

/// Whether a call that has a shortcut must take the long way, which ends with `after_call`.
#[inline(always)]
pub fn need_to_see(number: u32) -> bool {
    shared().file_changes.is_any_watched() && (file_copies::any() || written_argument(number).is_some())
}

#[inline]
pub fn after_call(task: &mut Task, number: u32, arguments: Arguments, result: Option<i64>) {
    let result = result.filter(|&result| result >= 0);
    if let Some(descriptor) = result.filter(|_| opens_for_writing(number, arguments)) {
        note_opening(task, descriptor as u32);
    }
    if shared().file_changes.is_any_watched() {
        if let Some(index) = result.and(written_argument(number)) {
            note_change(number, arguments[index] as u32);
        }
        task.memory.follow_files();
    }
}

/// Which argument is the descriptor of the file that a call changes.
#[inline]
fn written_argument(number: u32) -> Option<usize> {
    match number {
        linux::__NR_write | linux::__NR_writev | linux::__NR_sendfile => Some(0),
        linux::__NR_pwrite64 | linux::__NR_pwritev | linux::__NR_pwritev2 => Some(0),
        linux::__NR_ftruncate | linux::__NR_fallocate | linux::__NR_truncate => Some(0),
        linux::__NR_splice | linux::__NR_copy_file_range => Some(2),
        _ => None,
    }
}

#[inline]
fn opens_for_writing(number: u32, arguments: Arguments) -> bool {
    let writes = |flags: usize| arguments[flags] as u32 & (linux::O_ACCMODE | linux::O_TRUNC) != linux::O_RDONLY;
    match number {
        linux::__NR_open => writes(1),
        linux::__NR_openat => writes(2),
        linux::__NR_creat | linux::__NR_openat2 => true,
        _ => false,
    }
}

fn inode_of(descriptor: u32) -> Option<u64> {
    sys::status(descriptor).filter(|file| file.st_mode & linux::S_IFMT == linux::S_IFREG).map(|file| file.st_ino)
}

/// Opening may have truncated the file.
fn note_opening(task: &Task, descriptor: u32) {
    let Some(inode) = inode_of(descriptor) else { return };
    shared().file_changes.note(Some(inode));
    if shared().file_changes.is_embedded(inode).load(SeqCst) && !is_read_only(descriptor.into()) {
        task.line().request(Request::Writing { descriptor: descriptor as i32 });
    }
}

/// Tells all processes that a file has changed, of which they may have copies.
fn note_change(number: u32, descriptor: u32) {
    // That call names its file by a path.
    if number == linux::__NR_truncate {
        shared().file_changes.note(None);
    } else if let Some(inode) = inode_of(descriptor) {
        shared().file_changes.note(Some(inode));
    }
}
