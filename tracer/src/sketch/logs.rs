//! Moves the threads' logs from shared memory to the trace.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::{iter, path};

use ditto_format::shared::state;
use ditto_format::sketch::log::Entry;
use ditto_format::sketch::shared::{Commit, MAX_THREADS, RING, Record, Shared, origin};
use ditto_format::{Clock, GuestAddress, Position, ThreadId};

use super::modules::{self, Fingerprints, Module};
use super::{Environment, tree};
use crate::error::Error;
use crate::process::segment::wake_all;
use crate::record::CRASHES_KEPT;
use crate::trace::{Activity, Cause, LogPiece, Origin, Place, Standing, ThreadEnd, ThreadStart, TraceWriter};

/// A thread that may still log.
pub struct Open<'a> {
    pub start: ThreadStart,
    pub record: &'a Record,
    /// As of the last piece that was written.
    written: Commit,
    edges: u64,
    edge_bytes: u64,
}

pub struct Logs<'a> {
    shared: &'a Shared,
    pub writer: TraceWriter,
    /// By the index of their records.
    pub open: BTreeMap<usize, Open<'a>>,
    /// The parent and the process of each thread so far.
    family: HashMap<ThreadId, (Option<ThreadId>, u32)>,
    /// By the thread that started the program.
    modules: HashMap<ThreadId, Vec<Module>>,
    fingerprints: Fingerprints,
    /// For the start of the first thread's log.
    environment: &'a Environment,
    /// Each with its thread, signal and site.
    crashes: VecDeque<(ThreadId, u8, GuestAddress)>,
}

fn append(bytes: &mut Vec<u8>, entry: &Entry) {
    entry.encode(|byte| bytes.push(byte));
}

fn overwritten() -> Error {
    Error::Engine("the program has overwritten the memory that holds its sketch".into())
}

impl<'a> Logs<'a> {
    pub fn new(shared: &'a Shared, writer: TraceWriter, environment: &'a Environment) -> Self {
        Self {
            shared,
            writer,
            open: BTreeMap::new(),
            family: HashMap::new(),
            modules: HashMap::new(),
            fingerprints: Fingerprints::default(),
            environment,
            crashes: VecDeque::new(),
        }
    }

    pub fn has_begun(&self) -> bool {
        self.family.contains_key(&ThreadId::FIRST)
    }

    /// Empties the rings. To be `thorough`, it also takes unfinished intervals and closes the logs of ended threads.
    pub fn collect(&mut self, thorough: bool) -> Result<(), Error> {
        let records = &self.shared.records[..(self.shared.claims.load(SeqCst) as usize).min(MAX_THREADS)];
        let is_new =
            |&index: &usize| records[index].state.load(Acquire) == state::LIVE && !self.open.contains_key(&index);
        let mut new: Vec<_> = (0..records.len()).filter(is_new).collect();
        new.sort_by_key(|&index| records[index].thread.load(Relaxed));
        new.into_iter().try_for_each(|index| self.begin(index))?;
        let threads: Vec<_> = self.open.iter().map(|(&index, open)| (index, open.start.pid, open.start.tid)).collect();
        threads.into_iter().try_for_each(|(index, pid, tid)| match thorough && !tree::thread_exists(pid, tid) {
            true => self.close(index),
            false => self.drain(index, thorough),
        })
    }

    fn begin(&mut self, index: usize) -> Result<(), Error> {
        let record = &self.shared.records[index];
        let [thread, parent, pid, tid] =
            [&record.thread, &record.parent, &record.pid, &record.tid].map(|word| word.load(Relaxed));
        let (thread, parent) = (ThreadId(thread), Some(ThreadId(parent)).filter(|parent| parent.0 != 0));
        let origin = match (record.origin.load(Relaxed), parent.map(|parent| self.family.get(&parent))) {
            (origin::THREAD, _) => Origin::Thread,
            (origin::FORK, _) => Origin::Fork,
            (_, None) => Origin::Start,
            (_, Some(Some(&(_, former)))) if former == pid => Origin::Exec,
            _ => Origin::Vfork,
        };
        if parent.unwrap_or_default() >= thread || self.family.insert(thread, (parent, pid)).is_some() {
            return Err(overwritten());
        }
        // After `exec`, the thread that had this id is gone.
        if origin != Origin::Thread
            && let Some((&former, _)) = self.open.iter().find(|(_, open)| open.start.tid == tid)
        {
            self.close(former)?;
        }
        let start = ThreadStart { thread, parent, origin, pid, tid };
        self.writer.thread_start(start.clone());
        for (name, value) in self.environment.iter().filter(|_| origin == Origin::Start) {
            let mut bytes = Vec::new();
            append(&mut bytes, &Entry::Variable(&[name.as_bytes(), value.as_bytes()].join(&b'=')));
            self.writer.log(LogPiece { thread, horizon: Clock(0), edges: 0, edge_bytes: 0, bytes });
        }
        self.open.insert(index, Open { start, record, written: Commit::default(), edges: 0, edge_bytes: 0 });
        Ok(())
    }

