//! What the program learns from the processor itself.
//!
//! Contract for `unsafe`: the instructions here only read, and each is run only if `cpuid` reports it.

#![allow(unsafe_code)]

use alloc::vec::Vec;
use core::arch::x86_64::__rdtscp;

use ditto_format::Cpu;
use ditto_format::cpu::{self, Answer, FEATURES};
use ditto_rewriter::Trap;
use ditto_rewriter::context::Gpr;
use linux_raw_sys::general as linux;

use crate::host::lock::Mutex;
use crate::host::sys;
use crate::host::tracer::settings;
use crate::machine::Machine;
use crate::vectors;

/// A leaf and a subleaf.
type Question = (u32, u32);

/// Under a hypervisor each `cpuid` takes microseconds, and libc asks some questions hundreds of times.
static ANSWERS: Mutex<Vec<(Question, [u32; 4])>> = Mutex::new(Vec::new());
const MAX_ANSWERS: usize = 256;

/// The values that `trap` gives, in the order of `emulate::simple`.
pub fn read(trap: Trap, machine: &Machine) -> [u64; 4] {
    let halves = |value: u64, third: u32| [value & 0xffff_ffff, value >> 32, third.into(), 0];
    match trap {
        Trap::Cpuid => identify(machine.get(Gpr::RAX) as u32, machine.get(Gpr::RCX) as u32).map(u64::from),
        Trap::Xgetbv => halves(shown_components(), 0),
        Trap::Rdtsc => halves(sys::ticks().0, 0),
        Trap::Rdtscp => halves(sys::ticks().0, processor_id()),
        Trap::Rdpid(_) => halves(processor_id().into(), 0),
        Trap::SegmentLimit { selector, .. } => {
            let (mut limit, mut valid) = (0_u32, 0_u8);
            // SAFETY: the instruction only reads, and reports a bad selector in the flags.
            unsafe {
                core::arch::asm!("lsl {:e}, {:e}", "setz {}", inout(reg) limit, in(reg) machine.get(selector), inout(reg_byte) valid)
            };
            [limit.into(), valid.into(), 0, 0]
        }
        _ => {
            let mut random = 0_u64;
            // SAFETY: the kernel writes only `random`.
            unsafe { sys::call(linux::__NR_getrandom, [sys::address(&raw mut random), 8, 0]) };
            [random, 0, 0, 0]
        }
    }
}

fn processor_id() -> u32 {
    const RDTSCP: u32 = 1 << 27;
    let mut id = 0;
    if identify(0x8000_0001, 0)[Answer::Edx as usize] & RDTSCP != 0 {
        // SAFETY: the processor has the instruction.
        unsafe { __rdtscp(&mut id) };
    }
    id
}

fn is_native() -> bool {
    settings().cpu == Cpu::Native
}

fn shown_components() -> u64 {
    vectors::available() & if is_native() { vectors::ALL } else { !vectors::AVX512 }
}

fn identify(leaf: u32, subleaf: u32) -> [u32; 4] {
    // These leaves ignore `ecx`, in which programs leave anything.
    let subleaf = if matches!(leaf, 0..=3 | 0x8000_0000..=0x8000_0008) { 0 } else { subleaf };
    let mut answers = ANSWERS.lock();
    if let Some(&(_, answer)) = answers.iter().find(|(question, _)| *question == (leaf, subleaf)) {
        return answer;
    }
    let answer = if leaf == 0xd { state_layout(subleaf) } else { censor(leaf, subleaf, cpu::query(leaf, subleaf)) };
    if answers.len() < MAX_ANSWERS {
        answers.push(((leaf, subleaf), answer));
    }
    answer
}

/// Describes the area that `vectors` emulates. It always has room for AVX-512, which a program may use unasked.
fn state_layout(subleaf: u32) -> [u32; 4] {
    let size = vectors::SIZE as u32;
    let component =
        vectors::EXTENDED.into_iter().find(|(bit, _)| *bit as u32 == subleaf && shown_components() >> bit & 1 == 1);
    match component {
        _ if subleaf == 0 => [shown_components() as u32, size, size, 0],
        Some((_, range)) => [range.len() as u32, range.start as u32, 0, 0],
        None => [0; 4],
    }
}

/// Keeps the feature bits that are known to be safe to record, and that `--cpu` allows.
fn censor(leaf: u32, subleaf: u32, mut answer: [u32; 4]) -> [u32; 4] {
    let bits = |numbers: &[u32]| numbers.iter().fold(0, |set, number| set | 1 << number);
    let native = |numbers: &[u32]| if is_native() { bits(numbers) } else { 0 };
    let mut kept = match (leaf, subleaf) {
        // cmpxchg16b, xsave and osxsave; rdrand, which replay does not execute; the hypervisor bit.
        (1, _) => [!0, !0, bits(&[13, 26, 27, 30, 31]), !0],
        // Fast string hints; fsgsbase, rdseed and rdpid, which the engine carries out.
        (7, 0) => [!0, bits(&[9]) | native(&[0, 18]), native(&[22]), bits(&[4])],
        (7, _) => [0; 4],
        // lahf, prefetchw and topology, but not 3DNow.
        (0x8000_0001, _) => [!0, !0, bits(&[0, 1, 8, 22]), !bits(&[30, 31])],
        (0x8000_0008, _) => [!0, 0, !0, !0],
        _ => [!0; 4],
    };
    for feature in FEATURES.iter().filter(|feature| (feature.leaf, feature.subleaf) == (leaf, subleaf)) {
        kept[feature.register as usize] |= u32::from(feature.portable || is_native()) << feature.bit;
    }
    answer.iter_mut().zip(kept).for_each(|(register, kept)| *register &= kept);
    answer
}
