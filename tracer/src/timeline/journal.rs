//! Collects what the threads of a replay note.

use std::collections::BTreeMap;

use ditto_format::races::journal::{Happening, Page};
use ditto_format::races::{Board, Message, Pass};
use ditto_format::shared::ThreadRecord;
use ditto_format::{Clock, GuestAddress, Position, ThreadId};

use super::sites::Sites;
use super::{Point, SiteId};
use crate::error::Error;
use crate::races;
use crate::session::replay::Listener;
use crate::trace::Trace;

/// These bound the memory taken and the size of the page. Beyond them, the oldest go.
const MAX_STEPS: usize = 6_000_000;
const MAX_OUTPUT: usize = 16 << 20;

/// A lane, and the index of one of its steps.
pub type Node = (u32, u32);

#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub clock: Clock,
    pub position: Position,
    pub site: SiteId,
    pub what: Happening,
    /// The step of another thread that it comes after.
    pub after: Option<Node>,
    pub time: u64,
}

impl Step {
    pub fn point(&self, lane: usize) -> Point {
        // A moment that was known only by its clock has no site, and its position is a guess.
        let position = (self.site != SiteId::UNKNOWN).then_some(self.position);
        Point { lane: lane as u32, time: self.time, site: self.site, position }
    }
}

/// One thread's steps.
#[derive(Debug, Default)]
pub struct Strand {
    pub thread: ThreadId,
    pub steps: Vec<Step>,
    /// Most steps before this clock have been dropped.
    pub whole_from: Option<Clock>,
}

impl Strand {
    pub fn last(&self) -> &Step {
        self.steps.last().expect("a strand without steps gets no lane")
    }

    /// The step by which the thread had reached `clock`, or else its last.
    pub fn index_at(&self, clock: Clock) -> usize {
        self.steps.partition_point(|step| step.clock < clock).min(self.steps.len() - 1)
    }

    /// Keeps of the older half only what other threads and races refer to. Returns how many steps went.
    fn drop_older_half(&mut self) -> usize {
        let (before, middle) = (self.steps.len(), self.steps[self.steps.len() / 2].clock);
        self.steps.retain(|step| {
            step.clock >= middle || matches!(step.what, Happening::Start | Happening::Spawn { .. } | Happening::Stop)
        });
        self.steps.shrink_to_fit();
        self.whole_from = Some(middle);
        before - self.steps.len()
    }
}

/// `strands` is by rising thread.
pub fn lane_of(strands: &[Strand], thread: ThreadId) -> Option<usize> {
    strands.binary_search_by_key(&thread, |strand| strand.thread).ok()
}

#[derive(Default)]
pub struct Journal {
    /// Knows the code of each process, and has the threads stop at races.
    pub(super) races: races::Listener,
    pub(super) strands: BTreeMap<ThreadId, Strand>,
    pub(super) sites: Sites,
    /// By serial number.
    pub(super) outputs: BTreeMap<u64, Vec<u8>>,
    steps: usize,
    output_size: usize,
}

impl Listener for Journal {
    fn pass(&self) -> Pass {
        Pass::Journal
    }

    fn prepare(&self, board: &Board) -> Result<(), Error> {
        self.races.prepare(board)
    }

    fn hear(
        &mut self,
        message: Message,
        record: &ThreadRecord,
        trace: &mut Trace,
        board: &Board,
    ) -> Result<u64, Error> {
        if let Message::Journal { page } = message
            && let Some(page) = board.pages.get(page)
        {
            self.take(page, trace);
        }
        self.races.hear(message, record, trace, board)
    }

    fn conclude(&mut self, board: &Board, records: usize, trace: &Trace) {
        board.pages.iter().take(records).for_each(|page| self.take(page, trace));
    }
}

impl Journal {
    /// Empties a page.
    fn take(&mut self, page: &Page, trace: &Trace) {
        let (thread, rows) = page.take();
        let strand = self.strands.entry(thread).or_insert_with(|| Strand { thread, ..Strand::default() });
        let mut known = BTreeMap::new();
        for row in rows {
            let Happening::Text { length, bytes } = row.what else {
                let place = || self.races.place(trace, thread, GuestAddress(row.pc));
                let site = *known.entry(row.pc).or_insert_with(|| self.sites.of_places(vec![place()]));
                let (clock, position, what) = (row.clock, row.position, row.what);
                strand.steps.push(Step { clock, position, site, what, after: None, time: 0 });
                self.steps += 1;
                continue;
            };
            if let Some(Happening::Output { serial, .. }) = strand.steps.last().map(|step| step.what) {
                self.outputs.entry(serial).or_default().extend(&bytes[..length.into()]);
                self.output_size += usize::from(length);
            }
        }
        self.keep_within(MAX_STEPS, MAX_OUTPUT);
    }

    fn keep_within(&mut self, steps: usize, output_size: usize) {
        if self.steps > steps
            && let Some(longest) = self.strands.values_mut().max_by_key(|strand| strand.steps.len())
        {
            self.steps -= longest.drop_older_half();
        }
        while self.output_size > output_size
            && let Some((_, oldest)) = self.outputs.pop_first()
        {
            self.output_size -= oldest.len();
        }
    }
}

#[cfg(test)]
impl Strand {
    pub fn of(thread: u32, steps: &[(u64, Happening)]) -> Self {
        let step = |&(clock, what)| Step {
            clock: Clock(clock),
            position: Position(clock),
            site: SiteId(1),
            what,
            after: None,
            time: 0,
        };
        Self { thread: ThreadId(thread), steps: steps.iter().map(step).collect(), whole_from: None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_steps_and_outputs_go_first() {
        let step = |clock| (clock, if clock == 0 { Happening::Start } else { Happening::Signal(1) });
        let strands = [Strand::of(1, &[0, 1].map(step)), Strand::of(2, &[0, 1, 2, 3, 4, 5].map(step))];
        let mut journal = Journal {
            strands: strands.map(|strand| (strand.thread, strand)).into(),
            outputs: [(0, b"old".to_vec()), (1, b"new".to_vec())].into(),
            steps: 8,
            output_size: 6,
            ..Journal::default()
        };
        journal.keep_within(7, 5);
        let clocks = |strand: &Strand| strand.steps.iter().map(|step| step.clock.0).collect::<Vec<_>>();
        assert_eq!(journal.strands.values().map(clocks).collect::<Vec<_>>(), [vec![0, 1], vec![0, 3, 4, 5]]);
        assert_eq!(journal.strands[&ThreadId(2)].whole_from, Some(Clock(3)));
        assert_eq!(journal.outputs.into_values().collect::<Vec<_>>(), [b"new"]);
    }
}
