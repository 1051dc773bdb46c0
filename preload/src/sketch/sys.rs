//! System calls and the few services of libc that the library needs. None of them changes `errno` unasked.
//!
//! Contract for `unsafe`: each call passes the kernel only memory that it may read or write.

use core::arch::asm;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU32, AtomicUsize};

use ditto_format::sketch::script::FOREVER;
use linux_raw_sys::errno::ETIMEDOUT;
use linux_raw_sys::general as linux;

use crate::symbols;
use crate::text::Text;

// The compiler calls these. libc's may be a sanitizer's, which is not ready when the constructor runs.
#[cfg(all(feature = "image", feature = "sketch"))]
core::arch::global_asm!(
    ".irp name, memcpy, memset",
    ".globl \\name",
    ".hidden \\name",
    ".endr",
    "memcpy: mov rax, rdi",
    "mov rcx, rdx",
    "rep movsb",
    "ret",
    "memset: mov r8, rdi",
    "mov eax, esi",
    "mov rcx, rdx",
    "rep stosb",
    "mov rax, r8",
    "ret",
);

/// # Safety
///
/// See the module's contract.
pub unsafe fn call<const COUNT: usize>(number: u32, given: [usize; COUNT]) -> isize {
    let argument = |index| given.get(index).copied().unwrap_or(0_usize);
    let result;
    // SAFETY: as the caller promises.
    unsafe {
        asm!(
            "syscall",
            inlateout("rax") number as isize => result,
            in("rdi") argument(0), in("rsi") argument(1), in("rdx") argument(2),
            in("r10") argument(3), in("r8") argument(4), in("r9") argument(5),
            lateout("rcx") _, lateout("r11") _,
            options(nostack),
        );
    }
    result
}

pub fn address<T: ?Sized>(pointer: *const T) -> usize {
    pointer.expose_provenance()
}

pub fn pid() -> u32 {
    // SAFETY: no memory is involved.
    unsafe { call(linux::__NR_getpid, []) as u32 }
}

pub fn tid() -> u32 {
    // SAFETY: no memory is involved.
    unsafe { call(linux::__NR_gettid, []) as u32 }
}

pub fn raise(signal: u32) {
    // SAFETY: no memory is involved.
    unsafe { call(linux::__NR_tgkill, [pid() as usize, tid() as usize, signal as usize]) };
}

/// The thread pointer, which is the `pthread_t` in glibc and in musl.
pub fn thread_handle() -> usize {
    let handle;
    // SAFETY: the ABI has the thread pointer stored at its own address.
    unsafe { asm!("mov {}, fs:[0]", out(reg) handle, options(pure, nomem, nostack, preserves_flags)) };
    handle
}

#[derive(Clone, Copy)]
pub enum Scope {
    Process = linux::FUTEX_PRIVATE_FLAG as isize,
    Shared = 0,
}

/// Sleeps while `word` is `expected`. False if the milliseconds ran out.
pub fn wait(word: &AtomicU32, expected: u32, scope: Scope, milliseconds: u64) -> bool {
    let time = [milliseconds / 1000, milliseconds % 1000 * 1_000_000];
    let time = if milliseconds == FOREVER { 0 } else { address(&time) };
    let operation = linux::FUTEX_WAIT as usize | scope as usize;
    // SAFETY: the kernel only reads the word and the time.
    unsafe { call(linux::__NR_futex, [address(word), operation, expected as usize, time]) != -(ETIMEDOUT as isize) }
}

pub fn wake(word: &AtomicU32, scope: Scope) {
    // SAFETY: waking touches no memory.
    unsafe { call(linux::__NR_futex, [address(word), linux::FUTEX_WAKE as usize | scope as usize, i32::MAX as usize]) };
}

fn map_with(size: usize, flags: u32, descriptor: isize) -> Option<NonNull<u8>> {
    let (rights, flags) = (linux::PROT_READ | linux::PROT_WRITE, flags | linux::MAP_NORESERVE);
    // SAFETY: the kernel chooses a free place.
    let start = unsafe { call(linux::__NR_mmap, [0, size, rights as usize, flags as usize, descriptor as usize]) };
    NonNull::new(ptr::with_exposed_provenance_mut(start.try_into().ok()?))
}

/// New memory, all zeros.
pub fn map(size: usize) -> Option<NonNull<u8>> {
    map_with(size, linux::MAP_PRIVATE | linux::MAP_ANONYMOUS, -1)
}

/// # Safety
///
/// The memory must have come from `map`, and be out of use.
pub unsafe fn unmap(start: *mut u8, size: usize) {
    // SAFETY: as the caller promises.
    unsafe { call(linux::__NR_munmap, [address(start), size]) };
}

/// Makes memory from `map` read as zeros in the child of any fork.
pub fn wipe_on_fork(start: *const u8, size: usize) {
    // SAFETY: nothing changes in this process.
    unsafe { call(linux::__NR_madvise, [address(start), size, linux::MADV_WIPEONFORK as usize]) };
}

pub fn is_readable(path: Text) -> bool {
    // SAFETY: the kernel only reads the path.
    unsafe { call(linux::__NR_access, [address(path.as_ptr()), linux::R_OK as usize]) == 0 }
}

pub struct File(usize);

impl File {
    pub fn open(path: Text, flags: u32) -> Option<Self> {
        let arguments = [linux::AT_FDCWD as usize, address(path.as_ptr()), (flags | linux::O_CLOEXEC) as usize];
        // SAFETY: the kernel only reads the path.
        unsafe { call(linux::__NR_openat, arguments) }.try_into().ok().map(Self)
    }

    pub fn map_shared(&self, size: usize) -> Option<NonNull<u8>> {
        let start = map_with(size, linux::MAP_SHARED, self.0 as isize)?;
        // SAFETY: this only keeps the logs out of core dumps.
        unsafe { call(linux::__NR_madvise, [address(start.as_ptr()), size, linux::MADV_DONTDUMP as usize]) };
        Some(start)
    }

    /// # Safety
    ///
    /// `size` bytes at `start` must be free to take any value.
    pub unsafe fn read(&self, offset: usize, start: *mut u8, size: usize) -> Option<()> {
        let mut done = 0;
        while done < size {
            // SAFETY: as the caller promises.
            let count =
                unsafe { call(linux::__NR_pread64, [self.0, address(start) + done, size - done, offset + done]) };
            done += usize::try_from(count).ok().filter(|&count| count != 0)?;
        }
        Some(())
    }

    pub fn write<T>(&self, value: &T) {
        // SAFETY: the kernel only reads the value.
        unsafe { call(linux::__NR_write, [self.0, address(value), size_of::<T>()]) };
    }
}

impl Drop for File {
    fn drop(&mut self) {
        // SAFETY: the descriptor is this value's own.
        unsafe { call(linux::__NR_close, [self.0]) };
    }
}

pub fn errno() -> *mut i32 {
    static LOCATE: AtomicUsize = AtomicUsize::new(0);
    if LOCATE.load(Relaxed) == 0 {
        LOCATE.store(symbols::find_next(Text::literal(c"__errno_location")).unwrap_or(0), Relaxed);
    }
    // SAFETY: every libc has that function, which takes no arguments.
    unsafe { core::mem::transmute::<usize, extern "C" fn() -> *mut i32>(LOCATE.load(Relaxed))() }
}
