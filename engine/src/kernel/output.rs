//! Standard output and error. The log says which memory was written and in what order, but not what it held.
//!
//! Writers to one stream take turns across all processes, and log before they pass the turn on. So whoever ends a
//! process can tell when nothing that has been written is missing from the logs. A writer that is stopped
//! during its turn is let run by the tracer until it has passed the turn on.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};

use ditto_format::log::{Entry, MAX_PAYLOAD, Span, Stream};
use ditto_format::shared::Request;
use linux_raw_sys::errno::{EFAULT, EINVAL, ESPIPE};
use linux_raw_sys::general as linux;

use super::relay::{self, Relay};
use super::{Call, Outcome, Process};
use crate::host::lock;
use crate::host::sys::{self, Scope, error, failed};
use crate::host::tracer::{settings, shared};
use crate::machine::signals::{self, Interrupted};
use crate::mappings::pages;
use crate::syscalls;
use crate::task::Task;

/// The most that one emulated `sendfile` moves, and the most room that a thread keeps between writes.
const MAX_BUFFER: usize = 1 << 20;

fn turn(stream: Stream) -> &'static AtomicU32 {
    &shared().output.writers
        [usize::from(stream == Stream::Error && settings().stream_files[0] != settings().stream_files[1])]
}

fn killers_turn() -> &'static AtomicU32 {
    &shared().output.writers[2]
}

fn pass_turn(task: &Task, turn: &AtomicU32) {
    turn.store(0, SeqCst);
    if shared().output.sleepers.load(SeqCst) > 0 {
        sys::futex_wake(turn, u32::MAX, Scope::Shared);
    }
    let is_released = &task.line().record.is_released;
    if is_released.load(SeqCst) && is_released.swap(false, SeqCst) {
        task.line().request(Request::StopAgain);
    }
}

fn take_turn(task: &Task, process: &Process, turn: &AtomicU32) -> Result<(), Interrupted> {
    let hushed = || process.hushed.load(SeqCst) || shared().ending.load(SeqCst) || killers_turn().load(SeqCst) != 0;
    loop {
        while hushed() {
            sys::sleep(1000);
        }
        if lock::spin_until(|| turn.load(Relaxed) == 0 && turn.compare_exchange(0, task.tid, SeqCst, Relaxed).is_ok()) {
            if !hushed() {
                return Ok(());
            }
            pass_turn(task, turn);
            continue;
        }
        shared().output.sleepers.fetch_add(1, SeqCst);
        let waited = match turn.load(SeqCst) {
            0 => Ok(0),
            writer => relay::call(
                task,
                linux::__NR_futex,
                [sys::address(turn), linux::FUTEX_WAIT.into(), writer.into(), 0, 0, 0],
            ),
        };
        shared().output.sleepers.fetch_sub(1, Relaxed);
        waited?;
    }
}

/// Stops the process's output, and returns once all that it has written is in its logs.
pub fn hush(process: &Process) {
    process.hushed.store(true, SeqCst);
    for turn in &shared().output.writers {
        let writer = || Some(turn.load(Acquire)).filter(|&tid| tid != 0 && sys::signal_thread(tid, 0));
        // A writer needs no seat to finish. One that has blocked is interrupted, and logs what it got out.
        while !lock::spin_until(|| writer().is_none()) {
            writer().into_iter().for_each(|tid| _ = signals::kick(sys::pid(), tid));
            sys::sleep(200);
        }
    }
}

/// Runs `kill` at a moment when no process that it may hit has written something without having logged it.
pub fn between_writes(
    task: &mut Task,
    is_victim: impl Fn(u32) -> bool,
    kill: impl FnOnce(&Task) -> Outcome,
) -> Outcome {
    /// In microseconds. It is also the time that a victim on another CPU gets to notice its signal.
    const NAP: u32 = 100;
    /// The naps after which a writer that has blocked is no longer waited for, if it is a victim and if it may not be.
    const PATIENCE: (u32, u32) = (2000, 50);
    task.away(|task| {
        while killers_turn().compare_exchange(0, task.tid, SeqCst, SeqCst).is_err() {
            sys::sleep(NAP);
        }
        for turn in &shared().output.writers[..2] {
            for naps in 0..PATIENCE.0 {
                let writer @ 1.. = turn.load(SeqCst) else { break };
                let mut threads = shared().used_records().iter().filter_map(|record| record.identity());
                match threads.find(|thread| thread.tid == writer && is_victim(thread.pid)) {
                    Some(victim) if naps > 0 => _ = signals::kick(victim.pid, writer),
                    None if naps >= PATIENCE.1 => break,
                    _ => {}
                }
                sys::sleep(NAP);
            }
        }
        let outcome = kill(task);
        sys::sleep(NAP);
        pass_turn(task, killers_turn());
        outcome
    })
}

