//! What system calls mean for happens-before. The recorder has ordered those of `Role`, and threads' starts and ends.

use alloc::collections::BTreeMap;

use ditto_format::layout::PAGE;
use ditto_format::log::{Child, Span};
use ditto_format::races::Class;
use ditto_format::shared::Birth;
use ditto_rewriter::context::Gpr;
use linux_raw_sys::general as linux;

use super::access::Checker;
use super::clock::SharedClock;
use super::objects::{self, Aspect};
use super::pthread::Pthread;
use super::shadow::{self, WORD};
use crate::host::lock::Mutex;
use crate::machine::Machine;
use crate::mappings::MAPPINGS;
use crate::observe::notes;
use crate::syscalls::{Opened, Role};

/// By thread pointer, the clock with which each thread ends.
static ENDS: Mutex<BTreeMap<u64, SharedClock>> = Mutex::new(BTreeMap::new());
static CHANNELS: Mutex<Option<Channels>> = Mutex::new(None);

/// What has been sent through each descriptor. Those whose other end is unknown share a clock.
#[derive(Default)]
struct Channels {
    known: BTreeMap<u32, SharedClock>,
    sockets: SharedClock,
    files: SharedClock,
}

impl Channels {
    /// The standard streams lead out of the process. If they ordered threads, printing would hide races.
    fn of(&self, descriptor: u32) -> Option<&SharedClock> {
        self.known.get(&descriptor).or((descriptor > 2).then_some(&self.files))
    }

    /// Follows a call that has succeeded.
    fn open(&mut self, machine: &Machine, result: u32) {
        let (opened, descriptors) = Opened::by(machine, result);
        let clock = match opened {
            Opened::Channel => Some(SharedClock::default()),
            Opened::Socket => Some(self.sockets.clone()),
            Opened::CopyOf(original) => self.known.get(&original).cloned(),
        };
        for descriptor in descriptors.into_iter().flatten() {
            self.known.remove(&descriptor);
            self.known.extend(clock.clone().map(|clock| (descriptor, clock)));
        }
    }
}

pub fn end_of(thread_pointer: u64) -> SharedClock {
    ENDS.lock().entry(thread_pointer).or_default().clone()
}

#[derive(Default)]
pub struct Kernel {
    /// The thread is the child of a `vfork`: it has descriptors of its own, and its parent waits for this.
    parent: Option<SharedClock>,
    /// The `parent` of the child that the thread is waiting for.
    child: Option<SharedClock>,
    /// The futex call under way is not one of libc's, whose inner locks order nothing for the program.
    owns_futex: bool,
    /// The next system call is the program's own, though libc makes it.
    pub in_raw_call: bool,
}

/// libc has given the child the stack and the thread-local storage of a thread that has ended.
fn renew_stack(child: Child) {
    let Some(mapping) = MAPPINGS.lock().at(child.stack.wrapping_sub(1)).map(|mapping| mapping.span) else { return };
    let end = child.stack.max(child.thread_pointer).saturating_add(PAGE).min(mapping.end());
    shadow::clear(Span::between(mapping.start, end), objects::remove_word);
}

/// The word and the bytes of the aligned 32-bit variable at `address`.
fn futex_bytes(address: u64) -> (u64, u8) {
    (address & !(WORD - 1), 0xf << (address & 4))
}

impl Kernel {
    pub fn for_child(&mut self, machine: &Machine, child: Child, birth: Birth) -> Self {
        let is_vfork =
            machine.get(Gpr::RAX) as u32 == linux::__NR_vfork || machine.get(Gpr::RDI) as u32 & linux::CLONE_VFORK != 0;
        if birth == Birth::Thread && is_vfork {
            return Self { parent: Some(self.child.insert(SharedClock::default()).clone()), ..Self::default() };
        }
        if birth == Birth::Thread
            && child.thread_pointer != machine.thread_pointer
            && ENDS.lock().insert(child.thread_pointer, SharedClock::default()).is_some()
        {
            renew_stack(child);
        }
        Self::default()
    }

    /// The thread stands at a system call.
    pub fn enter(&mut self, checker: &mut Checker, pthread: &mut Pthread, machine: &Machine) {
        let (number, first, position) = (machine.get(Gpr::RAX) as u32, machine.get(Gpr::RDI), machine.position.0);
        let is_raw = core::mem::take(&mut self.in_raw_call);
        if let Some(parent) = self.parent.clone() {
            // It may be killed at any call, so each could be its last.
            return checker.release(&mut parent.lock(), position);
        }
        match Role::at(machine) {
            Some(Role::Send) => {
                let mut channels = CHANNELS.lock();
                let channels = channels.get_or_insert_default();
                let channel = match number {
                    linux::__NR_close => channels.known.remove(&(first as u32)),
                    _ => channels.of(first as u32).cloned(),
                };
                channel.into_iter().for_each(|channel| checker.release(&mut channel.lock(), position));
            }
            Some(role @ (Role::Wake | Role::Wait)) => {
                let class = || notes::class(notes::source_of(&MAPPINGS.lock(), machine.registers.pc));
                self.owns_futex = is_raw || class() != Class::Hidden;
                if self.owns_futex {
                    let (word, bytes) = futex_bytes(first);
                    checker.make_atomic(word, bytes);
                    if role == Role::Wake {
                        checker.release_object(first, Aspect::Futex, position);
                    }
                }
            }
            _ if number == linux::__NR_exit => {
                pthread.abandon_locks(checker, position);
                checker.release(&mut end_of(machine.thread_pointer).lock(), position);
            }
            _ => {}
        }
    }

    /// The system call that the thread stands at is about to return.
    pub fn leave(&mut self, checker: &mut Checker, machine: &Machine, result: i64) {
        if let Some(child) = self.child.take() {
            checker.time.acquire(&child.lock());
        }
        let (number, first) = (machine.get(Gpr::RAX) as u32, machine.get(Gpr::RDI));
        match Role::at(machine).filter(|_| result >= 0 && self.parent.is_none()) {
            Some(Role::Wait) if self.owns_futex => checker.acquire_object(first, Aspect::Futex),
            Some(role @ (Role::Receive | Role::Open)) => {
                let mut channels = CHANNELS.lock();
                let channels = channels.get_or_insert_default();
                if let Some(channel) = channels.of(first as u32).filter(|_| role == Role::Receive) {
                    checker.time.acquire(&channel.lock());
                }
                if role == Role::Open || matches!(number, linux::__NR_accept | linux::__NR_accept4) {
                    channels.open(machine, result as u32);
                }
            }
            _ => {}
        }
    }
}

/// As a thread ends, the kernel clears the word that others wait on to join it.
pub fn note_write(checker: &mut Checker, machine: &Machine, address: u64, length: usize) {
    if machine.get(Gpr::RAX) as u32 == linux::__NR_exit && length == 4 {
        let (word, bytes) = futex_bytes(address);
        checker.make_atomic(word, bytes);
        objects::store(word, bytes, |clock| checker.release(clock, machine.position.0));
    }
}