    fn drain(&mut self, index: usize, takes_interval: bool) -> Result<(), Error> {
        let Some(open) = self.open.get_mut(&index) else { return Ok(()) };
        let (commit, tail) = (Commit::unpack(open.record.commit.load(Acquire)), open.written.head);
        let (count, thread) = (commit.unread(tail), open.start.thread);
        if count > RING {
            return Err(overwritten());
        } else if count == 0 && (!takes_interval || commit == open.written) {
            return Ok(());
        }
        let ring = &self.shared.rings[index];
        let read: Vec<_> = (tail as usize..).take(count).map(|at| ring[at % RING].load(Relaxed)).collect();
        open.record.tail.store(commit.head, Release);
        wake_all(&open.record.tail);

        let (mut rest, mut bytes) = (&read[..], Vec::with_capacity(count + 16));
        while !rest.is_empty() {
            let before = rest;
            let entry = Entry::decode(&mut rest).ok_or_else(overwritten)?;
            let encoded = &before[..before.len() - rest.len()];
            match entry {
                Entry::Module { bias, path, .. } => {
                    let path = path::absolute(OsStr::from_bytes(path)).unwrap_or_default();
                    let (size, checksum) = self.fingerprints.of(&path);
                    if size != 0 {
                        append(&mut bytes, &Entry::Module { bias, size, checksum, path: path.as_os_str().as_bytes() });
                        self.modules.entry(thread).or_default().push(Module { bias, path });
                    }
                    continue;
                }
                Entry::Edge { .. } => {
                    (open.edges, open.edge_bytes) = (open.edges + 1, open.edge_bytes + encoded.len() as u64)
                }
                _ => {}
            }
            bytes.extend_from_slice(encoded);
        }
        if commit.steps > 0 {
            append(&mut bytes, &Entry::Unfinished { steps: commit.steps, hash: commit.hash });
        }
        open.written = commit;
        let horizon = Clock(open.record.clock.load(Relaxed));
        self.writer.log(LogPiece { thread, horizon, edges: open.edges, edge_bytes: open.edge_bytes, bytes });
        Ok(())
    }

    /// Ends the log of a thread that is gone, and frees its record.
    fn close(&mut self, index: usize) -> Result<(), Error> {
        self.drain(index, true)?;
        let Some(Open { start: ThreadStart { thread, .. }, record, .. }) = self.open.remove(&index) else {
            return Ok(());
        };
        let counts = (0..).zip(&record.calls).map(|(code, count)| (code, count.swap(0, Relaxed)));
        let (calls, position) =
            (counts.filter(|&(_, count)| count != 0).collect(), Position(record.clock.swap(0, Relaxed)));
        self.writer.thread_end(ThreadEnd { thread, position, successor: None, calls });
        if let signal @ 1.. = record.signal.swap(0, Acquire) {
            self.crashes.push_back((thread, signal as u8, GuestAddress(record.signal_site.load(Relaxed))));
            self.crashes.drain(..self.crashes.len().saturating_sub(CRASHES_KEPT));
        }
        record.commit.store(0, Relaxed);
        record.awaited.store(0, Relaxed);
        record.tail.store(0, Relaxed);
        record.state.store(state::FREE, Release);
        Ok(())
    }

    /// To be called when every process has ended.
    pub fn finish(&mut self) -> Result<(), Error> {
        self.collect(false)?;
        self.open.keys().copied().collect::<Vec<_>>().into_iter().try_for_each(|index| self.close(index))?;
        for (thread, signal, site) in std::mem::take(&mut self.crashes) {
            let (cause, stack) = (Cause::Signal(signal), self.stack(thread, site));
            self.writer.standing(Standing {
                thread,
                cause,
                activity: Activity::Running,
                in_cycle: false,
                stack,
                wait: None,
            });
        }
        Ok(())
    }

    /// All that a sketch has of a stack: the one frame at `site`, unless that is zero.
    pub fn stack(&mut self, thread: ThreadId, site: GuestAddress) -> Vec<Place> {
        let place = self.locate(thread, site).map_or(Place { file: None, offset: site.0 }, |(code, _)| code);
        (!site.is_null()).then_some(place).into_iter().collect()
    }

    /// As [`modules::locate`], in the process of `thread`.
    pub fn locate(&mut self, thread: ThreadId, address: GuestAddress) -> Option<(Place, Place)> {
        let mut ancestors = iter::successors(Some(thread), |thread| self.family.get(thread)?.0);
        modules::locate(ancestors.find_map(|thread| self.modules.get(&thread))?, address, &mut self.writer)
    }
}
