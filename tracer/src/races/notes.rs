//! Reads from a file's symbols what its code means to the detector.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::path::Path;

use ditto_format::log::{FileOffset, Span};
use ditto_format::races::{Class, HOOKS, Hook, Note};
use goblin::elf::{Elf, Sym, program_header, sym};

/// By how the name of a library begins.
const LIBRARIES: [(Class, &[&str]); 3] = [
    (Class::Library, &["libstdc++.", "libc++.", "libc++abi."]),
    (Class::Synchronising, &["libgomp.", "libomp.", "libiomp5.", "libtbb.", "libatomic."]),
    (
        Class::Hidden,
        &[
            "libc.",
            "libc-2.",
            "ld-linux",
            "ld-musl",
            "libpthread.",
            "libdl.",
            "librt.",
            "libm.",
            "libmvec.",
            "libresolv.",
            "libnss_",
            "libanl.",
            "libgcc_s.",
            "libasan.",
            "libtsan.",
            "libubsan.",
            "liblsan.",
            "libjemalloc.",
            "libtcmalloc",
            "libmimalloc.",
            SHIM,
        ],
    ),
];
const SHIM: &str = "memfd:ditto-shim";
/// In a static program, the linker puts the C library after all other code, and this near the start of it.
const FIRST_OF_LIBC: &str = "__libc_start_main";
const ENTRY_SIZE: usize = 48;
const IMPORT_STUBS: [&str; 4] = [".plt", ".plt.got", ".plt.sec", ".iplt"];

#[derive(Default)]
pub struct Notes {
    /// Ranges of the file that hold code, each with the address that it is linked at.
    segments: Vec<(Range<u64>, u64)>,
    classes: Vec<(u64, Class)>,
    /// By offset, a row of `HOOKS`.
    hooks: BTreeMap<u64, u8>,
    is_shim: bool,
}

impl Notes {
    /// A file that cannot be read counts as the program's own code.
    pub fn read(path: &Path, bytes: &[u8]) -> Self {
        let Ok(elf) = Elf::parse(bytes) else { return Self::default() };
        let file_name = path.file_name().unwrap_or_default().to_string_lossy();
        let is_named =
            |start: &&str| file_name.starts_with(start) || elf.soname.is_some_and(|name| name.starts_with(start));
        let class = LIBRARIES.iter().find(|(_, names)| names.iter().any(is_named)).map_or(Class::Program, |row| row.0);
        let code =
            elf.program_headers.iter().filter(|part| part.p_type == program_header::PT_LOAD && part.is_executable());
        let segments = code.map(|part| (part.p_offset..part.p_offset.saturating_add(part.p_filesz), part.p_vaddr));
        let mut notes = Self {
            segments: segments.collect(),
            classes: vec![(0, class)],
            is_shim: is_named(&SHIM),
            ..Self::default()
        };

        let name_of =
            |section: &goblin::elf::SectionHeader| elf.shdr_strtab.get_at(section.sh_name).unwrap_or_default();
        for stubs in elf.section_headers.iter().filter(|section| IMPORT_STUBS.contains(&name_of(section))) {
            notes
                .classes
                .extend([(stubs.sh_offset, Class::Hidden), (stubs.sh_offset.saturating_add(stubs.sh_size), class)]);
        }
        let tables = [(&elf.dynsyms, &elf.dynstrtab), (&elf.syms, &elf.strtab)];
        let functions: Vec<_> = (tables.into_iter())
            .flat_map(|(symbols, names)| {
                symbols.iter().filter_map(|symbol| Some((names.get_at(symbol.st_name)?, symbol)))
            })
            .filter(|(_, symbol)| {
                symbol.st_shndx != 0 && matches!(symbol.st_type(), sym::STT_FUNC | sym::STT_GNU_IFUNC)
            })
            .collect();
        let libc = functions.iter().find(|(name, _)| *name == FIRST_OF_LIBC);
        let libc = libc.and_then(|(_, symbol)| notes.offset_of(symbol.st_value));
        // Without symbols there are no hooks, so libc's own atomics and futexes have to order the threads.
        let nameless_libc =
            || notes.first_callee(&elf, bytes).filter(|_| elf.libraries.is_empty() && class == Class::Program);
        if let Some(tail) =
            libc.map(|start| (start, Class::Hidden)).or_else(|| Some((nameless_libc()?, Class::Library)))
        {
            notes.classes.retain(|&(offset, _)| offset < tail.0);
            notes.classes.push(tail);
        }
        notes.add_hooks(&functions, bytes, libc.is_some() || class == Class::Hidden);
        notes
    }