pub struct Output {
    process: Arc<Process>,
    /// What the call under way writes.
    bytes: Vec<u8>,
}

impl Output {
    pub fn new(process: Arc<Process>) -> Self {
        Self { process, bytes: Vec::new() }
    }

    pub fn write(&mut self, task: &mut Task, relay: &mut Relay, call: Call) -> Outcome {
        let Call { number, mut arguments, .. } = call;
        let Some(stream) = self.process.streams.written_through(arguments[0] as u32) else {
            return relay.pass_on(task, call);
        };
        if number == linux::__NR_sendmmsg {
            // One message at a time is a valid result, and then `msg_len` need not be summed.
            arguments[2] = arguments[2].min(1);
        }
        let mut spans = Vec::new();
        syscalls::written_ranges(number.into(), arguments, &mut task.memory, |start, length| {
            spans.push(Span::new(start, length))
        });
        self.bytes.clear();
        let whole = spans.into_iter().flat_map(pages).all(|page| task.memory.capture(page, &mut self.bytes));
        if !whole && self.bytes.is_empty() {
            return Ok(error(EFAULT));
        }
        // The kernel gets the captured bytes, in case another thread is changing the program's.
        let (start, length) = (sys::address(self.bytes.as_ptr()), self.bytes.len() as u64);
        let vector = [start, length];
        let outcome = relay.staged(
            task,
            Call { arguments, ..call },
            |task, [descriptor, second, third, fourth, fifth, sixth]| {
                let (number, second, third) = match number {
                    linux::__NR_write | linux::__NR_pwrite64 | linux::__NR_sendto => (number, start, length),
                    linux::__NR_writev | linux::__NR_pwritev | linux::__NR_pwritev2 if whole && length == 0 => {
                        (number, second, third)
                    }
                    linux::__NR_writev | linux::__NR_pwritev | linux::__NR_pwritev2 => {
                        (number, sys::address(&vector), 1)
                    }
                    linux::__NR_vmsplice => (linux::__NR_write, start, length),
                    _ => (number, second, third),
                };
                self.emit(task, stream, number, [descriptor, second, third, fourth, fifth, sixth])
            },
        );
        if self.bytes.capacity() > MAX_BUFFER {
            self.bytes = Vec::new();
        }
        outcome
    }

    /// Makes a call that writes `bytes`, and logs how much it wrote.
    fn emit(&mut self, task: &mut Task, stream: Stream, number: u32, arguments: [u64; 6]) -> Outcome {
        task.call.output = Span::new(sys::address(self.bytes.as_ptr()), self.bytes.len() as u64);
        task.away(|task| {
            take_turn(task, &self.process, turn(stream))?;
            let outcome = relay::call(task, number, arguments);
            if let Ok(result @ 1..) = outcome {
                let length = if number == linux::__NR_sendmmsg {
                    self.bytes.len()
                } else {
                    self.bytes.len().min(result as usize)
                };
                let (checksum, serial) =
                    (crate::checksum(&self.bytes[..length]), shared().output.serial.fetch_add(1, Relaxed));
                task.log(&Entry::Output { stream, length: length as u64, checksum, serial });
            }
            pass_turn(task, turn(stream));
            outcome
        })
    }

