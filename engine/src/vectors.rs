//! The x87, SSE, AVX and AVX-512 registers in one layout for every processor.
//!
//! What the hardware's `xsave` writes depends on the vendor, on whether the kernel has lately switched threads, and on
//! addresses in the code cache. The program would copy such bytes around and replay would diverge. So the engine
//! carries out these instructions itself, with an area that is a function of the registers' values alone.
//!
//! Contract for `unsafe`: the engine keeps nothing of its own in the registers restored here, except in SSE ones.

#![allow(unsafe_code)]

use core::arch::asm;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU64, AtomicUsize};

use ditto_format::cpu;
pub use ditto_format::xsave::*;
use ditto_rewriter::StateFormat;

use crate::machine::Machine;

const COMPACT: u64 = 1 << 63;

static HOST_COMPONENTS: AtomicU64 = AtomicU64::new(0);
static HOST_OFFSETS: [AtomicUsize; 8] = [const { AtomicUsize::new(0) }; 8];

/// Learns this processor's own layout.
pub fn initialise() {
    let enabled: u32;
    // SAFETY: the tracer has checked that the processor has `xsave`.
    unsafe { asm!("xgetbv", in("ecx") 0, out("eax") enabled, out("edx") _, options(nomem, nostack)) };
    HOST_COMPONENTS.store(u64::from(enabled) & ALL, Relaxed);
    for (bit, _) in EXTENDED.into_iter().filter(|(bit, _)| enabled >> bit & 1 == 1) {
        HOST_OFFSETS[bit].store(cpu::query(0xd, bit as u32)[1] as usize, Relaxed);
    }
}

/// The components that this processor has.
pub fn available() -> u64 {
    HOST_COMPONENTS.load(Relaxed)
}

fn host_range(bit: usize, range: &Range<usize>) -> Range<usize> {
    let start = HOST_OFFSETS[bit].load(Relaxed);
    start..start + range.len()
}

fn word(bytes: &[u8], offset: usize) -> u64 {
    u64::from_le_bytes(*bytes[offset..].first_chunk().expect("the offset lies in the header"))
}

/// A whole `xsave` area. Components in their initial state hold their initial values.
#[derive(Clone)]
#[repr(C, align(64))]
pub struct Vectors(pub [u8; SIZE]);

impl Default for Vectors {
    fn default() -> Self {
        let mut area = [0; SIZE];
        area[..2].copy_from_slice(&0x37f_u16.to_le_bytes());
        area[MXCSR_AND_MASK].copy_from_slice(&(0xffff_0000_1f80_u64).to_le_bytes());
        Self(area)
    }
}

impl Vectors {
    /// The calling thread's registers.
    pub fn capture(machine: &Machine) -> Self {
        let (mut host, mut area) = (Self([0; SIZE]), Self::default());
        // SAFETY: the area is aligned, and no processor puts these components further in than Intel's do.
        unsafe { asm!("xsave64 [{}]", in(reg) &mut host, in("eax") available() as u32, in("edx") 0, options(nostack)) };
        let in_use = word(&host.0, HEADER.start);
        if in_use & X87 != 0 {
            area.0[..X87_POINTERS.start].copy_from_slice(&host.0[..X87_POINTERS.start]);
            for start in X87_STACK.step_by(16) {
                area.0[start..start + 10].copy_from_slice(&host.0[start..start + 10]);
            }
        }
        area.0[MXCSR].copy_from_slice(&host.0[MXCSR]);
        area.0[XMM].copy_from_slice(machine.xmm.as_flattened());
        let mut present = X87 | SSE;
        for (bit, range) in EXTENDED.into_iter().filter(|(bit, _)| in_use >> bit & 1 == 1) {
            let values = &host.0[host_range(bit, &range)];
            present |= u64::from(values.iter().fold(0, |any, byte| any | byte) != 0) << bit;
            area.0[range].copy_from_slice(values);
        }
        area.set_present(present);
        area
    }

    /// Loads the calling thread's registers.
    pub fn install(&self, machine: &mut Machine) {
        let mut host = Self([0; SIZE]);
        host.0[..XMM.start].copy_from_slice(&self.0[..XMM.start]);
        host.0[X87_POINTERS].fill(0);
        // A reserved bit of `mxcsr` would fault.
        host.0[MXCSR.start + 2..MXCSR.end].fill(0);
        let present = self.present() & available();
        for (bit, range) in EXTENDED.into_iter().filter(|(bit, _)| present >> bit & 1 == 1) {
            host.0[host_range(bit, &range)].copy_from_slice(&self.0[range]);
        }
        host.set_present(present | X87);
        machine.xmm.as_flattened_mut().copy_from_slice(&self.0[XMM]);
        // SAFETY: the area is aligned and well formed, and the compiler is told that it loses the SSE registers.
        unsafe {
            asm!("xrstor64 [rdi]", in("rdi") &host, in("eax") available() as u32, in("edx") 0, clobber_abi("C"), options(nostack));
        }
    }

    /// The register `zmm<number>`.
    pub fn register(&self, number: usize) -> [u8; 64] {
        let piece = |area: Range<usize>, size: usize| &self.0[area][number % 16 * size..][..size];
        let mut value = [0; 64];
        if number < 16 {
            value[..16].copy_from_slice(piece(XMM, 16));
            value[16..32].copy_from_slice(piece(YMM_HIGH, 16));
            value[32..].copy_from_slice(piece(ZMM_HIGH, 32));
        } else {
            value.copy_from_slice(piece(ZMM_16, 64));
        }
        value
    }

