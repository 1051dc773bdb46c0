//! What there is to put in order: the accesses to shared locations, and the waits that the log already has.
//!
//! A location counts anew in each epoch, since memory is exact whenever one ends. Changes of mappings end an epoch, so
//! they need no thought here.

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasherDefault, Hasher};
use std::ops::Range;

use ditto_format::ThreadId;
use ditto_format::log::accesses::{Item, Subject, nonzero_bytes, spread};
use ditto_format::log::{Entry, Stamp};

use super::ResolveError;
use super::reader::{Payloads, each_entry};
use crate::trace::{Origin, Trace};

/// About 6 GB of memory.
pub const MAX_TOUCHES: usize = 50_000_000;
/// Versions follow the time, and take days to fill this many bits.
const VERSION_BITS: u32 = 44;

/// Some of the bytes of a location.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Bytes {
    /// Zero in the other bytes.
    pub value: u64,
    /// A bit for each byte.
    pub which: u8,
}

impl Bytes {
    pub fn only(self, which: u8) -> Self {
        Self { value: self.value & spread(which), which: self.which & which }
    }

    pub fn overwritten_by(self, new: Self) -> Self {
        Self { value: self.value & !spread(new.which) | new.value, which: self.which | new.which }
    }

    /// The bytes of `wanted` that are missing here, or different.
    pub fn lacks(self, wanted: Self) -> u8 {
        wanted.which & (!self.which | nonzero_bytes(self.value ^ wanted.value))
    }
}

/// One event's load or store of one location.
#[derive(Clone, Copy, Debug)]
pub struct Touch {
    pub event: u32,
    pub location: u32,
    pub bytes: Bytes,
    pub stores: bool,
    /// A store's place among the location's stores, or a load's bound.
    pub version: u64,
    /// The version that a store had before it was made, which is all that a load that saw it is sure to have seen.
    pub announced: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// An instruction, or an entry that touches memory.
    Access,
    /// What memory must hold as an epoch ends.
    Outcome,
    /// Replay will not go on before the thread with this index has reached this clock.
    Wait(u32, u64),
}

#[derive(Clone, Debug)]
pub struct Event {
    pub kind: Kind,
    /// An index into `Events::threads`.
    pub thread: u32,
    /// The thread's clock before and after it.
    pub start: u64,
    pub end: u64,
    /// Roughly when it happened. It only chooses among orders that are all valid.
    pub time: u64,
    /// Loads come before stores.
    pub touches: Range<u32>,
}

