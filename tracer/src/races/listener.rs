//! The tracer's side of a replay that looks for races.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use ditto_format::log::{FileOffset, Span};
use ditto_format::races::{Board, Ending, HeldLock, Message, Pass, Sighting, Stop};
use ditto_format::shared::ThreadRecord;
use ditto_format::{FileId, GuestAddress, Position, ThreadId};

use super::notes::Notes;
use crate::error::Error;
use crate::report::live::{Tables, replayed_stack};
use crate::session::replay;
use crate::symbols::Symbols;
use crate::trace::{Origin, Place, Trace};

/// Where a thread stood, and what it held.
pub struct Snapshot {
    /// Without a hooked function that it had only just entered.
    pub stack: Vec<Place>,
    pub locks: Vec<(HeldLock, Place)>,
}

/// Code that a process has mapped, by its start.
type Code = BTreeMap<u64, (Span, FileOffset)>;

#[derive(Default)]
pub struct Listener {
    pass: Pass,
    pub symbols: Symbols,
    /// Plain loads and stores that are known to be atomic.
    pub atomic_sites: BTreeSet<(FileId, u64)>,
    /// For each process and pair of instructions, their latest race.
    pub sightings: HashMap<(ThreadId, [u64; 2]), Sighting>,
    pub endings: HashMap<ThreadId, Ending>,
    /// The stops that are still to come.
    pub wanted: BTreeSet<(ThreadId, Position)>,
    pub snapshots: HashMap<(ThreadId, Position), Snapshot>,
    notes: HashMap<FileId, Notes>,
    /// The handles of the notes that are on this replay's board.
    posted: HashMap<FileId, u64>,
    /// By the first thread of each process.
    code: HashMap<ThreadId, Code>,
    tables: Tables,
}

/// The first thread in the memory that `thread` runs in.
pub fn process_of(trace: &Trace, mut thread: ThreadId) -> ThreadId {
    while let Some(parent) = parent_by(trace, thread, &[Origin::Thread, Origin::Vfork]) {
        if trace.thread(parent).is_none() {
            // The parent ended before the checkpoint that the trace starts at.
            let pid = trace.thread(thread).map(|known| known.start.pid);
            return trace
                .threads()
                .find(|other| Some(other.start.pid) == pid)
                .map_or(thread, |first| first.start.thread);
        }
        thread = parent;
    }
    thread
}

fn parent_by(trace: &Trace, thread: ThreadId, origins: &[Origin]) -> Option<ThreadId> {
    let start = &trace.thread(thread)?.start;
    start.parent.filter(|&parent| parent < thread && origins.contains(&start.origin))
}

fn place_in(code: &Code, address: u64) -> Place {
    match code.range(..=address).next_back() {
        Some((_, (span, source))) if address < span.end() => {
            Place { file: Some(source.file), offset: source.offset + (address - span.start) }
        }
        _ => Place { file: None, offset: address },
    }
}

fn post(board: &Board, list: &[u64]) -> Result<u64, Error> {
    board.post(list).ok_or_else(|| Error::Engine("the run has too many races or libraries to report on".into()))
}

impl replay::Listener for Listener {
    fn pass(&self) -> Pass {
        self.pass
    }

    fn prepare(&self, board: &Board) -> Result<(), Error> {
        let stops: Vec<_> = self.wanted.iter().flat_map(|(thread, position)| [thread.0.into(), position.0]).collect();
        board.stops.store(post(board, &stops)?, std::sync::atomic::Ordering::Relaxed);
        Ok(())
    }

    fn is_satisfied(&self) -> bool {
        self.pass == Pass::Describe && self.wanted.is_empty()
    }

