//! The kernel's vDSO, and the one that a recorded program is given instead.
//!
//! The kernel's clocks would be inputs that the engine never sees, so only the engine calls them. The program's vDSO is
//! `vdso.s`, which a trace holds like any other library.
//!
//! Contract for `unsafe`: that code is never run in the tracer, only read as bytes.

#![allow(unsafe_code)]

use std::fs::File;
use std::os::unix::fs::FileExt;

use ditto_format::layout::{PAGE, is_reserved};
use ditto_format::log::Span;

use super::auxiliary_value;
use super::maps::MapsLine;
use crate::elf::Elf;

std::arch::global_asm!(include_str!("vdso.s"));

unsafe extern "C" {
    #[link_name = "ditto_vdso"]
    pub safe static IMAGE: [u8; PAGE as usize];
}

/// Its name among a trace's files.
pub const PATH: &str = "/linux-vdso.so.1";

/// In the order of `Boot::clocks`.
const NAMES: [&str; 5] =
    ["__vdso_clock_gettime", "__vdso_clock_getres", "__vdso_gettimeofday", "__vdso_time", "__vdso_getcpu"];

/// Their offsets in the kernel's vDSO, which is the same in every 64-bit process. Without one, the engine makes a system call.
pub fn clock_offsets() -> [Option<u64>; 5] {
    let mut bytes = vec![0; 4 * PAGE as usize];
    let read = File::open("/proc/self/mem")
        .and_then(|memory| memory.read_at(&mut bytes, auxiliary_value(libc::AT_SYSINFO_EHDR)));
    let Some(elf) = read.ok().and_then(|length| Elf::parse(&bytes[..length])) else { return [None; 5] };
    let base = elf.layout.extent().start;
    NAMES.map(|name| elf.dynamic_symbols().find(|symbol| symbol.name == name)?.address.checked_sub(base))
}

/// Where a new program has the kernel's vDSO, and gets its own.
#[derive(Clone, Copy)]
pub struct Placement {
    /// The kernel's, with the clock data before it.
    pub real: Span,
    /// As much room for data, and one page of code.
    pub own: Span,
}

impl Placement {
    /// Takes the nearest free addresses below the kernel's. `None` if the kernel gives no vDSO.
    pub fn find(areas: &[MapsLine]) -> Option<Self> {
        let code = areas.iter().find(|area| area.name == b"[vdso]")?.span;
        let data = areas.iter().find(|area| area.name.starts_with(b"[vvar")).map_or(code, |area| area.span);
        let real = Span::between(data.start.min(code.start), code.end());
        let length = code.start - real.start + PAGE;
        let is_free = |span: &Span| {
            !is_reserved(&span.range())
                && areas.iter().all(|area| area.span.end() <= span.start || span.end() <= area.span.start)
        };
        let neighbours = areas.iter().rev().filter(|area| area.span.start <= real.start && area.name != b"[stack]");
        let own = neighbours
            .filter_map(|area| Some(Span::new(area.span.start.checked_sub(length)?, length)))
            .find(is_free)?;
        Some(Self { real, own })
    }

    pub fn code(self) -> Span {
        Span::new(self.own.end() - PAGE, PAGE)
    }
}
