//! The instructions that the engine carries out itself, in the same way when recording and replaying.

use ditto_format::Instructions;
use ditto_format::layout::{PAGE, USER_END};
use ditto_format::log::Span;
use ditto_rewriter::context::Gpr;
use ditto_rewriter::{Exit, Repeat, StateFormat, Trap};

use super::Driver;
use crate::cache;
use crate::host::tracer;
use crate::machine::Access;
use crate::machine::Fault;
use crate::machine::{CARRY_FLAG, DIRECTION_FLAG, Machine, Next, STATUS_FLAGS, ZERO_FLAG};
use crate::vectors::{self, Vectors};

/// Instructions that only change registers.
pub fn simple(driver: &mut impl Driver, trap: Trap, next: Next) {
    let outputs: &[Gpr] = match trap {
        Trap::Cpuid => &[Gpr::RAX, Gpr::RBX, Gpr::RCX, Gpr::RDX],
        Trap::Rdtsc | Trap::Xgetbv => &[Gpr::RAX, Gpr::RDX],
        Trap::Rdtscp => &[Gpr::RAX, Gpr::RDX, Gpr::RCX],
        Trap::Rdpid(ref into) => core::slice::from_ref(into),
        _ => &[],
    };
    let values = if outputs.is_empty() && !matches!(trap, Trap::Random { .. } | Trap::SegmentLimit { .. }) {
        [0; 4]
    } else {
        driver.input(trap)
    };
    let core = driver.core();
    let machine = driver.machine();
    outputs.iter().zip(values).for_each(|(&register, value)| machine.set(register, value));
    match trap {
        Trap::Random { into, size } => {
            machine.set_sized(into, size, values[0]);
            machine.registers.flags = machine.registers.flags & !STATUS_FLAGS | CARRY_FLAG;
        }
        Trap::SegmentLimit { into, size, .. } => {
            let [limit, valid, ..] = values;
            machine.registers.flags = machine.registers.flags & !ZERO_FLAG | if valid == 0 { 0 } else { ZERO_FLAG };
            if valid != 0 {
                machine.set_sized(into, size, limit);
            }
        }
        Trap::ReadThreadPointer { into, size } => machine.set_sized(into, size, machine.thread_pointer),
        Trap::WriteThreadPointer { from, size } => match machine.get(from) & u64::MAX >> (64 - 8 * size) {
            address if address < USER_END => machine.set_thread_pointer(core, address),
            _ => return driver.fault(Fault::Misaligned),
        },
        Trap::Unsupported(mnemonic) => tracer::fail(format_args!(
            "the program ran a `{mnemonic:?}` instruction at {:#x}, which ditto cannot record",
            machine.registers.pc
        )),
        _ => {}
    }
    driver.machine().retire(next);
}

/// Orders the access to a save area, and returns its address and the components that the instruction names.
fn state_area(driver: &mut impl Driver, format: StateFormat, exit: &'static Exit, writes: bool) -> Option<(u64, u64)> {
    let context = driver.core().context();
    let machine = driver.machine();
    let mut start = 0;
    cache::operands(exit)[0].addresses(&machine.registers.general, context, |address| start = address);
    let (alignment, size, wanted) = match format {
        StateFormat::Legacy => (16, vectors::LEGACY_SIZE, vectors::X87 | vectors::SSE),
        _ => (64, vectors::SIZE, machine.get(Gpr::RAX) & vectors::ALL),
    };
    if !start.is_multiple_of(alignment) {
        driver.fault(Fault::Misaligned);
        return None;
    }
    driver.allow(&[Access { span: Span::new(start, size as u64), writes }], None).then_some((start, wanted))
}

