//! How the shim tells the engine what a library call means.
//!
//! The shim brackets each call with two marker instructions. A marker is the 7-byte `nop dword ptr [rax + disp32]`,
//! which does nothing natively and which the rewriter recognises by its displacement. The shim is stored in traces, so
//! the codes and the meaning of the registers never change.
//!
//! At a marker the flags are dead, every other register must be kept, and these describe the call:
//!
//! | Register | Holds |
//! |---|---|
//! | `rdi` | The object, which is the first argument |
//! | `rsi` | The second object, where [`Call`] names one. Otherwise the second argument, at [`Phase::Before`] only |
//! | `rdx` | At [`Phase::After`], the result, sign-extended. Synchronisation calls give 0 for success |
//! | `rcx` | The address that the call returns to |
//!
//! Calls nest, as when a once routine or a signal handler takes a lock. When an exception or a cancellation unwinds
//! through a call, its `After` marker has [`UNWOUND`] in `rdx` and zero in the other three: the objects are those of
//! the matching `Before`. A call that is left by `longjmp`, or by musl's cancellation, has no `After` marker, and an
//! asynchronous cancellation can give an `UNWOUND` marker that has no `Before`.

/// Room for counts of each kind of call.
pub const MAX_CALLS: usize = 64;

/// The upper half of every marker's displacement. Compilers pad with a displacement of zero.
pub const MARKER_BASE: u32 = 0x6d17_0000;

/// The bytes of a marker before its displacement.
pub const MARKER_OPCODE: [u8; 3] = [0x0f, 0x1f, 0x80];

/// The result of a call that was unwound instead of returning. No function returns it.
pub const UNWOUND: i64 = i64::MIN;

