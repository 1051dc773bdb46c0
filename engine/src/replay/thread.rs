//! A thread that follows its log, whether the replay runs freely or under the debugger.
//!
//! It applies the entries that concern it alone, and says when it no longer does what was recorded. Its driver decides
//! when it runs, and sees to what involves others: edges, mappings, output and new threads.

use alloc::vec::Vec;
use core::fmt::{self, Display};

use ditto_format::ThreadId;
use ditto_format::layout::USER_END;
use ditto_format::log::{Child, Entry};
use ditto_format::shared::checkpoint::Bookmark;
use ditto_rewriter::context::Gpr;
use ditto_rewriter::{MAX_STEPS, Trap};

use super::log::Log;
use crate::host::guest;
use crate::machine::{Core, Machine, Next};
use crate::syscalls;
use crate::vectors::{Parked, Vectors};

/// How a thread has departed from its log.
pub enum Divergence {
    RanPast(u64),
    /// At the system call with this number.
    OtherRegisters(u64),
    ExtraCall(u64),
    ExtraInput(Trap),
    NoCallToReturnFrom,
    NoCallToStart(ThreadId),
    ThreadPointer(u64),
    Unwritable(u64),
    Unreadable(u64),
    OtherOutput,
    OutOfPlace,
}

impl Display for Divergence {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let name = |number| syscalls::name(number).unwrap_or("unknown");
        match *self {
            Self::RanPast(at) => write!(out, "it ran past position {at}, where the recording called on the outside"),
            Self::OtherRegisters(call) => write!(out, "its registers differ at a system call ({})", name(call)),
            Self::ExtraCall(call) => write!(out, "it makes a system call ({}) that the recording did not", name(call)),
            Self::ExtraInput(trap) => {
                write!(out, "it asks the processor for a value ({trap:?}) that the recording did not")
            }
            Self::NoCallToReturnFrom => out.write_str("it is not in the system call that the log returns from"),
            Self::NoCallToStart(child) => write!(out, "it is not in the call that starts thread {child}"),
            Self::ThreadPointer(address) => write!(out, "its log gives it a thread pointer of {address:#x}"),
            Self::Unwritable(address) => {
                write!(out, "its memory at {address:#x} cannot take what the recording read into it")
            }
            Self::Unreadable(address) => write!(out, "its output at {address:#x} cannot be read"),
            Self::OtherOutput => out.write_str("its output differs from the recording's"),
            Self::OutOfPlace => out.write_str("its log has an entry out of place"),
        }
    }
}

/// What a thread has to do next.
pub enum Due<'a> {
    /// Run, and come back at this position at the latest.
    Run(u64),
    Entry(&'a Entry<'static>),
    /// Run to its horizon, since the log has no more entries.
    End,
    /// Nothing, since it has run past the entry at this position.
    Missed(u64),
}

pub struct ReplayedThread {
    pub id: ThreadId,
    pub machine: Machine,
    /// The rest of its registers, while the processor holds another thread's.
    pub vectors: Parked,
    pub log: Log,
    /// Entries applied, which with the position make up the clock.
    pub entries: u64,
    /// The instruction after the `syscall` that the thread stands at.
    pub after_call: Option<Next>,
    /// What that call is writing to a standard stream.
    output: Vec<u8>,
}

impl ReplayedThread {
    pub fn new(id: ThreadId, machine: Machine) -> Self {
        let (vectors, log) = (Parked::default(), Log::new(id));
        Self { id, machine, vectors, log, entries: 0, after_call: None, output: Vec::new() }
    }

    /// Goes on from the middle of the log, once the entries of a checkpoint have been applied.
    pub fn go_to(&mut self, bookmark: &Bookmark) {
        (self.machine.position, self.entries) = (bookmark.position, bookmark.entries);
        self.after_call = Some(Next { pc: bookmark.after_call, code: None });
        self.log.restart(bookmark.history.clone());
    }

    #[inline]
    pub fn clock(&self) -> u64 {
        self.machine.position.0 + self.entries
    }

