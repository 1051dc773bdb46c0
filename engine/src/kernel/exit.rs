//! The end of a thread, of a process, or of a program that another replaces.
//!
//! No entry marks the end: a log stops, and the tracer notes how far its thread had got.
//!
//! Contract for `unsafe`: a task is dropped in place only by its own thread, which then ends without returning.

#![allow(unsafe_code)]

use core::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use ditto_format::shared::{Request, activity};
use linux_raw_sys::general as linux;

use super::spawn::BORROWERS;
use super::{Call, Kernel, Outcome, output, relay, restore_mask, shut_out_signals, tracing};
use crate::host::inbox::{FAULTS, bit};
use crate::host::{sys, thread, tracer};
use crate::machine::signals::{self, Action};
use crate::schedule::THREADS;
use crate::schedule::futexes::QUEUES;
use crate::task::Task;

/// How long an ending process waits, in milliseconds, for a `vfork` child to get out of its memory.
const BORROWER_GRACE: u32 = 1000;
/// The tracer frees records at its own pace, and is only hurried when this many more are in use.
const RECORDS_PER_RING: usize = 64;

pub fn call(kernel: &mut Kernel, task: &mut Task, number: u32, status: u64) -> Outcome {
    shut_out_signals(task)?;
    if number == linux::__NR_exit_group || kernel.process.borrows_memory {
        end_process(
            kernel,
            task,
            (status as u8 != 0 && kernel.process.is_first).then_some(Request::Failing { signal: None }),
        );
        sys::exit_process(status);
    }
    kernel.exit_words.leave(task, &kernel.process);
    let line = task.line();
    task.leave();
    if !task.scheduler.needs().own_slot {
        task.memory.order.move_out();
    }
    // The last thread takes the turn with it, so that the process is gone before another runs.
    let (position, is_last) = (task.machine.position, THREADS.fetch_sub(1, Release) == 1);
    let player = task.player.take().filter(|_| !is_last);
    // SAFETY: nothing uses either after this; the frames that refer to them are never returned to.
    unsafe { (core::ptr::drop_in_place(kernel), core::ptr::drop_in_place(task)) };
    let leaves_standstill = QUEUES.lock().note_standstill();
    line.hang_up();
    player.into_iter().for_each(|player| player.leave(position));
    if leaves_standstill || line.index % RECORDS_PER_RING == RECORDS_PER_RING - 1 {
        tracer::ring();
    }
    thread::exit(status)
}

/// Brings the other threads to rest, so that the trace has each at the very place where the end found it.
fn end_process(kernel: &mut Kernel, task: &mut Task, failure: Option<Request>) {
    output::hush(&kernel.process);
    if kernel.process.borrows_memory {
        kernel.exit_words.leave(task, &kernel.process);
        task.leave();
        if kernel.process.runs_beside_parent {
            THREADS.fetch_sub(1, Release);
            BORROWERS.fetch_sub(1, Relaxed);
        }
        return;
    }
    for _ in (0..BORROWER_GRACE).take_while(|_| BORROWERS.load(Relaxed) > 0) {
        task.nap(1000);
    }
    task.memory.stop_world();
    task.memory.order.log.now();
    if let Some(failure) = failure {
        task.show(activity::HALTED);
        task.line().request(failure);
    }
}

/// Ends the process by `signal`.
pub fn die(kernel: &mut Kernel, task: &mut Task, signal: u32) -> ! {
    end_process(kernel, task, Some(Request::Failing { signal: Some(signal as u8) }));
    task.line().record.expects_death.store(true, SeqCst);
    signals::swap_action(signal, Some(&Action::default()));
    sys::set_signal_mask(!bit(signal));
    sys::signal_thread(task.tid, signal);
    // The first process of a namespace survives its own signals.
    sys::exit_process(128 + u64::from(signal))
}

pub fn exec(kernel: &mut Kernel, task: &mut Task, call: Call) -> Outcome {
    tracing::get_traced(kernel, task);
    kernel.relay.staged(task, call, |task, staged| {
        output::hush(&kernel.process);
        // SAFETY: this is the record's thread.
        unsafe { task.line().record.boot().streams = kernel.process.streams.table() };
        // An ignored signal stays ignored in the new program, but a caught one does not.
        let actions = kernel.process.actions.all();
        let ignored = || {
            (1..=64)
                .filter(|&signal| bit(signal) & FAULTS != 0 && actions[signal as usize - 1].handler == Action::IGNORE)
        };
        ignored().for_each(|signal| _ = signals::swap_action(signal, Some(&actions[signal as usize - 1])));
        task.line().record.expects_death.store(true, SeqCst);
        let outcome = task.away_without_rest(|task| {
            // The new program inherits the mask, so for once it is the program's own, fault signals included.
            signals::try_set_mask(task.inbox(), task.inbox().blocked())?;
            relay::call(task, call.number, staged)
        });
        ignored().for_each(|signal| _ = signals::swap_action(signal, Some(&Action::engine())));
        kernel.process.hushed.store(false, SeqCst);
        task.line().record.expects_death.store(false, SeqCst);
        restore_mask(task);
        outcome
    })
}
