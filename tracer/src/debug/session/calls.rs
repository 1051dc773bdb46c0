//! Lets gdb call functions of the program, in a copy that is thrown away.
//!
//! The protocol has no word for a call: gdb just writes a frame and registers, and continues. But it saves the thread's
//! `siginfo` first and puts it back at the end, which tells those writes from an assignment by the user.

use std::os::unix::fs::FileExt;

use ditto_format::layout::is_reserved;
use ditto_format::log::Registers;
use ditto_format::shared::debug::{Command, ThreadView};
use ditto_format::{GuestAddress, ThreadId};

use super::Session;
use crate::debug::pool::Process;
use crate::error::Error;

const REFUSAL: &str = "the recorded run cannot be changed, since the rest of its replay depends on every value; \
    a function that you call may change anything, in a copy that is then thrown away";

#[derive(Default)]
pub struct Calls {
    /// How many gdb has begun and not ended.
    depth: u32,
    /// It outlives the call, because gdb goes on to read what the result points to.
    pub copy: Option<Process>,
    /// Each thread whose registers gdb has written, with those that it had.
    callers: Vec<(ThreadId, Registers)>,
    /// Where gdb may write after a call. It calls `malloc` to get room for a string, and then fills that in.
    pub room: u64,
}

/// The next instruction and the stack pointer.
fn place(registers: &Registers) -> (u64, u64) {
    (registers.pc, registers.general[4])
}

fn values(registers: &Registers) -> impl Iterator<Item = u64> {
    registers.general.into_iter().chain([registers.pc, registers.flags])
}

impl Session<'_> {
    pub fn note_call_begins(&mut self) {
        self.calls.depth += 1;
    }

    pub fn note_call_ends(&mut self) {
        self.calls.depth = self.calls.depth.saturating_sub(1);
    }

    /// The copy that takes a write, unless that is to be refused.
    fn copy_for_write(&mut self, is_part_of_ending: bool) -> Result<Option<Process>, Error> {
        match self.calls.copy {
            Some(_) if is_part_of_ending || self.calls.depth > 0 => {}
            None if self.calls.depth > 0 => self.calls.copy = Some(self.navigator.pool.fork(&self.navigator.here)?),
            _ => {
                crate::say(REFUSAL);
                return Ok(None);
            }
        }
        Ok(self.calls.copy)
    }

    /// Returns whether the bytes were written.
    pub fn write(&mut self, GuestAddress(address): GuestAddress, bytes: &[u8]) -> Result<bool, Error> {
        let (end, fills_room) = (address.saturating_add(bytes.len() as u64), address == self.calls.room);
        if bytes.is_empty() || is_reserved(&(address..end)) || self.copy_for_write(fills_room)?.is_none() {
            return Ok(bytes.is_empty());
        }
        if fills_room {
            self.calls.room = end;
        }
        Ok(self.memory()?.write_all_at(bytes, address).is_ok())
    }

    pub fn write_registers(
        &mut self,
        view: &ThreadView,
        registers: Registers,
        thread_pointer: u64,
        vectors: &[u8],
    ) -> Result<bool, Error> {
        let original = self.calls.callers.iter().find(|caller| caller.0 == view.thread).map(|caller| caller.1);
        let restores = original.is_some_and(|original| {
            let choices = values(&original).zip(values(&view.registers));
            values(&registers).zip(choices).all(|(new, (original, old))| new == original || new == old)
        });
        let Some(copy) = self.copy_for_write(restores)? else { return Ok(false) };
        self.calls.callers.extend(original.is_none().then_some((view.thread, view.registers)));
        self.navigator.pool.contents(&copy).bytes.copy_from(vectors);
        self.navigator.pool.ask(&copy, Command::WriteRegisters { thread: view.thread, registers, thread_pointer })?;
        self.threads = None;
        Ok(true)
    }

    /// The thread that is in a call. If there is none, the copy is thrown away.
    pub fn settle_calls(&mut self) -> Result<Option<ThreadId>, Error> {
        for (caller, origin) in self.calls.callers.clone().into_iter().rev() {
            if self.thread(caller)?.is_some_and(|view| place(&view.registers) != place(&origin)) {
                return Ok(Some(caller));
            }
        }
        self.end_calls();
        Ok(None)
    }

    pub(super) fn end_calls(&mut self) {
        if let Some(copy) = std::mem::take(&mut self.calls).copy {
            self.navigator.pool.discard(copy);
            (self.threads, self.memory) = (None, None);
        }
    }
}
