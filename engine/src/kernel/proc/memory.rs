//! `mem`, in which offsets are addresses.
//!
//! Shared memory is read and written at its alias. A write to the process's own private memory is a store on the
//! kernel's behalf like any other, and so is logged. ditto's own addresses are not mapped, as far as the program knows.

use alloc::vec::Vec;

use ditto_format::layout::{PAGE, is_reserved};
use ditto_format::log::Span;
use linux_raw_sys::errno::{EFAULT, EIO};
use linux_raw_sys::general as linux;

use super::{Transfer, file};
use crate::host::sys::{self, error, failed};
use crate::kernel::mapping;
use crate::kernel::view::Member;
use crate::mappings::{MAPPINGS, WRITE, pages};
use crate::memory::aliases::Alias;
use crate::syscalls::Guest;
use crate::task::Task;

/// The alias of `address`, if it is in shared memory or, without `is_shared`, in the copy of a file.
fn alias_of(aliases: &[Alias], address: u64, is_shared: bool) -> Option<u64> {
    let mirror = aliases.iter().find(|mirror| (mirror.start..mirror.end).contains(&address))?;
    (mirror.is_shared == u64::from(is_shared)).then_some(mirror.alias + (address - mirror.start))
}

/// Does `work` on each page of memory with the address of its part of the buffers, until it returns an error.
fn each_page(descriptor: u32, transfer: &Transfer, mut work: impl FnMut(Span, u64) -> i64) -> i64 {
    let mut done = 0;
    let outcome = transfer.buffers.iter().try_for_each(|buffer| {
        let span = Span::new(transfer.offset + done, buffer.length);
        pages(span).try_for_each(|page| {
            let address = buffer.start.wrapping_add(page.start - span.start);
            let result = if is_reserved(&page.range()) { error(EIO) } else { work(page, address) };
            done += result.max(0) as u64;
            if result as u64 == page.length { Ok(()) } else { Err(result) }
        })
    });
    if transfer.moves {
        sys::seek(descriptor, (transfer.offset + done) as i64);
    }
    outcome.err().filter(|_| done == 0).unwrap_or(done as i64)
}

pub fn read(task: &mut Task, descriptor: u32, member: Member, transfer: &Transfer) -> Option<i64> {
    // A descriptor that is not open for this is the kernel's to refuse.
    (file::read_at(descriptor, 0, &mut []) == 0).then_some(())?;
    let (aliases, mut bytes) = (member.aliases(task), [0; PAGE as usize]);
    Some(each_page(descriptor, transfer, |page, buffer| {
        let bytes = &mut bytes[..page.length as usize];
        let original = alias_of(&aliases, page.start, false);
        if original.is_some() && member.shares_memory_with(task) {
            task.memory.will_read(page.start, page.length);
        }
        let mut result = file::read_at(descriptor, alias_of(&aliases, page.start, true).unwrap_or(page.start), bytes);
        // Another process's copy of a file is all zeros until that process touches it.
        if let Some(original) =
            original.filter(|_| !member.shares_memory_with(task) && bytes.iter().all(|&byte| byte == 0))
        {
            result = file::read_at(descriptor, original, bytes);
        }
        match result {
            1.. if task.memory.writable(buffer, page.length) < page.length => error(EFAULT),
            count @ 1.. if !task.memory.copy_out(buffer, &bytes[..count as usize]) => error(EFAULT),
            result => result,
        }
    }))
}

pub fn write(task: &mut Task, descriptor: u32, member: Member, transfer: &Transfer) -> Option<i64> {
    (file::write_at(descriptor, 0, &[]) == 0).then_some(())?;
    let (aliases, mut bytes) = (member.aliases(task), Vec::new());
    Some(each_page(descriptor, transfer, |page, buffer| {
        bytes.resize(page.length as usize, 0);
        match alias_of(&aliases, page.start, true) {
            _ if !task.memory.read(buffer, &mut bytes) => error(EFAULT),
            Some(alias) => file::write_at(descriptor, alias, &bytes),
            None if member.shares_memory_with(task) => store(task, page, &bytes),
            None => {
                task.notice(format_args!(
                    "a write to another process's memory through /proc cannot be recorded, so it fails with EIO"
                ));
                error(EIO)
            }
        }
    }))
}

/// Writes within one page of private memory, whatever its protection.
fn store(task: &mut Task, page: Span, bytes: &[u8]) -> i64 {
    let Some(protection) = MAPPINGS.lock().at(page.start).map(|mapping| mapping.protection) else { return error(EIO) };
    let protect = |task: &mut Task, rights: u8| {
        let arguments = [page.start & !(PAGE - 1), PAGE, rights.into(), 0, 0, 0];
        protection & WRITE != 0 || !failed(mapping::call(task, linux::__NR_mprotect, arguments))
    };
    let stored = protect(task, protection | WRITE) && task.memory.copy_out(page.start, bytes);
    protect(task, protection);
    if stored { bytes.len() as i64 } else { error(EIO) }
}
