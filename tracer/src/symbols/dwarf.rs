//! Source lines and inlined functions, from DWARF.

use std::convert::Infallible;

use gimli::{EndianArcSlice, LittleEndian, SectionId};

use super::Frame;
use crate::elf::Elf;

/// glibc defines `abort` as `__GI_abort`.
const GLIBC_ALIAS: &str = "__GI_";

pub struct Dwarf(addr2line::Context<EndianArcSlice<LittleEndian>>);

impl Dwarf {
    pub fn load(elf: &Elf) -> Option<Self> {
        addr2line::Context::from_dwarf(sections(Some(elf))).ok().map(Self)
    }

    /// Fills in a copy of `place` for each function at its address, innermost first, and marks all as inlined.
    pub fn frames(&self, place: &Frame) -> Vec<Frame> {
        // The lookup is of the range up to the next address.
        if place.address == u64::MAX {
            return Vec::new();
        }
        let Ok(mut found) = self.0.find_frames(place.address).skip_all_loads() else { return Vec::new() };
        let frames = std::iter::from_fn(|| found.next().ok().flatten()).map(|frame| Frame {
            function: frame
                .function
                .and_then(|name| Some(name.demangle().ok()?.trim_start_matches(GLIBC_ALIAS).into())),
            file: frame.location.as_ref().and_then(|location| location.file).map(String::from),
            line: frame.location.and_then(|location| location.line),
            inlined: true,
            ..place.clone()
        });
        frames.collect()
    }
}

/// Without a file, they are all empty.
pub(super) fn sections(elf: Option<&Elf>) -> gimli::Dwarf<EndianArcSlice<LittleEndian>> {
    let Ok(dwarf) = gimli::Dwarf::load(|id| {
        // Where variables live is a large part of DWARF, and of no use here.
        let is_wanted = !matches!(id, SectionId::DebugLoc | SectionId::DebugLocLists);
        let data = elf.filter(|_| is_wanted).and_then(|elf| elf.contents(id.name()));
        Ok::<_, Infallible>(EndianArcSlice::new(data.unwrap_or_default(), LittleEndian))
    });
    dwarf
}

pub(super) fn has_dwarf(elf: &Elf) -> bool {
    elf.has_section(SectionId::DebugInfo.name())
}
