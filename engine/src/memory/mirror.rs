//! Memory that something outside the process can write. What the program reads from it is input.
//!
//! The shared memory is moved to an *alias*, and the program's addresses get private memory, its *mirror*. Every access
//! there reaches the engine, which first brings the mirror up to date and logs what changed, and afterwards passes a
//! store on. Replay has only the mirror.
//!
//! Contract for `unsafe`: an alias is mapped for as long as `MAPPINGS` names it, and no Rust value lives there.

#![allow(unsafe_code)]

use alloc::vec::Vec;
use core::arch::asm;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64};

use ditto_format::Position;
use ditto_format::layout::PAGE;
use ditto_format::log::{Registers, Span};
use linux_raw_sys::general as linux;

use super::aliases::{self, Alias};
use super::order::Orderer;
use crate::host::{guest, sys, tracer};
use crate::machine::{Access, Fault, Machine};
use crate::mappings::{EXECUTE, MAPPINGS, Mapping, READ, WRITE, pages};

/// Far from where the kernel puts mappings, so that a program which reuses an address it freed does not hit an alias.
const ALIASES: core::ops::Range<u64> = 0x2200_0000_0000..0x2a00_0000_0000;
static ALIAS_CURSOR: AtomicU64 = AtomicU64::new(0);
/// How many bytes are mirrored.
static MIRRORED: AtomicU64 = AtomicU64::new(0);

#[inline]
pub fn any() -> bool {
    MIRRORED.load(Relaxed) > 0
}

/// How many bytes are mirrored.
pub fn size() -> u64 {
    MIRRORED.load(Relaxed)
}

/// Where the kernel knows the memory at `address`, if that is mirrored.
#[inline]
pub fn alias_of(address: u64) -> Option<u64> {
    let mapping = any().then(|| MAPPINGS.lock().at(address)).flatten()?;
    mapping.alias().map(|alias| alias + (address - mapping.span.start))
}

/// Passes on a write by the kernel, within one page. False if it is to mirrored memory that cannot be written.
#[inline]
pub fn write_through(address: u64, bytes: &[u8]) -> bool {
    alias_of(address).is_none_or(|alias| guest::write(alias, bytes))
}

pub fn mirrors_in(span: Span) -> Vec<Mapping> {
    MAPPINGS.lock().within(span).filter(|mapping| mapping.alias().is_some()).collect()
}

/// The stores of the instruction under way that have yet to reach shared memory.
#[derive(Default)]
pub struct Stores {
    /// Each store's addresses, and its alias.
    places: Vec<(Span, u64)>,
    /// What those held before, one after another.
    before: Vec<u8>,
    registers: Registers,
    position: Position,
    atomic: bool,
    masked: bool,
}

impl Stores {
    #[inline]
    pub fn any(&self) -> bool {
        !self.places.is_empty()
    }

    /// Brings the mirrors up to date for an instruction, whose accesses the thread holds. Its stores are noted for `write_back`.
    pub fn refresh_for(
        &mut self,
        machine: &Machine,
        order: &mut Orderer,
        accesses: &[Access],
        atomic: bool,
        masked: bool,
    ) -> Result<(), Fault> {
        self.before.clear();
        for (page, writes) in accesses.iter().flat_map(|access| pages(access.span).map(|page| (page, access.writes))) {
            let Some(mapping) = MAPPINGS.lock().within(page).next() else { continue };
            let Some(alias) = mapping.alias() else { continue };
            let fault = match mapping.protection {
                protection if writes && protection & WRITE == 0 => Fault::Write(page.start),
                0 => Fault::Read(page.start),
                _ if !update(order, page, alias) => Fault::Bus(page.start),
                _ => {
                    if writes && guest::append(page.start, page.length as usize, &mut self.before) {
                        self.places.push((page, alias));
                    }
                    continue;
                }
            };
            // A mask may well keep the instruction out of that page.
            if !masked {
                return Err(fault);
            }
        }
        (self.registers, self.position) = (machine.registers, machine.position);
        (self.atomic, self.masked) = (atomic, masked);
        Ok(())
    }

