//! Finds the threads of the run by the kernel's ids, and keeps their `View`s up to date.
//!
//! Contract for `unsafe`: an inbox is looked up only in the address space that it lies in, where it is never freed.

#![allow(unsafe_code)]

use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;

use ditto_format::layout::{FAR, NEAR, PAGE, SHARED};
use ditto_format::shared::view::View;
use ditto_format::shared::{Birth, Identity, Shared, ThreadRecord, state};

use super::signal::Actions;
use crate::host::inbox::{Inbox, bit};
use crate::host::lock::Mutex;
use crate::host::per_process::per_process;
use crate::host::sys;
use crate::host::tracer::{Line, shared};
use crate::machine::signals::Action;
use crate::memory::aliases::{self, Alias};
use crate::task::Task;

/// How long a search waits for a thread that is just starting, in naps of 100 µs. One that was killed never does.
const NAPS: u32 = 2000;

per_process! {
    /// Held while a view is inherited, and while those of the whole process change.
    pub static CHANGING: Mutex<()> = Mutex::new(());
}

#[inline]
pub fn of(task: &Task) -> &'static View {
    &task.line().record.view
}

/// A thread of the run, in any of its processes.
#[derive(Clone, Copy)]
pub struct Member {
    pub identity: Identity,
    pub record: &'static ThreadRecord,
    pub view: &'static View,
}

impl Member {
    fn live() -> impl Iterator<Item = Self> {
        let records = shared().used_records().iter().filter(|record| record.state.load(SeqCst) == state::LIVE);
        records.filter_map(|record| Some(Self { identity: record.identity()?, record, view: &record.view }))
    }

    /// The thread with this id or, if that was the first of a process and has ended, another of that process.
    pub fn find(id: u32) -> Option<Self> {
        for _ in 0..NAPS {
            let is_starting = shared().used_records().iter().any(|record| record.state.load(SeqCst) == state::CLAIMED);
            let thread = Self::live().find(|member| member.identity.tid == id);
            let found = thread.or_else(|| Self::live().find(|member| member.identity.pid == id));
            if found.is_some() || !is_starting {
                return found;
            }
            sys::sleep(100);
        }
        None
    }

    pub fn is_live(&self) -> bool {
        self.record.state.load(SeqCst) == state::LIVE && self.record.identity() == Some(self.identity)
    }

    pub fn shares_memory_with(&self, task: &Task) -> bool {
        self.view.space.get() == of(task).space.get()
    }

    /// `None` unless it shares memory with `task`.
    pub fn inbox(&self, task: &Task) -> Option<&'static Inbox> {
        let address = Some(self.view.inbox.get()).filter(|&address| address != 0 && self.shares_memory_with(task))?;
        // SAFETY: see the module's contract.
        Some(unsafe { &*core::ptr::with_exposed_provenance(address as usize) })
    }

    /// By rising alias. There seem to be none if the kernel does not let `task` read that process's memory.
    pub fn aliases(&self, task: &Task) -> Vec<Alias> {
        let all =
            if self.shares_memory_with(task) { Some(aliases::own()) } else { aliases::of_process(self.identity.tid) };
        let mut all = all.unwrap_or_default();
        all.sort_unstable_by_key(|mirror| mirror.alias);
        all
    }
}

/// The views of a process's threads, with the id of each. That is zero for one that is still starting.
pub fn of_process(pid: u32) -> impl Iterator<Item = (u32, &'static View)> {
    shared().used_records().iter().filter_map(move |record| match record.state.load(SeqCst) {
        state::CLAIMED => (record.view.joins.get() == u64::from(pid)).then_some((0, &record.view)),
        state::LIVE => record.identity().filter(|own| own.pid == pid).map(|own| (own.tid, &record.view)),
        _ => None,
    })
}

/// Changes the view of every thread of the caller's process.
pub fn change_all(task: &Task, change: impl Fn(&View)) {
    let _guard = CHANGING.lock();
    let pid = task.line().record.identity().map_or(0, |identity| identity.pid);
    of_process(pid).for_each(|(_, view)| change(view));
}

/// To be called by the parent of the thread that is going to have `line`.
pub fn bequeath(task: &Task, line: Line, birth: Birth) {
    let _guard = CHANGING.lock();
    line.record.view.inherit(of(task));
    if let (Birth::Thread, Some(parent)) = (birth, task.line().record.identity()) {
        line.record.view.joins.set(parent.pid.into());
    }
}

/// To be called by each new thread.
pub fn begin(line: Line, birth: Birth, inbox: &'static Inbox) {
    line.record.view.inbox.set(sys::address(inbox));
    if birth == Birth::Fork {
        line.record.view.space.set(sys::pid().into());
    }
}

pub fn note_actions(task: &Task, actions: &Actions) {
    let actions = actions.all();
    let set = |wanted: fn(u64) -> bool| {
        (1..).zip(&actions).filter(|(_, action)| wanted(action.handler)).map(|(signal, _)| bit(signal)).sum()
    };
    let (caught, ignored) = (set(|handler| handler > Action::IGNORE), set(|handler| handler == Action::IGNORE));
    if (caught, ignored) != (of(task).caught.get(), of(task).ignored.get()) {
        change_all(task, |view| {
            view.caught.set(caught);
            view.ignored.set(ignored);
        });
    }
}

/// The bytes that are ditto's in a process's address space, and in its private writable part.
pub fn overhead(view: &View) -> [u64; 2] {
    let private = (NEAR.end - NEAR.start) + (FAR.end - SHARED.end);
    let segment = (size_of::<Shared>() as u64).next_multiple_of(PAGE);
    [private + segment + view.added.get() + view.doubled[0].get(), private + view.doubled[1].get()]
}
