//! The executables and libraries of a sketch: what tells a changed one, and where in them an address lies.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use ditto_format::GuestAddress;

use crate::elf::{Elf, ReadCache};
use crate::trace::{Place, TraceWriter};

/// A file's size and CRC-32. All zeros stands for a file that could not be read.
pub type Fingerprint = (u64, u32);

pub fn fingerprint(path: &Path) -> io::Result<Fingerprint> {
    // Opening anything else could block.
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let (mut file, mut buffer) = (File::open(path)?, vec![0; 64 << 10]);
    let (mut size, mut checksum) = (0, crc32fast::Hasher::new());
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok((size, checksum.finalize())),
            count => {
                checksum.update(&buffer[..count]);
                size += count as u64;
            }
        }
    }
}

/// A build starts the same few programs thousands of times.
#[derive(Default)]
pub struct Fingerprints(HashMap<(u64, u64, i64, i64), Fingerprint>);

impl Fingerprints {
    pub fn of(&mut self, path: &Path) -> Fingerprint {
        let Ok(file) = fs::metadata(path) else { return Fingerprint::default() };
        let identity = (file.dev(), file.ino(), file.ctime(), file.ctime_nsec());
        *self.0.entry(identity).or_insert_with(|| fingerprint(path).unwrap_or_default())
    }
}

pub struct Module {
    pub bias: u64,
    pub path: PathBuf,
}

/// An address as a place in code and as a place among variables. Its module is stored, so that reports have names.
pub fn locate(
    modules: &[Module],
    GuestAddress(address): GuestAddress,
    writer: &mut TraceWriter,
) -> Option<(Place, Place)> {
    let module = modules.iter().filter(|module| module.bias <= address).max_by_key(|module| module.bias)?;
    let (cache, linked) = (ReadCache::new(File::open(&module.path).ok()?), address - module.bias);
    let layout = Elf::parse(&cache)?.layout;
    let segment = layout.loaded().find(|segment| segment.memory.contains(&linked))?;
    let offset = segment.file.start.checked_add(linked - segment.memory.start)?;
    let distance = linked - layout.extent().start;
    let file = Some(writer.embed(File::open(&module.path).ok()?, &module.path).ok()?);
    Some((Place { file, offset }, Place { file, offset: distance }))
}
