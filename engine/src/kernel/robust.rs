//! What Linux does to a program's memory when a thread ends: it marks the robust locks that the thread held, and clears
//! the word that `pthread_join` waits on. The engine does both itself, so that they are ordered and logged.
//!
//! Contract for `unsafe`: the kernel is given only addresses in aliases, and a list head that outlives the thread.

#![allow(unsafe_code)]

use alloc::boxed::Box;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicU32, AtomicU64};

use ditto_format::GuestAddress;
use ditto_format::shared::ThreadRecord;
use linux_raw_sys::errno::{EFAULT, EINVAL, EPERM, ESRCH};
use linux_raw_sys::general as linux;

use super::{Process, borrowers, inheriting};
use crate::host::sys::{self, Scope, error};
use crate::host::tracer::shared;
use crate::host::{guest, thread};
use crate::memory::mirror;
use crate::schedule::{THREADS, futexes};
use crate::task::Task;

/// A `robust_list_head`: the first lock, the offset from a lock to its futex word, and the lock being taken or freed.
type Head = [u64; 3];

#[derive(Default)]
pub struct ExitWords {
    pub tid_word: u64,
    kernel_clears_word: bool,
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

    /// A killed thread cannot clear its word. Linux does that in shared memory, and `borrowers` in another's memory.
    pub(super) fn set_tid_word(&mut self, task: &Task, process: &Process, word: u64) {
        self.tid_word = word;
        if process.borrows_memory {
            return borrowers::set_word(task.line(), task.memory.order.log.thread, word);
        }
        let alias = mirror::alias_of(word);
        if core::mem::replace(&mut self.kernel_clears_word, alias.is_some()) || alias.is_some() {
            // SAFETY: see the module's contract.
            unsafe { thread::clear_at_exit(task.local, alias) };
        }
    }

    pub(super) fn call(
        &mut self,
        task: &mut Task,
        process: &Process,
        number: u32,
        [first, second, third, ..]: [u64; 6],
    ) -> i64 {
        let size = size_of::<Head>() as u64;
        match number {
            linux::__NR_set_tid_address => {
                self.set_tid_word(task, process, first);
                task.tid.into()
            }
            linux::__NR_set_robust_list if second == size => {
                self.robust_head = first;
                task.line().record.robust_head.store(first, Relaxed);
                0
            }
            linux::__NR_set_robust_list => error(EINVAL),
            _ => match self.head_of(task, first as i32) {
                Ok(head) if task.memory.put(third, &size) && task.memory.put(second, &head) => 0,
                Ok(_) => error(EFAULT),
                Err(errno) => error(errno),
            },
        }
    }

    fn head_of(&self, task: &Task, tid: i32) -> Result<u64, u32> {
        let is_named = |record: &&ThreadRecord| record.identity().is_some_and(|thread| thread.tid == tid as u32);
        match shared().used_records().iter().find(is_named) {
            _ if tid == 0 || tid as u32 == task.tid => Ok(self.robust_head),
            Some(record) => Ok(record.robust_head.load(Relaxed)),
            None if tid < 0 || sys::signal_process(tid as u32, 0) == error(ESRCH) => Err(ESRCH),
            None => Err(EPERM),
        }
    }

    /// To be called when the thread ends.
    pub(super) fn leave(&mut self, task: &mut Task, process: &Process) {
        abandon_listed_locks(task, self.robust_head);
        if self.kernel_head.is_some() {
            set_kernel_head(0);
        }
        // Robust or not, a priority-inheriting lock goes to those who are waiting for it already.
        task.line().record.has_left.store(true, SeqCst);
        for word in inheriting::contended() {
            abandon_lock(task, word, Lock::Inheriting);
        }
        let word = self.tid_word;
        self.set_tid_word(task, process, 0);
        // Linux does not bother for the last user of the memory, even if the word is shared.
        if word != 0 && (process.borrows_memory || THREADS.load(Relaxed) > 1) {
            clear_tid_word(task, word);
        }
    }
}

pub fn clear_tid_word(task: &mut Task, word: u64) {
    if task.memory.put(word, &0_u32) {
        wake(word, 1);
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Lock {
    Plain,
    /// A plain one that the thread was taking or freeing.
    Pending,
    Inheriting,
}

/// Like Linux, it stops at the first bad address.
fn abandon_listed_locks(task: &mut Task, head: u64) -> Option<()> {
    let [mut link, offset, pending] = (head != 0).then(|| task.memory.get::<Head>(head))??;
    // The lowest bit of a link marks a priority-inheriting lock.
    let abandon = |task: &mut Task, link: u64, otherwise| {
        abandon_lock(task, (link & !1).wrapping_add(offset), if link & 1 == 1 { Lock::Inheriting } else { otherwise })
    };
    for _ in 0..linux::ROBUST_LIST_LIMIT {
        if link & !1 == head {
            break;
        }
        let next = task.memory.get::<u64>(link & !1);
        if link & !1 != pending & !1 {
            abandon(task, link, Lock::Plain)?;
        }
        link = next?;
    }
    (pending & !1 != 0).then(|| abandon(task, pending, Lock::Pending))?
}

fn set_kernel_head(head: u64) {
    // SAFETY: see the module's contract.
    unsafe { sys::call(linux::__NR_set_robust_list, [head, size_of::<Head>() as u64]) };
}

fn abandon_lock(task: &mut Task, word: u64, lock: Lock) -> Option<()> {
    let (tid, alias) = (task.tid, mirror::alias_of(word));
    let mark = |old: u32| match old & linux::FUTEX_TID_MASK {
        owner if owner == tid => old & linux::FUTEX_WAITERS | linux::FUTEX_OWNER_DIED,
        _ => old,
    };
    let seen = guest::read_u32(alias.unwrap_or(word)).filter(|_| word.is_multiple_of(4))?;
    let old = match alias {
        _ if mark(seen) == seen => seen,
        // SAFETY: the alias is mapped and aligned, and the program has written it.
        Some(alias) => unsafe { AtomicU32::from_ptr(alias as *mut u32) }.update(SeqCst, SeqCst, mark),
        None => task.memory.change_word(word, mark)?,
    };
    let owner = old & linux::FUTEX_TID_MASK;
    match lock {
        // In shared memory Linux has the waiters, and hands the lock on when the thread is gone.
        Lock::Inheriting if owner == tid && alias.is_none() => wake(word, i32::MAX as u32),
        Lock::Inheriting => {}
        _ if owner == tid && old & linux::FUTEX_WAITERS != 0 => wake(word, 1),
        // The thread may have used up a wake-up, or have owed one.
        Lock::Pending if owner == 0 => wake(word, 1),
        _ => {}
    }
    Some(())
}

fn wake(word: u64, count: u32) {
    mirror::alias_of(word).inspect(|&alias| _ = super::scheduled::futexes::wake_shared(alias, count, futexes::ANYONE));
    match mirror::alias_of(word) {
        // SAFETY: the alias is mapped, and the reference only names the futex.
        Some(alias) => sys::futex_wake(unsafe { AtomicU32::from_ptr(alias as *mut u32) }, count, Scope::Shared),
        None => _ = futexes::wake(GuestAddress(word), count, futexes::ANYONE),
    }
}
