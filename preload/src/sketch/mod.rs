//! The library that records and follows sketches, with no engine behind it.
//!
//! Each function in `functions` enters through `entry`, which asks `before` what to call and tells `after` the result.
//! `recording` and `following` say what each kind of call means in their role; `logger` and `follower` hold the clocks.
//!
//! Contract for `unsafe`: a [`Frame`] holds the arguments of the C function that its `function` describes.

#![allow(unsafe_code)]

mod crash;
mod delays;
mod entry;
mod follower;
mod following;
pub mod functions;
mod logger;
mod objects;
pub mod process;
mod programs;
mod recording;
mod sys;
mod thread;

use core::ptr;

use ditto_format::sketch::Action;
use ditto_format::sketch::log::CANCELLED;
use entry::{Frame, Next};
use functions::Kind;
use thread::Part;

/// Runs before the real function, and chooses it.
extern "C" fn before(frame: &mut Frame) -> Next {
    let (thread, kind) = (thread::current(), frame.function.kind);
    let part = thread.part();
    frame.state = 0;
    match kind {
        Kind::Abort => thread.abort_site.set(frame.site),
        Kind::SignalAction | Kind::Signal if crash::is_watching() => return Next::call(frame.function),
        Kind::SignalAction | Kind::Signal => {}
        Kind::Exec { .. } | Kind::Shell => return programs::before(frame),
        Kind::Quit if matches!(part, Some(Part::Follower(_))) => thread.follower.linger(),
        Kind::Quit => {}
        Kind::EndThread => end_thread(),
        // Other processes take part in such a wait, and a sketch does not order processes.
        Kind::Wait { .. } if objects::is_shared_mutex(frame.arguments[1]) => {}
        _ => {
            let Some(part) = part else {
                if !thread.has_log() && !matches!(kind, Kind::Input(_)) {
                    logger::note_stranger();
                }
                return Next::jump(frame.function);
            };
            thread.enter(frame);
            let next = match part {
                Part::Logger(logger) => recording::before(logger, frame),
                Part::Follower(follower) => following::before(follower, frame),
            };
            if let Kind::Once = kind {
                frame.routine = core::mem::replace(&mut frame.arguments[1], entry::once_routine as *const () as usize);
                frame.outer_once = thread.once.replace(frame);
            }
            // A once routine is the program's code, whose calls are steps of their own.
            if !next.returns_to_shim() || matches!(kind, Kind::Once) {
                thread.leave();
            }
            return next;
        }
    }
    Next::jump(frame.function)
}

/// Runs when the real function has returned.
extern "C" fn after(frame: &mut Frame) -> Next {
    let thread = thread::current();
    match frame.function.kind {
        Kind::SignalAction | Kind::Signal => crash::hide_handler(frame),
        Kind::Exec { .. } | Kind::Shell => programs::after(),
        kind => {
            if let Kind::Once = kind {
                thread.once.set(frame.outer_once);
            }
            thread.enter(frame);
            let next = match thread.part_even_if_busy() {
                Some(Part::Logger(logger)) => recording::after(logger, frame),
                Some(Part::Follower(follower)) => following::after(follower, frame),
                None => Next::DONE,
            };
            if !next.returns_to_shim() {
                thread.leave();
            }
            return next;
        }
    }
    Next::DONE
}

/// Runs when an exception or a cancellation passes through a call.
fn unwound() {
    let thread = thread::current();
    // SAFETY: the frame is the one being unwound, which is still there.
    if let Some(frame) = unsafe { thread.frame.get().as_mut() } {
        if let Some(Part::Logger(logger)) = thread.part_even_if_busy() {
            recording::end_wait(logger, frame, CANCELLED);
        }
        thread.leave();
    }
}

/// Runs when this thread has got to run a once routine, and returns that routine.
extern "C" fn begin_once_routine() -> usize {
    let thread = thread::current();
    // SAFETY: `before` has set it for the `pthread_once` that is calling.
    let frame = unsafe { &mut *thread.once.get() };
    thread.step(|part| match part {
        Part::Logger(logger) => recording::begin_once_routine(logger, frame),
        Part::Follower(follower) => following::finish(follower, frame),
    });
    frame.routine
}

/// Makes a new thread's first preparations. Returns its routine and that's argument.
extern "C" fn begin_thread(handle: usize) -> entry::Routine {
    use core::sync::atomic::Ordering::Relaxed;
    let thread = thread::current();
    let start = if process::is_recording() { thread.logger.adopt(handle) } else { thread.follower.adopt(handle) };
    entry::Routine { function: start.routine.load(Relaxed), argument: start.argument.load(Relaxed) }
}

/// The thread's routine is over, however it ended. Destructors may still make steps.
extern "C" fn end_thread() {
    let thread = thread::current();
    thread.once.set(ptr::null_mut());
    if !thread.has_ended.replace(true) {
        thread.step(|part| match part {
            Part::Logger(logger) => {
                logger.take(sys::thread_handle());
                logger.step(Action::END_THREAD, 0);
            }
            // The process may have ended first, and a thread that joins this one has its own log to keep to.
            Part::Follower(follower) if follower.is_spent() => {}
            Part::Follower(follower) => _ = follower.step(Action::END_THREAD),
        });
    }
}