impl Event {
    /// Whether it is over by the time that its thread has reached `clock`.
    pub fn is_before(&self, clock: u64) -> bool {
        self.start < clock || self.end <= clock
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Location {
    pub address: u64,
    /// What it held when its epoch began, as far as that is known.
    pub initial: Bytes,
}

#[derive(Default)]
pub struct Events {
    /// Each thread, and its events in program order.
    pub threads: Vec<(ThreadId, Range<u32>)>,
    pub events: Vec<Event>,
    pub touches: Vec<Touch>,
    pub locations: Vec<Location>,
    /// How many loads and stores the touches stand for.
    pub accesses: u64,
}

impl Events {
    pub fn read(log: &mut Trace) -> Result<Self, ResolveError> {
        let mut survey = Survey::of(log)?;
        let mut events = Self::default();
        for (thread, space) in survey.threads.clone() {
            events.begin_thread(thread);
            if let Some(&birth) = survey.births.get(&thread) {
                events.add_wait_for(&survey, birth, 0..0);
            }
            let mut payloads = Payloads::default();
            each_entry(log, thread, |entry, _, clock| {
                match entry {
                    Entry::Edge(edge) => events.add_wait_for(&survey, edge, clock..clock + 1),
                    Entry::Output { serial, .. } => {
                        let before = survey.outputs.range(..serial).next_back();
                        before
                            .into_iter()
                            .for_each(|(_, &stamp)| events.add_wait_for(&survey, stamp, clock..clock + 1));
                    }
                    Entry::Accesses(payload) => {
                        let (subject, epoch, items) =
                            payloads.decode(payload).map_err(|_| ResolveError::Malformed(thread))?;
                        let locate = |address, locations: &mut _| survey.locate((space, epoch, address), locations);
                        events.add_accesses(subject, epoch, clock, items, locate);
                    }
                    _ => {}
                }
                if events.touches.len() > MAX_TOUCHES { Err(ResolveError::TooLong) } else { Ok(()) }
            })?;
            events.end_thread();
        }
        Ok(events)
    }

    pub fn event(&self, index: u32) -> &Event {
        &self.events[index as usize]
    }

    pub fn touch(&self, index: u32) -> &Touch {
        &self.touches[index as usize]
    }

    pub fn touches_of(&self, event: u32) -> &[Touch] {
        let touches = &self.event(event).touches;
        &self.touches[touches.start as usize..touches.end as usize]
    }

    pub fn begin_thread(&mut self, thread: ThreadId) {
        let next = self.events.len() as u32;
        self.threads.push((thread, next..next));
    }

    /// The last event of the thread that is being added.
    fn last(&self) -> Option<u32> {
        self.threads.last()?.1.clone().next_back()
    }

    fn push(&mut self, kind: Kind, clocks: Range<u64>, time: u64, first_touch: usize) {
        let time = time.max(self.last().map_or(0, |last| self.event(last).time));
        let (thread, touches) = (self.threads.len() - 1, first_touch as u32..self.touches.len() as u32);
        self.events.push(Event { kind, thread: thread as u32, start: clocks.start, end: clocks.end, time, touches });
        self.threads[thread].1.end += 1;
    }

    fn add_wait_for(&mut self, survey: &Survey, stamp: Stamp, clocks: Range<u64>) {
        // A thread that a truncated trace has lost has no events to wait for.
        if let Ok(index) = survey.threads.binary_search_by_key(&stamp.thread, |&(thread, _)| thread) {
            self.add_wait(index as u32, stamp.clock.0, clocks);
        }
    }

    pub fn add_wait(&mut self, thread: u32, clock: u64, clocks: Range<u64>) {
        if thread as usize != self.threads.len() - 1 {
            self.push(Kind::Wait(thread, clock), clocks, 0, self.touches.len());
        }
    }

    /// Adds a payload that was logged at `clock`. `locate` gives the location for an address, if that is shared.
    pub fn add_accesses(
        &mut self,
        subject: Subject,
        epoch: u64,
        clock: u64,
        items: &mut [Item],
        mut locate: impl FnMut(u64, &mut Vec<Location>) -> Option<u32>,
    ) {
        if items.len() > 1 {
            items.sort_by_key(|item| (item.stores, item.address));
        }
        let (first, event, mut latest) = (self.touches.len(), self.events.len() as u32, 0);
        for item in items {
            latest = item.version.max(latest);
            let Some(location) = locate(item.address, &mut self.locations) else { continue };
            let (bytes, stores) = (Bytes { value: item.value, which: item.bytes }, item.stores);
            let initial = &mut self.locations[location as usize].initial;
            *initial = initial.overwritten_by(bytes.only(item.pristine));
            let version = if subject == Subject::Outcome { u64::MAX } else { item.version };
            match (subject, self.touches[first..].last_mut()) {
                (Subject::Attempt, _) => {}
                (Subject::Revision, _) => self.revise(location, version),
                (_, Some(last)) if (last.location, last.stores) == (location, stores) => {
                    last.bytes = last.bytes.overwritten_by(bytes);
                }
                _ => self.touches.push(Touch { event, location, bytes, stores, version, announced: version }),
            }
        }
        let (kind, length) = match subject {
            _ if self.touches.len() == first => return,
            Subject::Instructions(count) => (Kind::Access, count),
            Subject::Outcome => (Kind::Outcome, 0),
            _ => (Kind::Access, 1),
        };
        self.accesses += if kind == Kind::Access { (self.touches.len() - first) as u64 } else { 0 };
        if kind == Kind::Access && self.repeats_last_load(first) {
            self.touches.pop();
            self.events[event as usize - 1].end = clock + length;
        } else {
            self.push(kind, clock..clock + length, epoch << VERSION_BITS | latest, first);
        }
    }

    /// Whether the touches from `first` on are one more round of a thread that spins on a location.
    fn repeats_last_load(&self, first: usize) -> bool {
        let Some(last) = self.last().filter(|&last| self.event(last).kind == Kind::Access) else { return false };
        let gist = |touch: &Touch| (touch.location, touch.bytes, touch.version, touch.stores);
        matches!(&self.touches[self.event(last).touches.start as usize..], [old, new]
            if first + 1 == self.touches.len() && !new.stores && gist(old) == gist(new))
    }

    fn revise(&mut self, location: u32, version: u64) {
        let Some(touches) = self.last().map(|last| self.event(last).touches.clone()) else { return };
        let touches = &mut self.touches[touches.start as usize..touches.end as usize];
        let key = |location: u32| (true, self.locations[location as usize].address);
        let found = touches.binary_search_by_key(&key(location), |touch| (touch.stores, key(touch.location).1));
        if let Ok(index) = found {
            touches[index].version = version;
        }
    }

    /// A wait is due when the access after it is.
    pub fn end_thread(&mut self) {
        let (first, mut next) = (self.threads.last().map_or(0, |(_, events)| events.start), u64::MAX);
        for event in self.events[first as usize..].iter_mut().rev() {
            next = if matches!(event.kind, Kind::Wait(..)) { next } else { event.time };
            event.time = next;
        }
    }
}

/// The first thread of an address space, an epoch, and an address.
type Key = (ThreadId, u64, u64);

/// The standard hasher would take most of the time, and these keys come from the user's own program.
#[derive(Default)]
struct KeyHasher(u64);

impl Hasher for KeyHasher {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u64(byte.into()));
    }

