//! The schedule of a run in which threads took turns. Replay has no use for it; a later run can follow it.

use std::collections::BTreeMap;

use ditto_format::shared::turn::{Ending, MAX_STINTS, Moment, Stint};
use ditto_format::{Instructions, Nanos, ThreadId};

use super::error::Flaw;
use super::limits;
use super::standing::Place;
use super::wire::{FieldReader, FieldWriter};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Schedule {
    /// What chance was drawn from, and what the addresses were.
    pub seed: u64,
    pub layout_seed: u64,
    pub has_real_clock: bool,
    pub max_stall: Nanos,
    /// How long the run took by its own clock, and how much of that was jumped over.
    pub duration: Nanos,
    pub skipped: Nanos,
    /// The first thing outside the run that it waited for.
    pub outside: Option<String>,
    pub stints: Vec<Stint>,
    /// Where the thread stood, for each stint that ends in a stall.
    pub stall_stacks: Vec<Vec<Place>>,
}

const ENDINGS: [Ending; 3] = [Ending::Blocked, Ending::Preempted, Ending::Stalled];

impl Schedule {
    /// The stalls during which time passed, each with its stack.
    pub fn stalls(&self) -> impl Iterator<Item = (&Stint, &[Place])> {
        let stalls = self.stints.iter().filter(|stint| stint.ending == Ending::Stalled);
        let stacks = self.stall_stacks.iter().map(Vec::as_slice).chain(std::iter::repeat(&[][..]));
        stalls.zip(stacks).filter(|(stint, _)| stint.stall > Nanos(0))
    }

    pub(super) fn encode(&self, fields: &mut FieldWriter) {
        fields.number(self.seed).number(self.layout_seed).number(self.has_real_clock).number(self.max_stall.0);
        fields.number(self.duration.0).number(self.skipped.0).string(self.outside.as_deref().unwrap_or_default());
        let names: BTreeMap<_, _> = self.stints.iter().map(|stint| (stint.thread, stint.name)).collect();
        fields.count(names.len());
        for (thread, name) in names {
            fields.number(thread.0).number(name);
        }
        fields.count(self.stints.len());
        for Stint { thread, ending, moment, stall, .. } in &self.stints {
            fields.number(thread.0).number(*ending as u8).number(moment.calls).number(moment.since.0).number(stall.0);
        }
        fields.count(self.stall_stacks.len());
        for stack in &self.stall_stacks {
            fields.count(stack.len());
            stack.iter().for_each(|place| place.encode(fields));
        }
    }

    pub(super) fn decode(fields: &mut FieldReader) -> Result<Self, Flaw> {
        let mut schedule = Self {
            seed: fields.number()?,
            layout_seed: fields.number()?,
            has_real_clock: fields.number::<u64>()? != 0,
            max_stall: Nanos(fields.number()?),
            duration: Nanos(fields.number()?),
            skipped: Nanos(fields.number()?),
            outside: Some(String::from_utf8_lossy(fields.bytes()?).into_owned()).filter(|text| !text.is_empty()),
            ..Self::default()
        };
        let named = |fields: &mut FieldReader| Ok((ThreadId(fields.number()?), fields.number::<u64>()?));
        let names: BTreeMap<_, _> =
            fields.list("the number of a schedule's threads", MAX_STINTS, named)?.into_iter().collect();
        schedule.stints = fields.list("the length of a schedule", MAX_STINTS, |fields| {
            let thread = ThreadId(fields.number()?);
            Ok(Stint {
                name: *names.get(&thread).ok_or(Flaw::Malformed("a schedule has a thread without a name"))?,
                thread,
                ending: ENDINGS.get(fields.number::<usize>()?).copied().unwrap_or(Ending::Preempted),
                moment: Moment { calls: fields.number()?, since: Instructions(fields.number()?) },
                stall: Nanos(fields.number()?),
            })
        })?;
        let stack = |fields: &mut FieldReader| fields.list("the depth of a stack", limits::STACK, Place::decode);
        schedule.stall_stacks = fields.list("the number of stalls", MAX_STINTS, stack)?;
        Ok(schedule)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_schedule_comes_back_whole_and_a_short_one_is_refused() {
        let stint = |thread: u32, ending, stall| Stint {
            name: u64::MAX - u64::from(thread),
            thread: ThreadId(thread),
            ending,
            moment: Moment { calls: 300, since: Instructions(7) },
            stall: Nanos(stall),
        };
        let stints = vec![stint(1, Ending::Stalled, 0), stint(2, Ending::Blocked, 0), stint(1, Ending::Stalled, 9)];
        let stall_stacks = vec![vec![], vec![Place { file: None, offset: 5 }]];
        let schedule =
            Schedule { seed: 3, outside: Some("a socket".into()), stints, stall_stacks, ..Schedule::default() };
        let mut bytes = Vec::new();
        schedule.encode(&mut FieldWriter(&mut bytes));
        assert_eq!(Schedule::decode(&mut FieldReader(&bytes)).unwrap(), schedule);
        assert!((0..bytes.len()).all(|length| Schedule::decode(&mut FieldReader(&bytes[..length])).is_err()));
        let stalls: Vec<_> = schedule.stalls().map(|(stint, stack)| (stint.stall, stack.len())).collect();
        assert_eq!(stalls, [(Nanos(9), 1)]);
    }
}
