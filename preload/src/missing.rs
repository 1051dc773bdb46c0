//! Stand-ins for functions that the program's libc lacks.
//!
//! A program that probes for a function, with a weak reference or `dlsym`, finds the shim's. That happens for functions
//! newer than its libc, and before glibc 2.34 for most of pthreads when `libpthread` is not loaded. Such a process has
//! one thread, so its locks need only succeed.
//!
//! Contract for `unsafe`: each stand-in is called with the arguments of the function that it replaces.

#![allow(unsafe_code)]

use core::arch::naked_asm;
use core::{hint, mem};

use ditto_format::shim::Call;

use crate::symbols;
use crate::text::Text;

const ENOSYS: i32 = 38;

/// What glibc leaves in a `pthread_once_t` whose routine has run.
const ONCE_DONE: u32 = 2;

enum Behaviour {
    Succeed,
    RunOnce,
    Fail,
    FailWithErrno,
}

pub fn stand_in(call: Call) -> usize {
    use Call::*;
    let behaviour = match call {
        MutexLock | MutexTryLock | MutexTimedLock | MutexUnlock | MutexInit | MutexDestroy | SpinLock | SpinTryLock
        | SpinUnlock | SpinInit | SpinDestroy | RwLockRead | RwLockTryRead | RwLockTimedRead | RwLockWrite
        | RwLockTryWrite | RwLockTimedWrite | RwLockUnlock | RwLockInit | RwLockDestroy => Behaviour::Succeed,
        Once => Behaviour::RunOnce,
        SemWait | SemTryWait | SemTimedWait | SemClockWait | SemPost | SemInit | SemDestroy | ClockGetTime
        | GetRandom | GetEntropy => Behaviour::FailWithErrno,
        _ => Behaviour::Fail,
    };
    // Merged into one, the two matches become a table of addresses that costs the loader a relocation for every call.
    let function = match hint::black_box(behaviour) {
        Behaviour::Succeed => succeed as *const (),
        Behaviour::RunOnce => run_once as *const (),
        Behaviour::Fail => fail as *const (),
        Behaviour::FailWithErrno => fail_with_errno as *const (),
    };
    function.expose_provenance()
}

extern "C" fn succeed() -> i32 {
    0
}

extern "C" fn fail() -> i32 {
    ENOSYS
}

extern "C" fn fail_with_errno() -> isize {
    if let Some(function) = symbols::find_next(Text::literal(c"__errno_location")) {
        // SAFETY: that function takes no arguments, and returns the address of this thread's `errno`.
        unsafe { *mem::transmute::<usize, extern "C" fn() -> *mut i32>(function)() = ENOSYS };
    }
    -1
}

/// Jumps to the routine, which is the shim's own and returns 0, so that an exception finds no Rust frame in its way.
#[unsafe(naked)]
unsafe extern "C" fn run_once(control: *mut u32, routine: extern "C" fn() -> i32) -> i32 {
    naked_asm!(
        "xor eax, eax",
        "cmp dword ptr [rdi], {done}",
        "jne 2f",
        "ret",
        "2: mov dword ptr [rdi], {done}",
        "jmp rsi",
        done = const ONCE_DONE,
    )
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering};

    #[test]
    fn a_once_routine_runs_once() {
        static RUNS: AtomicU32 = AtomicU32::new(0);
        extern "C" fn routine() -> i32 {
            RUNS.fetch_add(1, Ordering::Relaxed);
            0
        }
        let mut control = 0;
        // SAFETY: `control` is a fresh `pthread_once_t`.
        let results = [(); 2].map(|()| unsafe { super::run_once(&raw mut control, routine) });
        assert_eq!((results, RUNS.load(Ordering::Relaxed)), ([0, 0], 1));
    }
}
