//! Reads cuts, their pages, and the logs that follow them.

use ditto_format::ThreadId;

use super::Trace;
use crate::trace::cut::{Cut, CutIndex};
use crate::trace::error::{Flaw, ReadError};

impl Trace {
    /// All whole cuts, by rising number.
    pub fn cuts(&self) -> &[CutIndex] {
        &self.index.cuts.whole
    }

    /// Whether `--keep-last` has dropped the start of the run, so that it can only be followed from a cut.
    pub fn is_trimmed(&self) -> bool {
        !self.index.cuts.gaps.is_empty()
    }

    /// Keeps whoever wants to follow a thread from its start from taking the middle of its log for that.
    pub(super) fn require_start_of(&self, thread: ThreadId) -> Result<(), ReadError> {
        let is_dropped = self.index.cuts.gaps.contains_key(&thread) || thread == ThreadId::FIRST && self.is_trimmed();
        if is_dropped { Err(ReadError::StartDropped { path: self.source.path.clone() }) } else { Ok(()) }
    }

    pub fn cut(&mut self, number: u64) -> Result<Option<Cut>, ReadError> {
        let Some(cut) = self.index.cuts.whole.iter().find(|cut| cut.summary.number == number) else { return Ok(None) };
        let mut bytes = Vec::new();
        for &extent in &cut.extents {
            bytes.extend_from_slice(self.source.read(extent)?);
        }
        let offset = cut.extents.first().map_or(0, |extent| extent.chunk);
        Cut::decode(&bytes).map(Some).map_err(|flaw| flaw.into_error(self.source.path.clone(), offset))
    }

    /// The pages that are stored together with `page`, and the number of the first.
    pub fn pages_around(&mut self, page: u64) -> Result<(u64, Vec<u8>), ReadError> {
        let Some((first, extent)) = self.index.cuts.pages_around(page) else {
            return Err(self.lacks("a page of a checkpoint is missing"));
        };
        Ok((first, self.source.read(extent)?.to_vec()))
    }

    /// A thread's log from `offset` to the end of that piece, and the index of the next one for [`Self::log_piece`].
    pub fn log_from(&mut self, thread: ThreadId, offset: u64) -> Result<(Vec<u8>, usize), ReadError> {
        let gap = self.index.cuts.gaps.get(&thread).copied().unwrap_or(0);
        let known = self.index.threads.get(&thread).zip(offset.checked_sub(gap));
        let Some((log, mut rest)) = known.filter(|(log, rest)| *rest <= log.size) else {
            return Err(self.lacks("a checkpoint lies outside a thread's log"));
        };
        for (index, piece) in log.pieces.iter().enumerate() {
            match rest.checked_sub(piece.size.into()) {
                Some(after) => rest = after,
                None => return Ok((self.source.read_log(log, index)?.split_off(rest as usize), index + 1)),
            }
        }
        Ok((Vec::new(), log.pieces.len()))
    }

    fn lacks(&self, what: &'static str) -> ReadError {
        ReadError::Damaged { path: self.source.path.clone(), damage: format!("damaged: {}", Flaw::Malformed(what)) }
    }
}