    /// The components that are not all zeros, and always x87 and SSE.
    pub fn present(&self) -> u64 {
        word(&self.0, HEADER.start)
    }

    pub fn set_present(&mut self, components: u64) {
        self.0[HEADER][..8].copy_from_slice(&components.to_le_bytes());
    }

    /// The area, without AVX-512 state unless there is some.
    pub fn bytes(&self) -> &[u8] {
        &self.0[..if self.present() & AVX512 == 0 { SIZE_WITHOUT_AVX512 } else { SIZE }]
    }

    /// The inverse of `bytes`. No bytes at all give the initial state.
    pub fn from_bytes(bytes: &[u8]) -> Self {
        let mut area = Self::default();
        area.0.iter_mut().zip(bytes).for_each(|(into, from)| *into = *from);
        area
    }

    /// Calls `write` with each piece that a save of the `wanted` components stores, and its offset.
    /// `old_present` is the first word of the header that is being overwritten.
    pub fn save(&self, format: StateFormat, wanted: u64, old_present: u64, mut write: impl FnMut(usize, &[u8])) {
        legacy_pieces(wanted).for_each(|range| write(range.start, &self.0[range]));
        if format == StateFormat::Legacy {
            return;
        }
        // A program that was not shown AVX-512 may not have left room for it.
        let stored = self.present() & wanted | wanted & AVX;
        for (bit, range, offset) in extended_pieces(format == StateFormat::Compact, wanted) {
            if stored >> bit & 1 == 1 {
                write(offset, &self.0[range]);
            }
        }
        if format == StateFormat::Compact {
            write(HEADER.start + 8, &(COMPACT | wanted).to_le_bytes());
        }
        let kept = if format == StateFormat::Compact { 0 } else { old_present & !wanted };
        write(HEADER.start, &(kept | self.present() & wanted).to_le_bytes());
    }

    /// Replaces the `wanted` components with those of a saved area. Fails where `read` does.
    pub fn restore(
        &mut self,
        format: StateFormat,
        wanted: u64,
        mut read: impl FnMut(usize, &mut [u8]) -> bool,
    ) -> Option<()> {
        let mut header = [0; 16];
        if format != StateFormat::Legacy {
            read(HEADER.start, &mut header).then_some(())?;
        }
        let stored = if format == StateFormat::Legacy { wanted } else { word(&header, 0) & wanted };
        let (initial, layout) = (Self::default(), word(&header, 8));
        legacy_pieces(wanted).for_each(|range| self.0[range.clone()].copy_from_slice(&initial.0[range]));
        for range in legacy_pieces(stored).chain((wanted & (SSE | AVX) != 0).then_some(MXCSR)) {
            read(range.start, &mut self.0[range]).then_some(())?;
        }
        for (bit, range, offset) in extended_pieces(layout & COMPACT != 0, layout) {
            if stored >> bit & 1 == 1 {
                read(offset, &mut self.0[range]).then_some(())?;
            }
        }
        self.set_present(self.present() & !wanted | stored | X87 | SSE);
        Some(())
    }
}

/// The registers of a thread that another has displaced, in this processor's own layout. `Machine` has the SSE ones.
pub struct Parked(Vectors, DataSegments);

impl Default for Parked {
    fn default() -> Self {
        Self(Vectors([0; SIZE]), DataSegments::default())
    }
}

impl Parked {
    #[inline]
    pub fn save(&mut self) {
        self.1 = DataSegments::current();
        // SAFETY: as in `Vectors::capture`.
        unsafe {
            asm!("xsave64 [{}]", in(reg) &mut self.0, in("eax") available() as u32, in("edx") 0, options(nostack))
        };
    }

    #[inline]
    pub fn load(&self) {
        self.1.load();
        // SAFETY: the area is as the processor left it, and the compiler is told that it loses the SSE registers.
        unsafe {
            asm!("xrstor64 [rdi]", in("rdi") &self.0, in("eax") available() as u32, in("edx") 0, clobber_abi("C"), options(nostack));
        }
    }
}

/// `ds` and `es`. They have no effect on 64-bit code, but it can load them and read them back.
#[derive(Default, PartialEq)]
struct DataSegments(u32, u32);

impl DataSegments {
    fn current() -> Self {
        let (data, extra);
        // SAFETY: reading a selector has no effect.
        unsafe { asm!("mov {:e}, ds", "mov {:e}, es", out(reg) data, out(reg) extra, options(nomem, nostack)) };
        Self(data, extra)
    }

    fn load(&self) {
        if *self != Self::current() {
            // SAFETY: the registers have held these selectors before.
            unsafe { asm!("mov ds, {:e}", "mov es, {:e}", in(reg) self.0, in(reg) self.1, options(nomem, nostack)) };
        }
    }
}

fn legacy_pieces(components: u64) -> impl Iterator<Item = Range<usize>> {
    let pieces = [(X87, X87_CONTROL), (SSE | AVX, MXCSR_AND_MASK), (X87, X87_STACK), (SSE, XMM)];
    pieces.into_iter().filter(move |(owners, _)| components & owners != 0).map(|(_, range)| range)
}

/// Each later component's bit, its place in a `Vectors`, and its offset in an area that packs `layout` or does not.
fn extended_pieces(compact: bool, layout: u64) -> impl Iterator<Item = (usize, Range<usize>, usize)> {
    EXTENDED.into_iter().scan(HEADER.end, move |packed, (bit, range)| {
        let offset = if compact { *packed } else { range.start };
        *packed += range.len() * (layout >> bit & 1) as usize;
        Some((bit, range, offset))
    })
}

#[cfg(test)]
mod tests;
