//! Saving and restoring against the processor's own instructions.
//!
//! The C library's `memcpy` uses AVX registers, so a state stays in them only within one block of assembly. The
//! compact format carries it there and back, being the same on every processor.
//!
//! Contract for `unsafe`: each test puts the thread's registers back as they were.

use core::arch::asm;

use ditto_rewriter::StateFormat::{self, Compact, Legacy, Standard};
use fastrand::Rng;

use super::{
    AVX, EXTENDED, HEADER, MXCSR, SIZE, SIZE_WITHOUT_AVX512, SSE, Vectors, X87, X87_STACK, XMM, available, initialise,
};
use crate::machine::Machine;

/// Every register holds something, and every exception is masked.
fn random_state(random: &mut Rng) -> Vectors {
    let mut state = Vectors::default();
    state.0[1..5].copy_from_slice(&[random.u8(..4) << 2 | 3, 0, random.u8(..8) << 3, random.u8(..)]);
    state.0[MXCSR.start + 1] |= random.u8(1..4) << 5;
    X87_STACK.step_by(16).for_each(|start| random.fill(&mut state.0[start..start + 10]));
    random.fill(&mut state.0[XMM]);
    for (_, range) in EXTENDED.into_iter().filter(|(bit, _)| available() >> bit & 1 == 1) {
        random.fill(&mut state.0[range]);
    }
    state.set_present(available());
    state
}

fn saved(state: &Vectors, format: StateFormat, wanted: u64) -> Vectors {
    let mut area = Vectors([0; SIZE]);
    state.save(format, wanted, 0, |offset, bytes| area.0[offset..][..bytes.len()].copy_from_slice(bytes));
    area
}

fn restored(mut state: Vectors, format: StateFormat, wanted: u64, area: &Vectors) -> Vectors {
    let read = |offset: usize, into: &mut [u8]| {
        into.copy_from_slice(&area.0[offset..][..into.len()]);
        true
    };
    state.restore(format, wanted, read).expect("the area is readable");
    state
}

/// The processor loads `state`, restores the `wanted` components from `area` over it, and saves `kept` ones.
fn on_hardware(
    state: &Vectors,
    format: StateFormat,
    (wanted, area): (u64, &Vectors),
    kept: (StateFormat, u64),
) -> Vectors {
    let (mut own, mut result) = (Vectors([0; SIZE]), Vectors([0; SIZE]));
    // SAFETY: the areas are aligned and large enough; see also the module's contract.
    unsafe {
        asm!(
            "mov eax, {all:e}", "xsave64 [{own}]", "xrstor64 [{state}]",
            "mov eax, {wanted:e}",
            "cmp {from:e}, {legacy}", "je 2f", "xrstor64 [{area}]", "jmp 3f",
            "2: fxrstor64 [{area}]",
            "3: mov eax, {kept:e}",
            "cmp {into:e}, {legacy}", "je 4f", "cmp {into:e}, {compact}", "je 5f", "xsave64 [{result}]", "jmp 6f",
            "4: fxsave64 [{result}]", "jmp 6f",
            "5: xsavec64 [{result}]",
            "6: mov eax, {all:e}", "xrstor64 [{own}]",
            all = in(reg) available(), wanted = in(reg) wanted, kept = in(reg) kept.1,
            from = in(reg) format as u32, into = in(reg) kept.0 as u32,
            legacy = const Legacy as u32, compact = const Compact as u32,
            own = in(reg) &mut own, state = in(reg) &saved(state, Compact, available()), area = in(reg) area,
            result = in(reg) &mut result, out("eax") _, in("edx") 0,
        );
    }
    // The mask of `mxcsr` names the vendor, so the engine shows a fixed one.
    if result.0[MXCSR.end] != 0 {
        result.0[MXCSR.end..][..4].copy_from_slice(&Vectors::default().0[MXCSR.end..][..4]);
    }
    result
}

/// Calls `check` with two states for each format and each set of components that programs ask for.
fn for_each_case(check: impl Fn(&Vectors, &Vectors, StateFormat, u64)) {
    initialise();
    if !is_x86_feature_detected!("xsavec") {
        return eprintln!("skipped: this processor has no xsavec");
    }
    let mut random = Rng::with_seed(1);
    // The standard offsets of AVX-512 state depend on the vendor. The loader asks for 0xee.
    let standard = [X87, SSE, X87 | SSE | AVX, SSE | AVX].map(|wanted| (Standard, wanted));
    let compact = [X87, SSE, SSE | AVX, 0x22, 0xa3, 0xee, 0xe7].map(|wanted| (Compact, wanted));
    for (format, wanted) in [(Legacy, X87 | SSE)].into_iter().chain(standard).chain(compact) {
        check(&random_state(&mut random), &random_state(&mut random), format, wanted & available());
    }
}

#[test]
fn a_save_writes_what_the_processor_writes() {
    for_each_case(|state, _, format, wanted| {
        let expected = on_hardware(state, Compact, (0, &saved(state, Compact, 0)), (format, wanted));
        assert_eq!(saved(state, format, wanted).0, expected.0, "{format:?} {wanted:#x}");
    });
}

#[test]
fn a_restore_loads_what_the_processor_loads() {
    for_each_case(|state, other, format, wanted| {
        let area = saved(other, format, wanted);
        let expected = on_hardware(state, format, (wanted, &area), (Compact, available()));
        let actual = saved(&restored(state.clone(), format, wanted, &area), Compact, available());
        assert_eq!(actual.0, expected.0, "{format:?} {wanted:#x}");
    });
}

#[test]
fn components_that_an_area_lacks_are_reset() {
    for_each_case(|state, _, _, _| {
        let mut area = saved(state, Standard, X87 | SSE);
        area.0[HEADER].fill(0);
        area.0[MXCSR].copy_from_slice(&Vectors::default().0[MXCSR]);
        let reset = restored(state.clone(), Standard, available(), &area);
        assert_eq!((&reset.0[..XMM.end], reset.present()), (&Vectors::default().0[..XMM.end], X87 | SSE));
        assert_eq!(reset.bytes().len(), SIZE_WITHOUT_AVX512);
    });
}

#[test]
fn an_installed_state_is_captured_again() {
    for_each_case(|state, _, _, _| {
        let mut machine = Machine::default();
        let own = Vectors::capture(&machine);
        Vectors::from_bytes(state.bytes()).install(&mut machine);
        let captured = Vectors::capture(&machine);
        own.install(&mut machine);
        assert_eq!(captured.0[..XMM.end], state.0[..XMM.end]);
    });
}
