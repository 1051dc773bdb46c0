//! The steps that each kind of call makes while a sketch is recorded.
//!
//! A call that lets others go on makes its step before the real function, and one that waits makes it after. So the
//! order of an object's steps is one in which the calls can be repeated without waiting.
//!
//! Contract for `unsafe`: as in the parent module.

use core::sync::atomic::Ordering::{Relaxed, Release};

use ditto_format::shared::state;
use ditto_format::shim::Call;
use ditto_format::sketch::Action;
use ditto_format::sketch::log::CANCELLED;
use ditto_format::sketch::shared::origin;
use linux_raw_sys::errno::EOWNERDEAD;

use super::entry::{self, Frame, Next};
use super::functions::{Kind, Object, Output};
use super::logger::{self, Logger};
use super::{objects, sys};

/// The result of the `pthread_once` that runs the routine.
pub const RUNS_ROUTINE: i64 = 1;

/// Whether a call with this result has taken its object.
pub fn acquires(result: i64) -> bool {
    result == 0 || result == EOWNERDEAD.into()
}

/// Where an input call puts its bytes, and how many, given its result.
pub fn output_of(frame: &Frame, output: Output, result: i64) -> (*mut u8, usize) {
    let (size, index) = match output {
        // The one call that returns nothing cannot fail.
        Output::Buffer if frame.function.action == Action::ARC4RANDOM_BUF => (frame.arguments[1], 0),
        Output::Nothing => (0, 0),
        _ if result < 0 || result == 0 && frame.function.action == Action::TIMESPEC_GET => (0, 0),
        Output::Fixed(size, index) => (size, index),
        Output::Buffer => (frame.arguments[1], 0),
        Output::Counted => ((result as usize).min(frame.arguments[1]), 0),
    };
    let start = frame.arguments.get(index).copied().unwrap_or(0);
    (core::ptr::with_exposed_provenance_mut(start), if start == 0 { 0 } else { size })
}

/// Whether an input call fails with -1 and `errno`. Its recorded result is then `-errno`.
pub fn sets_errno(action: Action) -> bool {
    [Call::ClockGetTime, Call::GetTimeOfDay, Call::GetRandom, Call::GetEntropy].map(Action::of).contains(&action)
}

fn errno() -> i64 {
    // SAFETY: it is this thread's.
    unsafe { *sys::errno() }.into()
}

#[inline]
fn release(logger: &Logger, action: Action, kind: Object, object: usize) {
    logger.take(object);
    logger.unit_step(action, objects::name(kind, object, None));
}

#[inline]
pub fn before(logger: &Logger, frame: &mut Frame) -> Next {
    let (record, function, [object, second, ..]) = (logger.record(), frame.function, frame.arguments);
    logger.delays.may_delay();
    if let Some(count) = record.calls.get(usize::from(function.action.0)) {
        count.store(count.load(Relaxed) + 1, Relaxed);
    }
    match function.kind {
        Kind::Acquire(_, waiting) if core::ptr::eq(waiting, function) => {
            record.awaiting_call.store(function.action.0.into(), Relaxed);
            record.awaiting_site.store(frame.site as u64, Relaxed);
            record.awaited.store(object as u64, Release);
        }
        Kind::Release(kind) => release(logger, function.action, kind, object),
        Kind::Wait { .. } => {
            release(logger, function.action, Object::Other, object);
            release(logger, Action::of(Call::MutexUnlock), Object::Mutex, second);
        }
        Kind::Barrier => release(logger, function.action, Object::Other, object),
        Kind::Create => create(logger, frame),
        _ => {}
    }
    Next::call(function)
}

fn create(logger: &Logger, frame: &mut Frame) {
    let (child, (parent, clock)) = (logger::new_id(), logger.now());
    let index = logger::claim(child, parent, origin::THREAD, clock + 1);
    logger.step(frame.function.action, index.map_or(0, |_| child.into()));
    if let Some(index) = index {
        let start = &logger::record_at(index).start;
        start.routine.store(frame.arguments[2] as u64, Relaxed);
        start.argument.store(frame.arguments[3] as u64, Relaxed);
        (frame.arguments[2], frame.arguments[3]) = (sys::address(entry::thread_routine as *const ()), index);
        frame.state = 1;
    }
}

pub fn begin_once_routine(logger: &Logger, frame: &mut Frame) {
    frame.state = 1;
    logger.take(frame.arguments[0]);
    logger.step(frame.function.action, RUNS_ROUTINE);
}

#[inline]
pub fn after(logger: &Logger, frame: &mut Frame) -> Next {
    let (action, object, result) = (frame.function.action, frame.arguments[0], i64::from(frame.result as i32));
    match frame.function.kind {
        Kind::Acquire(Object::Semaphore, _) if result != 0 => end_wait(logger, frame, errno()),
        Kind::Acquire(..) | Kind::Wait { .. } => end_wait(logger, frame, result),
        Kind::Barrier => logger.step(Action::PASS_BARRIER, result),
        Kind::Once if frame.state == 0 => {
            logger.observe(object);
            logger.unit_step(action, objects::name(Object::Other, object, None));
        }
        Kind::Create if result != 0 && frame.state == 1 => {
            logger::record_at(frame.arguments[3]).state.store(state::FREE, Release)
        }
        Kind::Input(output) => {
            // The upper half of an `int` result is arbitrary, and the program does not look at it.
            let whole = if sets_errno(action) || action == Action::TIMESPEC_GET { result } else { frame.result as i64 };
            let result = if sets_errno(action) && whole < 0 { -errno() } else { whole };
            let (start, size) = output_of(frame, output, result);
            logger.step(action, result);
            if size != 0 {
                // SAFETY: the real function has just written these bytes.
                logger.bytes(unsafe { core::slice::from_raw_parts(start, size) });
            }
        }
        _ => {}
    }
    logger.delays.may_delay();
    Next::DONE
}

/// The step that ends a call which waits.
#[inline]
pub fn end_wait(logger: &Logger, frame: &Frame, result: i64) {
    let (action, kind, object) = match frame.function.kind {
        Kind::Acquire(kind, _) => (frame.function.action, kind, frame.arguments[0]),
        Kind::Wait { .. } => {
            logger.observe(frame.arguments[0]);
            (Action::WAKE, Object::Mutex, frame.arguments[1])
        }
        _ => return,
    };
    logger.record().awaited.store(0, Relaxed);
    if result == CANCELLED {
        logger.observe(sys::thread_handle());
    }
    if acquires(result) || action == Action::WAKE {
        logger.take(object);
    }
    match result {
        0 => logger.unit_step(action, objects::name(kind, object, Some(logger.now()))),
        _ => logger.step(action, result),
    }
}
