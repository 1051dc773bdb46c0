//! Refuses a program that no library can be preloaded into, before it has run.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, access, getegid, geteuid};

use crate::elf::{Elf, ReadCache, has_magic};
use crate::error::Error;

/// Linux reads this much of a script's first line, and follows this many interpreters.
const FIRST_LINE: usize = 256;
const INTERPRETERS: usize = 5;

/// What cannot be found or read passes, and is left for `exec` to judge.
pub fn check(name: &OsStr) -> Result<(), Error> {
    let interpreters = std::iter::successors(find(name), |path| interpreter(path));
    let Some(program) = interpreters.take(INTERPRETERS).last() else { return Ok(()) };
    objection(&program).map_or(Ok(()), |reason| Err(Error::Unrecordable { program, reason }))
}

fn find(name: &OsStr) -> Option<PathBuf> {
    let is_program = |path: &PathBuf| path.is_file() && access(path, AccessFlags::X_OK).is_ok();
    if name.as_bytes().contains(&b'/') {
        return Some(name.into()).filter(is_program);
    }
    let folders = std::env::var_os("PATH").unwrap_or_else(|| "/bin:/usr/bin".into());
    std::env::split_paths(&folders).map(|folder| folder.join(name)).find(is_program)
}

fn interpreter(script: &Path) -> Option<PathBuf> {
    let mut start = [0; FIRST_LINE];
    let length = File::open(script).ok()?.read_at(&mut start, 0).ok()?;
    let name = start[..length].strip_prefix(b"#!")?.trim_ascii_start().split(u8::is_ascii_whitespace).next()?;
    Some(PathBuf::from(OsStr::from_bytes(name))).filter(|path| path.is_file())
}

fn objection(program: &Path) -> Option<&'static str> {
    let file = File::open(program).ok().filter(has_magic)?;
    let metadata = file.metadata().ok()?;
    let has = |bits| metadata.mode() & bits == bits;
    if has(libc::S_ISUID) && metadata.uid() != geteuid().as_raw()
        || has(libc::S_ISGID | libc::S_IXGRP) && metadata.gid() != getegid().as_raw()
    {
        return Some("it is a setuid or setgid program, into which --order sync cannot preload its library");
    }
    let cache = ReadCache::new(file);
    let Some(elf) = Elf::parse(&cache).filter(Elf::is_x86_64) else { return Some("it is not a 64-bit x86 program") };
    if !elf.is_dynamic() {
        Some("it is statically linked, so --order sync cannot preload its library; any other --order records it")
    } else {
        None
    }
}
