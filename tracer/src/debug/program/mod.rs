//! What gdb asks about the program as a whole: its executable, its libraries, and where thread-local variables are.
//!
//! All of it is read from the replay's memory, so it holds at any moment and however the process came to be.

mod sysroot;
mod thread_local;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use ditto_format::layout::PAGE;
use ditto_format::shared::debug::FileView;
use ditto_format::{FileId, GuestAddress};

pub use sysroot::Sysroot;

use super::logs::lacks;
use super::session::Session;
use crate::elf::abi::{DT_DEBUG, DT_NULL, DynamicTag, PT_DYNAMIC, PT_INTERP, ProgramType};
use crate::elf::{Layout, PROGRAM_HEADER_SIZE};
use crate::error::Error;

/// More than a program has, but an end to a list that has been overwritten into a ring.
const MOST_LIBRARIES: usize = 10_000;
/// Offsets in the dynamic linker's `r_debug`.
const FIRST_LINK: u64 = 8;
const LINKER_BASE: u64 = 32;

fn bytes(session: &mut Session, address: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    let length = session.read(GuestAddress(address), &mut bytes).unwrap_or(0);
    bytes.truncate(length);
    bytes
}

fn words<const N: usize>(session: &mut Session, address: u64) -> Option<[u64; N]> {
    let bytes = bytes(session, address, 8 * N);
    let words: Vec<_> = bytes.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word)).collect();
    words.try_into().ok()
}

fn word(session: &mut Session, address: u64) -> Option<u64> {
    words(session, address).map(|[word]| word)
}

fn path_at(session: &mut Session, address: u64) -> PathBuf {
    let bytes = bytes(session, address, libc::PATH_MAX as usize);
    OsStr::from_bytes(bytes.split(|&byte| byte == 0).next().unwrap_or_default()).into()
}

/// An ELF file in memory.
struct Module {
    file: FileId,
    start: u64,
    /// What is added to the addresses in the file.
    bias: u64,
    layout: Layout,
}

impl Module {
    /// The module whose first page is `view`.
    fn at(session: &mut Session, view: &FileView) -> Option<Self> {
        let start = (view.offset == 0).then_some(view.span.start)?;
        let layout = Layout::read(|offset, length| bytes(session, start.wrapping_add(offset), length))?;
        layout.loaded().next()?;
        Some(Self { file: view.file, start, bias: start.wrapping_sub(layout.extent().start), layout })
    }

    fn address_of(&self, kind: ProgramType) -> Option<u64> {
        self.layout.segment(kind).map(|segment| self.bias.wrapping_add(segment.memory.start))
    }

    /// Where the dynamic linker leaves the address of its `r_debug`. Only executables have such a place.
    fn debug_slot(&self, session: &mut Session) -> Option<u64> {
        let entries = (self.address_of(PT_DYNAMIC)?..u64::MAX - 8).step_by(16).take(PAGE as usize);
        let tags = entries.map_while(|entry| Some((entry, DynamicTag(word(session, entry)? as i64))));
        tags.take_while(|&(_, tag)| tag != DT_NULL).find(|&(_, tag)| tag == DT_DEBUG).map(|(entry, _)| entry + 8)
    }
}

/// An entry of the dynamic linker's list.
pub struct Link {
    pub address: u64,
    pub bias: u64,
    pub dynamic: u64,
    /// Its name in the sysroot, unless the trace does not have its file.
    pub name: PathBuf,
    file: Option<FileId>,
}

pub struct Program {
    pub sysroot: Sysroot,
    /// The executable's name in the sysroot.
    pub name: PathBuf,
    pub auxiliary_vector: Vec<u8>,
    executable: Module,
    debug_slot: Option<u64>,
}

fn file_at(files: &[FileView], address: u64) -> Option<FileId> {
    files.iter().find(|view| view.span.range().contains(&address)).map(|view| view.file)
}

impl Program {
    /// `folder` is for the files that gdb reads.
    pub fn find(session: &mut Session, folder: PathBuf) -> Result<Self, Error> {
        let files = session.mapped_files()?;
        let modules: Vec<_> = files.iter().filter_map(|view| Module::at(session, view)).collect();
        let mut ranked: Vec<_> = modules.into_iter().map(|module| (module.debug_slot(session), module)).collect();
        ranked.sort_by_key(|(slot, module)| (slot.is_none() && !module.layout.is_fixed, module.file));
        let Some((debug_slot, executable)) = ranked.into_iter().next() else {
            return Err(lacks(session.trace(), "the executable of the process"));
        };
        let mut sysroot = Sysroot::new(folder);
        let name = sysroot.provide(session.trace(), executable.file, Path::new(""))?;
        let mut program = Self { sysroot, name, auxiliary_vector: Vec::new(), executable, debug_slot };
        let linker = program.provide_linker(session, &files)?;

        // The kernel's own vector lay on the stack, where a process that has run for long may no longer have it.
        let Module { start, bias, ref layout, .. } = program.executable;
        let entries = [
            (libc::AT_PHDR, start.wrapping_add(layout.headers_offset)),
            (libc::AT_PHENT, PROGRAM_HEADER_SIZE as u64),
            (libc::AT_PHNUM, layout.segments.len() as u64),
            (libc::AT_PAGESZ, PAGE),
            (libc::AT_BASE, linker.unwrap_or(0)),
            (libc::AT_ENTRY, bias.wrapping_add(layout.entry)),
            (libc::AT_NULL, 0),
        ];
        let entries = entries.into_iter().flat_map(|(key, value)| [key, value]);
        program.auxiliary_vector = entries.flat_map(u64::to_le_bytes).collect();
        Ok(program)
    }

    /// The dynamic linker's `r_debug`, once it has one.
    pub fn rendezvous(&self, session: &mut Session) -> Option<u64> {
        word(session, self.debug_slot?).filter(|&address| address != 0)
    }

    /// Gives the dynamic linker the name that the executable knows it by, and returns where it starts.
    fn provide_linker(&mut self, session: &mut Session, files: &[FileView]) -> Result<Option<u64>, Error> {
        let Some(name) = self.executable.address_of(PT_INTERP) else { return Ok(None) };
        let inside = match self.rendezvous(session) {
            Some(rendezvous) => word(session, rendezvous.wrapping_add(LINKER_BASE)),
            None => session.threads()?.first().map(|view| view.registers.pc),
        };
        let Some(file) = inside.and_then(|address| file_at(files, address)) else { return Ok(None) };
        let name = path_at(session, name);
        self.sysroot.provide(session.trace(), file, &name)?;
        Ok(files.iter().find(|view| view.file == file).map(|view| view.span.start))
    }

    /// The dynamic linker's list, which starts with the executable. The files are put into the sysroot.
    pub fn links(&mut self, session: &mut Session) -> Result<Vec<Link>, Error> {
        let (files, mut links) = (session.mapped_files()?, Vec::new());
        let mut next = self.rendezvous(session).and_then(|start| word(session, start.wrapping_add(FIRST_LINK)));
        while let Some(address) = next.filter(|_| links.len() < MOST_LIBRARIES)
            && let Some([bias, name, dynamic, following]) = words(session, address)
        {
            let (mut name, file) = (path_at(session, name), file_at(&files, dynamic));
            if let Some(file) = file {
                name = self.sysroot.provide(session.trace(), file, &name)?;
            }
            links.push(Link { address, bias, dynamic, name, file });
            next = Some(following);
        }
        Ok(links)
    }
}
