//! Keeps a replayed thread's queue filled from the trace.
//!
//! Contract for `unsafe`: in replay, a `Feed` is the only producer of its queue.

#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::sync::atomic::Ordering::{Relaxed, Release};

use ditto_format::ThreadId;
use ditto_format::log::Decoder;
use ditto_format::shared::{BUFFER, Shared, log_end};

use super::prelude::Prelude;
use crate::error::Error;
use crate::process::segment::notify;
use crate::trace::Trace;

pub struct Feed {
    thread: ThreadId,
    /// Whole entries that are next in line, none longer than a buffer holds.
    ready: VecDeque<Vec<u8>>,
    next_piece: usize,
    /// For a thread of a cut: what it is fed first, and the offset at which its log goes on.
    resumed: Option<(Box<Prelude>, u64)>,
}

impl Feed {
    pub fn new(thread: ThreadId) -> Self {
        Self { thread, ready: VecDeque::new(), next_piece: 0, resumed: None }
    }

    pub fn resuming(thread: ThreadId, prelude: Prelude, offset: u64) -> Self {
        Self { resumed: Some((Box::new(prelude), offset)), ..Self::new(thread) }
    }

    /// Puts entries in line, cut where they must be to fit a buffer.
    pub fn offer(&mut self, bytes: Vec<u8>) {
        if bytes.len() < BUFFER {
            return self.ready.push_back(bytes);
        }
        let (mut decoder, mut start, mut rest) = (Decoder::default(), &bytes[..], &bytes[..]);
        // Whatever is malformed is left for the engine to report, in its place.
        while decoder.decode(&mut rest).is_ok() {
            if start.len() - rest.len() > BUFFER / 2 {
                self.ready.push_back(start[..start.len() - rest.len()].to_vec());
                start = rest;
            }
        }
        self.ready.push_back(start[..start.len().min(BUFFER - 1)].to_vec());
    }

    /// Adds as much as there is room for.
    pub fn fill(&mut self, shared: &Shared, index: usize, trace: &mut Trace) -> Result<(), Error> {
        let (record, queue, thread) = (shared.record(index), shared.queue(index), self.thread);
        while record.log_end.load(Relaxed) == log_end::OPEN {
            if let Some(bytes) = self.ready.front() {
                // SAFETY: see the module's contract.
                match unsafe { queue.room(bytes.len()) } {
                    Some(room) => room.copy_from_slice(bytes),
                    None if queue.turn() => continue,
                    None => break,
                }
                queue.commit(bytes.len());
                self.ready.pop_front();
            } else if let Some((prelude, offset)) = &mut self.resumed {
                if let Some(bytes) = prelude.next(trace)? {
                    self.offer(bytes);
                } else {
                    let (bytes, next_piece) = trace.log_from(thread, *offset)?;
                    (self.resumed, self.next_piece) = (None, next_piece);
                    self.offer(bytes);
                }
                continue;
            } else if let Some(bytes) = trace.log_piece(thread, self.next_piece)? {
                self.next_piece += 1;
                self.offer(bytes);
                continue;
            } else {
                // A thread that a whole trace does not know was killed before it ran, or never came to be.
                let known = trace.thread(thread);
                let whole = known.map_or(trace.outcome().is_some(), |known| known.end.is_some());
                record.horizon.store(known.map_or(0, |known| known.horizon.0), Relaxed);
                record.log_end.store(if whole { log_end::WHOLE } else { log_end::CUT_SHORT }, Release);
            }
            notify(record);
        }
        Ok(())
    }
}
