//! Tells which child a replayed `wait` has seen the end of, so that the parent's memory does not grow beside the child's.

use ditto_rewriter::context::Gpr;
use linux_raw_sys::general as linux;

use crate::host::guest;
use crate::machine::Machine;

/// Whether the system call that `machine` is about to return from waits for children.
#[inline]
pub fn is_waiting(machine: &Machine) -> bool {
    matches!(machine.get(Gpr::RAX) as u32, linux::__NR_wait4 | linux::__NR_waitid)
}

/// The pid of the child whose end that call reports, if it has `result`.
#[cold]
pub fn reaped(machine: &Machine, result: i64) -> Option<u32> {
    const STOPPED: u32 = 0x7f;
    const CODE: u64 = 8;
    const PID: u64 = 16;
    if machine.get(Gpr::RAX) as u32 == linux::__NR_wait4 {
        let lives_on = guest::read_u32(machine.get(Gpr::RSI)).is_some_and(|status| status & STOPPED == STOPPED);
        return u32::try_from(result).ok().filter(|&pid| pid > 0 && !lives_on);
    }
    let field = |offset| guest::read_u32(machine.get(Gpr::RDX).wrapping_add(offset));
    let has_ended = result == 0 && matches!(field(CODE)?, linux::CLD_EXITED..=linux::CLD_DUMPED);
    field(PID).filter(|_| has_ended)
}
