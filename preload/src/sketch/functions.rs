//! The functions that the library stands in front of, and what kind of call each is.
//!
//! Contract for `unsafe`: each wrapper is called as the C function of its name.

#![expect(clippy::missing_safety_doc, reason = "the module's contract covers every wrapper")]

use core::arch::naked_asm;
use core::ffi::CStr;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::shim::Call;
use ditto_format::sketch::Action;
use linux_raw_sys::general as linux;

use super::{entry, sys};
use crate::text::Text;
use crate::{missing, symbols};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Object {
    Mutex,
    /// Its calls give their errors in `errno`.
    Semaphore,
    Thread,
    Other,
}

/// What a call that reads a clock or a random source writes to memory.
#[derive(Clone, Copy)]
pub(super) enum Output {
    Nothing,
    /// A structure of this size, at the argument with this index.
    Fixed(usize, usize),
    /// As many bytes at the first argument as the second says.
    Buffer,
    /// As many bytes at the first argument as the result says.
    Counted,
}

#[derive(Clone, Copy)]
pub(super) enum Kind {
    /// Takes its first argument, or fails to. The function is the variant that waits for as long as it takes.
    Acquire(Object, &'static Function),
    /// Acts on its first argument without waiting.
    Release(Object),
    Wait {
        is_timed: bool,
    },
    Barrier,
    Once,
    Create,
    EndThread,
    Input(Output),
    /// Starts a program by way of a function that has the environment as the argument with this index.
    Exec {
        by: &'static Function,
        environment: usize,
    },
    /// Has a shell run its first argument.
    Shell,
    Quit,
    Abort,
    SignalAction,
    Signal,
}

pub struct Function {
    name: &'static CStr,
    pub(super) action: Action,
    pub(super) kind: Kind,
    /// Zero until it is known. Threads that race to fill it in store the same address.
    real: AtomicUsize,
}

impl Function {
    #[inline]
    pub(super) fn real(&self) -> usize {
        match self.real.load(Relaxed) {
            0 => self.resolve(),
            real => real,
        }
    }

    #[cold]
    fn resolve(&self) -> usize {
        let found = symbols::find_next(Text::literal(self.name)).inspect(|&real| self.real.store(real, Relaxed));
        found.unwrap_or_else(|| match self.action {
            Action::ARC4RANDOM => sys::address(random_word as *const ()),
            Action::ARC4RANDOM_BUF => sys::address(random_bytes as *const ()),
            Action(code) => missing::stand_in(Call::from_code(code).unwrap_or(Call::GetRandom)),
        })
    }

