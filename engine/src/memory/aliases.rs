//! A list of the process's mirrors and file copies with their aliases, kept where the other recorded processes can read it.
//!
//! Contract for `unsafe`: the one system call writes only the slice that it is given.

#![allow(unsafe_code)]

use alloc::vec::Vec;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Release;

use linux_raw_sys::general as linux;
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use crate::host::lock::Mutex;
use crate::host::sys;

/// Tells a recorded process from one that happens to have memory at the engine's address.
const MARK: u64 = u64::from_le_bytes(*b"aliases!");
/// Far more than the mappings that Linux allows a process.
const MAX_ALIASES: u64 = 1 << 20;

static ALIASES: Mutex<Vec<Alias>> = Mutex::new(Vec::new());
/// The mark, the address of the list, and its length. The engine is at the same address in every process.
static PUBLISHED: [AtomicU64; 3] = [AtomicU64::new(MARK), AtomicU64::new(0), AtomicU64::new(0)];

#[derive(Clone, Copy, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Alias {
    pub start: u64,
    pub end: u64,
    pub alias: u64,
    /// 1 for a mirror, whose content is at the alias, and 0 for the copy of a file.
    pub is_shared: u64,
}

/// What is taken off the list may be any part of what was put on it.
pub fn list(alias: Alias, present: bool) {
    let mut all = ALIASES.lock();
    if present {
        all.push(alias);
    } else {
        while let Some(index) = all.iter().rposition(|known| known.start < alias.end && alias.start < known.end) {
            let known = all.swap_remove(index);
            let after = Alias { start: alias.end, alias: known.alias + (alias.end - known.start), ..known };
            all.extend([Alias { end: alias.start, ..known }, after].into_iter().filter(|rest| rest.start < rest.end));
        }
    }
    PUBLISHED[1].store(sys::address(all.as_ptr()), Release);
    PUBLISHED[2].store(all.len() as u64, Release);
}

pub fn own() -> Vec<Alias> {
    ALIASES.lock().clone()
}

/// `None` unless `pid` is a recorded process whose memory this one may read.
pub fn of_process(pid: u32) -> Option<Vec<Alias>> {
    let mut published = [0_u64; 3];
    read(pid, sys::address(&PUBLISHED), published.as_mut_bytes())?;
    let [MARK, address, count @ ..=MAX_ALIASES] = published else { return None };
    let mut all = alloc::vec![Alias::new_zeroed(); count as usize];
    // It fails only if the list has just moved.
    Some(read(pid, address, all.as_mut_bytes()).map_or(Vec::new(), |()| all))
}

fn read(pid: u32, address: u64, into: &mut [u8]) -> Option<()> {
    let length = into.len() as u64;
    let (local, remote) = ([sys::address(into.as_mut_ptr()), length], [address, length]);
    let arguments = [pid.into(), sys::address(&local), 1, sys::address(&remote), 1, 0];
    // SAFETY: see the module's contract.
    (unsafe { sys::call(linux::__NR_process_vm_readv, arguments) } == length as i64).then_some(())
}
