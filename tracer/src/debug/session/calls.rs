//! Lets gdb call functions of the program, in a copy that is thrown away.
//!
//! The protocol has no word for a call: gdb just writes a frame and registers, and continues. But it saves the thread's
//! `siginfo` first, which tells those writes from an assignment that the replay could not survive.

use std::os::unix::fs::FileExt;

use ditto_format::ThreadId;
use ditto_format::layout::is_reserved;
use ditto_format::log::Registers;
use ditto_format::shared::debug::{Order, ThreadView};

use super::Session;
use crate::debug::pool::Process;
use crate::error::Error;

const REFUSAL: &str = "the recorded run cannot be changed, since the rest of its replay depends on every value; \
    a function that you call may change anything, in a copy that is then thrown away";

#[derive(Default)]
pub struct Calls {
    is_announced: bool,
    /// It outlives the call, because gdb goes on to read what the result points to.
    pub copy: Option<Process>,
    /// Each thread whose registers gdb has written, with the place that it came from.
    callers: Vec<(ThreadId, Place)>,
}

/// The next instruction and the stack pointer.
type Place = (u64, u64);

fn place(view: &ThreadView) -> Place {
    (view.registers.pc, view.registers.general[4])
}

impl Session<'_> {
    pub fn announce_call(&mut self) {
        self.calls.is_announced = true;
    }

    /// The copy, unless gdb is not making a call and so may change nothing.
    fn copy(&mut self) -> Result<Option<Process>, Error> {
        if !self.calls.is_announced {
            crate::say(REFUSAL);
        } else if self.calls.copy.is_none() {
            self.calls.copy = Some(self.navigator.pool.fork(&self.navigator.here)?);
        }
        Ok(self.calls.copy)
    }

    /// Returns whether the bytes were written.
    pub fn write(&mut self, address: u64, bytes: &[u8]) -> Result<bool, Error> {
        let is_dittos = is_reserved(&(address..address.saturating_add(bytes.len() as u64)));
        Ok(bytes.is_empty()
            || !is_dittos && self.copy()?.is_some() && self.memory()?.write_all_at(bytes, address).is_ok())
    }

    pub fn write_registers(
        &mut self,
        view: &ThreadView,
        registers: Registers,
        thread_pointer: u64,
        vectors: &[u8],
    ) -> Result<bool, Error> {
        let Some(copy) = self.copy()? else { return Ok(false) };
        if self.calls.callers.iter().all(|&(caller, _)| caller != view.thread) {
            self.calls.callers.push((view.thread, place(view)));
        }
        self.navigator.pool.papers(&copy).bytes.copy_from(vectors);
        self.navigator.pool.ask(&copy, Order::WriteRegisters { thread: view.thread, registers, thread_pointer })?;
        self.threads = None;
        Ok(true)
    }

    /// The thread that is in a call. If there is none, the copy is thrown away.
    pub fn settle_calls(&mut self) -> Result<Option<ThreadId>, Error> {
        for (caller, origin) in self.calls.callers.clone().into_iter().rev() {
            if self.thread(caller)?.is_some_and(|view| place(&view) != origin) {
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
