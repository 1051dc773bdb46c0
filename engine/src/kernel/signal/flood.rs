//! Keeps a program going under signals that come faster than they can be delivered.
//!
//! A signal costs a traced thread a visit to the tracer, so a timer that is harmless natively may have fired again by
//! the time its handler returns. A signal that keeps being found pending like that is deferred: it stays blocked for
//! about half a millisecond, in which Linux merges its instances as it would on a slower machine. The deferral ends
//! with a kick from the tracer, or earlier at a call after which the signal would come too late.

use core::sync::atomic::Ordering::SeqCst;

use ditto_format::Ticks;
use ditto_rewriter::context::Gpr;
use linux_raw_sys::general as linux;

use crate::host::inbox::{FAULTS, Inbox, Signal, bit};
use crate::host::sys;
use crate::machine::Machine;

/// The repeats that make a flood. A sender other than a timer may be waiting for each signal's handler.
const TIMER_REPEATS: u32 = 2;
const OTHER_REPEATS: u32 = 16;
/// A system call ends a deferral that is older than this.
const LONGEST: Ticks = Ticks(2_000_000);
/// A program expects these before the call that causes or reports them returns.
const PUNCTUAL: u64 = bit(linux::SIGCHLD) | bit(linux::SIGPIPE) | bit(linux::SIGXFSZ) | bit(linux::SIGSYS) | FAULTS;

#[derive(Default)]
pub struct Flood {
    /// The signals that have come without a break, and how often one of them has come again.
    signals: u64,
    repeats: u32,
    deadline: Ticks,
    /// The `rip` and `rsp` of the call that a deferred signal has just gone before. It does not wait for another.
    overtaken: Option<(u64, u64)>,
}

impl Flood {
    /// Defers the next instances of `signal` if it is one too many.
    pub fn note_delivery(&mut self, inbox: &Inbox, signal: &Signal) {
        let (number, code) = (signal.number(), signal.code());
        let is_timer = code == linux::SI_TIMER
            || code == linux::SI_KERNEL as i32 && matches!(number, linux::SIGALRM | linux::SIGVTALRM | linux::SIGPROF);
        let is_merged = is_timer || number < linux::SIGRTMIN && bit(number) & PUNCTUAL == 0;
        if !inbox.extra.found_pending.swap(false, SeqCst) {
            self.note_break();
        }
        if is_merged {
            self.repeats = self.repeats.saturating_add((self.signals & bit(number) != 0).into());
            self.signals |= bit(number);
            if self.repeats >= if is_timer { TIMER_REPEATS } else { OTHER_REPEATS } {
                inbox.extra.deferred.fetch_or(bit(number), SeqCst);
                self.deadline = sys::ticks() + LONGEST;
            }
        }
    }

    /// The next signal is no sign of a flood.
    pub fn note_break(&mut self) {
        (self.signals, self.repeats) = (0, 0);
    }

    /// The program itself blocks `signals` from now on, and expects them as soon as it lets them in.
    pub fn note_blocking(&mut self, signals: u64) {
        if signals & self.signals != 0 {
            self.note_break();
        }
    }

    /// Whether the deferred signals go before the call that `machine` stands at.
    pub fn ends_before_call(&mut self, inbox: &Inbox, machine: &Machine) -> bool {
        let (number, here) = (machine.get(Gpr::RAX) as u32, Some((machine.registers.pc, machine.get(Gpr::RSP))));
        let is_due = inbox.extra.deferred.load(SeqCst) & !inbox.blocked() != 0
            && number != linux::__NR_rt_sigreturn
            && (number == linux::__NR_rt_sigaction || sys::ticks() > self.deadline);
        let ends = is_due && self.overtaken.take() != here;
        if ends {
            self.overtaken = here;
        }
        ends
    }

    /// Whether the call may have stopped a timer, of which no signal must come later.
    pub fn ends_after_call(number: u32) -> bool {
        matches!(
            number,
            linux::__NR_setitimer | linux::__NR_alarm | linux::__NR_timer_settime | linux::__NR_timer_delete
        )
    }
}