    fn hear(
        &mut self,
        message: Message,
        record: &ThreadRecord,
        trace: &mut Trace,
        board: &Board,
    ) -> Result<u64, Error> {
        let thread = record.identity().unwrap_or_default().thread;
        match message {
            Message::Mapped { span, source } => {
                let mut code = self.code_of(trace, thread).cloned().unwrap_or_default();
                code.retain(|_, (old, _)| old.end() <= span.start || span.end() <= old.start);
                code.insert(span.start, (span, source));
                self.code.insert(process_of(trace, thread), code);
                return self.post_notes(trace, board, source.file);
            }
            Message::Race(sighting) => {
                let key = (process_of(trace, thread), sighting.sides.map(|side| side.pc));
                let rank = |sighting: &Sighting| (sighting.depth, sighting.sides[1].thread);
                let known = self.sightings.entry(key).or_insert(sighting);
                if rank(&sighting) > rank(known) {
                    *known = sighting;
                }
            }
            Message::Atomic(site) => _ = self.atomic_sites.insert((site.file, site.offset)),
            Message::Stop(stop) => {
                let snapshot = self.snapshot(&stop, record, trace, thread);
                self.wanted.remove(&(thread, stop.position));
                self.snapshots.insert((thread, stop.position), snapshot);
            }
            Message::End(ending) => _ = self.endings.insert(thread, ending),
            Message::Journal { .. } => {}
        }
        Ok(0)
    }
}

impl Listener {
    pub fn begin(&mut self, pass: Pass) {
        self.pass = pass;
        self.posted.clear();
        self.code.clear();
        if pass == Pass::Detect {
            self.sightings.clear();
        }
    }

    /// What the process of `thread` has at `address`.
    pub fn place(&self, trace: &Trace, thread: ThreadId, address: GuestAddress) -> Place {
        place_in(self.code_of(trace, thread).unwrap_or(&Code::new()), address.0)
    }

    fn post_notes(&mut self, trace: &mut Trace, board: &Board, file: FileId) -> Result<u64, Error> {
        if let Some(&handle) = self.posted.get(&file) {
            return Ok(handle);
        }
        let module = self.symbols.module(trace, file);
        if self.pass == Pass::Describe {
            self.tables.give(file, module.bytes());
        }
        let notes = self.notes.entry(file).or_insert_with(|| Notes::read(module.path(), module.bytes()));
        let atomic_sites = self.atomic_sites.range((file, 0)..=(file, u64::MAX)).map(|&(_, offset)| offset);
        let handle = post(board, &notes.encode(atomic_sites))?;
        self.posted.insert(file, handle);
        Ok(handle)
    }

    /// A forked process has the code of its parent until it maps some itself.
    fn code_of(&self, trace: &Trace, thread: ThreadId) -> Option<&Code> {
        let parent = |&process: &ThreadId| Some(process_of(trace, parent_by(trace, process, &[Origin::Fork])?));
        std::iter::successors(Some(process_of(trace, thread)), parent).find_map(|process| self.code.get(&process))
    }

    /// The file that `address` is data of, and the address as that file knows it.
    pub fn data_at(&mut self, trace: &mut Trace, thread: ThreadId, address: GuestAddress) -> Option<(FileId, u64)> {
        let code = self.code_of(trace, thread)?;
        // A file's data lies after its code, but for some that is read-only.
        let &(span, source) = code.range(..=address.0).next_back()?.1;
        let linked = address.0.wrapping_sub(self.notes.get(&source.file)?.shift(span, source)?);
        self.symbols.module(trace, source.file).extent().contains(&linked).then_some((source.file, linked))
    }

    fn snapshot(&mut self, stop: &Stop, record: &ThreadRecord, trace: &Trace, thread: ThreadId) -> Snapshot {
        let code = self.code_of(trace, thread).cloned().unwrap_or_default();
        let mut stack = replayed_stack(record, &stop.registers, code.values().copied(), trace, &mut self.tables);
        let is_hook = |place: &Place| self.notes.get(&place.file?).map(|notes| notes.is_hook(place.offset));
        if stack.len() > 1 && is_hook(&stack[0]) == Some(true) {
            stack.remove(0);
        }
        let place = |address| place_in(&code, address);
        let locks = stop.locks.iter().flatten().map(|&lock| (lock, place(lock.return_address.wrapping_sub(1))));
        Snapshot { stack, locks: locks.collect() }
    }
}
