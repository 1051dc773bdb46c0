//! Turns a thread's loads and stores into items of its log.

use alloc::vec::Vec;

use ditto_format::log::accesses::{Codec, Item, MAX_HEADING, MAX_ITEM, Payload, Subject, nonzero_bytes, spread};

use super::versions;
use crate::memory::order::Orderer;

#[derive(Default)]
pub struct Journal {
    /// The accesses of the instruction or entry under way.
    items: Vec<Item>,
    codec: Codec,
    room: Vec<u8>,
    /// The floor of versions as of the thread's last store, and the epoch that was in.
    floor: (u64, u64),
}

/// Calls `each` with an item for every location that `bytes` at `address` touch, and where in `bytes` that starts.
#[inline]
fn split(address: u64, bytes: &[u8], mut each: impl FnMut(Item, usize)) {
    let mut done = 0;
    while done < bytes.len() {
        let start = address + done as u64;
        let (skipped, rest) = ((start % 8) as usize, &bytes[done..]);
        let length = rest.len().min(8 - skipped);
        let (value, mask) = (number(rest, length) << (8 * skipped), (u8::MAX >> (8 - length)) << skipped);
        each(Item { address: start & !7, value, bytes: mask, ..Item::default() }, done);
        done += length;
    }
}

#[inline]
fn number(bytes: &[u8], length: usize) -> u64 {
    match (length, bytes) {
        (8, _) if let Some(word) = bytes.first_chunk() => u64::from_le_bytes(*word),
        (4, _) if let Some(half) = bytes.first_chunk() => u32::from_le_bytes(*half).into(),
        _ => bytes[..length].iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte)),
    }
}

impl Journal {
    /// Forgets the accesses so far.
    #[inline]
    pub fn clear(&mut self) {
        self.items.clear();
    }

    /// Notes that `bytes` have just been loaded from `address`.
    #[inline]
    pub fn loaded(&mut self, address: u64, bytes: &[u8]) {
        split(address, bytes, |mut item, _| {
            versions::bound(&mut item);
            self.items.push(item);
        });
    }

    /// Notes that `bytes` are about to be stored at `address`, or only those that differ from `unless`.
    #[inline]
    pub fn will_store(&mut self, order: &mut Orderer, address: u64, bytes: &[u8], unless: Option<&[u8]>) {
        if self.floor.1 != versions::epoch() {
            self.floor = (versions::floor(), versions::epoch());
        }
        split(address, bytes, |mut item, offset| {
            if let Some(old) = unless {
                let old = number(&old[offset..], item.bytes.count_ones() as usize) << (8 * item.bytes.trailing_zeros());
                item.bytes = nonzero_bytes(item.value ^ old);
                item.value &= spread(item.bytes);
            }
            if item.bytes != 0 {
                item.stores = true;
                versions::raise(order.slot, &mut item, self.floor.0);
                self.items.push(item);
            }
        });
    }

    /// Logs the accesses that have been noted.
    #[inline]
    pub fn log(&mut self, order: &mut Orderer, subject: Subject) {
        if self.items.is_empty() {
            return;
        }
        let size = MAX_HEADING + self.items.len() * MAX_ITEM;
        if self.room.len() < size {
            self.room.resize(size.max(1024), 0);
        }
        let mut payload = Payload::new(&mut self.room);
        self.codec.encode_heading(subject, versions::epoch(), &mut payload);
        self.items.iter().for_each(|item| self.codec.encode(item, &mut payload));
        order.log.note_accesses(payload.bytes());
    }

    /// Logs the loads of a locked instruction that has lost a race. They may be all that tells what memory held at first.
    #[cold]
    pub fn log_attempt(&mut self, order: &mut Orderer) {
        self.items.retain(|item| item.pristine != 0);
        self.log(order, Subject::Attempt);
    }

    /// To be called once logged stores have been made. Revises them if the thread may have been interrupted.
    #[inline]
    pub fn stored(&mut self, order: &mut Orderer) {
        let now = versions::floor();
        if versions::is_long(core::mem::replace(&mut self.floor.0, now), now) {
            self.revise(order);
        }
    }

    /// Gives the stores that have just been made new versions. One is too low if other threads stored between its
    /// taking and the store, and that misleads the resolver far more than one that is too high.
    pub fn revise(&mut self, order: &mut Orderer) {
        self.floor.0 = versions::floor();
        self.items.retain(|item| item.stores);
        self.items.iter_mut().for_each(|item| versions::raise(order.slot, item, self.floor.0));
        self.log(order, Subject::Revision);
    }
}
