//! The threads of the process, which of them is in the processor, and the moment that they have got to.

use alloc::boxed::Box;
use alloc::vec::Vec;

use ditto_format::ThreadId;
use ditto_format::shared::debug::Moment;

use super::thread::Thread;
use crate::host::tracer::shared;
use crate::machine::{Core, Machine};

pub struct Process {
    pub core: &'static Core,
    /// By rising id, and never empty.
    #[allow(clippy::vec_box, reason = "a thread is kilobytes, and they come and go")]
    pub threads: Vec<Box<Thread>>,
    /// The one whose vector registers and thread pointer are in the processor.
    pub current: usize,
    pub now: Moment,
    /// The current thread's position as of `now`.
    pub counted: u64,
}

impl Process {
    pub fn new(core: &'static Core, first: Box<Thread>) -> Self {
        Self { core, threads: Vec::from([first]), current: 0, now: 0, counted: 0 }
    }

    /// Sets the core up, which is empty at the start and after a fork.
    pub fn occupy_core(&self) {
        self.core.occupy(self.machine().thread_pointer, &shared().record(0).calls);
        self.core.attach();
        self.core.reset_misses();
        self.core.reset_page_misses();
    }

    #[inline]
    pub fn thread(&self) -> &Thread {
        &self.threads[self.current]
    }

    #[inline]
    pub fn thread_mut(&mut self) -> &mut Thread {
        &mut self.threads[self.current]
    }

    #[inline]
    pub fn machine(&self) -> &Machine {
        &self.thread().replayed.machine
    }

    #[inline]
    pub fn machine_mut(&mut self) -> &mut Machine {
        &mut self.thread_mut().replayed.machine
    }

    #[inline]
    pub fn index_of(&self, thread: ThreadId) -> Option<usize> {
        self.threads.binary_search_by_key(&thread, |thread| thread.id()).ok()
    }

    /// Makes the thread at `index` the current one.
    #[inline]
    pub fn switch_to(&mut self, index: usize) {
        if index != self.current {
            self.thread_mut().replayed.vectors.save();
            self.load(index);
        }
    }

    /// The same by its id, if there is such a thread.
    pub fn switch_to_id(&mut self, thread: ThreadId) {
        self.switch_to(self.index_of(thread).unwrap_or(self.current));
    }

    /// The same as `switch_to`, without keeping what the processor holds.
    #[inline]
    pub fn load(&mut self, index: usize) {
        self.threads[index].replayed.load(self.core);
        self.current = index;
        self.counted = self.machine().position.0;
    }

    pub fn add(&mut self, thread: Box<Thread>) {
        let index = self.threads.partition_point(|other| other.id() < thread.id());
        self.threads.insert(index, thread);
        self.current += usize::from(index <= self.current);
    }

    /// Each instruction that the current thread has retired takes one moment.
    #[inline]
    pub fn count_instructions(&mut self) {
        let thread = &mut *self.threads[self.current];
        let machine = &thread.replayed.machine;
        let retired = machine.position.0 - self.counted;
        (self.now, self.counted) = (self.now + retired, machine.position.0);
        if retired > 0 && thread.repeating.is_none() {
            thread.last_begun = self.now - 1;
        }
        thread.repeating.take_if(|pc| *pc != machine.registers.pc);
    }
}
