//! Source lines and inlined functions, from DWARF.

use std::sync::Arc;

use gimli::{EndianArcSlice, LittleEndian, SectionId};
use object::{CompressionFormat, Object, ObjectSection};

use super::Frame;
use super::module::Elf;

/// A damaged file may claim any size for a compressed section.
const MAX_UNPACKED: usize = 2 << 30;

/// glibc defines `abort` as `__GI_abort`.
const GLIBC_ALIAS: &str = "__GI_";

pub struct Dwarf(addr2line::Context<EndianArcSlice<LittleEndian>>);

impl Dwarf {
    pub fn load(elf: &Elf) -> Option<Self> {
        elf.section_by_name(SectionId::DebugInfo.name())?;
        let section = |id: SectionId| {
            // Where variables live is a large part of DWARF, and of no use here.
            let wanted = !matches!(id, SectionId::DebugLoc | SectionId::DebugLocLists);
            let data = wanted.then(|| contents(elf, id.name())).flatten();
            Ok::<_, ()>(EndianArcSlice::new(data.unwrap_or_default(), LittleEndian))
        };
        addr2line::Context::from_dwarf(gimli::Dwarf::load(section).ok()?).ok().map(Self)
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

pub(super) fn contents(elf: &Elf, section: &str) -> Option<Arc<[u8]>> {
    let stored = elf.section_by_name(section)?.compressed_data().ok()?;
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