    /// Calls the real function, which must neither unwind nor take more than this argument.
    pub(super) fn call(&self, object: usize) -> i32 {
        // SAFETY: the callers pass objects that the program has passed to a function of the same family.
        unsafe { core::mem::transmute::<usize, extern "C" fn(usize) -> i32>(self.real())(object) }
    }
}

/// Stand-ins for a libc without `arc4random`, since a program that probes for it finds the wrapper.
unsafe extern "C" fn random_bytes(start: *mut u8, size: usize) {
    let mut done = 0;
    while done < size {
        // SAFETY: the caller gives that many bytes.
        match unsafe { sys::call(linux::__NR_getrandom, [sys::address(start) + done, size - done]) } {
            count @ 0.. => done += count as usize,
            error if error == -(linux_raw_sys::errno::EINTR as isize) => {}
            _ => sys::raise(linux::SIGKILL),
        }
    }
}

extern "C" fn random_word() -> u32 {
    let mut bytes = [0; 4];
    // SAFETY: the array has that size.
    unsafe { random_bytes(bytes.as_mut_ptr(), bytes.len()) };
    u32::from_ne_bytes(bytes)
}

const fn c_name(name: &'static str) -> &'static CStr {
    match CStr::from_bytes_with_nul(name.as_bytes()) {
        Ok(name) => name,
        Err(_) => panic!("a name ends with its only NUL"),
    }
}

/// Defines each wrapper, and beside it a module of the same name with its `FUNCTION`.
macro_rules! functions {
    ($($name:ident: $action:expr, $kind:expr;)*) => {$(
        #[allow(non_snake_case)]
        pub(super) mod $name {
            use super::*;
            pub static FUNCTION: Function = Function {
                name: c_name(concat!(stringify!($name), "\0")),
                action: $action,
                kind: $kind,
                real: AtomicUsize::new(0),
            };
        }

        #[cfg_attr(all(feature = "image", feature = "sketch"), unsafe(no_mangle))]
        #[allow(non_snake_case)]
        #[unsafe(naked)]
        pub unsafe extern "C" fn $name() {
            naked_asm!("lea rax, [rip + {}]", "jmp {}", sym $name::FUNCTION, sym entry::enter)
        }
    )*};
}

const fn of(call: Call) -> Action {
    Action::of(call)
}

/// For functions that make no step.
const NONE: Action = Action(u8::MAX);

const LOCK: Kind = Kind::Acquire(Object::Mutex, &pthread_mutex_lock::FUNCTION);
const SPIN: Kind = Kind::Acquire(Object::Other, &pthread_spin_lock::FUNCTION);
const READ: Kind = Kind::Acquire(Object::Other, &pthread_rwlock_rdlock::FUNCTION);
const WRITE: Kind = Kind::Acquire(Object::Other, &pthread_rwlock_wrlock::FUNCTION);
const DECREMENT: Kind = Kind::Acquire(Object::Semaphore, &sem_wait::FUNCTION);
const JOIN: Kind = Kind::Acquire(Object::Thread, &pthread_join::FUNCTION);
const BY_PATH: Kind = Kind::Exec { by: &execve::FUNCTION, environment: 2 };
const BY_NAME: Kind = Kind::Exec { by: &execvpe::FUNCTION, environment: 2 };

functions! {
    pthread_mutex_lock: of(Call::MutexLock), LOCK;
    pthread_mutex_trylock: of(Call::MutexTryLock), LOCK;
    pthread_mutex_timedlock: of(Call::MutexTimedLock), LOCK;
    pthread_mutex_clocklock: of(Call::MutexClockLock), LOCK;
    pthread_mutex_unlock: of(Call::MutexUnlock), Kind::Release(Object::Mutex);

    pthread_spin_lock: of(Call::SpinLock), SPIN;
    pthread_spin_trylock: of(Call::SpinTryLock), SPIN;
    pthread_spin_unlock: of(Call::SpinUnlock), Kind::Release(Object::Other);

    pthread_cond_wait: of(Call::CondWait), Kind::Wait { is_timed: false };
    pthread_cond_timedwait: of(Call::CondTimedWait), Kind::Wait { is_timed: true };
    pthread_cond_clockwait: of(Call::CondClockWait), Kind::Wait { is_timed: true };
    pthread_cond_signal: of(Call::CondSignal), Kind::Release(Object::Other);
    pthread_cond_broadcast: of(Call::CondBroadcast), Kind::Release(Object::Other);

    pthread_rwlock_rdlock: of(Call::RwLockRead), READ;
    pthread_rwlock_tryrdlock: of(Call::RwLockTryRead), READ;
    pthread_rwlock_timedrdlock: of(Call::RwLockTimedRead), READ;
    pthread_rwlock_clockrdlock: of(Call::RwLockClockRead), READ;
    pthread_rwlock_wrlock: of(Call::RwLockWrite), WRITE;
    pthread_rwlock_trywrlock: of(Call::RwLockTryWrite), WRITE;
    pthread_rwlock_timedwrlock: of(Call::RwLockTimedWrite), WRITE;
    pthread_rwlock_clockwrlock: of(Call::RwLockClockWrite), WRITE;
    pthread_rwlock_unlock: of(Call::RwLockUnlock), Kind::Release(Object::Other);

    sem_wait: of(Call::SemWait), DECREMENT;
    sem_trywait: of(Call::SemTryWait), DECREMENT;
    sem_timedwait: of(Call::SemTimedWait), DECREMENT;
    sem_clockwait: of(Call::SemClockWait), DECREMENT;
    sem_post: of(Call::SemPost), Kind::Release(Object::Semaphore);

    pthread_barrier_wait: of(Call::BarrierWait), Kind::Barrier;
    pthread_once: of(Call::Once), Kind::Once;

    pthread_create: of(Call::Create), Kind::Create;
    pthread_join: of(Call::Join), JOIN;
    pthread_tryjoin_np: of(Call::TryJoin), JOIN;
    pthread_timedjoin_np: of(Call::TimedJoin), JOIN;
    pthread_clockjoin_np: of(Call::ClockJoin), JOIN;
    pthread_cancel: Action::CANCEL, Kind::Release(Object::Thread);
    pthread_exit: NONE, Kind::EndThread;

    clock_gettime: of(Call::ClockGetTime), Kind::Input(Output::Fixed(16, 1));
    gettimeofday: of(Call::GetTimeOfDay), Kind::Input(Output::Fixed(16, 0));
    time: of(Call::Time), Kind::Input(Output::Fixed(8, 0));
    timespec_get: Action::TIMESPEC_GET, Kind::Input(Output::Fixed(16, 0));
    clock: Action::CLOCK, Kind::Input(Output::Nothing);

    getrandom: of(Call::GetRandom), Kind::Input(Output::Counted);
    getentropy: of(Call::GetEntropy), Kind::Input(Output::Buffer);
    rand: of(Call::Rand), Kind::Input(Output::Nothing);
    random: of(Call::Random), Kind::Input(Output::Nothing);
    lrand48: Action::LRAND48, Kind::Input(Output::Nothing);
    mrand48: Action::MRAND48, Kind::Input(Output::Nothing);
    arc4random: Action::ARC4RANDOM, Kind::Input(Output::Nothing);
    arc4random_buf: Action::ARC4RANDOM_BUF, Kind::Input(Output::Buffer);

    execve: NONE, BY_PATH;
    execv: NONE, BY_PATH;
    execvpe: NONE, BY_NAME;
    execvp: NONE, BY_NAME;
    fexecve: NONE, Kind::Exec { by: &fexecve::FUNCTION, environment: 2 };
    execveat: NONE, Kind::Exec { by: &execveat::FUNCTION, environment: 3 };
    posix_spawn: NONE, Kind::Exec { by: &posix_spawn::FUNCTION, environment: 5 };
    posix_spawnp: NONE, Kind::Exec { by: &posix_spawnp::FUNCTION, environment: 5 };
    system: NONE, Kind::Shell;
    popen: NONE, Kind::Shell;
    _exit: NONE, Kind::Quit;
    _Exit: NONE, Kind::Quit;

    abort: NONE, Kind::Abort;
    __assert_fail: NONE, Kind::Abort;
    sigaction: NONE, Kind::SignalAction;
    signal: NONE, Kind::Signal;
}

/// The variants of `exec` that take a list. With the return address out of the way, the arguments in registers are
/// pushed next to those on the stack, which makes an array.
macro_rules! listed {
    ($($name:ident => $with_array:ident $(, $line:literal)*;)*) => {$(
        #[cfg_attr(all(feature = "image", feature = "sketch"), unsafe(no_mangle))]
        #[unsafe(naked)]
        pub unsafe extern "C" fn $name() {
            naked_asm!(
                "pop r11",
                ".irp register, r9, r8, rcx, rdx, rsi",
                "push \\register",
                ".endr",
                "mov rsi, rsp",
                "push r11",
                $($line,)*
                "lea rax, [rip + {}]",
                "call {}",
                "pop r11",
                "add rsp, 40",
                "push r11",
                "ret",
                sym $with_array::FUNCTION,
                sym entry::enter,
            )
        }
    )*};
}

listed! {
    execl => execv;
    execlp => execvp;
    execle => execve, "mov rdx, rsi", "2: add rdx, 8", "cmp qword ptr [rdx - 8], 0", "jne 2b", "mov rdx, [rdx]";
}

/// AddressSanitizer asks for this, and would otherwise refuse to start behind a preloaded library.
#[cfg_attr(all(feature = "image", feature = "sketch"), unsafe(no_mangle))]
pub extern "C" fn __asan_default_options() -> *const core::ffi::c_char {
    c"verify_asan_link_order=0".as_ptr()
}
