//! Brings about what an entry says, in the current thread.

use ditto_format::layout::USER_END;
use ditto_format::log::{Child, Entry, Span, Stream};
use ditto_format::shared::Text;
use ditto_format::shared::debug::{Cause, Command, Purpose, Reply, Signal, Stop};

use super::Debugger;
use super::log::Log;
use super::thread::Thread;
use crate::replay::change_mappings;
use crate::replay::effects::{checked, move_bytes, show};
use crate::vectors::Vectors;

impl Debugger {
    /// Moves on from the entry that has just been applied.
    #[inline]
    pub(super) fn consume(&mut self) {
        let thread = &mut self.threads[self.current];
        thread.entries += 1;
        thread.log.advance(&mut self.link);
    }

    /// Applies the entry that is ahead, which takes one moment.
    #[inline]
    pub(super) fn apply(&mut self, entry: Entry) {
        match entry {
            _ if self.thread().due().is_none() => {
                return self.diverge(format_args!("it ran past a place where the recording called on the outside"));
            }
            Entry::Edge(_) => {}
            Entry::Fork(child) if self.forks.is_followed(child.thread) => return self.become_child(child),
            _ => self.bring_about(entry),
        }
        self.consume();
        // A handler is entered by new vector registers and then general ones, so these still show the interrupted code.
        if self.thread().signal.number != 0 && matches!(self.thread().due(), Some(Entry::Vectors(_))) {
            self.notice(Cause::Signal(self.thread().signal.number));
        }
        (self.now, self.counted) = (self.now + 1, self.thread().machine.position);
    }

    pub(super) fn bring_about(&mut self, entry: Entry) {
        let thread = &mut self.threads[self.current];
        match entry {
            Entry::Return(result) => match thread.after_call.take() {
                Some(next) => {
                    self.note_names(result);
                    self.thread_mut().machine.return_from_call(result, next);
                }
                None => self.diverge(format_args!("it is not in the system call that the log returns from")),
            },
            _ if entry.changes_mappings() => {
                self.change_memory(entry);
            }
            Entry::Output { stream, length, checksum, serial } => self.emit(stream, length, checksum, serial),
            Entry::Signal { number, code, address } => thread.signal = Signal { number, code, address: address.0 },
            Entry::Registers(registers) => {
                thread.machine.jump(registers);
                (thread.signal, thread.after_call, thread.repeating) = Default::default();
            }
            Entry::Vectors(bytes) => Vectors::from_bytes(bytes).install(&mut thread.machine),
            Entry::ThreadPointer(address) if address < USER_END => {
                thread.machine.set_thread_pointer(self.core, address)
            }
            Entry::Spawn(child) => self.conceive(child).into_iter().for_each(|thread| self.add_thread(thread)),
            Entry::Fork(_) => {}
            _ => {
                if let Entry::Write { address, bytes } = entry {
                    self.notice_access(Span::new(address.0, bytes.len() as u64), false, true);
                }
                if let Err(misfit) = move_bytes(entry, &mut self.thread_mut().output) {
                    self.diverge(format_args!("{misfit}"));
                }
            }
        }
    }

    pub(super) fn change_memory(&mut self, entry: Entry) {
        if self.forks.intercept(entry) {
            return;
        }
        let mut offset = 0;
        if let Entry::Map { source: Some(source), .. } = entry {
            let Command::File { offset: found, is_missing: false } = self.link.reply(Reply::WantsFile(source.file))
            else {
                self.halt = Some(Stop::Stuck(Text::new(format_args!("a file that the program maps is missing"))));
                return;
            };
            offset = found;
        }
        if let Entry::Map { span, .. } | Entry::Advise { span, .. } = entry {
            self.notice_access(span, false, true);
        }
        change_mappings(entry, |_| offset);
    }

    /// The thread that the current one starts.
    pub(super) fn conceive(&mut self, child: Child) -> Option<alloc::boxed::Box<Thread>> {
        let is_new = self.index_of(child.thread).is_none() && child.thread_pointer < USER_END;
        let Some(next) = self.thread().after_call.filter(|_| is_new) else {
            self.diverge(format_args!("it is not in the call that starts thread {}", child.thread));
            return None;
        };
        let machine = self.thread().machine.child(child.stack, child.thread_pointer, next);
        let log = Log::open(child.thread, 0, &mut self.link);
        let mut thread = Thread::new(child.thread, machine, log, &mut self.link);
        thread.name = self.thread().name;
        Some(thread)
    }

    fn emit(&mut self, stream: Stream, length: u64, checksum: u32, serial: u64) {
        // An output before the one that is due was written before the checkpoint at which the replay starts.
        let is_new = serial >= self.schedule.next_output && self.now >= self.goal.shown;
        self.schedule.next_output = self.schedule.next_output.max(serial.saturating_add(1));
        match checked(&self.thread().output, length, checksum) {
            // A stream that refuses the output is no reason to stop debugging.
            Ok(bytes) if is_new && self.goal.purpose != Purpose::Descend => _ = show(stream, bytes),
            Ok(_) => {}
            Err(misfit) => self.diverge(format_args!("{misfit}")),
        }
    }
}
