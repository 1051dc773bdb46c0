//! The signal that Linux would send for a fault.

use ditto_format::log::Registers;
use linux_raw_sys::general as linux;

use crate::host::inbox::Signal;
use crate::machine::Fault;
use crate::mappings::MAPPINGS;
use crate::task::Task;

/// The processor's exception numbers, and the bits of a page fault's error code.
const DEBUG: u64 = 1;
const BREAKPOINT: u64 = 3;
const PROTECTION: u64 = 13;
pub const PAGE_FAULT: u64 = 14;
const PRESENT: u64 = 1;
const WRITING: u64 = 2;
const USER: u64 = 4;
const FETCHING: u64 = 16;

fn page_fault(address: u64, kind: u64) -> Signal {
    let (code, present) = match MAPPINGS.lock().at(address) {
        Some(mapping) => (linux::SEGV_ACCERR, PRESENT * u64::from(mapping.protection != 0)),
        None => (linux::SEGV_MAPERR, 0),
    };
    Signal::raised(linux::SIGSEGV, code, address, PAGE_FAULT, USER | kind | present)
}

pub fn protection_fault() -> Signal {
    Signal::raised(linux::SIGSEGV, linux::SI_KERNEL, 0, PROTECTION, 0)
}

/// The address at which an access has found no mapping, if that is what `fault` is.
pub fn unmapped_address(task: &mut Task, fault: Fault) -> Option<u64> {
    let signal = matches!(fault, Fault::Caught | Fault::Read(_) | Fault::Write(_)).then(|| signal_for(task, fault))?;
    (signal.number() == linux::SIGSEGV && signal.code() == linux::SEGV_MAPERR as _).then(|| signal.address())
}

pub fn signal_for(task: &mut Task, fault: Fault) -> Signal {
    let pc = task.machine.registers.pc;
    match fault {
        Fault::Caught => {
            let mut signal = task.inbox().fault();
            if matches!(signal.number(), linux::SIGILL | linux::SIGFPE) {
                signal.info[2] = pc;
            }
            signal
        }
        Fault::Read(address) => page_fault(address, 0),
        Fault::Write(address) => page_fault(address, WRITING),
        Fault::Execute(address) if address as i64 >> 47 != address as i64 >> 63 => protection_fault(),
        Fault::Execute(address) => page_fault(address, FETCHING),
        Fault::Bus(address) => Signal::raised(linux::SIGBUS, linux::BUS_ADRERR, address, PAGE_FAULT, USER),
        Fault::Misaligned => protection_fault(),
        Fault::Interrupt { number, next } => {
            task.machine.jump(Registers { pc: next, ..task.machine.registers });
            match number.into() {
                DEBUG => Signal::raised(linux::SIGTRAP, linux::TRAP_BRKPT, next, DEBUG, 0),
                BREAKPOINT => Signal::raised(linux::SIGTRAP, linux::SI_KERNEL, 0, BREAKPOINT, 0),
                overflow => Signal::raised(linux::SIGSEGV, linux::SI_KERNEL, 0, overflow, 0),
            }
        }
    }
}
