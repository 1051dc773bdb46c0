//! A cut as bytes. Struct expressions evaluate their fields as written, so each is written in the order of the format.

use std::collections::HashSet;

use ditto_format::layout::{PAGE, USER_END};
use ditto_format::log::{History, Registers, Stamp};
use ditto_format::shared::MAX_THREADS;
use ditto_format::shared::checkpoint::{Area, Bookmark, VECTORS};
use ditto_format::{Clock, Position, ThreadId};

use super::{Cut, PageRun, ProcessState, ThreadState};
use crate::trace::error::Flaw;
use crate::trace::limits;
use crate::trace::wire::{FieldReader, FieldWriter};

/// No run gets this far, and sums of such numbers cannot overflow.
const MAX_COUNTER: u64 = 1 << 62;

impl Cut {
    pub(in crate::trace) fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let mut fields = FieldWriter(&mut bytes);
        fields.number(self.last_thread.0).number(self.first_output).count(self.processes.len());
        self.processes.iter().for_each(|process| put_nested(&mut fields, |fields| put_process(fields, process)));
        bytes
    }

    pub(in crate::trace) fn decode(bytes: &[u8]) -> Result<Self, Flaw> {
        let fields = &mut FieldReader(bytes);
        let cut = Self {
            last_thread: ThreadId(fields.number()?),
            first_output: counter(fields)?,
            processes: fields.list("the number of processes", MAX_THREADS, |fields| process(&mut nested(fields)?))?,
        };
        let mut seen = HashSet::new();
        let is_new = |state: &ThreadState| {
            (ThreadId::FIRST..=cut.last_thread).contains(&state.thread) && seen.insert(state.thread)
        };
        let has_threads = !cut.processes.is_empty() && cut.processes.iter().all(|process| !process.threads.is_empty());
        require(has_threads && cut.threads().all(is_new), "a checkpoint's threads do not add up")?;
        Ok(cut)
    }
}

fn require(holds: bool, otherwise: &'static str) -> Result<(), Flaw> {
    holds.then_some(()).ok_or(Flaw::Malformed(otherwise))
}

/// Processes and threads are strings of fields, so that a later release can append to them.
fn put_nested(fields: &mut FieldWriter, put: impl FnOnce(&mut FieldWriter)) {
    let mut bytes = Vec::new();
    put(&mut FieldWriter(&mut bytes));
    fields.bytes(&bytes);
}

fn nested<'a>(fields: &mut FieldReader<'a>) -> Result<FieldReader<'a>, Flaw> {
    fields.bytes().map(FieldReader)
}

fn put_numbers(fields: &mut FieldWriter, numbers: &[u64]) {
    numbers.iter().for_each(|&number| _ = fields.number(number));
}

fn numbers<const N: usize>(fields: &mut FieldReader) -> Result<[u64; N], Flaw> {
    let mut numbers = [0; N];
    for number in &mut numbers {
        *number = fields.number()?;
    }
    Ok(numbers)
}

fn counter(fields: &mut FieldReader) -> Result<u64, Flaw> {
    let number = fields.number()?;
    Flaw::check_limit("a count in a checkpoint", number, MAX_COUNTER).map(|()| number)
}

fn put_process(fields: &mut FieldWriter, process: &ProcessState) {
    fields.count(process.areas.len());
    process.areas.iter().for_each(|area| put_numbers(fields, &area.words()));
    fields.count(process.pages.len());
    let mut end = 0;
    for run in &process.pages {
        put_numbers(fields, &[(run.address - end) / PAGE, run.count, run.first]);
        end = run.end();
    }
    fields.count(process.threads.len());
    process.threads.iter().for_each(|thread| put_nested(fields, |fields| put_thread(fields, thread)));
}

fn process(fields: &mut FieldReader) -> Result<ProcessState, Flaw> {
    let mut end = 0;
    let areas = fields.list("the number of mappings", limits::ITEMS, |fields| {
        let area = Area::from_words(numbers(fields)?);
        let in_order = std::mem::replace(&mut end, area.span.end()) <= area.span.start;
        require(in_order && area.protection < 8 && area.file <= u32::MAX.into(), "a checkpoint has a bad mapping")?;
        Ok(area)
    })?;
    let mut end = 0;
    let pages = fields.list("the number of runs of pages", limits::PIECES, |fields| {
        let (gap, count, first) = (counter(fields)?, counter(fields)?, counter(fields)?);
        require(count > 0 && gap + count <= (USER_END - end) / PAGE, "a checkpoint has pages at no address")?;
        let run = PageRun { address: end + gap * PAGE, first, count };
        end = run.end();
        Ok(run)
    })?;
    let threads = fields.list("the number of threads", MAX_THREADS, |fields| thread(&mut nested(fields)?))?;
    Ok(ProcessState { areas, pages, threads })
}

