//! The reference: the processor runs the program itself, one instruction per trap.

use std::ops::Range;

use iced_x86::{Code, FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpAccess, RflagsBits};

use crate::processor::{PROGRAM_FLAGS, Processor, Registers, Signal, TRAP_FLAG};
use crate::programs::Program;

const MAX_MOMENTS: usize = 500;
const FLAG_BITS: [(u32, u32); 6] = [
    (RflagsBits::CF, 0),
    (RflagsBits::PF, 2),
    (RflagsBits::AF, 4),
    (RflagsBits::ZF, 6),
    (RflagsBits::SF, 7),
    (RflagsBits::OF, 11),
];

/// The state before an instruction, or before one iteration of a `rep`.
pub struct Moment {
    pub position: u64,
    pub registers: Registers,
    pub data: Vec<u8>,
    pub instruction: Instruction,
    /// What the instruction raises. The run then goes on after it, as if a handler had skipped it.
    pub fault: Option<Signal>,
    /// The flags that are read before they are next written or left undefined.
    pub live_flags: u64,
    /// The general registers that are overwritten before they are read, and before any fault.
    pub dead_registers: u16,
}

#[derive(Clone, Debug)]
pub struct Access {
    pub bytes: Range<u64>,
    pub writes: bool,
}

fn flag_mask(flags: u32) -> u64 {
    FLAG_BITS.iter().map(|&(flag, bit)| u64::from(flags & flag != 0) << bit).sum()
}

/// Runs one instruction, and wipes out the traces of how that was done.
fn step(processor: &mut Processor, program: &Program, registers: &mut Registers) -> Option<Signal> {
    let (instruction, before, layout) = (program.instructions[&registers.pc], registers.general, program.layout);
    registers.flags |= TRAP_FLAG;
    let signal = processor.run(registers, layout.thread_pointer(), 0).expect("the trap flag is set");
    if signal.number != libc::SIGTRAP {
        return Some(signal);
    }
    // A gather or scatter that is partly done when it meets a fault takes the trap first.
    if instruction.is_vsib() && registers.pc == instruction.ip() {
        return step(processor, program, registers);
    }
    let pointers = match instruction.code() {
        Code::Pushfq | Code::Pushfw => {
            processor.memory(registers.general[4]..registers.general[4] + 2)[1] &= !1;
            return None;
        }
        // Translated code stores zeros for the address of the last x87 instruction and of its operand.
        Code::Fnstenv_m28byte | Code::Fnsave_m108byte => 12..28,
        Code::Fnstenv_m14byte | Code::Fnsave_m94byte => 6..14,
        _ => return None,
    };
    let start =
        InstructionInfoFactory::new().info(&instruction).used_memory()[0].virtual_address(0, |register, _, _| {
            Some(match register {
                iced_x86::Register::FS => layout.thread_pointer(),
                _ if register.is_gpr() => before[register.number()],
                _ => 0,
            })
        });
    processor.memory(start.unwrap() + pointers.start..start.unwrap() + pointers.end).fill(0);
    None
}

/// The run up to the program's end, to a wild jump or to a limit. The last moment's instruction has not run.
pub fn trace(processor: &mut Processor, program: &Program) -> Vec<Moment> {
    processor.write(program.layout.code().start, &program.code);
    processor.write(program.layout.data().start, &program.data);
    let (mut registers, mut position, mut moments) = (program.registers.clone(), 0, Vec::<Moment>::new());
    // The processor drops the random bytes that no register holds.
    registers.pc = Processor::exit_routine();
    processor.run(&mut registers, 0, 0);
    registers.pc = program.registers.pc;
    while let Some(&instruction) = program.instructions.get(&registers.pc) {
        let data = processor.memory(program.layout.data()).to_vec();
        moments.push(Moment {
            position,
            registers: registers.clone(),
            data,
            instruction,
            fault: None,
            live_flags: 0,
            dead_registers: 0,
        });
        if instruction.mnemonic() == Mnemonic::Syscall || moments.len() == MAX_MOMENTS {
            break;
        }
        match step(processor, program, &mut registers) {
            None => position += 1,
            // The processor faults before it jumps to a non-canonical address, and translated code after.
            Some(Signal { address: None, .. }) if instruction.flow_control() != FlowControl::Next => break,
            fault => (moments.last_mut().unwrap().fault, registers.pc) = (fault, instruction.next_ip()),
        }
    }
    find_liveness(&mut moments);
    moments
}

