//! What the library keeps for each thread.
//!
//! Contract for `unsafe`: all zeros is a valid [`Thread`], and only its own thread uses one.

use core::arch::{asm, global_asm};
use core::cell::Cell;
use core::ptr;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::compiler_fence;

use super::entry::Frame;
use super::follower::Follower;
use super::logger::Logger;
use super::process;

pub struct Thread {
    pub logger: Logger,
    pub follower: Follower,
    /// Inside a step. Calls that libc or a signal handler makes meanwhile are no steps.
    is_busy: Cell<bool>,
    /// The call that it is busy with, if any, and its latest `pthread_once`.
    pub frame: Cell<*mut Frame>,
    pub once: Cell<*mut Frame>,
    pub has_ended: Cell<bool>,
    /// Where the program has called `abort` or failed an assertion.
    pub abort_site: Cell<usize>,
    /// The memory that holds a new program's environment. The child of a `vfork` leaves it behind.
    pub scratch: Cell<(*mut u8, usize)>,
    /// What the step of the fork under way has given.
    pub forked: Cell<i64>,
}

#[derive(Clone, Copy)]
pub enum Part<'a> {
    Logger(&'a Logger),
    Follower(&'a Follower),
}

// Stable Rust has no thread-local variables without `std`.
global_asm!(
    ".pushsection .tbss.sketch, \"awT\", @nobits",
    ".balign 8",
    ".globl ditto_sketch_thread",
    ".hidden ditto_sketch_thread",
    ".type ditto_sketch_thread, @tls_object",
    "ditto_sketch_thread: .zero {size}",
    ".popsection",
    size = const size_of::<Thread>(),
);

#[inline]
pub fn current() -> &'static Thread {
    let thread: *const Thread;
    // SAFETY: see the module's contract. A `Thread` is not `Sync`, so the reference stays in this thread.
    unsafe {
        asm!(
            "mov {0}, fs:[0]",
            "add {0}, [rip + ditto_sketch_thread@GOTTPOFF]",
            out(reg) thread,
            options(pure, nomem, nostack),
        );
        &*thread
    }
}

impl Thread {
    pub fn has_log(&self) -> bool {
        self.logger.is_active() || self.follower.is_active()
    }

    #[inline]
    pub fn part_even_if_busy(&self) -> Option<Part<'_>> {
        let following = || (self.follower.is_active() && !self.follower.is_free()).then_some(&self.follower);
        let part = if self.logger.is_active() { Part::Logger(&self.logger) } else { Part::Follower(following()?) };
        process::is_known().then_some(part)
    }

    /// What the thread does with its next step, if that is to be one.
    #[inline]
    pub fn part(&self) -> Option<Part<'_>> {
        if self.is_busy.get() { None } else { self.part_even_if_busy() }
    }

    #[inline]
    pub fn enter(&self, frame: *mut Frame) {
        self.is_busy.set(true);
        compiler_fence(SeqCst);
        self.frame.set(frame);
    }

    #[inline]
    pub fn leave(&self) {
        self.frame.set(ptr::null_mut());
        compiler_fence(SeqCst);
        self.is_busy.set(false);
    }

    /// Makes a step that involves no real function.
    pub fn step<T>(&self, make: impl FnOnce(Part) -> T) -> Option<T> {
        let part = self.part()?;
        self.enter(ptr::null_mut());
        let made = make(part);
        self.leave();
        Some(made)
    }
}
