//! Reads 64-bit ELF files, for everything in the tracer that has to.
//!
//! A file may come from a damaged trace, so whatever cannot be read counts as absent. Addresses are the file's own,
//! before the loader moves them. What the loader needs is found as the loader finds it, without section headers, since
//! a program can run without those.

mod layout;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use layout::span;
pub use layout::{Layout, PROGRAM_HEADER_SIZE, Segment};
pub use object::elf as abi;
use object::read::elf::{Dyn, ElfFile64, GnuHashTable, HashTable, ProgramHeader, SectionHeader, Sym};
use object::{Architecture, CompressionFormat, LittleEndian as LE, Object, ObjectSection, StringTable};
pub use object::{ReadCache, ReadRef};

type Header = abi::FileHeader64<LE>;

/// A damaged file may claim any size for a compressed section.
const MAX_UNPACKED: usize = 2 << 30;

/// Whether `file` begins as an ELF file does, of any kind.
pub fn has_magic(file: &File) -> bool {
    let mut magic = [0; 4];
    file.read_exact_at(&mut magic, 0).is_ok() && magic == abi::ELFMAG
}

/// The bytes of a whole file, or a `ReadCache` that reads only the parts that are asked for.
pub struct Elf<'a, R: ReadRef<'a> = &'a [u8]> {
    file: ElfFile64<'a, LE, R>,
    pub layout: Layout,
}

pub struct Section<'a> {
    pub name: &'a str,
    pub file: Range<u64>,
    pub memory: Range<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Symbol<'a> {
    pub name: &'a str,
    pub address: u64,
    pub size: u64,
    pub kind: abi::SymbolType,
    pub binding: abi::SymbolBind,
    /// It lies in this file, and is neither imported nor a bare number.
    pub is_defined: bool,
}

impl Symbol<'_> {
    pub fn is_function(&self) -> bool {
        self.is_defined && matches!(self.kind, abi::STT_FUNC | abi::STT_GNU_IFUNC)
    }

    pub fn is_variable(&self) -> bool {
        self.is_defined && matches!(self.kind, abi::STT_OBJECT | abi::STT_COMMON)
    }
}

impl<'a, R: ReadRef<'a>> Elf<'a, R> {
    pub fn parse(data: R) -> Option<Self> {
        let file = ElfFile64::parse(data).ok()?;
        Some(Self { layout: Layout::new(file.elf_header(), file.elf_program_headers()), file })
    }

    pub fn is_x86_64(&self) -> bool {
        self.file.architecture() == Architecture::X86_64
    }

    /// Whether it names a dynamic linker.
    pub fn is_dynamic(&self) -> bool {
        let mut segments = self.file.elf_program_headers().iter();
        segments.any(|segment| matches!(segment.interpreter(LE, self.file.data()), Ok(Some(_))))
    }

    pub fn build_id(&self) -> Option<&'a [u8]> {
        self.file.build_id().ok()?
    }

    pub fn sections(&self) -> impl Iterator<Item = Section<'a>> {
        self.file.sections().map(|section| Section {
            name: section.name().unwrap_or_default(),
            file: span(section.elf_section_header().sh_offset(LE), section.size()),
            memory: span(section.address(), section.size()),
        })
    }

    pub fn has_section(&self, name: &str) -> bool {
        self.file.section_by_name(name).is_some()
    }

    /// A section's bytes, unpacked if they are compressed.
    pub fn contents(&self, name: &str) -> Option<Arc<[u8]>> {
        let stored = self.file.section_by_name(name)?.compressed_data().ok()?;
        let size = Some(stored.uncompressed_size as usize).filter(|&size| size <= MAX_UNPACKED);
        Some(match stored.format {
            CompressionFormat::None => stored.data.into(),
            CompressionFormat::Zlib => {
                miniz_oxide::inflate::decompress_to_vec_zlib_with_limit(stored.data, size?).ok()?.into()
            }
            CompressionFormat::Zstandard => zstd::bulk::decompress(stored.data, size?).ok()?.into(),
            _ => return None,
        })
    }
}

