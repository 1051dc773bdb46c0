//! Where the parts of an ELF file are loaded. Only its header and program headers are needed for that, and both are
//! mapped with the file, so a layout can be read from a process's memory too.

use std::ops::Range;

use ditto_format::layout::PAGE;
use object::elf::{ET_EXEC, FileHeader64, PF_X, PT_LOAD, ProgramHeader64, ProgramType};
use object::read::elf::{FileHeader, ProgramHeader};
use object::{LittleEndian as LE, ReadRef};

pub const PROGRAM_HEADER_SIZE: usize = size_of::<ProgramHeader64<LE>>();

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Segment {
    pub kind: ProgramType,
    pub is_code: bool,
    pub file: Range<u64>,
    pub memory: Range<u64>,
    pub alignment: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Layout {
    pub entry: u64,
    /// An executable that the loader cannot move.
    pub is_fixed: bool,
    /// Where the file has its program headers.
    pub headers_offset: u64,
    pub segments: Vec<Segment>,
}

pub(super) fn span(start: u64, size: u64) -> Range<u64> {
    start..start.saturating_add(size)
}

impl Layout {
    pub(super) fn new(header: &FileHeader64<LE>, segments: &[ProgramHeader64<LE>]) -> Self {
        let segments = segments.iter().map(|segment| Segment {
            kind: segment.p_type(LE),
            is_code: segment.p_flags(LE).contains(PF_X),
            file: span(segment.p_offset(LE), segment.p_filesz(LE)),
            memory: span(segment.p_vaddr(LE), segment.p_memsz(LE)),
            alignment: segment.p_align(LE),
        });
        let (entry, is_fixed, headers_offset) = (header.e_entry(LE), header.e_type(LE) == ET_EXEC, header.e_phoff(LE));
        Self { entry, is_fixed, headers_offset, segments: segments.collect() }
    }

    /// `read` gives as many of the bytes at an offset of the file as it has, up to a length.
    pub fn read(mut read: impl FnMut(u64, usize) -> Vec<u8>) -> Option<Self> {
        let start = read(0, size_of::<FileHeader64<LE>>());
        let header = FileHeader64::<LE>::parse(&*start).ok()?;
        let count = usize::from(header.e_phnum(LE));
        let table = read(header.e_phoff(LE), count * PROGRAM_HEADER_SIZE);
        Some(Self::new(header, table.as_slice().read_slice_at(0, count).ok()?))
    }

    pub fn segment(&self, kind: ProgramType) -> Option<&Segment> {
        self.segments.iter().find(|segment| segment.kind == kind)
    }

    pub fn loaded(&self) -> impl Iterator<Item = &Segment> {
        self.segments.iter().filter(|segment| segment.kind == PT_LOAD)
    }

    /// The addresses that the file takes, from its first page to the end of its `.bss`.
    pub fn extent(&self) -> Range<u64> {
        let start = self.loaded().map(|segment| segment.memory.start).min().unwrap_or(0);
        start / PAGE * PAGE..self.loaded().map(|segment| segment.memory.end).max().unwrap_or(0)
    }

    /// The address at which a byte of the file is loaded.
    pub fn address_of(&self, offset: u64) -> Option<u64> {
        let segment = self.loaded().find(|segment| segment.file.contains(&offset))?;
        segment.memory.start.checked_add(offset - segment.file.start)
    }

    /// The byte of the file that is loaded at `address`.
    pub fn offset_of(&self, address: u64) -> Option<u64> {
        self.loaded().find_map(|Segment { file, memory, .. }| {
            file.start.checked_add(address.checked_sub(memory.start)?).filter(|offset| file.contains(offset))
        })
    }
}