fn put_thread(fields: &mut FieldWriter, state: &ThreadState) {
    let Bookmark { position, entries, offset, after_call, history } = &state.bookmark;
    put_numbers(fields, &[state.thread.0.into(), position.0, *entries, *offset, *after_call]);
    fields.count(history.interactions().count());
    history.interactions().for_each(|stamp| _ = fields.number(stamp.thread.0).number(stamp.clock.0));
    put_numbers(fields, &[history.position.0, history.address, history.serial, history.last_peer.0.into()]);
    put_numbers(fields, &state.registers.general);
    put_numbers(fields, &[state.registers.pc, state.registers.flags, state.thread_pointer]);
    fields.bytes(&state.vectors).bytes(&state.output);
}

fn thread(fields: &mut FieldReader) -> Result<ThreadState, Flaw> {
    let state = ThreadState {
        thread: ThreadId(fields.number()?),
        bookmark: Bookmark {
            position: Position(counter(fields)?),
            entries: counter(fields)?,
            offset: counter(fields)?,
            after_call: fields.number()?,
            history: history(fields)?,
        },
        registers: Registers { general: numbers(fields)?, pc: fields.number()?, flags: fields.number()? },
        thread_pointer: fields.number()?,
        vectors: fields.bytes()?.to_vec(),
        output: fields.bytes()?.to_vec(),
    };
    require(state.vectors.len() <= VECTORS, "a thread has too many vector registers").map(|()| state)
}

fn history(fields: &mut FieldReader) -> Result<History, Flaw> {
    let mut history = History::default();
    fields.list("the number of latest edges", MAX_THREADS, |fields| {
        history.interact(Stamp { thread: ThreadId(fields.number()?), clock: Clock(fields.number()?) });
        Ok(())
    })?;
    [history.position.0, history.address, history.serial] = numbers(fields)?;
    history.last_peer = ThreadId(fields.number()?);
    Ok(history)
}

#[cfg(test)]
mod tests {
    use ditto_format::log::Span;
    use proptest::prelude::*;

    use super::*;

    fn example() -> Cut {
        let mut history = History::default();
        history.interact(Stamp { thread: ThreadId(70), clock: Clock(9) });
        history.interact(Stamp { thread: ThreadId(2), clock: Clock(1 << 40) });
        (history.position, history.address, history.serial) = (Position(5), !0, 3);
        let thread = ThreadState {
            thread: ThreadId(3),
            bookmark: Bookmark { position: Position(11), entries: 12, offset: 13, after_call: 14, history },
            registers: Registers { general: std::array::from_fn(|index| !(index as u64)), pc: 15, flags: 16 },
            thread_pointer: 17,
            vectors: vec![18; 832],
            output: b"staged".to_vec(),
        };
        let areas = vec![Area { span: Span::new(PAGE, 9 * PAGE), protection: 3, at_fork: 2, file: 4, offset: PAGE }];
        let pages =
            vec![PageRun { address: PAGE, first: 7, count: 2 }, PageRun { address: 5 * PAGE, first: 0, count: 1 }];
        let processes = vec![ProcessState { areas, pages, threads: vec![thread] }];
        Cut { last_thread: ThreadId(70), first_output: 4, processes }
    }

    #[test]
    fn a_cut_comes_back_as_it_was() {
        assert_eq!(Cut::decode(&example().encode()).unwrap(), example());
    }

    #[test]
    fn a_thread_in_two_processes_is_refused() {
        let mut cut = example();
        cut.processes.push(cut.processes[0].clone());
        assert!(Cut::decode(&cut.encode()).is_err());
    }

    proptest! {
        #[test]
        fn whatever_is_accepted_can_be_encoded_again(place in 0..90_usize, byte: u8) {
            let mut bytes = example().encode();
            bytes[place] = byte;
            if let Ok(cut) = Cut::decode(&bytes) {
                prop_assert_eq!(Cut::decode(&cut.encode()).unwrap(), cut);
            }
        }
    }
}
