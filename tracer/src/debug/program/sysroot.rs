//! A folder in which gdb finds the trace's files, under the names that the program knows them by.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, BufReader, Read, Write};
use std::os::unix::fs::symlink;
use std::path::{Component, Path, PathBuf};

use ditto_format::FileId;

use crate::elf::Elf;
use crate::elf::abi::{STT_FUNC, SymbolInfo};
use crate::error::{Attempt, Error};
use crate::process::maps;
use crate::trace::Trace;

/// The shim was loaded from a descriptor, whose name means nothing.
const SHIM: &str = "/libditto_preload.so";

pub struct Sysroot {
    pub folder: PathBuf,
    provided: HashMap<PathBuf, FileId>,
}

/// Takes only the bytes that its file has next.
struct Comparison(BufReader<File>);

impl Write for Comparison {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut own = vec![0; bytes.len()];
        self.0.read_exact(&mut own)?;
        if own == bytes { Ok(bytes.len()) } else { Err(io::ErrorKind::InvalidData.into()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn is_still_at(path: &Path, trace: &mut Trace, file: FileId) -> bool {
    let size = trace.file(file).map(|file| file.size);
    fs::metadata(path).is_ok_and(|found| found.is_file() && Some(found.len()) == size)
        && File::open(path).is_ok_and(|found| trace.read_file(file, &mut Comparison(BufReader::new(found))).is_ok())
}

/// Whether `name` stays inside the folder, and can be written in XML.
fn is_plain(name: &Path) -> bool {
    name.is_absolute()
        && name.file_name().is_some()
        && !name.components().any(|part| part == Component::ParentDir)
        && name.to_str().is_some_and(|text| !text.contains(char::is_control))
}

/// Gives all functions of the shim one name, or a breakpoint on a function that it wraps would be hit twice.
/// They cannot do without, since gdb steps backwards over a function by going to its start. `gdb/hooks.py`
/// knows the name.
fn rename_functions(bytes: &mut [u8]) -> Option<()> {
    const NAME: &[u8] = b"\0ditto_shim\0";
    const SYMBOL_SIZE: usize = 24;
    let tables = Elf::parse(&*bytes)?.symbol_tables();
    for places in tables {
        let [table, names] = places.map(|place| place.start as usize..place.end as usize);
        bytes.get_mut(names)?.get_mut(..NAME.len())?.copy_from_slice(NAME);
        for symbol in bytes.get_mut(table)?.as_chunks_mut::<SYMBOL_SIZE>().0 {
            let is_function = SymbolInfo(symbol[4]).st_type() == STT_FUNC;
            symbol[..4].copy_from_slice(&u32::from(is_function).to_le_bytes());
        }
    }
    Some(())
}

impl Sysroot {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder, provided: HashMap::new() }
    }

    fn place(&self, name: &Path) -> PathBuf {
        self.folder.join(name.strip_prefix("/").unwrap_or(name))
    }

    /// Where the file that was provided as `name` lies.
    pub fn find(&self, name: &Path) -> Option<PathBuf> {
        self.provided.contains_key(name).then(|| self.place(name))
    }

    pub fn is_shim(name: &Path) -> bool {
        name == Path::new(SHIM) || maps::is_shim(name)
    }

    /// Puts `file` into the folder, as `wish` if that can be done, and returns its name there.
    pub fn provide(&mut self, trace: &mut Trace, file: FileId, wish: &Path) -> Result<PathBuf, Error> {
        let recorded = trace.file(file).map(|file| file.path.clone()).unwrap_or_default();
        let is_shim = maps::is_shim(&recorded);
        let names = [if is_shim { Path::new(SHIM) } else { wish }, &recorded];
        let is_free = |name: &&Path| is_plain(name) && self.provided.get(*name).is_none_or(|&other| other == file);
        let name =
            names.into_iter().find(is_free).map_or_else(|| format!("/ditto-file-{}", file.0).into(), PathBuf::from);
        if self.provided.insert(name.clone(), file).is_some() {
            return Ok(name);
        }
        let (place, action) = (self.place(&name), "unpack a file of the trace for gdb");
        fs::create_dir_all(place.parent().unwrap_or(&self.folder)).to(action)?;
        if is_shim {
            let mut bytes = Vec::new();
            trace.read_file(file, &mut bytes)?;
            rename_functions(&mut bytes);
            File::create_new(&place).and_then(|mut copy| copy.write_all(&bytes)).to(action)?;
        } else if recorded.is_absolute() && is_still_at(&recorded, trace, file) {
            // From the original, gdb also finds separate debug information and pretty-printers.
            symlink(&recorded, &place).to(action)?;
        } else {
            trace.read_file(file, &mut File::create_new(&place).to(action)?)?;
        }
        Ok(name)
    }
}
