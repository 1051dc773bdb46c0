//! What Linux does to a program's memory when a thread ends: it marks the robust locks that the thread held, and clears
//! the word that `pthread_join` waits on. The engine does both itself, so that they are ordered and logged.
//!
//! Contract for `unsafe`: the kernel is given only addresses in aliases, and a list head that outlives the thread.

#![allow(unsafe_code)]

use alloc::boxed::Box;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicU32, AtomicU64};

use ditto_format::GuestAddress;
use linux_raw_sys::errno::{EFAULT, EINVAL, EPERM};
use linux_raw_sys::general as linux;

use crate::host::guest;
use crate::host::sys::{self, Scope, error};
use crate::memory::mirror;
use crate::schedule::futexes;
use crate::task::Task;

/// A `robust_list_head`: the first lock, the offset from a lock to its futex word, and the lock being taken or freed.
type Head = [u64; 3];

#[derive(Default)]
pub struct ExitWords {
    pub tid_word: u64,
    robust_head: u64,
    /// The list head that the kernel knows, once the thread has used shared memory.
    kernel_head: Option<Box<[AtomicU64; 3]>>,
}

impl ExitWords {
    /// Locks in shared memory must be marked even if the process is killed, which only the kernel can do. It gets a
    /// copy of the list's head whose offset leads from the mirror to the alias, `distance` away.
    pub fn follow_shared_locks(&mut self, distance: u64) {
        let Some(bytes) = guest::read_array::<24>(self.robust_head) else { return };
        let [first, offset, pending]: Head = zerocopy::transmute!(bytes);
        let empty = first == self.robust_head;
        if empty && pending == 0 && self.kernel_head.is_none() {
            return;
        }
        let head = self.kernel_head.get_or_insert_with(|| {
            let head: Box<[AtomicU64; 3]> = Box::default();
            set_kernel_head(sys::address(&*head));
            head
        });
        let first = if empty { sys::address(&**head) } else { first };
        head.iter()
            .zip([first, offset.wrapping_add(distance), pending])
            .for_each(|(cell, value)| cell.store(value, Relaxed));
    }

    pub fn call(&mut self, task: &mut Task, number: u32, [first, second, third, ..]: [u64; 6]) -> i64 {
        let (head, size) = (self.robust_head, size_of::<Head>() as u64);
        match number {
            linux::__NR_set_tid_address => {
                self.tid_word = first;
                task.tid.into()
            }
            linux::__NR_set_robust_list if second == size => {
                self.robust_head = first;
                0
            }
            linux::__NR_set_robust_list => error(EINVAL),
            _ if first != 0 && first != task.tid.into() => error(EPERM),
            _ if task.memory.put(second, &head) && task.memory.put(third, &size) => 0,
            _ => error(EFAULT),
        }
    }

    /// To be called when the thread ends.
    pub fn leave(&mut self, task: &mut Task) {
        let head = self.robust_head;
        if let Some([first, offset, pending]) = (head != 0).then(|| task.memory.get::<Head>(head)).flatten() {
            // The lowest bit of a pointer marks a priority-inheriting lock.
            let mut lock = first & !1;
            for _ in 0..linux::ROBUST_LIST_LIMIT {
                let Some(next) = (lock != head).then(|| task.memory.get::<u64>(lock)).flatten() else { break };
                abandon_lock(task, lock.wrapping_add(offset));
                lock = next & !1;
            }
            if pending != 0 {
                abandon_lock(task, (pending & !1).wrapping_add(offset));
            }
        }
        if self.kernel_head.is_some() {
            set_kernel_head(0);
        }
        let word = self.tid_word;
        if word != 0 && task.memory.put(word, &0_u32) {
            wake(word, 1);
        }
    }
}

fn set_kernel_head(head: u64) {
    // SAFETY: see the module's contract.
    unsafe { sys::call(linux::__NR_set_robust_list, [head, size_of::<Head>() as u64]) };
}

fn abandon_lock(task: &mut Task, word: u64) {
    let tid = task.tid;
    let mark = |old: u32| match old & linux::FUTEX_TID_MASK {
        owner if owner == tid => old & linux::FUTEX_WAITERS | linux::FUTEX_OWNER_DIED,
        _ => old,
    };
    match mirror::alias_of(word).filter(|&alias| guest::read_u32(alias).is_some() && alias.is_multiple_of(4)) {
        // SAFETY: the alias is mapped and aligned, and the program has written it.
        Some(alias) => _ = unsafe { AtomicU32::from_ptr(alias as *mut u32) }.update(SeqCst, SeqCst, mark),
        None => _ = task.memory.change_word(word, mark),
    }
    wake(word, i32::MAX as u32);
}

fn wake(word: u64, count: u32) {
    match mirror::alias_of(word) {
        // SAFETY: the alias is mapped, and the reference only names the futex.
        Some(alias) => sys::futex_wake(unsafe { AtomicU32::from_ptr(alias as *mut u32) }, count, Scope::Shared),
        None => _ = futexes::wake(GuestAddress(word), count, futexes::ANYONE),
    }
}
