//! The records that hold cuts. A reader that skips the odd ones can still replay from the start.

use std::time::Duration;

use ditto_format::ThreadId;

use super::CutSummary;
use crate::trace::error::Flaw;
use crate::trace::wire::{FieldReader, FieldWriter};

const PAGES: u64 = 41;
const CUT_PIECE: u64 = 43;
const CUT: u64 = 45;
const LOG_GAP: u64 = 46;

#[derive(Clone, Copy, Debug)]
pub enum CutRecord {
    /// Owns whole pages, numbered from `first`.
    Pages { first: u64 },
    /// Owns the next bytes of the cut with this number.
    Piece(u64),
    /// Follows its pages, and pieces of `length` bytes in all.
    Cut { summary: CutSummary, length: u64 },
    /// The first `length` bytes of the thread's log have been dropped.
    LogGap { thread: ThreadId, length: u64 },
}

impl CutRecord {
    pub const KINDS: [u64; 4] = [PAGES, CUT_PIECE, CUT, LOG_GAP];

    /// Returns the kind.
    pub fn encode(&self, fields: &mut FieldWriter) -> u64 {
        let (kind, numbers): (_, &[u64]) = match *self {
            Self::Pages { first } => (PAGES, &[first]),
            Self::Piece(number) => (CUT_PIECE, &[number]),
            Self::Cut { summary: CutSummary { number, time, pause, processes, threads, size }, length } => {
                (CUT, &[number, length, time.as_nanos() as u64, pause.as_nanos() as u64, processes, threads, size])
            }
            Self::LogGap { thread, length } => (LOG_GAP, &[thread.0.into(), length]),
        };
        numbers.iter().for_each(|&number| _ = fields.number(number));
        kind
    }

    /// `kind` is one of `KINDS`.
    pub fn decode(kind: u64, fields: &mut FieldReader) -> Result<Self, Flaw> {
        Ok(match kind {
            PAGES => Self::Pages { first: fields.number()? },
            CUT_PIECE => Self::Piece(fields.number()?),
            CUT => {
                let (number, length) = (fields.number()?, fields.number()?);
                let summary = CutSummary {
                    number,
                    time: Duration::from_nanos(fields.number()?),
                    pause: Duration::from_nanos(fields.number()?),
                    processes: fields.number()?,
                    threads: fields.number()?,
                    size: fields.number()?,
                };
                Self::Cut { summary, length }
            }
            _ => Self::LogGap { thread: ThreadId(fields.number()?), length: fields.number()? },
        })
    }
}