    /// Any file may bring an allocator. Other names mean what they do in libc only if they are libc's.
    fn add_hooks(&mut self, functions: &[(&str, Sym)], bytes: &[u8], has_libc: bool) {
        let rows: HashMap<_, _> = (0..=u8::MAX).zip(HOOKS).map(|(row, &(name, hook))| (name, (row, hook))).collect();
        for (name, symbol) in functions {
            let Some(&(row, hook)) = rows.get(name) else { continue };
            let is_libcs = has_libc && symbol.st_bind() != sym::STB_LOCAL || self.is_hidden(symbol.st_value);
            if !is_libcs && !matches!(hook, Hook::Allocate(_) | Hook::Reallocate | Hook::Free) {
                continue;
            }
            let entries = match symbol.st_type() {
                sym::STT_GNU_IFUNC => self.choices(symbol, bytes).unwrap_or_default(),
                _ => self.offset_of(symbol.st_value).into_iter().collect(),
            };
            for entry in entries {
                self.hooks.entry(entry).and_modify(|known| *known = row.min(*known)).or_insert(row);
            }
        }
    }

    /// glibc's entry point ends with a call to `FIRST_OF_LIBC` and a `hlt`.
    fn first_callee(&self, elf: &Elf, bytes: &[u8]) -> Option<u64> {
        let code = bytes.get(self.offset_of(elf.entry)? as usize..)?.get(..ENTRY_SIZE)?;
        (5..).zip(code.windows(6)).find_map(|(end, instructions)| match *instructions {
            [0xe8, a, b, c, d, 0xf4] => {
                self.offset_of(elf.entry.wrapping_add_signed(end + i64::from(i32::from_le_bytes([a, b, c, d]))))
            }
            _ => None,
        })
    }

    fn is_hidden(&self, address: u64) -> bool {
        let offset = self.offset_of(address).unwrap_or(0);
        self.classes.iter().filter(|&&(start, _)| start <= offset).max_by_key(|&&(start, _)| start).map(|row| row.1)
            == Some(Class::Hidden)
    }

    /// The versions of a function that its resolver chooses among. They have no symbols, but the resolver takes the
    /// address of each with `lea register, [rip + distance]`.
    fn choices(&self, resolver: &Sym, bytes: &[u8]) -> Option<Vec<u64>> {
        let code = bytes.get(self.offset_of(resolver.st_value)? as usize..)?.get(..resolver.st_size as usize)?;
        let targets = (7..).zip(code.windows(7)).filter_map(|(end, instruction)| match *instruction {
            [0x48 | 0x4c, 0x8d, operands, a, b, c, d] if operands & 0xc7 == 5 => {
                self.offset_of(resolver.st_value.wrapping_add_signed(end + i64::from(i32::from_le_bytes([a, b, c, d]))))
            }
            _ => None,
        });
        Some(targets.collect())
    }

    fn offset_of(&self, address: u64) -> Option<u64> {
        self.segments.iter().find_map(|(range, linked)| {
            Some(range.start.checked_add(address.checked_sub(*linked)?)?).filter(|offset| range.contains(offset))
        })
    }

    /// How far the loader has moved the file, given a mapping of its code.
    pub fn shift(&self, span: Span, source: FileOffset) -> Option<u64> {
        let overlaps =
            |range: &Range<u64>| source.offset < range.end && range.start < source.offset.saturating_add(span.length);
        let (range, linked) = self.segments.iter().find(|(range, _)| overlaps(range))?;
        Some(span.start.wrapping_sub(source.offset).wrapping_add(range.start).wrapping_sub(*linked))
    }

    pub fn is_hook(&self, offset: u64) -> bool {
        self.hooks.contains_key(&offset)
    }

    /// As the engine wants them.
    pub fn encode(&self, atomic_sites: impl Iterator<Item = u64>) -> Vec<u64> {
        let classes = self.classes.iter().map(|&(offset, class)| Note::Class(class).encode(offset));
        let hooks = self.hooks.iter().map(|(&offset, &row)| Note::Hook(row).encode(offset));
        let atomics = atomic_sites.map(|offset| Note::Atomic.encode(offset));
        let mut words: Vec<_> =
            classes.chain(hooks).chain(atomics).chain(self.is_shim.then(|| Note::Shim.encode(0))).collect();
        words.sort_unstable();
        words
    }
}
