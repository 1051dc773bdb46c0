//! What must be known of an executable before it is recorded.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;

use crate::elf::Elf;
use crate::elf::abi::STB_WEAK;

/// A sanitizer runtime that the program carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sanitizer {
    Address,
    /// ThreadSanitizer or MemorySanitizer, which claim most of the address space.
    Exclusive(&'static str),
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Executable {
    pub is_dynamic: bool,
    pub sanitizer: Option<Sanitizer>,
    pub is_set_id: bool,
}

const RUNTIMES: [(&str, &str, Sanitizer); 3] = [
    ("libtsan.", "__tsan_init", Sanitizer::Exclusive("it is built with ThreadSanitizer; record an ordinary build")),
    (
        "libclang_rt.msan",
        "__msan_init",
        Sanitizer::Exclusive("it is built with MemorySanitizer; record an ordinary build"),
    ),
    ("libasan.", "__asan_init", Sanitizer::Address),
];

impl Executable {
    #[allow(unsafe_code)]
    pub fn inspect(file: &File) -> io::Result<Self> {
        let mode = file.metadata()?.mode();
        // Without group execution, the set-group-id bit means something else.
        let is_set_id =
            mode & libc::S_ISUID != 0 || mode & (libc::S_ISGID | libc::S_IXGRP) == libc::S_ISGID | libc::S_IXGRP;
        // SAFETY: the kernel lets nobody write to an executable that is running.
        let bytes = unsafe { memmap2::Mmap::map(file)? };
        // The kernel has loaded it, so what this parser dislikes does not matter.
        let Some(elf) = Elf::parse(&*bytes) else { return Ok(Self { is_set_id, ..Self::default() }) };
        // A weak reference only asks whether the runtime is there.
        let names = |name| {
            elf.dynamic_symbols()
                .any(|symbol| symbol.name == name && (symbol.binding != STB_WEAK || symbol.address != 0))
        };
        let carries = |&(library, symbol, _): &(&str, &'static str, Sanitizer)| {
            elf.libraries().any(|needed| needed.starts_with(library)) || names(symbol)
        };
        let sanitizer = RUNTIMES.into_iter().find(carries).map(|(_, _, sanitizer)| sanitizer);
        Ok(Self { is_dynamic: elf.is_dynamic(), sanitizer, is_set_id })
    }
}
