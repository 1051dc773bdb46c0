//! Puts names to what the replays have found.

use ditto_format::log::FileOffset;
use ditto_format::races::{HOOKS, Owner, Side, Sighting};
use ditto_format::{GuestAddress, Position, ThreadId};

use super::{Access, Block, Kind, Listener, Lock, Memory, Race};
use crate::symbols::{Frame, Variable};
use crate::trace::{Place, Trace};

/// Where a replay has to stop to describe the race.
pub fn stops(sighting: &Sighting) -> impl Iterator<Item = (ThreadId, Position)> + use<> {
    let allocation = match sighting.owner {
        Owner::Heap { thread, position, .. } => Some((thread, position)),
        _ => None,
    };
    sighting.sides.map(|side| (side.thread, side.position)).into_iter().chain(allocation)
}

pub fn race(sighting: &Sighting, trace: &mut Trace, listener: &mut Listener) -> Race {
    let mut names = Names { trace, listener };
    let accesses = sighting.sides.map(|side| names.access(&side));
    Race { address: GuestAddress(sighting.address), memory: names.memory(sighting), accesses }
}

struct Names<'a> {
    trace: &'a mut Trace,
    listener: &'a mut Listener,
}

impl Names<'_> {
    fn frames(&mut self, places: &[Place]) -> Vec<Frame> {
        let frames = places.iter().flat_map(|&Place { file, offset }| match file {
            Some(file) => self.listener.symbols.frames(self.trace, FileOffset { file, offset }).to_vec(),
            None => vec![Frame { address: offset, ..Frame::default() }],
        });
        frames.collect()
    }

    fn variable(&mut self, thread: ThreadId, address: GuestAddress) -> Option<Variable> {
        let (file, address) = self.listener.data_at(self.trace, thread, address)?;
        self.listener.symbols.module(self.trace, file).variable(address)
    }

    fn memory(&mut self, sighting: &Sighting) -> Memory {
        let (thread, address) = (sighting.sides[1].thread, sighting.address);
        match (sighting.owner, self.listener.data_at(self.trace, thread, GuestAddress(address))) {
            (Owner::Heap { block, thread, position }, _) => {
                let places = self.listener.snapshots.get(&(thread, position)).map(|snapshot| snapshot.stack.clone());
                let stack = self.frames(&places.unwrap_or_default());
                Memory::Heap(Block { start: GuestAddress(block.start), size: block.length, thread, stack })
            }
            (_, Some((file, address))) => {
                let module = self.listener.symbols.module(self.trace, file);
                let unnamed = || Memory::Data(Frame { module: module.path().into(), address, ..Frame::default() });
                module.variable(address).map_or_else(unnamed, Memory::Global)
            }
            (Owner::Stack(thread), _) => Memory::Stack(thread),
            (Owner::ThreadLocal(thread), _) => Memory::ThreadLocal(thread),
            (Owner::Unknown, _) => Memory::Unknown,
        }
    }

    fn access(&mut self, side: &Side) -> Access {
        let site = side.source.map_or(Place { file: None, offset: side.pc }, |source| Place {
            file: Some(source.file),
            offset: source.offset,
        });
        let snapshot = self.listener.snapshots.get(&(side.thread, side.position));
        // The thread may have ended or entered a signal handler at that very position.
        let places = snapshot.map(|snapshot| snapshot.stack.clone()).filter(|stack| stack.first() == Some(&site));
        let held = snapshot.map(|snapshot| snapshot.locks.clone()).unwrap_or_default();
        let locks = held.into_iter().map(|(lock, place)| Lock {
            address: GuestAddress(lock.address),
            variable: self.variable(side.thread, GuestAddress(lock.address)),
            shared: lock.shared,
            taken_at: super::charged_frame(&self.frames(&[place])).cloned(),
        });
        Access {
            locks: locks.collect(),
            thread: side.thread,
            position: side.position,
            kind: if side.writes { Kind::Write } else { Kind::Read },
            size: Some(side.size).filter(|&size| size > 0),
            through: side.hook.and_then(|row| HOOKS.get(usize::from(row))).map(|&(name, _)| match name {
                _ if name.starts_with("_Zd") => "operator delete",
                _ => name.trim_start_matches('_').trim_end_matches("_chk"),
            }),
            stack: self.frames(&places.unwrap_or_else(|| vec![site])),
        }
    }
}
