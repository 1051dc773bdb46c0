//! What each kind of call does while a sketch is followed. It makes the same steps as in `recording`.
//!
//! A call that succeeded is repeated for real when its turn has come, by the variant that cannot give up. A call that
//! failed or timed out only returns what it did then.
//!
//! Contract for `unsafe`: as in the parent module.

use core::sync::atomic::Ordering::Relaxed;

use ditto_format::shim::Call;
use ditto_format::sketch::Action;
use ditto_format::sketch::log::CANCELLED;

use super::entry::{self, Frame, Next};
use super::follower::Follower;
use super::functions::{Kind, Object, pthread_cond_wait, pthread_mutex_lock, pthread_mutex_unlock};
use super::recording::{RUNS_ROUTINE, acquires, output_of, sets_errno};
use super::{objects, sys};

/// Values of `Frame::state`: the step is yet to be finished, the recorded call never returned, or it was cancelled.
const OWES_STEP: usize = 1;
const WAITS_FOR_GOOD: usize = 2;
const AWAITS_CANCELLATION: usize = 3;

#[inline]
pub fn before(follower: &Follower, frame: &mut Frame) -> Next {
    let function = frame.function;
    steer(follower, frame).unwrap_or_else(|| match function.kind {
        // `before` of the parent module has the routine replaced, which needs the frame.
        Kind::Once => Next::call(function),
        _ => Next::jump(function),
    })
}

/// `None` if the thread is free before the call has had any effect.
#[inline]
fn steer(follower: &Follower, frame: &mut Frame) -> Option<Next> {
    let (function, action, object) = (frame.function, frame.function.action, frame.arguments[0]);
    match function.kind {
        Kind::Acquire(kind, waiting) => {
            let result = follower.turn(action)?;
            if acquires(result) {
                (frame.state, frame.recorded) = (OWES_STEP, result);
                return Some(Next::call(waiting));
            }
            follower.finish(action, 0);
            if result == CANCELLED {
                return Some(Next::call(waiting));
            }
            frame.result = if kind == Object::Semaphore { fail(result) } else { result as isize };
            return Some(Next::DONE);
        }
        Kind::Release(kind) => {
            follower.turn(action)?;
            // The object may be gone once it is released.
            (frame.state, frame.recorded) = (OWES_STEP, objects::name(kind, object, None).into());
        }
        Kind::Wait { is_timed } => return wait(follower, frame, is_timed),
        Kind::Barrier => pass(follower, action, object)?,
        Kind::Once if follower.turn(action)? == RUNS_ROUTINE => frame.state = OWES_STEP,
        Kind::Once => follower.finish(action, objects::name(Object::Other, object, None)),
        Kind::Create => {
            let index = (follower.step(action)? as usize).wrapping_sub(1);
            let start = follower.start_of(index)?;
            start.routine.store(frame.arguments[2] as u64, Relaxed);
            start.argument.store(frame.arguments[3] as u64, Relaxed);
            start.clock.store(follower.now().1, Relaxed);
            (frame.arguments[2], frame.arguments[3]) = (sys::address(entry::thread_routine as *const ()), index);
        }
        // The real function runs too, since a generator has to advance in case the thread goes on freely.
        Kind::Input(_) => (frame.recorded, frame.state) = (follower.own_turn(action)?, OWES_STEP),
        _ => {}
    }
    Some(Next::call(function))
}

fn fail(errno: i64) -> isize {
    // SAFETY: it is this thread's.
    unsafe { *sys::errno() = errno as i32 };
    -1
}

fn pass(follower: &Follower, action: Action, object: usize) -> Option<()> {
    follower.turn(action).map(|_| follower.finish(action, objects::name(Object::Other, object, None)))
}

/// A real wait would take the mutex back out of turn, so the thread waits for its next step instead.
fn wait(follower: &Follower, frame: &mut Frame, is_timed: bool) -> Option<Next> {
    let ([condition, mutex, ..], unlock) = (frame.arguments, Action::of(Call::MutexUnlock));
    pass(follower, frame.function.action, condition)?;
    follower.turn(unlock)?;
    follower.finish(unlock, objects::name(Object::Mutex, mutex, None));
    if follower.is_spent() && !is_timed {
        frame.state = WAITS_FOR_GOOD;
        return Some(Next::call(frame.function));
    }
    let was_held = pthread_mutex_unlock::FUNCTION.call(mutex) == 0;
    let result = follower.turn(Action::WAKE);
    if was_held {
        pthread_mutex_lock::FUNCTION.call(mutex);
    }
    if let Some(result) = result {
        let name = if result == 0 { objects::name(Object::Mutex, mutex, Some(follower.now())) } else { 0 };
        follower.finish(Action::WAKE, name);
    }
    // A thread that has become free wakes for no reason, as any wait may.
    frame.result = result.unwrap_or(0) as isize;
    if result != Some(CANCELLED) {
        return Some(Next::DONE);
    }
    // The thread stays busy, as it was when recorded, since the unwinder makes pthread calls of its own.
    frame.state = AWAITS_CANCELLATION;
    Some(Next::call(&pthread_cond_wait::FUNCTION))
}

#[inline]
pub fn after(follower: &Follower, frame: &mut Frame) -> Next {
    match frame.function.kind {
        Kind::Wait { .. } if frame.state == AWAITS_CANCELLATION => return Next::call(&pthread_cond_wait::FUNCTION),
        // The signal was for another thread, which is not really waiting.
        Kind::Wait { .. } if frame.state == WAITS_FOR_GOOD && follower.others_go_on() => {
            return Next::call(frame.function);
        }
        Kind::Barrier => {
            frame.result = follower.step(Action::PASS_BARRIER).map_or(frame.result, |serial| serial as isize)
        }
        _ => finish(follower, frame),
    }
    Next::DONE
}

/// Finishes the call's step, unless that has been done.
#[inline]
pub fn finish(follower: &Follower, frame: &mut Frame) {
    if core::mem::take(&mut frame.state) != OWES_STEP {
        return;
    }
    let (action, recorded) = (frame.function.action, frame.recorded);
    let name = match frame.function.kind {
        Kind::Acquire(kind, _) if recorded == 0 => objects::name(kind, frame.arguments[0], Some(follower.now())),
        Kind::Release(_) => recorded as u32,
        Kind::Input(output) => {
            let (start, size) = output_of(frame, output, recorded);
            let memory = match size {
                0 => &mut [],
                // SAFETY: the real function would write these bytes.
                _ => unsafe { core::slice::from_raw_parts_mut(start, size) },
            };
            follower.bytes(action, memory);
            frame.result = if sets_errno(action) && recorded < 0 { fail(-recorded) } else { recorded as isize };
            0
        }
        _ => 0,
    };
    follower.finish(action, name);
}