    /// `sendfile` and its kin. To a stream they go through the engine, since their data is input that replay needs.
    pub fn transfer(&mut self, task: &mut Task, relay: &mut Relay, call: Call) -> Outcome {
        let Call { row, number, arguments } = call;
        let (to, from, offset_at, length, into_offset) = match (number, arguments) {
            (linux::__NR_sendfile, [to, from, offset_at, length, ..]) => (to, from, offset_at, length, false),
            (linux::__NR_tee, [from, to, length, ..]) => (to, from, 0, length, false),
            (_, [from, offset_at, to, to_offset_at, length, _]) => (to, from, offset_at, length, to_offset_at != 0),
        };
        let Some(stream) = self.process.streams.written_through(to as u32) else {
            return relay.pass_on(task, call);
        };
        if into_offset {
            task.notice(format_args!("this {} to standard output cannot be recorded, so it fails", row.name));
            return Ok(error(EINVAL));
        }
        if number == linux::__NR_tee {
            return self.tee_to(task, stream, arguments);
        }
        let offset = match offset_at {
            0 => relay::call(task, linux::__NR_lseek, [from, 0, linux::SEEK_CUR.into(), 0, 0, 0])?,
            _ => task.memory.get(offset_at).unwrap_or(error(EFAULT)),
        };
        let seekable = offset != error(ESPIPE);
        if seekable && offset < 0 {
            return Ok(offset.max(-4095));
        }
        self.bytes.clear();
        self.bytes.resize((length as usize).min(MAX_BUFFER), 0);
        let buffer = [from, sys::address(self.bytes.as_mut_ptr()), self.bytes.len() as u64, offset as u64, 0, 0];
        let read =
            task.away(|task| relay::call(task, if seekable { linux::__NR_pread64 } else { linux::__NR_read }, buffer))?;
        if read <= 0 {
            return Ok(read);
        }
        self.bytes.truncate(read as usize);
        let written = if seekable { self.stage_and_write(task, stream, to)? } else { self.drain_to(task, stream, to) };
        if seekable && !failed(written) {
            match offset_at {
                0 => sys::seek(from as u32, offset + written),
                _ if task.memory.put(offset_at, &(offset + written)) => {}
                _ => return Ok(error(EFAULT)),
            }
        }
        Ok(written)
    }

    /// Only `tee` can look into a pipe without emptying it, so the data goes by way of another one.
    fn tee_to(&mut self, task: &mut Task, stream: Stream, [from, to, length, flags, ..]: [u64; 6]) -> Outcome {
        let mut ends = [0_u32; 2];
        let made =
            relay::call(task, linux::__NR_pipe2, [sys::address(&raw mut ends), linux::O_CLOEXEC.into(), 0, 0, 0, 0])?;
        if failed(made) {
            return Ok(made);
        }
        let copied = task.away(|task| {
            let copied = relay::call(task, linux::__NR_tee, [from, ends[1].into(), length, flags, 0, 0])?;
            self.bytes.clear();
            self.bytes.resize(copied.max(0) as usize, 0);
            let buffer = [ends[0].into(), sys::address(self.bytes.as_mut_ptr()), self.bytes.len() as u64, 0, 0, 0];
            if copied > 0 { relay::call(task, linux::__NR_read, buffer) } else { Ok(copied) }
        });
        ends.into_iter().for_each(sys::close);
        if copied? > 0 { self.stage_and_write(task, stream, to) } else { copied }
    }

    fn stage_and_write(&mut self, task: &mut Task, stream: Stream, to: u64) -> Outcome {
        // An empty `Stage` drops what an earlier attempt left.
        task.log(&Entry::Stage(&[]));
        self.bytes.chunks(MAX_PAYLOAD).for_each(|bytes| task.memory.order.log.push(&Entry::Stage(bytes)));
        self.emit(
            task,
            stream,
            linux::__NR_write,
            [to, sys::address(self.bytes.as_ptr()), self.bytes.len() as u64, 0, 0, 0],
        )
    }

    /// Writes all of `bytes`, which has left its pipe and cannot be put back. Signals wait meanwhile.
    fn drain_to(&mut self, task: &mut Task, stream: Stream, to: u64) -> i64 {
        let mut total = 0;
        while !self.bytes.is_empty() {
            match task.inbox().ignoring_attention(|| self.stage_and_write(task, stream, to)) {
                Ok(count @ 1..) => {
                    total += count;
                    self.bytes.drain(..count as usize);
                }
                Ok(result) if result != error(linux_raw_sys::errno::EAGAIN) => {
                    return if total > 0 { total } else { result };
                }
                _ => task.away(|_| sys::sleep(1000)),
            }
        }
        total
    }
}
