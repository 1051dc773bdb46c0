//! Kernel threads and their stacks. The program's stacks are never used by the engine.
//!
//! Contract for `unsafe`: a stack is freed only once the kernel has said that its thread is gone.

#![allow(unsafe_code)]

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::arch::asm;
use core::mem::{MaybeUninit, offset_of};
use core::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use core::sync::atomic::{AtomicU32, AtomicU64};

use linux_raw_sys::general as linux;

use super::inbox::Inbox;
use super::lock::Mutex;
use super::sys;

pub const STACK: usize = 192 << 10;
/// Room for two frames with AMX state, should a fault interrupt a handler.
const SIGNAL_STACK: usize = 64 << 10;

/// What belongs to a kernel thread, whichever of the program's threads it runs.
#[derive(Default)]
pub struct Local {
    pub inbox: Inbox,
    /// A bit for the generation of translated code that it may be using, or zero for none.
    pub pin: AtomicU64,
}

type Body = Box<dyn FnOnce(&'static Local) + Send>;

#[repr(C, align(64))]
struct Stacks {
    signal: MaybeUninit<[u8; SIGNAL_STACK]>,
    engine: MaybeUninit<[u8; STACK]>,
    /// The kernel clears this when the thread has left the address space.
    in_use: AtomicU32,
    body: Option<Body>,
    local: Local,
}

/// Every stack there is. Those no longer in use serve the next threads, with their pages already there.
static STACKS: Mutex<Vec<Box<Stacks>>> = Mutex::new(Vec::new());

fn free_stacks() -> *mut Stacks {
    let mut all = STACKS.lock();
    let index = all.iter().rposition(|stacks| stacks.in_use.load(Acquire) == 0).unwrap_or_else(|| {
        let mut fresh = Box::<Stacks>::new_uninit();
        // SAFETY: the fields that need a value get one. The stacks stay untouched, so they cost no memory yet.
        all.push(unsafe {
            (&raw mut (*fresh.as_mut_ptr()).in_use).write(AtomicU32::new(0));
            (&raw mut (*fresh.as_mut_ptr()).body).write(None);
            (&raw mut (*fresh.as_mut_ptr()).local).write(Local::default());
            fresh.assume_init()
        });
        all.len() - 1
    });
    *all[index].in_use.get_mut() = 1;
    all[index].local = Local::default();
    &raw mut *all[index]
}

extern "C" fn begin(stacks: *mut Stacks) -> ! {
    // SAFETY: the stacks are this thread's from its start to its end.
    let body = unsafe { (*stacks).body.take() };
    body.expect("a thread starts with its body")(use_signal_stack(stacks));
    exit(0)
}

fn use_signal_stack(stacks: *mut Stacks) -> &'static Local {
    // SAFETY: the kernel only reads the description, and the stacks outlive the thread.
    unsafe {
        sys::call(linux::__NR_sigaltstack, [sys::address(&[sys::address(stacks), 0, SIGNAL_STACK as u64]), 0]);
        &(*stacks).local
    }
}

/// Gives the process's first thread a stack for signals.
pub fn adopt_first() -> &'static Local {
    use_signal_stack(free_stacks())
}

/// The bits of every thread's `Local::pin`.
pub fn pins() -> u64 {
    let all = STACKS.lock();
    let living = all.iter().filter(|stacks| stacks.in_use.load(Acquire) != 0);
    living.fold(0, |pins, stacks| pins | stacks.local.pin.load(SeqCst))
}

/// Has Linux clear `word` when the calling thread ends, in place of the word that frees the thread's stacks.
/// `None` undoes that, as the thread must before it ends while its process goes on.
///
/// # Safety
/// `local` must be the caller's, and `word` no Rust value.
pub unsafe fn clear_at_exit(local: &'static Local, word: Option<u64>) {
    let own = sys::address(local) - offset_of!(Stacks, local) as u64 + offset_of!(Stacks, in_use) as u64;
    // SAFETY: as the caller promises.
    unsafe { sys::call(linux::__NR_set_tid_address, [word.unwrap_or(own)]) };
}

/// The inbox of the thread whose signal stack starts at `start`.
///
/// # Safety
/// The caller must be that thread.
pub unsafe fn inbox_of(start: u64) -> &'static Inbox {
    // SAFETY: the signal stack is the first field of its `Stacks`.
    unsafe { &(*core::ptr::with_exposed_provenance::<Stacks>(start as usize)).local.inbox }
}

/// Starts a kernel thread, or with `CLONE_VFORK` a process, that shares this memory and runs `body`.
/// Returns the result of `clone`. `parent_word` is for `CLONE_PIDFD`.
pub fn spawn(flags: u64, parent_word: &mut u32, body: Body) -> i64 {
    let stacks = free_stacks();
    let result: i64;
    // SAFETY: the stacks are not in use. The child starts on its own and never comes back to this code.
    unsafe {
        (*stacks).body = Some(body);
        asm!(
            "syscall",
            "test rax, rax",
            "jnz 2f",
            "mov rdi, r9",
            "call {begin}",
            "2:",
            begin = sym begin,
            inlateout("rax") u64::from(linux::__NR_clone) => result,
            in("rdi") flags | u64::from(linux::CLONE_VM | linux::CLONE_CHILD_CLEARTID),
            in("rsi") (&raw mut (*stacks).engine).add(1),
            in("rdx") parent_word,
            in("r10") &raw const (*stacks).in_use,
            in("r9") stacks,
            lateout("rcx") _, lateout("r11") _,
        );
        if sys::failed(result) {
            (*stacks).body = None;
            *(*stacks).in_use.get_mut() = 0;
        }
    }
    result
}

/// Ends the calling thread. Nothing on its stack is dropped.
pub fn exit(status: u64) -> ! {
    loop {
        // SAFETY: callers hold no lock, and the stack is not reused until the thread is gone.
        unsafe { sys::call(linux::__NR_exit, [status]) };
    }
}

/// Forks with `flags` while no other thread is inside this module or the allocator. Returns the result of `clone`.
pub fn fork(flags: u64, parent_word: &mut u32) -> i64 {
    let stacks = STACKS.lock();
    // SAFETY: without `CLONE_VM` the child goes on in a copy of everything, and the kernel writes only `parent_word`.
    let pid = super::heap::frozen(|| unsafe {
        sys::call(linux::__NR_clone, [flags, 0, sys::address(&raw mut *parent_word)])
    });
    if pid == 0 {
        // The caller pins again before it runs translated code.
        stacks.iter().for_each(|stacks| stacks.local.pin.store(0, Relaxed));
        // SAFETY: a child has one thread.
        unsafe { super::per_process::reset() };
    }
    pid
}