fn find_liveness(moments: &mut [Moment]) {
    let (mut info, mut dead) = (InstructionInfoFactory::new(), u16::MAX);
    let ended = moments.last().unwrap().instruction.mnemonic() == Mnemonic::Syscall;
    let mut live = if ended { PROGRAM_FLAGS } else { 0 };
    for moment in moments.iter_mut().rev() {
        let instruction = &moment.instruction;
        if moment.fault.is_some() && instruction.flow_control() != FlowControl::Next {
            live = 0;
        }
        if instruction.mnemonic() != Mnemonic::Syscall {
            live = live & !flag_mask(instruction.rflags_modified()) | flag_mask(instruction.rflags_read());
        }
        // Instrumentation never has a reason to touch the direction flag.
        moment.live_flags = live | PROGRAM_FLAGS & !flag_mask(u32::MAX);

        let (mut replaced, mut read) = (0, 0);
        for used in info.info(instruction).used_registers().iter().filter(|used| used.register().is_gpr()) {
            let replaces = used.access() == OpAccess::Write && used.register().size() >= 4;
            *if replaces { &mut replaced } else { &mut read } |= 1 << used.register().full_register().number();
        }
        let is_shown = moment.fault.is_some() || instruction.mnemonic() == Mnemonic::Syscall;
        dead = if is_shown { 0 } else { (dead | replaced) & !read };
        moment.dead_registers = dead;
    }
}

/// Asks the processor whether `accesses` are all that an instruction touches: it must change nothing else, and do the
/// same with noise everywhere else.
pub fn verify_footprint(
    processor: &mut Processor,
    program: &Program,
    [before, after]: [&Moment; 2],
    accesses: &[Access],
    noise: &[u8],
) {
    let (data, instruction) = (program.layout.data(), &before.instruction);
    if let Some(fault) = before.fault {
        // No range can hold the very last address.
        let covered = |address| address == u64::MAX || accesses.iter().any(|access| access.bytes.contains(&address));
        // `enter` also makes sure that the frame it allocates could be written.
        let probes = instruction.mnemonic() == Mnemonic::Enter;
        assert!(probes || fault.address.is_none_or(covered), "`{instruction}` raises {fault:x?} outside {accesses:x?}");
        return;
    }
    let overlay = |below: &[u8], above: &[u8], only_writes: bool| {
        let mut result = below.to_vec();
        for access in accesses.iter().filter(|access| access.writes || !only_writes) {
            let [start, end] =
                [access.bytes.start, access.bytes.end].map(|at| (at.clamp(data.start, data.end) - data.start) as usize);
            result[start..end.max(start)].copy_from_slice(&above[start..end.max(start)]);
        }
        result
    };
    assert!(overlay(&before.data, &after.data, true) == after.data, "`{instruction}` writes outside {accesses:x?}");
    processor.write(data.start, &overlay(noise, &before.data, false));
    let mut registers = before.registers.clone();
    let same = step(processor, program, &mut registers).is_none()
        && (registers.general, registers.pc, registers.flags)
            == (after.registers.general, after.registers.pc, after.registers.flags)
        && registers.vector_values() == after.registers.vector_values()
        && processor.memory(data.clone()) == overlay(noise, &after.data, false);
    assert!(same, "`{instruction}` reads outside {accesses:x?}");
}