    fn write_u32(&mut self, value: u32) {
        self.write_u64(value.into());
    }

    fn write_u64(&mut self, value: u64) {
        let product = u128::from(self.0 ^ value) * 0x9e37_79b9_7f4a_7c15;
        self.0 = (product >> 64) as u64 ^ product as u64;
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

/// How a location has been used.
struct Usage {
    /// The first thread to use it, and the version that its stores left.
    thread: ThreadId,
    version: u64,
    /// It has other users, or a load has seen the version of a store that is not in the log.
    others: bool,
    written: bool,
    location: Option<u32>,
}

/// What a first pass through the logs finds.
#[derive(Default)]
struct Survey {
    /// In order of id, each with the first thread of its address space.
    threads: Vec<(ThreadId, ThreadId)>,
    usage: HashMap<Key, Usage, BuildHasherDefault<KeyHasher>>,
    births: HashMap<ThreadId, Stamp>,
    /// By serial number: the moment after each output.
    outputs: BTreeMap<u64, Stamp>,
}

impl Survey {
    fn of(log: &mut Trace) -> Result<Self, ResolveError> {
        let mut survey = Self::default();
        for start in log.threads().map(|thread| thread.start.clone()).collect::<Vec<_>>() {
            let (thread, parent) = (start.thread, start.parent.unwrap_or_default());
            let sibling = survey.threads.binary_search_by_key(&parent, |&(thread, _)| thread).ok();
            let sibling = sibling.filter(|_| matches!(start.origin, Origin::Thread | Origin::Vfork));
            let space = sibling.map_or(thread, |index| survey.threads[index].1);
            survey.threads.push((thread, space));
            if start.origin == Origin::Exec {
                survey.births.insert(thread, Stamp { thread: parent, clock: ditto_format::Clock(u64::MAX) });
            }
            let mut payloads = Payloads::default();
            each_entry(log, thread, |entry, _, clock| {
                let after = Stamp { thread, clock: ditto_format::Clock(clock + 1) };
                match entry {
                    Entry::Spawn(child) | Entry::Fork(child) => _ = survey.births.insert(child.thread, after),
                    Entry::Output { serial, .. } => _ = survey.outputs.insert(serial, after),
                    Entry::Accesses(payload) => {
                        let (subject, epoch, items) =
                            payloads.decode(payload).map_err(|_| ResolveError::Malformed(thread))?;
                        let items = if subject == Subject::Outcome { &[][..] } else { items };
                        items.iter().for_each(|item| survey.count((space, epoch, item.address), thread, item));
                    }
                    _ => {}
                }
                Ok(())
            })?;
        }
        Ok(survey)
    }

    fn count(&mut self, key: Key, thread: ThreadId, item: &Item) {
        let unused = Usage { thread, version: 0, others: false, written: false, location: None };
        let usage = self.usage.entry(key).or_insert(unused);
        usage.others |= usage.thread != thread || !item.stores && item.version != usage.version;
        usage.written |= item.version != 0;
        if item.stores {
            usage.version = item.version;
        }
    }

    fn locate(&mut self, key: Key, locations: &mut Vec<Location>) -> Option<u32> {
        let usage = self.usage.get_mut(&key).filter(|usage| usage.others && usage.written)?;
        Some(*usage.location.get_or_insert_with(|| {
            locations.push(Location { address: key.2, initial: Bytes::default() });
            locations.len() as u32 - 1
        }))
    }
}