impl<'a> Elf<'a> {
    /// Those of the full table, unless the file is stripped, and then the dynamic ones.
    pub fn symbols(&self) -> impl Iterator<Item = Symbol<'a>> {
        let table = self.file.elf_symbol_table();
        named(table.symbols(), table.strings()).chain(self.dynamic_symbols())
    }

    pub fn dynamic_symbols(&self) -> impl Iterator<Item = Symbol<'a>> {
        let table = self.file.elf_dynamic_symbol_table();
        match self.file.elf_section_table().is_empty() {
            true => named(self.hashed_symbols().unwrap_or_default(), self.dynamic_strings()),
            false => named(table.symbols(), table.strings()),
        }
    }

    /// Where the file has each table of symbols, and the names that go with it.
    pub fn symbol_tables(&self) -> Vec<[Range<u64>; 2]> {
        let place = |index: object::SectionIndex| Some(self.sections().nth(index.0.checked_sub(1)?)?.file);
        let tables = [self.file.elf_symbol_table(), self.file.elf_dynamic_symbol_table()].into_iter();
        tables.filter_map(|table| Some([place(table.section())?, place(table.string_section())?])).collect()
    }

    /// The libraries that it needs.
    pub fn libraries(&self) -> impl Iterator<Item = &'a str> {
        self.dynamic_names(abi::DT_NEEDED)
    }

    pub fn soname(&self) -> Option<&'a str> {
        self.dynamic_names(abi::DT_SONAME).next()
    }

    /// The values with this tag in the dynamic segment.
    fn dynamic(&self, tag: abi::DynamicTag) -> impl Iterator<Item = u64> {
        let mut segments = self.file.elf_program_headers().iter();
        let entries = segments.find_map(|segment| segment.dynamic(LE, self.file.data()).ok()?).unwrap_or_default();
        let entries = entries.iter().take_while(|entry| entry.d_tag(LE) != abi::DT_NULL);
        entries.filter(move |entry| entry.d_tag(LE) == tag).map(|entry| entry.d_val(LE))
    }

    /// The rest of the file, from the table that `tag` points to.
    fn dynamic_table(&self, tag: abi::DynamicTag) -> Option<&'a [u8]> {
        self.file.data().get(self.layout.offset_of(self.dynamic(tag).next()?)? as usize..)
    }

    fn dynamic_strings(&self) -> StringTable<'a> {
        StringTable::new(self.dynamic_table(abi::DT_STRTAB).unwrap_or_default())
    }

    fn dynamic_names(&self, tag: abi::DynamicTag) -> impl Iterator<Item = &'a str> {
        let strings = self.dynamic_strings();
        self.dynamic(tag).filter_map(move |offset| str::from_utf8(strings.get(offset.try_into().ok()?).ok()?).ok())
    }

    /// Without section headers, only a hash table says how many dynamic symbols there are.
    fn hashed_symbols(&self) -> Option<&'a [abi::Sym64<LE>]> {
        let count = match self.dynamic_table(abi::DT_HASH) {
            Some(table) => HashTable::<Header>::parse(LE, table).ok()?.symbol_table_length(),
            None => {
                let table = GnuHashTable::<Header>::parse(LE, self.dynamic_table(abi::DT_GNU_HASH)?).ok()?;
                table.symbol_table_length(LE).unwrap_or(table.symbol_base())
            }
        };
        self.dynamic_table(abi::DT_SYMTAB)?.read_slice_at(0, count as usize).ok()
    }
}

fn named<'a>(symbols: &'a [abi::Sym64<LE>], names: StringTable<'a>) -> impl Iterator<Item = Symbol<'a>> {
    symbols.iter().filter_map(move |symbol| {
        Some(Symbol {
            name: str::from_utf8(symbol.name(LE, names).ok()?).ok().filter(|name| !name.is_empty())?,
            address: symbol.st_value(LE),
            size: symbol.st_size(LE),
            kind: symbol.st_type(),
            binding: symbol.st_bind(),
            is_defined: !symbol.is_undefined(LE) && !symbol.is_absolute(LE) && !symbol.is_common(LE),
        })
    })
}
