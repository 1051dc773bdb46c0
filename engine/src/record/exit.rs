//! The end of a thread, of a process, or of a program that another replaces.
//!
//! No entry marks the end: a log stops, and the tracer notes how far its thread had got.
//!
//! Contract for `unsafe`: a recorder is dropped in place only by its own thread, which then ends without returning.

#![allow(unsafe_code)]

use core::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use ditto_format::shared::{Request, activity};
use linux_raw_sys::general as linux;

use super::spawn::BORROWERS;
use super::syscall::Outcome;
use super::{Recorder, THREADS, futex};
use crate::host::inbox::{FAULTS, bit};
use crate::host::{sys, thread, tracer};
use crate::machine::signals::{self, Action};
use crate::syscalls::Row;

/// How long an ending process waits, in milliseconds, for a `vfork` child to get out of its memory.
const BORROWER_GRACE: u32 = 1000;
/// The tracer frees records at its own pace, and is only hurried when this many more are in use.
const RECORDS_PER_RING: usize = 64;

impl Recorder {
    pub(super) fn exit_call(&mut self, number: u32, status: u64) -> Outcome {
        self.shut_out_signals()?;
        if number == linux::__NR_exit_group || self.group.borrows_memory {
            self.end_process((status as u8 != 0 && self.group.is_first).then_some(Request::Failing { signal: None }));
            sys::exit_process(status);
        }
        self.do_exit_duties();
        let line = self.order.log.line;
        self.order.leave();
        if !self.chaos_keeps_slot() {
            self.order.move_out();
        }
        THREADS.fetch_sub(1, Release);
        // SAFETY: nothing uses the recorder after this; the frames that refer to it are never returned to.
        unsafe { core::ptr::drop_in_place(self) };
        let leaves_standstill = futex::note_standstill();
        line.hang_up();
        if leaves_standstill || line.index % RECORDS_PER_RING == RECORDS_PER_RING - 1 {
            tracer::ring();
        }
        thread::exit(status)
    }

    /// Brings the other threads to rest, so that the trace has each at the very place where the end found it.
    fn end_process(&mut self, failure: Option<Request>) {
        self.hush();
        if self.group.borrows_memory {
            self.do_exit_duties();
            return self.order.leave();
        }
        for _ in (0..BORROWER_GRACE).take_while(|_| BORROWERS.load(Relaxed) > 0) {
            self.away(|_| sys::sleep(1000));
        }
        self.order.stop_world();
        self.order.log.now();
        if let Some(failure) = failure {
            self.show(activity::HALTED);
            self.order.log.line.request(failure);
        }
    }

    /// Ends the process by `signal`.
    pub(super) fn die(&mut self, signal: u32) -> ! {
        self.end_process(Some(Request::Failing { signal: Some(signal as u8) }));
        signals::swap_action(signal, Some(&Action::default()));
        sys::set_signal_mask(!bit(signal));
        sys::signal_thread(self.tid, signal);
        // The first process of a namespace survives its own signals.
        sys::exit_process(128 + u64::from(signal))
    }

    pub(super) fn exec_call(&mut self, row: &Row, number: u32, arguments: [u64; 6]) -> Outcome {
        self.get_traced();
        self.staged(row, arguments, |this, staged| {
            this.hush();
            // SAFETY: this is the record's thread.
            unsafe { this.order.log.line.record.boot().streams = this.group.streams.table() };
            // An ignored signal stays ignored in the new program, but a caught one does not.
            let actions = *this.group.actions.lock();
            let ignored = || {
                (1..=64).filter(|&signal| {
                    bit(signal) & FAULTS != 0 && actions[signal as usize - 1].handler == Action::IGNORE
                })
            };
            ignored().for_each(|signal| _ = signals::swap_action(signal, Some(&actions[signal as usize - 1])));
            let outcome = this.away_without_rest(|this| {
                // The new program inherits the mask, so for once it is the program's own, fault signals included.
                signals::try_set_mask(this.inbox, this.inbox.blocked())?;
                this.kernel(number, staged)
            });
            ignored().for_each(|signal| _ = signals::swap_action(signal, Some(&Action::engine())));
            this.group.hushed.store(false, SeqCst);
            this.restore_mask();
            outcome
        })
    }
}