    /// Passes the stores on if the instruction has run. A locked one that lost a race is undone, to run again.
    /// Returns the distance from the mirror to the alias.
    #[cold]
    pub fn write_back(&mut self, machine: &mut Machine) -> Option<u64> {
        let ran = machine.position > self.position;
        let (mut rest, mut buffer) = (&self.before[..], [0; PAGE as usize]);
        let mut distance = None;
        let single = self.places.len() == 1;
        for (span, alias) in self.places.drain(..).filter(|_| ran) {
            let (before, after) =
                (rest.split_off(..span.length as usize).unwrap_or_default(), &mut buffer[..span.length as usize]);
            assert!(guest::read(span.start, after), "a mirror is always readable");
            // A store to a file that has just shrunk is lost, as it would be a moment earlier.
            if self.masked {
                let changed = (alias..).zip(after.iter().zip(before)).filter(|(_, (new, old))| new != old);
                changed.for_each(|(address, (new, _))| _ = guest::write(address, &[*new]));
            } else if !(self.atomic && single) {
                let _ = guest::write(alias, after);
            } else if before != after && !exchange(alias, before, after) {
                assert!(guest::write(span.start, before), "a mirror is always writable");
                machine.jump(self.registers);
                machine.position = self.position;
            }
            distance = Some(alias.wrapping_sub(span.start));
        }
        distance
    }
}

/// Moves the real mapping at `span` to an alias, which it returns, and puts private memory there. The world must be stopped.
pub fn set_aside(span: Span) -> u64 {
    let wish = ALIASES.start + ALIAS_CURSOR.fetch_add(span.length + PAGE, Relaxed) % (ALIASES.end - ALIASES.start);
    let private = u64::from(linux::MAP_PRIVATE | linux::MAP_ANONYMOUS | linux::MAP_NORESERVE);
    let moving = (linux::MREMAP_MAYMOVE | linux::MREMAP_FIXED).into();
    // SAFETY: the first call finds free addresses; the others replace only those and the program's own.
    let (alias, mirror) = unsafe {
        let room = sys::call(linux::__NR_mmap, [wish, span.length, 0, private, !0]);
        let alias = sys::call(linux::__NR_mremap, [span.start, span.length, span.length, moving, room as u64]);
        let flags = private | u64::from(linux::MAP_FIXED);
        (alias, sys::call(linux::__NR_mmap, [span.start, span.length, (READ | WRITE).into(), flags, !0]))
    };
    if sys::failed(alias) || sys::failed(mirror) {
        tracer::fail(format_args!(
            "cannot record the shared mapping at {:#x}: error {}",
            span.start,
            -alias.min(mirror)
        ));
    }
    alias as u64
}

/// Lets the kernel and the engine read the mirror at `span` only if the program may.
pub fn protect(span: Span, protection: u8) {
    let rights = if protection == 0 { 0 } else { READ | WRITE };
    // SAFETY: the addresses are the program's.
    unsafe { sys::call(linux::__NR_mprotect, [span.start, span.length, rights.into()]) };
}

/// Where the kernel is to read `span`. A mirror has zeros where its file has ended, but the alias faults there.
pub fn source_for_kernel(span: Span) -> u64 {
    let first =
        any().then(|| MAPPINGS.lock().within(span).next()).flatten().filter(|part| part.span.start == span.start);
    let is_cut_short =
        |&alias: &u64| first.is_some_and(|part| guest::read_array::<1>(alias + part.span.length - 1).is_none());
    first.and_then(|part| part.alias()).filter(is_cut_short).unwrap_or(span.start)
}

