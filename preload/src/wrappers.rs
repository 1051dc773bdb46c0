//! The intercepted functions: a marker, the real function, and another marker.
//!
//! They are assembly for two reasons. Cancellation and C++ exceptions must unwind through them, which Rust built with
//! `panic = "abort"` does not allow. And under the engine every memory access costs, so each saves only what its
//! `After` marker needs.
//!
//! Contract for `unsafe`: each wrapper is called as the C function of its name. None has more than four arguments, so
//! `r8` and `r9` are free.

#![allow(unsafe_code)]
#![expect(clippy::missing_safety_doc, reason = "the module's contract covers every wrapper")]

use core::arch::{global_asm, naked_asm};

use ditto_format::shim::{Call, MARKER_OPCODE, Marker, Phase, UNWOUND};

use crate::next;

/// From the Itanium C++ ABI: the pass that really unwinds, and the answer that lets it go on.
const UA_CLEANUP_PHASE: u8 = 2;
const URC_CONTINUE_UNWIND: u8 = 8;

/// A marker's seven bytes, as the low end of a word.
const fn encode(call: Call, phase: Phase) -> u64 {
    let [a, b, c] = MARKER_OPCODE;
    let [d, e, f, g] = Marker { call, phase }.displacement().to_le_bytes();
    u64::from_le_bytes([a, b, c, d, e, f, g, 0])
}

/// The marker that an operand made by `encode` stands for.
macro_rules! marker {
    ($operand:literal) => {
        concat!(
            ".long {",
            $operand,
            "} & 0xffffffff\n.short ({",
            $operand,
            "} >> 32) & 0xffff\n.byte {",
            $operand,
            "} >> 48"
        )
    };
}

macro_rules! push {
    ($($operand:literal),*) => { concat!($("push ", $operand, "\n.cfi_adjust_cfa_offset 8\n"),*) };
}

macro_rules! pop {
    ($($operand:literal),*) => { concat!($("pop ", $operand, "\n.cfi_adjust_cfa_offset -8\n"),*) };
}

/// The personality routine of a wrapper, which the unwinder calls as it passes that frame.
///
/// It cannot look into the frame, since that takes functions of whichever unwinder the program has.
#[unsafe(naked)]
unsafe extern "C" fn on_unwind<const AFTER: u64>() {
    naked_asm!(
        "test sil, {cleanup}",
        "jz 2f",
        "xor edi, edi",
        "xor esi, esi",
        "xor ecx, ecx",
        "movabs rdx, {unwound}",
        marker!("after"),
        "2: mov eax, {proceed}",
        "ret",
        cleanup = const UA_CLEANUP_PHASE,
        proceed = const URC_CONTINUE_UNWIND,
        unwound = const UNWOUND,
        after = const AFTER,
    )
}

/// Defines a wrapper. Its `body` starts with the real function in `rax`, and holds both markers.
macro_rules! wrapper {
    ($name:ident, $call:ident, [$($body:expr),* $(,)?] $($operands:tt)*) => {
        #[cfg_attr(all(feature = "image", not(feature = "sketch")), unsafe(no_mangle))]
        #[unsafe(naked)]
        pub unsafe extern "C" fn $name() {
            naked_asm!(
                ".cfi_startproc",
                // 0x1b: a signed 32-bit offset, which needs no relocation.
                ".cfi_personality 0x1b, {on_unwind}",
                "mov rax, [rip + {functions} + 8 * {code}]",
                "test rax, rax",
                "jz 3f",
                "2:",
                $($body,)*
                "ret",
                "3: mov eax, {code}",
                "lea r11, [rip + 4f]",
                "call {resolve}",
                "jmp 2b",
                ".cfi_endproc",
                concat!("4: .asciz \"", stringify!($name), "\""),
                on_unwind = sym on_unwind::<{ encode(Call::$call, Phase::After) }>,
                functions = sym next::FUNCTIONS,
                resolve = sym next::resolve_keeping_arguments,
                code = const Call::$call.code(),
                before = const encode(Call::$call, Phase::Before),
                after = const encode(Call::$call, Phase::After)
                $($operands)*
            )
        }
    };
}

/// Wrappers of calls with one object. `result` moves the result to `rdx`.
macro_rules! with_one_object {
    ($result:literal: $($name:ident = $call:ident,)*) => {
        $(wrapper!($name, $call, [
            "mov r8, rcx",
            "mov rcx, [rsp]",
            marker!("before"),
            "mov rcx, r8",
            push!("rdi"),
            "call rax",
            pop!("rdi"),
            "mov rcx, [rsp]",
            $result,
            marker!("after"),
        ]);)*
    };
}

/// Wrappers of calls with a second object, which `second` moves to `rsi`.
macro_rules! with_two_objects {
    ($second:literal: $($name:ident = $call:ident,)*) => {
        $(wrapper!($name, $call, [
            "mov r8, rcx",
            "mov r9, rsi",
            "mov rcx, [rsp]",
            $second,
            marker!("before"),
            push!("rdi", "rsi", "rcx"),
            "mov rcx, r8",
            "mov rsi, r9",
            "call rax",
            pop!("rcx", "rsi", "rdi"),
            "movsxd rdx, eax",
            marker!("after"),
        ]);)*
    };
}

