//! A function that the user calls runs in a copy of the process, where no log says what the outside does.
//!
//! It can get memory, and print. Other threads stand still, and other system calls fail.

use alloc::vec::Vec;

use ditto_format::cpu;
use ditto_format::layout::{PAGE, USER_END, is_reserved};
use ditto_format::log::{Entry, Span, Stream};
use ditto_rewriter::Trap;
use ditto_rewriter::context::Gpr;
use linux_raw_sys::errno::{EBADF, EFAULT, EINVAL, ENOMEM, ENOSYS, ESPIPE};
use linux_raw_sys::general as linux;

use super::process::Process;
use crate::host::guest;
use crate::host::inbox::Inbox;
use crate::host::sys::{self, error};
use crate::machine::{Fault, Machine};
use crate::mappings::MAPPINGS;
use crate::replay::output::show;

/// New memory comes from this range, which lies between those that Linux and the sanitizers use.
const SPARE: Span = Span { start: 0x3000_0000_0000, length: 1 << 40 };
const MAX_PIECES: u64 = 1024;

pub fn signal_for(fault: Fault, inbox: &Inbox) -> u32 {
    match fault {
        Fault::Caught => inbox.fault().number(),
        Fault::Bus(_) => linux::SIGBUS,
        Fault::Interrupt { number: 1 | 3, .. } => linux::SIGTRAP,
        _ => linux::SIGSEGV,
    }
}

pub fn improvise_input(trap: Trap, machine: &Machine) -> [u64; 4] {
    match trap {
        Trap::Cpuid => cpu::query(machine.get(Gpr::RAX) as u32, machine.get(Gpr::RCX) as u32).map(u64::from),
        Trap::Xgetbv => [crate::vectors::available(), 0, 0, 0],
        Trap::Rdtsc | Trap::Rdtscp | Trap::Random { .. } => [sys::ticks().0 & 0xffff_ffff, sys::ticks().0 >> 32, 0, 0],
        _ => [0; 4],
    }
}

/// Shows the `pieces` of memory as output, and returns the result of the call that asked for that.
fn write(descriptor: u64, pieces: impl Iterator<Item = Option<Span>>) -> i64 {
    let Some(stream) = [Stream::Output, Stream::Error].into_iter().find(|&stream| stream as u64 == descriptor) else {
        return error(EBADF);
    };
    let mut bytes = Vec::new();
    for piece in pieces {
        if !piece.is_some_and(|piece| guest::append(piece.start, piece.length as usize, &mut bytes)) {
            return error(EFAULT);
        }
    }
    _ = show(stream, &bytes);
    bytes.len() as i64
}

fn read_iovec(address: u64) -> Option<Span> {
    let word = |address| guest::read_array(address).map(u64::from_le_bytes);
    Some(Span::new(word(address)?, word(address.wrapping_add(8))?))
}

/// What comes of a system call that a called function makes.
pub enum Outcome {
    Return(i64),
    /// It returns this after a change of mappings.
    Change(Entry<'static>, i64),
    /// The function stops where it is, with this signal.
    Abandon(u32),
}

pub fn improvise_system_call(process: &Process) -> Outcome {
    let [number, first, second, third, fourth] =
        [Gpr::RAX, Gpr::RDI, Gpr::RSI, Gpr::RDX, Gpr::R10].map(|register| process.machine().get(register));
    let span = Span::new(first, second.checked_next_multiple_of(PAGE).unwrap_or(0));
    let is_mapped = || MAPPINGS.lock().within(span).map(|part| part.span.length).sum::<u64>() == span.length;
    let is_valid = || first.is_multiple_of(PAGE) && span.length > 0 && is_mapped();
    let (protection, command) = (third as u8 & 7, second as u32 & linux::FUTEX_CMD_MASK as u32);
    Outcome::Return(match number as u32 {
        linux::__NR_write => write(first, [Some(Span::new(second, third))].into_iter()),
        linux::__NR_writev => {
            write(first, (0..third.min(MAX_PIECES)).map(|index| read_iovec(second.wrapping_add(16 * index))))
        }
        linux::__NR_mmap if fourth as u32 & linux::MAP_ANONYMOUS != 0 => {
            return improvise_map(span, protection, fourth as u32 & linux::MAP_FIXED != 0);
        }
        linux::__NR_munmap if is_valid() => return Outcome::Change(Entry::Unmap(span), 0),
        linux::__NR_mprotect if is_valid() => return Outcome::Change(Entry::Protect { span, protection }, 0),
        // `dprintf` gives up on any other error.
        linux::__NR_lseek => error(ESPIPE),
        // The heap stays as it is, so `malloc` turns to `mmap`.
        linux::__NR_brk => 0,
        linux::__NR_gettid => process.thread().facts.tid.into(),
        linux::__NR_getpid => process.threads[0].facts.tid.into(),
        linux::__NR_futex if matches!(command, linux::FUTEX_WAKE | linux::FUTEX_WAKE_BITSET) => 0,
        linux::__NR_futex => {
            _ = show(Stream::Error, b"ditto: the call waits for another thread, and none runs during a call\n");
            return Outcome::Abandon(linux::SIGABRT);
        }
        linux::__NR_exit | linux::__NR_exit_group => {
            _ = show(Stream::Error, b"ditto: the call tries to exit\n");
            return Outcome::Abandon(linux::SIGABRT);
        }
        linux::__NR_tgkill if third != 0 => return Outcome::Abandon(third as u32),
        linux::__NR_rt_sigprocmask => 0,
        _ => error(ENOSYS),
    })
}

fn improvise_map(mut span: Span, protection: u8, is_fixed: bool) -> Outcome {
    if !is_fixed {
        span.start = MAPPINGS.lock().within(SPARE).last().map_or(SPARE.start, |last| last.span.end());
    }
    if span.length == 0 || !span.start.is_multiple_of(PAGE) {
        return Outcome::Return(error(EINVAL));
    }
    if span.end() > if is_fixed { USER_END } else { SPARE.end() } || is_reserved(&span.range()) {
        return Outcome::Return(error(ENOMEM));
    }
    Outcome::Change(Entry::Map { span, protection, source: None }, span.start as i64)
}
