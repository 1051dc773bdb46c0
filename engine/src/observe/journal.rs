//! Notes what a thread does, for `ditto timeline`.

use alloc::boxed::Box;

use ditto_format::log::{Child, Entry, Stamp, Stream};
use ditto_format::races::Message;
use ditto_format::races::journal::{Happening, Row, TEXT_PIECE};
use ditto_format::shared::Birth;
use ditto_format::shim::{Call, Marker};
use ditto_format::{Clock, Position};
use ditto_rewriter::context::Gpr;

use super::hooks::{Hooks, PthreadCall};
use super::stops::Stops;
use super::{Here, MakeObserver, NextVisit, Observer, Subject, notes};
use crate::host::tracer::shared;

/// Of each write to a standard stream.
const OUTPUT_KEPT: usize = 2048;

struct Journal {
    page: Page,
    hooks: Hooks<()>,
    stops: Stops,
    has_started: bool,
    /// A bit for each system call whose name the tracer has been told.
    named: [u64; 8],
}

pub fn maker() -> MakeObserver {
    Box::new(|subject| {
        let (page, stops) = (Page(subject), Stops::of(subject.thread));
        Box::new(Journal { page, hooks: Hooks::default(), stops, has_started: false, named: [0; 8] })
    })
}

/// Writes a thread's rows to the page that it shares with the tracer.
struct Page(Subject);

impl Page {
    fn add(&self, clock: u64, position: u64, pc: u64, what: Happening) {
        let row = Row { clock: Clock(clock), position: Position(position), pc, what };
        if shared().race_board.pages[self.0.line.index].add(self.0.thread, &row) {
            self.hand_in();
        }
    }

    fn hand_in(&self) {
        self.0.tell(Message::Journal { page: self.0.line.index });
    }

    fn note(&self, here: Here, what: Happening) {
        self.add(here.clock, here.machine.position.0, here.machine.registers.pc, what);
    }

    /// For what the entry that is being applied brings about.
    fn note_entry(&self, here: Here, what: Happening) {
        self.note(Here { clock: here.clock + 1, ..here }, what);
    }

    fn note_text(&self, text: &[u8]) {
        for piece in text.chunks(TEXT_PIECE) {
            let mut bytes = [0; TEXT_PIECE];
            bytes[..piece.len()].copy_from_slice(piece);
            self.add(0, 0, 0, Happening::Text { length: piece.len() as u8, bytes });
        }
    }

    fn note_call(&self, here: Here, PthreadCall { call, object, second, return_address, result }: PthreadCall) {
        let what = match result {
            None => Happening::Enter { call, object, second },
            Some(_) if matches!(call, Call::MutexUnlock | Call::SpinUnlock | Call::RwLockUnlock) => return,
            Some(result) => Happening::Leave { call, object, second, result },
        };
        self.add(here.clock, here.machine.position.0, return_address.wrapping_sub(1), what);
    }
}

impl Observer for Journal {
    fn arrive(&mut self, here: Here) {
        if !core::mem::replace(&mut self.has_started, true) {
            self.page.note(here, Happening::Start);
        }
        self.hooks.drop_unwound(here.machine);
    }

    fn attend(&mut self, here: Here) -> NextVisit {
        self.stops.pass(here.machine.position.0, |_| self.page.note(here, Happening::Stop))
    }

    fn marker(&mut self, here: Here, marker: Marker) {
        self.page.note_call(here, PthreadCall::at_marker(here.machine, marker));
    }

    fn hook(&mut self, here: Here, number: u16) {
        if !self.hooks.is_new(here.machine, number) {
            return;
        }
        let returned = here.machine.get(Gpr::RAX);
        if let Some(call) = self.hooks.leave(here.machine).and_then(|left| left.as_pthread_call(Some(returned))) {
            self.page.note_call(here, call);
        }
        if let Some(entered) = self.hooks.enter(here.machine, number, |_| ())
            && let Some(call) = entered.as_pthread_call(None)
        {
            self.page.note_call(here, call);
            self.hooks.await_return(entered);
        }
    }

    fn system_call(&mut self, here: Here) {
        let [number, first, second] = [Gpr::RAX, Gpr::RDI, Gpr::RSI].map(|register| here.machine.get(register));
        let number = number as u32;
        self.page.note_entry(here, Happening::SystemCall { number, first, second });
        let bit = 1 << (number % 64);
        if let Some(word) = self.named.get_mut(number as usize / 64).filter(|word| **word & bit == 0) {
            *word |= bit;
            self.page.note_text(crate::syscalls::name(number.into()).unwrap_or_default().as_bytes());
        }
    }

    fn pass_edge(&mut self, here: Here, edge: Stamp) {
        self.page.note_entry(here, Happening::Edge(edge));
    }

    fn before_entry(&mut self, here: Here, entry: &Entry) {
        let what = match *entry {
            Entry::Return(result) => Happening::Return(result),
            Entry::Signal { number, .. } => Happening::Signal(number),
            Entry::Spawn(child) | Entry::Fork(child) => {
                Happening::Spawn { child: child.thread, thread_pointer: child.thread_pointer }
            }
            _ => return notes::follow(&self.page.0, entry),
        };
        self.page.note_entry(here, what);
    }

    fn output(&mut self, here: Here, stream: Stream, serial: u64, bytes: &[u8]) {
        self.page.note_entry(here, Happening::Output { stream, serial, length: bytes.len() as u64 });
        self.page.note_text(&bytes[..bytes.len().min(OUTPUT_KEPT)]);
    }

    fn for_child(&mut self, _: Here, _: Child, _: Birth) -> MakeObserver {
        maker()
    }

    fn finish(&mut self, here: Here) {
        self.page.note(here, Happening::End);
        self.page.hand_in();
    }
}
