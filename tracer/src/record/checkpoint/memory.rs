//! Reads another process's memory, and finds the pages that it has made its own.
//!
//! A program may reserve terabytes and touch a few pages, so the kernel's page tables are asked where to read.
//!
//! Contract for `unsafe`: the one `ioctl` writes only its argument and the array that this names.

#![allow(unsafe_code)]

mod walk;

use std::cell::OnceCell;
use std::fs::File;
use std::io::{self, IoSliceMut};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use ditto_format::log::Span;
use nix::sys::uio::{RemoteIoVec, process_vm_readv};
use nix::unistd::Pid;

/// The `ioctl` of Linux 6.7 that lists ranges of pages, and the categories that it knows.
const PAGEMAP_SCAN: u32 = 0xc060_6610;
const IS_FILE: u64 = 1 << 2;
const IS_PRESENT: u64 = 1 << 3;
const IS_SWAPPED: u64 = 1 << 4;
const IS_ZERO_PAGE: u64 = 1 << 5;

/// The kernel's `pm_scan_arg`.
#[derive(Default)]
#[repr(C)]
struct Scan {
    size: u64,
    flags: u64,
    start: u64,
    end: u64,
    walk_end: u64,
    regions: u64,
    regions_length: u64,
    max_pages: u64,
    inverted: u64,
    all_of: u64,
    any_of: u64,
    returned: u64,
}

pub struct Memory {
    tid: u32,
    bytes: File,
    pagemap: File,
    /// The mappings that hold private pages, and how many.
    occupied: OnceCell<Vec<(Span, u64)>>,
}

impl Memory {
    /// `tid` must be a thread that has not ended, which the first of a process may have.
    pub fn open(tid: u32) -> io::Result<Self> {
        let open = |name| {
            let path = format!("/proc/{tid}/{name}");
            File::open(&path).map_err(|error| io::Error::other(format!("cannot open {path}: {error}")))
        };
        Ok(Self { tid, bytes: open("mem")?, pagemap: open("pagemap")?, occupied: OnceCell::new() })
    }

    /// Reads whatever the protection.
    pub fn read(&self, address: u64, into: &mut [u8]) -> io::Result<()> {
        // This call is the quicker one, but keeps to the protection.
        let remote = [RemoteIoVec { base: address as usize, len: into.len() }];
        let done = process_vm_readv(Pid::from_raw(self.tid as i32), &mut [IoSliceMut::new(into)], &remote).unwrap_or(0);
        let rest = self.bytes.read_exact_at(&mut into[done..], address + done as u64);
        rest.map_err(|error| io::Error::other(format!("cannot read the program's memory: {error}")))
    }

    /// The parts of `span` that may differ from the file or the zeros that were mapped there, in order.
    pub fn touched(&self, span: Span) -> io::Result<Vec<Span>> {
        self.scan(span).or_else(|_| self.walk(span))
    }

    fn scan(&self, span: Span) -> io::Result<Vec<Span>> {
        let (mut found, mut regions, mut start) = (Vec::new(), [[0_u64; 3]; 256], span.start);
        while start < span.end() {
            let mut scan = Scan {
                size: size_of::<Scan>() as u64,
                start,
                end: span.end(),
                regions: regions.as_mut_ptr().expose_provenance() as u64,
                regions_length: regions.len() as u64,
                inverted: IS_FILE | IS_ZERO_PAGE,
                all_of: IS_FILE | IS_ZERO_PAGE,
                any_of: IS_PRESENT | IS_SWAPPED,
                ..Scan::default()
            };
            // SAFETY: see the module's contract.
            let count = unsafe { libc::ioctl(self.pagemap.as_raw_fd(), PAGEMAP_SCAN as _, &raw mut scan) };
            let count = usize::try_from(count).map_err(|_| io::Error::last_os_error())?;
            found.extend(regions[..count].iter().map(|&[start, end, _]| Span::between(start, end)));
            // The walk ends early only when the array is full.
            start = if count == regions.len() { regions[count - 1][1] } else { span.end() };
        }
        Ok(found)
    }
}

#[cfg(test)]
mod tests {
    use ditto_format::layout::PAGE;

    use super::*;

    #[test]
    fn both_ways_find_the_written_pages_of_a_vast_mapping() {
        let mut map = memmap2::MmapOptions::new().len(1 << 30).no_reserve_swap().map_anon().unwrap();
        // Refused only by a kernel that has no huge pages.
        let _ = map.advise(memmap2::Advice::NoHugePage);
        let span = Span::new(map.as_ptr().addr() as u64, map.len() as u64);
        // More ranges than one scan returns.
        let written: Vec<_> = (0..600).map(|index| Span::new(span.start + index * 401 * PAGE, PAGE)).collect();
        written.iter().for_each(|page| map[(page.start - span.start) as usize] = 1);
        let memory = Memory::open(std::process::id()).unwrap();
        assert_eq!(memory.walk(span).unwrap(), written);
        assert_eq!(memory.touched(span).unwrap(), written);
    }
}
