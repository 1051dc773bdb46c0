//! One executable or library. Addresses here are the file's own virtual ones, before the loader moves them.

use std::cell::OnceCell;
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::dwarf::{Dwarf, has_dwarf};
use super::table::Table;
use super::{Frame, Variable};
use crate::elf::{Elf, Layout, Symbol};

/// Where distributions install debug information that they have split off.
const DEBUG_FILES: &str = "/usr/lib/debug/.build-id";

#[derive(Default)]
pub struct Module {
    path: PathBuf,
    bytes: Vec<u8>,
    layout: Layout,
    debug_file: OnceCell<Vec<u8>>,
    dwarf: OnceCell<Option<Dwarf>>,
    functions: OnceCell<Table>,
    variables: OnceCell<Table>,
}

impl Module {
    pub fn new(path: PathBuf, bytes: Vec<u8>) -> Self {
        let layout = Elf::parse(&*bytes).map(|elf| elf.layout).unwrap_or_default();
        Self { path, bytes, layout, ..Self::default() }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The addresses that the module takes, from its first page to the end of its `.bss`.
    pub fn extent(&self) -> Range<u64> {
        self.layout.extent()
    }

    /// The address at which a byte of the file is loaded.
    pub fn address_of(&self, offset: u64) -> Option<u64> {
        self.layout.address_of(offset)
    }

    /// The functions at an instruction, innermost first; never none.
    pub fn frames(&self, address: u64) -> Vec<Frame> {
        let dwarf = self.dwarf.get_or_init(|| self.images().filter(has_dwarf).find_map(|elf| Dwarf::load(&elf)));
        let unknown = Frame { module: self.path.clone(), address, ..Frame::default() };
        let mut frames = dwarf.as_ref().map_or(Vec::new(), |dwarf| dwarf.frames(&unknown));
        let outermost = frames.pop().unwrap_or(unknown);
        let function = outermost.function.or_else(|| {
            let functions = self.functions.get_or_init(|| Table::new(self.images(), Symbol::is_function));
            functions.find(address).map(|symbol| symbol.name)
        });
        frames.push(Frame { function, inlined: false, ..outermost });
        frames
    }

    pub fn variable(&self, address: u64) -> Option<Variable> {
        self.variables.get_or_init(|| Table::new(self.images(), Symbol::is_variable)).find(address)
    }

    /// The file, then its separate debug file if this machine has it.
    pub(super) fn images(&self) -> impl Iterator<Item = Elf<'_>> {
        let separate =
            std::iter::once_with(|| self.debug_file.get_or_init(|| self.read_debug_file().unwrap_or_default()));
        std::iter::once(&self.bytes).chain(separate).filter_map(|bytes| Elf::parse(&**bytes))
    }

    fn read_debug_file(&self) -> Option<Vec<u8>> {
        let (first, rest) = Elf::parse(&*self.bytes)?.build_id()?.split_first()?;
        let rest: String = rest.iter().map(|byte| format!("{byte:02x}")).collect();
        fs::read(format!("{DEBUG_FILES}/{first:02x}/{rest}.debug")).ok()
    }
}