with_one_object! { "movsxd rdx, eax":
    pthread_mutex_lock = MutexLock,
    pthread_mutex_trylock = MutexTryLock,
    pthread_mutex_timedlock = MutexTimedLock,
    pthread_mutex_clocklock = MutexClockLock,
    pthread_mutex_unlock = MutexUnlock,
    pthread_mutex_init = MutexInit,
    pthread_mutex_destroy = MutexDestroy,
    pthread_spin_lock = SpinLock,
    pthread_spin_trylock = SpinTryLock,
    pthread_spin_unlock = SpinUnlock,
    pthread_spin_init = SpinInit,
    pthread_spin_destroy = SpinDestroy,
    pthread_cond_signal = CondSignal,
    pthread_cond_broadcast = CondBroadcast,
    pthread_cond_init = CondInit,
    pthread_cond_destroy = CondDestroy,
    pthread_rwlock_rdlock = RwLockRead,
    pthread_rwlock_tryrdlock = RwLockTryRead,
    pthread_rwlock_timedrdlock = RwLockTimedRead,
    pthread_rwlock_clockrdlock = RwLockClockRead,
    pthread_rwlock_wrlock = RwLockWrite,
    pthread_rwlock_trywrlock = RwLockTryWrite,
    pthread_rwlock_timedwrlock = RwLockTimedWrite,
    pthread_rwlock_clockwrlock = RwLockClockWrite,
    pthread_rwlock_unlock = RwLockUnlock,
    pthread_rwlock_init = RwLockInit,
    pthread_rwlock_destroy = RwLockDestroy,
    pthread_barrier_wait = BarrierWait,
    pthread_barrier_destroy = BarrierDestroy,
    sem_wait = SemWait,
    sem_trywait = SemTryWait,
    sem_timedwait = SemTimedWait,
    sem_clockwait = SemClockWait,
    sem_post = SemPost,
    sem_destroy = SemDestroy,
    pthread_join = Join,
    pthread_tryjoin_np = TryJoin,
    pthread_timedjoin_np = TimedJoin,
    pthread_clockjoin_np = ClockJoin,
    pthread_detach = Detach,
    clock_gettime = ClockGetTime,
    gettimeofday = GetTimeOfDay,
    getentropy = GetEntropy,
    rand = Rand,
}

with_one_object! { "mov rdx, rax":
    time = Time,
    getrandom = GetRandom,
    random = Random,
}

with_two_objects! { "":
    pthread_cond_wait = CondWait,
    pthread_cond_timedwait = CondTimedWait,
    pthread_cond_clockwait = CondClockWait,
}

with_two_objects! { "mov esi, edx":
    pthread_barrier_init = BarrierInit,
    sem_init = SemInit,
}

with_two_objects! { "mov rsi, rdx":
    pthread_create = Create,
}

// A once routine takes no argument, so `run_once_routine` finds the innermost `pthread_once` of its thread here.
// Stable Rust has no thread-local variables without `std`.
global_asm!(
    ".pushsection .tbss, \"awT\", @nobits",
    ".balign 8",
    ".globl ditto_current_once",
    ".hidden ditto_current_once",
    ".type ditto_current_once, @tls_object",
    "ditto_current_once: .zero 8",
    ".popsection",
);

wrapper!(pthread_once, Once, [
    "mov rcx, [rsp]",
    marker!("before"),
    push!("rdi", "rsi", "rcx"),
    "mov r9, rsp",
    // The outer value is restored for the sake of a call that a signal handler interrupted.
    "mov r8, [rip + ditto_current_once@GOTTPOFF]",
    push!("qword ptr fs:[r8]", "r8"),
    "mov fs:[r8], r9",
    "lea rsi, [rip + {routine}]",
    "call rax",
    pop!("r8", "qword ptr fs:[r8]", "rcx", "rsi", "rdi"),
    "movsxd rdx, eax",
    marker!("after"),
], routine = sym run_once_routine);

/// Runs the program's routine between markers, from the registers that `pthread_once` pushed. Returns 0.
#[unsafe(naked)]
unsafe extern "C" fn run_once_routine() {
    naked_asm!(
        ".cfi_startproc",
        ".cfi_personality 0x1b, {on_unwind}",
        "mov rax, [rip + ditto_current_once@GOTTPOFF]",
        "mov rax, fs:[rax]",
        "mov rcx, [rax]",
        "mov rsi, [rax + 8]",
        "mov rdi, [rax + 16]",
        marker!("before"),
        push!("rdi", "rsi", "rcx"),
        "call rsi",
        pop!("rcx", "rsi", "rdi"),
        "xor edx, edx",
        marker!("after"),
        "xor eax, eax",
        "ret",
        ".cfi_endproc",
        on_unwind = sym on_unwind::<{ encode(Call::OnceRoutine, Phase::After) }>,
        before = const encode(Call::OnceRoutine, Phase::Before),
        after = const encode(Call::OnceRoutine, Phase::After),
    )
}