macro_rules! calls {
    ($($(#[$attribute:meta])* $variant:ident = $code:literal, $name:literal;)*) => {
        /// A function that the shim intercepts.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[repr(u8)]
        pub enum Call {
            $($(#[$attribute])* $variant = $code,)*
        }

        impl Call {
            /// Every call, in the order of the codes.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub const fn from_code(code: u8) -> Option<Self> {
                match code {
                    $($code => Some(Self::$variant),)*
                    _ => None,
                }
            }

            /// The name of the C function.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

calls! {
    MutexLock = 0, "pthread_mutex_lock";
    MutexTryLock = 1, "pthread_mutex_trylock";
    MutexTimedLock = 2, "pthread_mutex_timedlock";
    MutexClockLock = 3, "pthread_mutex_clocklock";
    MutexUnlock = 4, "pthread_mutex_unlock";
    MutexInit = 5, "pthread_mutex_init";
    MutexDestroy = 6, "pthread_mutex_destroy";

    SpinLock = 7, "pthread_spin_lock";
    SpinTryLock = 8, "pthread_spin_trylock";
    SpinUnlock = 9, "pthread_spin_unlock";
    SpinInit = 10, "pthread_spin_init";
    SpinDestroy = 11, "pthread_spin_destroy";

    /// The second object of each wait is the mutex. The thread holds it again after a timeout or a cancellation too.
    CondWait = 12, "pthread_cond_wait";
    CondTimedWait = 13, "pthread_cond_timedwait";
    CondClockWait = 14, "pthread_cond_clockwait";
    CondSignal = 15, "pthread_cond_signal";
    CondBroadcast = 16, "pthread_cond_broadcast";
    CondInit = 17, "pthread_cond_init";
    CondDestroy = 18, "pthread_cond_destroy";

    RwLockRead = 19, "pthread_rwlock_rdlock";
    RwLockTryRead = 20, "pthread_rwlock_tryrdlock";
    RwLockTimedRead = 21, "pthread_rwlock_timedrdlock";
    RwLockClockRead = 22, "pthread_rwlock_clockrdlock";
    RwLockWrite = 23, "pthread_rwlock_wrlock";
    RwLockTryWrite = 24, "pthread_rwlock_trywrlock";
    RwLockTimedWrite = 25, "pthread_rwlock_timedwrlock";
    RwLockClockWrite = 26, "pthread_rwlock_clockwrlock";
    RwLockUnlock = 27, "pthread_rwlock_unlock";
    RwLockInit = 28, "pthread_rwlock_init";
    RwLockDestroy = 29, "pthread_rwlock_destroy";

    /// One waiter's result is -1, `PTHREAD_BARRIER_SERIAL_THREAD`, which is a success.
    BarrierWait = 30, "pthread_barrier_wait";
    /// The second object is the number of threads.
    BarrierInit = 31, "pthread_barrier_init";
    BarrierDestroy = 32, "pthread_barrier_destroy";

    SemWait = 33, "sem_wait";
    SemTryWait = 34, "sem_trywait";
    SemTimedWait = 35, "sem_timedwait";
    SemClockWait = 36, "sem_clockwait";
    SemPost = 37, "sem_post";
    /// The second object is the initial value.
    SemInit = 38, "sem_init";
    SemDestroy = 39, "sem_destroy";

    /// The second object is the routine.
    Once = 40, "pthread_once";
    /// Not a function: brackets the routine that `pthread_once` runs, with the same objects and return address.
    /// Its `After` comes before any other thread's `pthread_once` on that object returns.
    OnceRoutine = 41, "pthread_once routine";

    /// The second object is the start routine. The new `pthread_t` is the thread pointer that the `clone` between the
    /// two markers sets, in glibc and in musl. The shim does not read it from the object, which the new thread may have
    /// freed.
    Create = 42, "pthread_create";
    Join = 43, "pthread_join";
    TryJoin = 44, "pthread_tryjoin_np";
    TimedJoin = 45, "pthread_timedjoin_np";
    ClockJoin = 46, "pthread_clockjoin_np";
    Detach = 47, "pthread_detach";

    ClockGetTime = 48, "clock_gettime";
    GetTimeOfDay = 49, "gettimeofday";
    Time = 50, "time";

    GetRandom = 51, "getrandom";
    GetEntropy = 52, "getentropy";
    Rand = 53, "rand";
    Random = 54, "random";
}

impl Call {
    /// Whether the call takes a mutex, a spin lock or a read-write lock, if it succeeds.
    pub fn takes_lock(self) -> bool {
        let rwlock = (Self::RwLockRead..=Self::RwLockClockWrite).contains(&self);
        self <= Self::MutexClockLock || matches!(self, Self::SpinLock | Self::SpinTryLock) || rwlock
    }

    pub const fn code(self) -> u8 {
        self as u8
    }
}

/// Which side of the real function a marker is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum Phase {
    Before = 0,
    After = 1,
}

/// What a marker instruction says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Marker {
    pub call: Call,
    pub phase: Phase,
}

impl Marker {
    pub const fn displacement(self) -> u32 {
        MARKER_BASE | (self.phase as u32) << 8 | self.call as u32
    }

    pub fn from_displacement(displacement: u32) -> Option<Self> {
        let [code, phase, ..] = displacement.to_le_bytes();
        let phase = if phase == 0 { Phase::Before } else { Phase::After };
        let marker = Self { call: Call::from_code(code)?, phase };
        (marker.displacement() == displacement).then_some(marker)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn codes_are_dense_and_fit_the_counts() {
        assert!(Call::ALL.len() <= MAX_CALLS);
        for code in 0..=u8::MAX {
            assert_eq!(Call::from_code(code), Call::ALL.get(usize::from(code)).copied());
        }
    }

    #[test]
    fn only_markers_decode() {
        let nearby = MARKER_BASE - 0x1_0000..MARKER_BASE + 0x2_0000;
        assert_eq!(nearby.filter_map(Marker::from_displacement).count(), 2 * Call::ALL.len());
        assert_eq!(Marker::from_displacement(0), None);
        assert_eq!(Marker::from_displacement(0x6d17_010c), Some(Marker { call: Call::CondWait, phase: Phase::After }));
    }
}
