//! Moves the threads' logs from shared memory into the trace.
//!
//! Contract for `unsafe`: while recording, this is the only consumer of every queue.

#![allow(unsafe_code)]

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use ditto_format::shared::{Birth, Identity, Shared, state};
use ditto_format::{Clock, Position, ThreadId};

use crate::process::segment::{notify, wake_all};
use crate::process::tracee;
use crate::trace::{LogPiece, Origin, ThreadEnd, ThreadStart, TraceWriter};

/// For each record in use: its thread, and the clock that the trace has its log up to.
#[derive(Default)]
pub struct Logs(Vec<Option<(Identity, Clock)>>);

impl Logs {
    /// The threads that have not ended, with the index of each one's record.
    pub fn threads(&self) -> impl Iterator<Item = (usize, Identity)> {
        self.0.iter().enumerate().filter_map(|(index, known)| Some((index, known.as_ref()?.0)))
    }

    /// Notes new threads, ends those that have ended, and takes full buffers or, with `everything`, all there is.
    pub fn collect(&mut self, shared: &Shared, writer: &mut TraceWriter, everything: bool) {
        let records = shared.used_records();
        self.0.resize(records.len(), None);
        for (index, record) in records.iter().enumerate() {
            let Some(identity) = record.identity() else { continue };
            if self.0[index].is_none() {
                match identity.birth {
                    Birth::Resumed => writer.resumed(identity.thread, identity.pid),
                    _ => writer.thread_start(start(identity)),
                }
                self.0[index] = Some((identity, Clock(0)));
            }
            if record.state.load(Acquire) == state::ENDED {
                self.close(shared, writer, index, None);
            } else if everything || shared.queue(index).has_turned() {
                self.drain(shared, writer, index);
            }
        }
    }

    /// Takes what has been logged, and lets go of the threads without ending them. A fork of each will resume it.
    pub fn suspend(&mut self, shared: &Shared, writer: &mut TraceWriter) {
        self.collect(shared, writer, true);
        self.0.clear();
    }

    fn drain(&mut self, shared: &Shared, writer: &mut TraceWriter, index: usize) {
        let Some((identity, horizon)) = &mut self.0[index] else { return };
        let record = shared.record(index);
        // Every entry before this clock is in one of the two buffers by now.
        let clock = Clock(record.clock.load(Acquire));
        // SAFETY: see the module's contract.
        let [first, second] = [(); 2].map(|()| unsafe { shared.queue(index).take().0.to_vec() });
        notify(record);
        let pieces = if second.is_empty() { vec![(first, clock)] } else { vec![(first, *horizon), (second, clock)] };
        for (bytes, reached) in pieces {
            if !bytes.is_empty() || reached != *horizon {
                let (edges, edge_bytes) = (record.edges.load(Relaxed), record.edge_bytes.load(Relaxed));
                writer.log(LogPiece { thread: identity.thread, horizon: reached, edges, edge_bytes, bytes });
                *horizon = reached;
            }
        }
    }

    /// Ends the log of a thread that is gone, and frees its record.
    pub fn close(&mut self, shared: &Shared, writer: &mut TraceWriter, index: usize, successor: Option<ThreadId>) {
        self.drain(shared, writer, index);
        let Some((identity, _)) = self.0[index].take() else { return };
        let record = shared.record(index);
        let counts = (0..).zip(record.calls.counts.iter().map(|count| count.load(Relaxed)));
        let (position, calls) =
            (Position(record.position.load(Relaxed)), counts.filter(|&(_, count)| count > 0).collect());
        writer.thread_end(ThreadEnd { thread: identity.thread, position, successor, calls });
        // A thread that was killed while writing output never passed its turn on.
        for turn in &shared.output.writers {
            if turn.compare_exchange(identity.tid, 0, Release, Relaxed).is_ok() {
                wake_all(turn);
            }
        }
        record.state.store(state::FREE, SeqCst);
        if identity.birth == Birth::Vfork {
            let waiting = self.threads().filter(|&(index, _)| shared.record(index).awaits_borrower.load(SeqCst));
            waiting.for_each(|(_, thread)| tracee::kick(thread.pid, thread.tid));
        }
    }
}

fn start(identity: Identity) -> ThreadStart {
    let parent = Some(identity.parent).filter(|&parent| parent != ThreadId::default());
    let origin = match identity.birth {
        Birth::Exec if parent.is_none() => Origin::Start,
        Birth::Exec | Birth::Resumed => Origin::Exec,
        Birth::Thread => Origin::Thread,
        Birth::Fork => Origin::Fork,
        Birth::Vfork => Origin::Vfork,
    };
    ThreadStart { thread: identity.thread, parent, origin, pid: identity.pid, tid: identity.tid }
}
