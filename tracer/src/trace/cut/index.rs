//! Where a trace has its cuts and their pages.

use std::collections::BTreeMap;
use std::mem::take;

use ditto_format::ThreadId;
use ditto_format::layout::PAGE;

use super::{CutRecord, CutSummary};
use crate::trace::error::Flaw;
use crate::trace::index::Extent;
use crate::trace::limits;

/// A cut that is wholly present.
#[derive(Debug)]
pub struct CutIndex {
    pub summary: CutSummary,
    /// Its share of the trace, after compression: its state, and the pages that no earlier cut there has.
    pub stored: u64,
    pub(in crate::trace) extents: Vec<Extent>,
}

#[derive(Default)]
pub struct Cuts {
    /// By rising number.
    pub whole: Vec<CutIndex>,
    /// How many bytes are missing from the start of each log.
    pub gaps: BTreeMap<ThreadId, u64>,
    /// By the number of the first page in each, which rises.
    pages: Vec<(u64, Extent)>,
    next_page: u64,
    /// Of the cut that comes next.
    pieces: Vec<Extent>,
    length: u64,
    stored: u64,
}

impl Cuts {
    pub fn add(&mut self, record: CutRecord, extent: Extent, stored: u64) -> Result<(), Flaw> {
        let (size, last) = (u64::from(extent.size), self.whole.last().map_or(0, |cut| cut.summary.number));
        self.stored += stored;
        match record {
            CutRecord::Pages { .. } | CutRecord::Piece(_) if size == 0 => {}
            CutRecord::Pages { first } => {
                let next = first.checked_add(size / PAGE).filter(|_| first >= self.next_page && size % PAGE == 0);
                self.next_page = next.ok_or(Flaw::Malformed("pages are out of order, or not whole"))?;
                self.pages.push((first, extent));
            }
            CutRecord::Piece(_) => {
                self.pieces.push(extent);
                self.length += size;
                Flaw::check_limit("the size of a checkpoint", self.length, limits::CHECKPOINT)?;
            }
            CutRecord::Cut { summary, length } => {
                if summary.number <= last || length != take(&mut self.length) || length == 0 {
                    return Err(Flaw::Malformed("a checkpoint is out of order, or its pieces do not add up"));
                }
                Flaw::check_limit("the number of checkpoints", self.whole.len() as u64 + 1, limits::ITEMS as u64)?;
                self.whole.push(CutIndex { summary, stored: take(&mut self.stored), extents: take(&mut self.pieces) });
            }
            CutRecord::LogGap { thread, length } => {
                Flaw::check_limit("the number of threads", self.gaps.len() as u64 + 1, limits::ITEMS as u64)?;
                self.gaps.insert(thread, length);
            }
        }
        Ok(())
    }

    /// The stored pages that `page` is among, and the number of the first.
    pub fn pages_around(&self, page: u64) -> Option<(u64, Extent)> {
        let index = self.pages.partition_point(|&(first, _)| first <= page).checked_sub(1)?;
        Some(self.pages[index]).filter(|(first, extent)| page - first < u64::from(extent.size) / PAGE)
    }
}
