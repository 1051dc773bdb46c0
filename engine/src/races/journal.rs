//! Notes what a thread does, for `ditto timeline`. The detector already hears of all of it.

use ditto_format::log::{Entry, Stamp, Stream};
use ditto_format::races::journal::{Happening, Row, TEXT_PIECE};
use ditto_format::races::{Message, Pass};
use ditto_format::shim::Call;
use ditto_format::{Clock, Position};
use ditto_rewriter::context::Gpr;

use super::Detector;
use super::calls::Arguments;
use crate::host::tracer::{settings, shared};
use crate::machine::Machine;

/// Of each write to a standard stream.
const OUTPUT_KEPT: usize = 2048;

#[inline]
pub fn is_kept() -> bool {
    settings().mode == ditto_format::shared::Mode::Replay(Pass::Journal)
}

#[derive(Default)]
pub struct Journal {
    /// The entries of the log that the thread has behind it.
    pub entries: u64,
    has_started: bool,
    /// A bit for each system call whose name the tracer has been told.
    named: [u64; 8],
}

impl Detector {
    #[inline]
    fn note(&self, clock: u64, position: u64, pc: u64, what: Happening) {
        if is_kept() {
            let row = Row { clock: Clock(clock), position: Position(position), pc, what };
            if shared().race_board.pages[self.line.index].add(self.thread, &row) {
                self.hand_in();
            }
        }
    }

    fn hand_in(&self) {
        self.tell(Message::Journal { page: self.line.index });
    }

    pub(super) fn note_here(&self, machine: &Machine, what: Happening) {
        self.note(machine.position + self.journal.entries, machine.position, machine.registers.pc, what);
    }

    /// For what the entry that is being applied brings about.
    fn note_due(&self, machine: &Machine, what: Happening) {
        self.note(machine.position + self.journal.entries + 1, machine.position, machine.registers.pc, what);
    }

    fn note_text(&self, text: &[u8]) {
        for piece in text.chunks(TEXT_PIECE) {
            let mut bytes = [0; TEXT_PIECE];
            bytes[..piece.len()].copy_from_slice(piece);
            self.note(0, 0, 0, Happening::Text { length: piece.len() as u8, bytes });
        }
    }

    #[inline]
    pub(super) fn note_start(&mut self, machine: &Machine) {
        if !core::mem::replace(&mut self.journal.has_started, true) {
            self.note_here(machine, Happening::Start);
        }
    }

    pub fn note_end(&mut self, machine: &Machine) {
        if is_kept() {
            self.note_here(machine, Happening::End);
            self.hand_in();
        }
    }

    pub(super) fn note_edge(&self, machine: &Machine, edge: Stamp) {
        self.note_due(machine, Happening::Edge(edge));
    }

    /// A library call begins or, with a result, ends.
    pub(super) fn note_call(&self, call: Call, arguments: Arguments, result: Option<i64>, position: u64) {
        let Arguments { object, second, return_address } = arguments;
        let what = match result {
            None => Happening::Enter { call, object, second },
            Some(_) if matches!(call, Call::MutexUnlock | Call::SpinUnlock | Call::RwLockUnlock) => return,
            Some(result) => Happening::Leave { call, object, second, result },
        };
        self.note(position + self.journal.entries, position, return_address.wrapping_sub(1), what);
    }

    pub(super) fn note_system_call(&mut self, machine: &Machine) {
        let [number, first, second] = [Gpr::RAX, Gpr::RDI, Gpr::RSI].map(|register| machine.get(register));
        let number = number as u32;
        self.note_due(machine, Happening::SystemCall { number, first, second });
        let bit = 1 << (number % 64);
        if let Some(word) = self.journal.named.get_mut(number as usize / 64).filter(|word| **word & bit == 0) {
            *word |= bit;
            self.note_text(crate::syscalls::name(number.into()).unwrap_or_default().as_bytes());
        }
    }

    pub(super) fn note_entry(&self, machine: &Machine, entry: &Entry) {
        let what = match *entry {
            Entry::Return(result) => Happening::Return(result),
            Entry::Signal { number, .. } => Happening::Signal(number),
            Entry::Spawn(child) | Entry::Fork(child) => {
                Happening::Spawn { child: child.thread, thread_pointer: child.thread_pointer }
            }
            _ => return,
        };
        self.note_due(machine, what);
    }

    pub fn note_output(&self, machine: &Machine, stream: Stream, serial: u64, bytes: &[u8]) {
        if is_kept() {
            self.note_due(machine, Happening::Output { stream, serial, length: bytes.len() as u64 });
            self.note_text(&bytes[..bytes.len().min(OUTPUT_KEPT)]);
        }
    }
}
