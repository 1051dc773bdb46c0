//! Tells which file of `/proc` a descriptor is, and reads the kernel's version of it.
//!
//! Contract for `unsafe`: the kernel writes only buffers that are made here, up to their length.

#![allow(unsafe_code)]

use alloc::vec::Vec;
use alloc::{format, vec};

use ditto_format::layout::PAGE;
use linux_raw_sys::{general as linux, prctl};

use crate::host::sys::{self, failed};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Status,
    Stat,
    Sizes,
    Limits,
    Maps,
    NumaMaps,
    AuxiliaryVector,
    Environment,
    Memory,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct File {
    pub kind: Kind,
    /// The thread or process that it is about.
    pub id: u32,
}

impl File {
    pub fn behind(descriptor: u32, status: &linux::stat) -> Option<Self> {
        if status.st_mode & linux::S_IFMT != linux::S_IFREG || status.st_size != 0 {
            return None;
        }
        // A `statfs`, whose first word is the kind of file system.
        let mut system = [0_u64; 15];
        // SAFETY: see the module's contract.
        unsafe { sys::call(linux::__NR_fstatfs, [descriptor.into(), sys::address(&raw mut system)]) };
        if system[0] != u64::from(linux::PROC_SUPER_MAGIC) {
            return None;
        }
        let (link, mut path) = (format!("/proc/thread-self/fd/{descriptor}\0"), vec![0; PAGE as usize]);
        let arguments = [sys::address(link.as_ptr()), sys::address(path.as_mut_ptr()), PAGE];
        // SAFETY: see the module's contract.
        let length = unsafe { sys::call(linux::__NR_readlink, arguments) };
        Self::at(path.get(..usize::try_from(length).ok()?)?)
    }

    fn at(path: &[u8]) -> Option<Self> {
        let mut parts = path.rsplit(|&byte| byte == b'/');
        let kind = match parts.next()? {
            b"status" => Kind::Status,
            b"stat" => Kind::Stat,
            b"statm" => Kind::Sizes,
            b"limits" => Kind::Limits,
            b"maps" | b"smaps" => Kind::Maps,
            b"numa_maps" => Kind::NumaMaps,
            b"auxv" => Kind::AuxiliaryVector,
            b"environ" => Kind::Environment,
            b"mem" => Kind::Memory,
            _ => return None,
        };
        Some(Self { kind, id: str::from_utf8(parts.next()?).ok()?.parse().ok()? })
    }
}

pub fn position(descriptor: u32) -> i64 {
    // SAFETY: the call takes no pointer.
    unsafe { sys::call(linux::__NR_lseek, [descriptor.into(), 0, linux::SEEK_CUR.into()]) }
}

pub fn read_at(descriptor: u32, offset: u64, into: &mut [u8]) -> i64 {
    let arguments = [descriptor.into(), sys::address(into.as_mut_ptr()), into.len() as u64, offset];
    // SAFETY: see the module's contract.
    unsafe { sys::call(linux::__NR_pread64, arguments) }
}

/// The caller keeps `offset` off ditto's own addresses.
pub fn write_at(descriptor: u32, offset: u64, bytes: &[u8]) -> i64 {
    // SAFETY: the kernel only reads `bytes`, and no Rust value lies where it writes.
    unsafe { sys::call(linux::__NR_pwrite64, [descriptor.into(), sys::address(bytes), bytes.len() as u64, offset]) }
}

pub fn read_all(descriptor: u32) -> Option<Vec<u8>> {
    let mut text = Vec::new();
    loop {
        let known = text.len();
        text.resize(known + 4 * PAGE as usize, 0);
        let count = usize::try_from(read_at(descriptor, known as u64, &mut text[known..])).ok()?;
        text.truncate(known + count);
        if count == 0 {
            return Some(text);
        }
    }
}

/// Moves the position on from `offset`. It reads as far as it can, since a seek makes the kernel write the text anew.
pub fn advance(descriptor: u32, offset: u64, count: u64) {
    let (mut scratch, mut left) = (vec![0_u8; count as usize], count);
    while left > 0 {
        // SAFETY: see the module's contract.
        match unsafe { sys::call(linux::__NR_read, [descriptor.into(), sys::address(scratch.as_mut_ptr()), left]) } {
            read @ 1.. => left -= read as u64,
            _ => return sys::seek(descriptor, (offset + count) as i64),
        }
    }
}

/// The kernel's answer to `PR_GET_AUXV` with these last arguments.
pub fn auxiliary_vector(fourth: u64, fifth: u64) -> Result<Vec<u8>, i64> {
    let mut vector = vec![0; PAGE as usize];
    let arguments = [prctl::PR_GET_AUXV.into(), sys::address(vector.as_mut_ptr()), PAGE, fourth, fifth];
    // SAFETY: see the module's contract.
    let result = unsafe { sys::call(linux::__NR_prctl, arguments) };
    vector.truncate(result as usize);
    if failed(result) { Err(result) } else { Ok(vector) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_names_a_kind_and_a_thread() {
        assert_eq!(File::at(b"/proc/12/task/14/smaps"), Some(File { kind: Kind::Maps, id: 14 }));
        assert_eq!(File::at(b"/mnt/proc/12/stat"), Some(File { kind: Kind::Stat, id: 12 }));
        assert_eq!([File::at(b"/proc/stat"), File::at(b"/proc/12/comm")], [None; 2]);
    }
}