pub fn save_state(driver: &mut impl Driver, format: StateFormat, exit: &'static Exit, next: Next) {
    let Some((start, wanted)) = state_area(driver, format, exit, true) else { return };
    let state = Vectors::capture(driver.machine());
    let mut header = [0; 8];
    let has_header =
        format != StateFormat::Legacy && driver.read_area(start + vectors::HEADER.start as u64, &mut header);
    let old_present = if has_header { u64::from_le_bytes(header) } else { 0 };
    // Replay skips an instruction that faults, so one that is going to must not store anything.
    let mut bad = None;
    state.save(format, wanted, old_present, |offset, bytes| {
        for address in [start + offset as u64, start + (offset + bytes.len() - 1) as u64] {
            let mut byte = [0];
            let writable = driver.read_area(address, &mut byte) && driver.write_area(address, &byte);
            bad = bad.or((!writable).then_some(address));
        }
    });
    if let Some(address) = bad {
        return driver.fault(Fault::Write(address));
    }
    state.save(format, wanted, old_present, |offset, bytes| assert!(driver.write_area(start + offset as u64, bytes)));
    driver.machine().retire(next);
}

pub fn restore_state(driver: &mut impl Driver, format: StateFormat, exit: &'static Exit, next: Next) {
    let Some((start, wanted)) = state_area(driver, format, exit, false) else { return };
    let mut state = Vectors::capture(driver.machine());
    match state.restore(format, wanted, |offset, into| driver.read_area(start + offset as u64, into)) {
        Some(()) => {
            state.install(driver.machine());
            driver.machine().retire(next);
        }
        None => driver.fault(Fault::Read(start)),
    }
}

/// Some of the iterations of a `rep`, which the processor runs with a lowered `rcx`.
pub struct Chunk {
    repeat: Repeat,
    iterations: u64,
    /// `rcx` before the chunk.
    count: u64,
}

impl Chunk {
    /// Allows as many iterations as can run at once. `None` if there are none, or the first one faults.
    pub fn begin(driver: &mut impl Driver, repeat: Repeat, next_pc: u64) -> Option<Self> {
        let (limit, within_page) = driver.repeat_limit();
        let machine = driver.machine();
        let read = |register| if repeat.narrow { machine.get(register) & 0xffff_ffff } else { machine.get(register) };
        let (count, size) = (read(Gpr::RCX), u64::from(repeat.size));
        if count == 0 {
            machine.retire(Next { pc: next_pc, code: None });
            return None;
        }
        let backwards = machine.registers.flags & DIRECTION_FLAG != 0;
        let segment = if repeat.source_through_fs { machine.thread_pointer } else { 0 };
        let source = repeat.reads_source.then(|| (read(Gpr::RSI).wrapping_add(segment), false));
        let has_destination = repeat.reads_destination || repeat.writes_destination;
        let operands = source.into_iter().chain(has_destination.then(|| (read(Gpr::RDI), repeat.writes_destination)));

        let room = |address: u64| if backwards { address % PAGE / size + 1 } else { (PAGE - address % PAGE) / size };
        let in_page = operands.clone().filter(|_| within_page).map(|(address, _)| room(address));
        let iterations = in_page.fold(count.min(limit.0), u64::min).max(1);
        let mut accesses = [Access { span: Span::default(), writes: false }; 2];
        let used = operands.clone().count();
        for (access, (address, writes)) in accesses.iter_mut().zip(operands) {
            let start = if backwards { address.wrapping_sub((iterations - 1) * size) } else { address };
            *access = Access { span: Span::new(start, iterations * size), writes };
        }
        driver.allow(&accesses[..used], Some(repeat)).then(|| {
            driver.machine().set(Gpr::RCX, iterations);
            Self { repeat, iterations, count }
        })
    }

    /// Counts the iterations that ran, and says whether the instruction is over.
    pub fn finish(self, machine: &mut Machine) -> bool {
        let done = self.iterations - machine.get(Gpr::RCX);
        machine.position += Instructions(done);
        machine.set(Gpr::RCX, self.count - done);
        let zero = machine.registers.flags & ZERO_FLAG != 0;
        done == self.count || self.repeat.while_zero.is_some_and(|wanted| zero != wanted)
    }
}
