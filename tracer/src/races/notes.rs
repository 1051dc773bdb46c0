//! Reads from a file's symbols what its code means to the detector.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use ditto_format::log::{FileOffset, Span};
use ditto_format::races::{Class, HOOKS, Hook, Note};

use crate::elf::{Elf, Layout, Segment, Symbol, abi};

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
    /// With only the segments that hold code.
    code: Layout,
    classes: Vec<(u64, Class)>,
    /// By offset, a row of `HOOKS`.
    hooks: BTreeMap<u64, u8>,
    is_shim: bool,
}

impl Notes {
    /// A file that cannot be read counts as the program's own code.
    pub fn read(path: &Path, bytes: &[u8]) -> Self {
        let Some(elf) = Elf::parse(bytes) else { return Self::default() };
        let file_name = path.file_name().unwrap_or_default().to_string_lossy();
        let is_named =
            |start: &&str| file_name.starts_with(start) || elf.soname().is_some_and(|name| name.starts_with(start));
        let class = LIBRARIES.iter().find(|(_, names)| names.iter().any(is_named)).map_or(Class::Program, |row| row.0);
        let mut notes =
            Self { code: elf.layout.clone(), classes: vec![(0, class)], is_shim: is_named(&SHIM), ..Self::default() };
        notes.code.segments.retain(|segment| segment.is_code);

        for stubs in elf.sections().filter(|section| IMPORT_STUBS.contains(&section.name)) {
            notes.classes.extend([(stubs.file.start, Class::Hidden), (stubs.file.end, class)]);
        }
        let functions: Vec<_> = elf.symbols().filter(Symbol::is_function).collect();
        let libc = functions.iter().find(|symbol| symbol.name == FIRST_OF_LIBC);
        let libc = libc.and_then(|symbol| notes.code.offset_of(symbol.address));
        // Without symbols there are no hooks, so libc's own atomics and futexes have to order the threads.
        let nameless_libc =
            || notes.first_callee(bytes).filter(|_| elf.libraries().next().is_none() && class == Class::Program);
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
    fn add_hooks(&mut self, functions: &[Symbol], bytes: &[u8], has_libc: bool) {
        let rows: HashMap<_, _> = (0..=u8::MAX).zip(HOOKS).map(|(row, &(name, hook))| (name, (row, hook))).collect();
        for symbol in functions {
            let Some(&(row, hook)) = rows.get(symbol.name) else { continue };
            let is_libcs = has_libc && symbol.binding != abi::STB_LOCAL || self.is_hidden(symbol.address);
            if !is_libcs && !matches!(hook, Hook::Allocate(_) | Hook::Reallocate | Hook::Free) {
                continue;
            }
            let entries = match symbol.kind {
                abi::STT_GNU_IFUNC => self.choices(symbol, bytes).unwrap_or_default(),
                _ => self.code.offset_of(symbol.address).into_iter().collect(),
            };
            for entry in entries {
                self.hooks.entry(entry).and_modify(|known| *known = row.min(*known)).or_insert(row);
            }
        }
    }

    /// glibc's entry point ends with a call to `FIRST_OF_LIBC` and a `hlt`.
    fn first_callee(&self, bytes: &[u8]) -> Option<u64> {
        let code = bytes.get(self.code.offset_of(self.code.entry)? as usize..)?.get(..ENTRY_SIZE)?;
        (5..).zip(code.windows(6)).find_map(|(end, instructions)| match *instructions {
            [0xe8, a, b, c, d, 0xf4] => self
                .code
                .offset_of(self.code.entry.wrapping_add_signed(end + i64::from(i32::from_le_bytes([a, b, c, d])))),
            _ => None,
        })
    }

    fn is_hidden(&self, address: u64) -> bool {
        let offset = self.code.offset_of(address).unwrap_or(0);
        self.classes.iter().filter(|&&(start, _)| start <= offset).max_by_key(|&&(start, _)| start).map(|row| row.1)
            == Some(Class::Hidden)
    }

    /// The versions of a function that its resolver chooses among. They have no symbols, but the resolver takes the
    /// address of each with `lea register, [rip + distance]`.
    fn choices(&self, resolver: &Symbol, bytes: &[u8]) -> Option<Vec<u64>> {
        let code = bytes.get(self.code.offset_of(resolver.address)? as usize..)?.get(..resolver.size as usize)?;
        let targets = (7..).zip(code.windows(7)).filter_map(|(end, instruction)| match *instruction {
            [0x48 | 0x4c, 0x8d, operands, a, b, c, d] if operands & 0xc7 == 5 => self
                .code
                .offset_of(resolver.address.wrapping_add_signed(end + i64::from(i32::from_le_bytes([a, b, c, d])))),
            _ => None,
        });
        Some(targets.collect())
    }

    /// How far the loader has moved the file, given a mapping of its code.
    pub fn shift(&self, span: Span, source: FileOffset) -> Option<u64> {
        let overlaps = |Segment { file, .. }: &Segment| {
            source.offset < file.end && file.start < source.offset.saturating_add(span.length)
        };
        let Segment { file, memory, .. } = self.code.loaded().find(|segment| overlaps(segment))?;
        Some(span.start.wrapping_sub(source.offset).wrapping_add(file.start).wrapping_sub(memory.start))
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
