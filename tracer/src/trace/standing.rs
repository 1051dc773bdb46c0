//! Where a thread stood when its process failed or the run was ended. Addresses are raw: names are looked up later.

use ditto_format::{FileId, GuestAddress, ThreadId};

use super::error::Flaw;
use super::limits;
use super::wire::{FieldReader, FieldWriter};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Standing {
    pub thread: ThreadId,
    pub cause: Cause,
    pub activity: Activity,
    /// Whether the thread is part of a cycle of waits.
    pub in_cycle: bool,
    /// A byte of the current instruction, then of each call that led there. Empty if the thread would not stand still.
    pub stack: Vec<Place>,
    pub wait: Option<Wait>,
}

/// Why a thread was looked at.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Cause {
    /// It ended the first process with a status other than 0.
    Exit,
    /// It took a fatal signal.
    Signal(u8),
    Timeout,
    Deadlock,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Activity {
    Running = 0,
    /// In a system call, or in a wait that time or another process can end.
    InCall = 1,
    /// In a wait that only a thread of its process or a signal can end.
    Asleep = 2,
}

/// An offset in an embedded file or, without one, an address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Place {
    pub file: Option<FileId>,
    pub offset: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Wait {
    pub kind: WaitKind,
    pub address: GuestAddress,
    /// The module whose variables may include the object, and the distance from that module's start in memory.
    pub variable: Place,
    /// Who has the lock, or the thread that is being joined.
    pub holders: Vec<Holder>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum WaitKind {
    Futex = 1,
    Mutex = 2,
    ReadLock = 3,
    WriteLock = 4,
    Condition = 5,
    Semaphore = 6,
    Barrier = 7,
    Once = 8,
    Join = 9,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Holder {
    /// `None` if the process no longer has the thread.
    pub thread: Option<ThreadId>,
    /// A byte of the call that took the lock.
    pub site: Option<Place>,
}

impl Activity {
    const ALL: [Self; 3] = [Self::Running, Self::InCall, Self::Asleep];
}

impl WaitKind {
    const ALL: [Self; 9] = {
        use WaitKind::*;
        [Futex, Mutex, ReadLock, WriteLock, Condition, Semaphore, Barrier, Once, Join]
    };
}

impl Place {
    pub(super) fn encode(self, fields: &mut FieldWriter) {
        fields.number(self.file.map_or(0, |file| file.0)).number(self.offset);
    }

    pub(super) fn decode(fields: &mut FieldReader) -> Result<Self, Flaw> {
        Ok(Self { file: Some(fields.number()?).filter(|&id| id != 0).map(FileId), offset: fields.number()? })
    }
}

impl Holder {
    fn decode(fields: &mut FieldReader) -> Result<Self, Flaw> {
        let thread = Some(fields.number()?).filter(|&id| id != 0).map(ThreadId);
        Ok(Self { thread, site: Some(Place::decode(fields)?).filter(|&site| site != Place::default()) })
    }
}

impl Standing {
    pub(super) fn encode(&self, fields: &mut FieldWriter) {
        let (cause, signal): (u8, u8) = match self.cause {
            Cause::Exit => (0, 0),
            Cause::Signal(signal) => (1, signal),
            Cause::Timeout => (2, 0),
            Cause::Deadlock => (3, 0),
        };
        fields.number(self.thread.0).number(cause).number(signal).number(self.activity as u8).number(self.in_cycle);
        fields.count(self.stack.len());
        self.stack.iter().for_each(|place| place.encode(fields));
        fields.number(self.wait.as_ref().map_or(0, |wait| wait.kind as u8));
        let Some(wait) = &self.wait else { return };
        wait.variable.encode(fields.number(wait.address.0));
        fields.count(wait.holders.len());
        for holder in &wait.holders {
            holder.site.unwrap_or_default().encode(fields.number(holder.thread.map_or(0, |thread| thread.0)));
        }
    }

    /// Replay does not need the record, so a value from a later release makes it `None` and not the trace too new.
    pub(super) fn decode(fields: &mut FieldReader) -> Result<Option<Self>, Flaw> {
        let thread = ThreadId(fields.number()?);
        let cause = match (fields.number::<u64>()?, fields.number()?) {
            (0, _) => Cause::Exit,
            (1, signal) => Cause::Signal(signal),
            (2, _) => Cause::Timeout,
            (3, _) => Cause::Deadlock,
            _ => return Ok(None),
        };
        let Some(&activity) = Activity::ALL.get(fields.number::<usize>()?) else { return Ok(None) };
        let in_cycle = fields.number::<u64>()? != 0;
        let stack = fields.list("the depth of a stack", limits::STACK, Place::decode)?;
        let wait = match fields.number::<usize>()?.checked_sub(1).map(|index| WaitKind::ALL.get(index)) {
            None => None,
            Some(None) => return Ok(None),
            Some(Some(&kind)) => Some(Wait {
                kind,
                address: GuestAddress(fields.number()?),
                variable: Place::decode(fields)?,
                holders: fields.list("the number of a lock's holders", limits::ITEMS, Holder::decode)?,
            }),
        };
        Ok(Some(Self { thread, cause, activity, in_cycle, stack, wait }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encoded(kind: WaitKind) -> (Standing, Vec<u8>) {
        let place = Place { file: Some(FileId(2)), offset: 9 };
        let holders =
            vec![Holder { thread: Some(ThreadId(4)), site: Some(place) }, Holder { thread: None, site: None }];
        let standing = Standing {
            thread: ThreadId(3),
            cause: Cause::Signal(11),
            activity: Activity::Asleep,
            in_cycle: true,
            stack: vec![Place { file: None, offset: 7 }],
            wait: Some(Wait { kind, address: GuestAddress(8), variable: place, holders }),
        };
        let mut bytes = Vec::new();
        standing.encode(&mut FieldWriter(&mut bytes));
        (standing, bytes)
    }

    #[test]
    fn the_bytes_are_as_documented() {
        assert_eq!(encoded(WaitKind::Mutex).1, [3, 1, 11, 2, 1, 1, 0, 7, 2, 8, 2, 9, 2, 4, 2, 9, 0, 0, 0]);
        for (standing, bytes) in WaitKind::ALL.map(encoded) {
            assert_eq!(Standing::decode(&mut FieldReader(&bytes)).unwrap(), Some(standing));
        }
    }

    #[test]
    fn later_values_are_skipped_and_short_records_refused() {
        let (_, bytes) = encoded(WaitKind::Mutex);
        for field in [1, 3, 8] {
            let mut later = bytes.clone();
            later[field] = 99;
            assert_eq!(Standing::decode(&mut FieldReader(&later)).unwrap(), None);
        }
        assert!((0..bytes.len()).all(|length| Standing::decode(&mut FieldReader(&bytes[..length])).is_err()));
    }
}