    #[inline]
    pub fn due(&self) -> Due<'_> {
        match &self.log.ahead {
            None => Due::End,
            Some((at, _)) if *at < self.machine.position.0 => Due::Missed(*at),
            // These instructions leave translated code by themselves, so the thread need not creep up on them.
            Some((at, Entry::Call { .. } | Entry::Values(_))) => Due::Run(at + MAX_STEPS + 1),
            Some((at, _)) if *at > self.machine.position.0 => Due::Run(*at),
            Some((_, entry)) => Due::Entry(entry),
        }
    }

    /// The next entry, if it is for this very position.
    #[inline]
    pub fn entry_here(&self) -> Option<&Entry<'static>> {
        self.log.ahead.as_ref().filter(|(position, _)| *position == self.machine.position.0).map(|(_, entry)| entry)
    }

    /// The thread stands at a `syscall`, which is followed by `next`.
    #[inline]
    pub fn enter_call(&mut self, next: Next) -> Result<(), Divergence> {
        match self.entry_here() {
            Some(&Entry::Call { hash }) if self.machine.fits(hash) => {}
            Some(Entry::Call { .. }) => return Err(Divergence::OtherRegisters(self.machine.get(Gpr::RAX))),
            _ => return Err(Divergence::ExtraCall(self.machine.get(Gpr::RAX))),
        }
        self.after_call = Some(next);
        self.output.clear();
        Ok(())
    }

    /// The recorded values of the instruction that the thread stands at.
    pub fn input(&self, trap: Trap) -> Result<[u64; 4], Divergence> {
        match self.entry_here() {
            Some(&Entry::Values(values)) => Ok(values),
            _ => Err(Divergence::ExtraInput(trap)),
        }
    }

    /// Applies an entry that concerns only this thread, whose registers the processor must hold.
    #[inline(always)]
    pub fn apply(&mut self, entry: Entry, core: &Core) -> Result<(), Divergence> {
        match entry {
            Entry::Return(result) => {
                let next = self.after_call.take().ok_or(Divergence::NoCallToReturnFrom)?;
                self.machine.return_from_call(result, next);
            }
            Entry::Write { address, bytes } if !guest::write(address.0, bytes) => {
                return Err(Divergence::Unwritable(address.0));
            }
            Entry::Capture(span) if !guest::append(span.start, span.length as usize, &mut self.output) => {
                return Err(Divergence::Unreadable(span.start));
            }
            Entry::Write { .. } | Entry::Capture(_) | Entry::Signal { .. } => {}
            Entry::Stage([]) => self.output.clear(),
            Entry::Stage(bytes) => self.output.extend_from_slice(bytes),
            Entry::Registers(registers) => self.machine.jump(registers),
            Entry::Vectors(bytes) => Vectors::from_bytes(bytes).install(&mut self.machine),
            Entry::ThreadPointer(address) => self.machine.set_thread_pointer(core, valid_thread_pointer(address)?),
            _ => return Err(Divergence::OutOfPlace),
        }
        Ok(())
    }

    /// The part of its output that the recording wrote.
    pub fn output(&self, length: u64, checksum: u32) -> Result<&[u8], Divergence> {
        let bytes = self.output.get(..length as usize);
        bytes.filter(|bytes| crate::checksum(bytes) == checksum).ok_or(Divergence::OtherOutput)
    }

    /// The state in which `child` starts.
    pub fn child(&self, child: Child) -> Result<Machine, Divergence> {
        let next = self.after_call.ok_or(Divergence::NoCallToStart(child.thread))?;
        Ok(self.machine.child(child.stack, valid_thread_pointer(child.thread_pointer)?, next))
    }

    /// Puts back into the processor what `vectors.save()` took out, and the thread pointer.
    #[inline]
    pub fn load(&mut self, core: &Core) {
        self.vectors.load();
        self.machine.set_thread_pointer(core, self.machine.thread_pointer);
    }
}

fn valid_thread_pointer(address: u64) -> Result<u64, Divergence> {
    if address < USER_END { Ok(address) } else { Err(Divergence::ThreadPointer(address)) }
}
