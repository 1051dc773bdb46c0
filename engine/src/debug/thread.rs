//! One thread of the program, which is no more than data while another has its turn.

use alloc::boxed::Box;
use alloc::vec::Vec;

use ditto_format::ThreadId;
use ditto_format::log::Entry;
use ditto_format::shared::debug::{Command, Facts, Moment, NEVER, Reply, Signal, ThreadView};

use super::Debugger;
use super::log::Log;
use super::mailbox::Link;
use crate::machine::{Machine, Next};
use crate::vectors::Parked;

pub struct Thread {
    pub id: ThreadId,
    pub machine: Machine,
    pub vectors: Parked,
    pub log: Log,
    pub facts: Facts,
    /// Entries applied, which with the position make up the clock.
    pub entries: u64,
    /// The instruction after the `syscall` that the thread stands at.
    pub after_call: Option<Next>,
    pub output: Vec<u8>,
    /// The address of the `rep` that it is in the middle of.
    pub repeating: Option<u64>,
    pub last_begun: Moment,
    pub signal: Signal,
    pub name: [u8; 16],
    /// See `schedule::TAIL`.
    pub is_in_tail: bool,
    /// It has got to its horizon, and stays to be looked at.
    pub is_finished: bool,
}

impl Thread {
    /// A thread whose vector registers are as the processor's are now.
    pub fn new(id: ThreadId, machine: Machine, log: Log, link: &mut Link) -> Box<Self> {
        let Command::Facts(facts) = link.reply(Reply::WantsFacts(id)) else { unreachable!("the tracer answers") };
        let mut vectors = Parked::default();
        vectors.save();
        Box::new(Self {
            id,
            machine,
            vectors,
            log,
            facts,
            entries: 0,
            after_call: None,
            output: Vec::new(),
            repeating: None,
            last_begun: NEVER,
            signal: Signal::default(),
            name: [0; 16],
            is_in_tail: false,
            is_finished: false,
        })
    }

    #[inline]
    pub fn clock(&self) -> u64 {
        self.machine.position + self.entries
    }

    /// How far its clock has yet to go.
    #[inline]
    pub fn remaining(&self) -> u64 {
        self.facts.horizon.saturating_sub(self.clock())
    }

    /// The entry that is due at this very position, if any.
    #[inline]
    pub fn due(&self) -> Option<Entry<'static>> {
        self.log.ahead.filter(|(position, _)| *position == self.machine.position).map(|(_, entry)| entry)
    }

    pub fn view(&self) -> ThreadView {
        let Machine { registers, thread_pointer, position, .. } = self.machine;
        let Self { id: thread, last_begun, signal, name, .. } = *self;
        ThreadView { thread, registers, thread_pointer, position, last_begun, signal, name }
    }
}

impl Debugger {
    /// Makes the thread at `index` the current one.
    #[inline]
    pub(super) fn switch_to(&mut self, index: usize) {
        if index != self.current {
            self.thread_mut().vectors.save();
            self.load(index);
        }
    }

    /// The same, without keeping what the processor holds.
    #[inline]
    pub(super) fn load(&mut self, index: usize) {
        let thread = &mut self.threads[index];
        thread.vectors.load();
        thread.machine.set_thread_pointer(self.core, thread.machine.thread_pointer);
        (self.current, self.counted) = (index, thread.machine.position);
    }

    pub(super) fn add_thread(&mut self, thread: Box<Thread>) {
        let index = self.threads.partition_point(|other| other.id < thread.id);
        self.threads.insert(index, thread);
        self.current += usize::from(index <= self.current);
    }
}