/// Tells the ordering about the mirrors in `span`, or takes that back.
pub fn mark(order: &mut Orderer, span: Span, present: bool) {
    for mapping in mirrors_in(span) {
        order.mark_input(mapping.span, present);
        let (start, end) = (mapping.span.start, mapping.span.end());
        aliases::list(Alias { start, end, alias: mapping.alias().unwrap_or(start), is_shared: 1 }, present);
        MIRRORED.fetch_add(if present { mapping.span.length } else { mapping.span.length.wrapping_neg() }, Relaxed);
    }
}

/// In the child of a fork, whose ordering has started afresh.
pub fn mark_inputs_again(order: &mut Orderer) {
    mirrors_in(Span::new(0, !0)).iter().for_each(|mapping| order.mark_input(mapping.span, true));
}

/// Copies whole locations from an alias, and logs those that differ. The thread must hold them.
fn update(order: &mut Orderer, span: Span, alias: u64) -> bool {
    let whole = Span::between(span.start & !7, span.end().next_multiple_of(8));
    let (mut real, mut known) = ([0; 256], [0; 256]);
    whole.range().step_by(real.len()).all(|start| {
        let length = real.len().min((whole.end() - start) as usize);
        let (real, known) = (&mut real[..length], &mut known[..length]);
        guest::read(alias.wrapping_add(start).wrapping_sub(span.start), real)
            && guest::read(start, known)
            && (real == known || order.store(start, real))
    })
}

/// Brings the mirrors in `span` up to date for the kernel to read, as far as they can be read. Says whether all can.
pub fn refresh(order: &mut Orderer, span: Span) -> bool {
    mirrors_in(span).iter().all(|mapping| {
        // Waiting for a page may let another thread unmap it.
        let update =
            |order: &mut Orderer, page: Span| alias_of(page.start).is_some_and(|alias| update(order, page, alias));
        pages(mapping.span).all(|span| order.holding(Access { span, writes: true }, |order| update(order, span)))
    })
}

/// The same for the instruction at `pc`. Says whether that has changed it, so that it must be decoded again.
pub fn refresh_code(order: &mut Orderer, pc: u64) -> bool {
    let span = Span::new(pc, ditto_rewriter::MAX_INSTRUCTION as u64);
    alias_of(pc).is_some() && {
        let bytes = |span| pages(span).flat_map(Span::range).map(guest::read_array::<1>).collect::<Vec<_>>();
        let old = bytes(span);
        refresh(order, span);
        bytes(span) != old
    }
}

/// The engine enforces a mirror's protection, and replay is told of the faults. Only executing is left to it.
pub fn replay_protection(protection: u8) -> u8 {
    READ | WRITE | protection & EXECUTE
}

/// Compares and exchanges the operand of a locked instruction.
pub fn exchange(alias: u64, old: &[u8], new: &[u8]) -> bool {
    let number = |bytes: &[u8]| bytes.iter().rev().fold(0, |value, &byte| value << 8 | u128::from(byte));
    let (length, old, new) = (old.len(), number(old), number(new));
    macro_rules! exchange {
        ($atomic:ty) => {
            // SAFETY: the alias is mapped and was just read. x86 makes even an unaligned exchange atomic.
            unsafe { <$atomic>::from_ptr(alias as *mut _).compare_exchange(old as _, new as _, SeqCst, SeqCst).is_ok() }
        };
    }
    match length {
        1 => exchange!(AtomicU8),
        2 => exchange!(AtomicU16),
        4 => exchange!(AtomicU32),
        8 => exchange!(AtomicU64),
        _ => {
            let equal: u8;
            // SAFETY: the program has just run this instruction on an address with the same alignment.
            unsafe {
                asm!(
                    "xchg rbx, rsi", "lock cmpxchg16b [rdi]", "mov rbx, rsi", "sete cl",
                    in("rdi") alias, inout("rsi") new as u64 => _, in("rcx") (new >> 64) as u64, lateout("cl") equal,
                    inout("rax") old as u64 => _, inout("rdx") (old >> 64) as u64 => _,
                    options(nostack),
                );
            }
            equal != 0
        }
    }
}
