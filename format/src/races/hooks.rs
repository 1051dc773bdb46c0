//! The functions that the race detector knows by name, and what each of them means.

use crate::shim::Call;

/// Where an allocator's arguments say how many bytes are wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Amount {
    First,
    Second,
    Product,
    /// The third; the first says where to store the block's address.
    ThirdAndStored,
}

/// What a function reads and writes for its caller. Each is named after its best-known member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transfer {
    Memcpy,
    Memset,
    Bzero,
    Memcmp,
    Memchr,
    Strlen,
    Strnlen,
    Strchr,
    Strcpy,
    Strncpy,
    Strcat,
    Strcmp,
    Strncmp,
    Write,
    Fwrite,
    // What these have written is known only from their result.
    Read,
    Fread,
    Fgets,
    Sprintf,
    Snprintf,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    Allocate(Amount),
    Reallocate,
    Free,
    Transfer(Transfer),
    /// A call that the shim reports, so the hook is for processes without the shim.
    Unshimmed(Call),
    /// A call that works like this one of the shim's.
    Like(Call),
    /// `flockfile`, which has no result.
    LockFile,
    /// `dlopen`, which runs a library's constructors once for all threads.
    Load,
    /// Registers a function that `Exit` runs.
    AtExit,
    Exit,
    /// `syscall`, by which the program's own futex calls pass through libc.
    SystemCall,
}

macro_rules! hooks {
    ($($hook:expr => $($name:literal)+,)*) => { &[$($(($name, $hook),)+)*] };
}

/// Where several names lead to the same code, the earliest row counts.
pub const HOOKS: &[(&str, Hook)] = hooks! {
    Hook::Allocate(Amount::First) => "malloc" "valloc" "pvalloc" "_Znwm" "_Znam" "_ZnwmRKSt9nothrow_t"
        "_ZnamRKSt9nothrow_t" "_ZnwmSt11align_val_t" "_ZnamSt11align_val_t" "mallocx" "_rjem_malloc" "_rjem_mallocx"
        "mi_malloc" "mi_zalloc" "mi_malloc_aligned" "mi_zalloc_aligned",
    Hook::Allocate(Amount::Second) => "aligned_alloc" "memalign",
    Hook::Allocate(Amount::Product) => "calloc" "_rjem_calloc" "mi_calloc",
    Hook::Allocate(Amount::ThirdAndStored) => "posix_memalign",
    Hook::Reallocate => "realloc" "rallocx" "_rjem_realloc" "_rjem_rallocx" "mi_realloc" "mi_realloc_aligned",
    Hook::Free => "free" "_ZdlPv" "_ZdaPv" "_ZdlPvm" "_ZdaPvm" "_ZdlPvSt11align_val_t" "_ZdaPvSt11align_val_t"
        "_ZdlPvmSt11align_val_t" "_ZdaPvmSt11align_val_t" "free_sized" "dallocx" "sdallocx" "_rjem_free"
        "_rjem_sdallocx" "mi_free",

    Hook::Transfer(Transfer::Memcpy) => "memcpy" "memmove" "mempcpy" "__memcpy_chk" "__memmove_chk" "__mempcpy_chk",
    Hook::Transfer(Transfer::Memset) => "memset" "__memset_chk",
    Hook::Transfer(Transfer::Bzero) => "bzero" "explicit_bzero" "__explicit_bzero_chk",
    Hook::Transfer(Transfer::Memcmp) => "memcmp" "bcmp" "__memcmpeq",
    Hook::Transfer(Transfer::Memchr) => "memchr",
    Hook::Transfer(Transfer::Strlen) => "strlen" "strdup" "strrchr" "puts" "fputs",
    Hook::Transfer(Transfer::Strnlen) => "strnlen" "strndup",
    Hook::Transfer(Transfer::Strchr) => "strchr" "strchrnul",
    Hook::Transfer(Transfer::Strcpy) => "strcpy" "stpcpy" "__strcpy_chk" "__stpcpy_chk",
    Hook::Transfer(Transfer::Strncpy) => "strncpy" "stpncpy" "__strncpy_chk",
    Hook::Transfer(Transfer::Strcat) => "strcat" "__strcat_chk",
    Hook::Transfer(Transfer::Strcmp) => "strcmp",
    Hook::Transfer(Transfer::Strncmp) => "strncmp",
    Hook::Transfer(Transfer::Write) => "write" "pwrite" "pwrite64" "send" "sendto",
    Hook::Transfer(Transfer::Fwrite) => "fwrite",
    Hook::Transfer(Transfer::Read) => "read" "pread" "pread64" "recv" "recvfrom" "__read_chk",
    Hook::Transfer(Transfer::Fread) => "fread",
    Hook::Transfer(Transfer::Fgets) => "fgets" "__fgets_chk",
    Hook::Transfer(Transfer::Sprintf) => "sprintf" "vsprintf" "__sprintf_chk" "__vsprintf_chk",
    Hook::Transfer(Transfer::Snprintf) => "snprintf" "vsnprintf" "__snprintf_chk" "__vsnprintf_chk",

    Hook::Unshimmed(Call::MutexLock) => "pthread_mutex_lock" "pthread_mutex_trylock" "pthread_mutex_timedlock"
        "pthread_mutex_clocklock" "pthread_spin_lock" "pthread_spin_trylock",
    Hook::Unshimmed(Call::MutexUnlock) => "pthread_mutex_unlock" "pthread_spin_unlock",
    Hook::Unshimmed(Call::MutexInit) => "pthread_mutex_init" "pthread_rwlock_init" "sem_init",
    Hook::Unshimmed(Call::CondWait) => "pthread_cond_wait" "pthread_cond_timedwait" "pthread_cond_clockwait",
    Hook::Unshimmed(Call::RwLockRead) => "pthread_rwlock_rdlock" "pthread_rwlock_tryrdlock"
        "pthread_rwlock_timedrdlock" "pthread_rwlock_clockrdlock",
    Hook::Unshimmed(Call::RwLockWrite) => "pthread_rwlock_wrlock" "pthread_rwlock_trywrlock"
        "pthread_rwlock_timedwrlock" "pthread_rwlock_clockwrlock",
    Hook::Unshimmed(Call::RwLockUnlock) => "pthread_rwlock_unlock",
    Hook::Unshimmed(Call::BarrierWait) => "pthread_barrier_wait",
    Hook::Unshimmed(Call::BarrierInit) => "pthread_barrier_init",
    Hook::Unshimmed(Call::SemWait) => "sem_wait" "sem_trywait" "sem_timedwait" "sem_clockwait",
    Hook::Unshimmed(Call::SemPost) => "sem_post",
    Hook::Unshimmed(Call::Once) => "pthread_once",
    Hook::Unshimmed(Call::Join) => "pthread_join" "pthread_tryjoin_np" "pthread_timedjoin_np" "pthread_clockjoin_np",

    Hook::Like(Call::MutexLock) => "mtx_lock" "mtx_trylock" "mtx_timedlock" "ftrylockfile",
    Hook::Like(Call::MutexUnlock) => "mtx_unlock" "funlockfile",
    Hook::Like(Call::CondWait) => "cnd_wait" "cnd_timedwait",
    Hook::Like(Call::Once) => "call_once",
    Hook::Like(Call::Join) => "thrd_join",
    Hook::LockFile => "flockfile",
    Hook::Load => "dlopen",
    Hook::AtExit => "__cxa_atexit" "on_exit",
    Hook::Exit => "exit",
    Hook::SystemCall => "syscall",
};
