//! The payload of `Entry::Accesses`: the values and write versions that `--order relaxed` logs.
//!
//! A payload is a heading and then one item for each location. Items are written as differences from the last item
//! for the same location, so a thread's payloads can only be read in order.

use super::Malformed;
use crate::leb128;

/// The most bytes that a heading takes, and that an item does.
pub const MAX_HEADING: usize = 20;
pub const MAX_ITEM: usize = 33;

/// What the items of a payload are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subject {
    /// The accesses of the next instruction, or of this many iterations of a `rep`.
    Instructions(u64),
    /// Those of the next entry, which is a `Write` or a `Capture`.
    NextEntry,
    /// What locations hold as their epoch ends. Such a payload is encoded by a `Codec` of its own.
    Outcome,
    /// The loads of a locked instruction that had to be tried again.
    Attempt,
    /// New versions for the stores of the payload before, which may have reached memory late.
    Revision,
}

/// A load or store of some bytes of one location.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Item {
    /// A multiple of 8.
    pub address: u64,
    /// In place, with zeros for the other bytes.
    pub value: u64,
    /// A store's own version. For a load, the version that the location had just afterwards: STRIDE's bound.
    pub version: u64,
    /// A bit for each byte.
    pub bytes: u8,
    /// The bytes of a load that no store of this epoch had yet reached.
    pub pristine: u8,
    pub stores: bool,
}

/// All ones in the bytes that `bytes` has a bit for.
#[inline]
pub const fn spread(bytes: u8) -> u64 {
    let bits = (bytes as u64 * 0x0101_0101_0101_0101) & 0x8040_2010_0804_0201;
    ((bits + 0x7f7f_7f7f_7f7f_7f7f) >> 7 & 0x0101_0101_0101_0101) * 0xff
}

/// A bit for each byte of `value` that is not zero.
#[inline]
pub const fn nonzero_bytes(value: u64) -> u8 {
    const LOW: u64 = 0x7f7f_7f7f_7f7f_7f7f;
    let high_bits = (((value & LOW) + LOW) | value) & !LOW;
    ((high_bits >> 7).wrapping_mul(0x0102_0408_1020_4080) >> 56) as u8
}

/// The bits of an item's first byte. The two after `STORES` index `COMMON_BYTES`.
mod flag {
    pub const STORES: u8 = 1;
    pub const KNOWN_ADDRESS: u8 = 1 << 3;
    pub const SAME_VERSION: u8 = 1 << 4;
    pub const SAME_VALUE: u8 = 1 << 5;
    pub const ALL_PRISTINE: u8 = 1 << 6;
    pub const SOME_PRISTINE: u8 = 1 << 7;
}

const COMMON_BYTES: [u8; 3] = [0xff, 0x0f, 0xf0];
/// The bit of a heading that says that an epoch follows. The subject is below it, and its count above.
const NEW_EPOCH: u64 = 8;
const ROWS: usize = 256;

#[derive(Clone, Copy, Debug, Default)]
struct Row {
    address: u64,
    value: u64,
    version: u64,
}

/// Encodes one thread's payloads, or decodes them.
#[derive(Clone, Debug)]
pub struct Codec {
    rows: [Row; ROWS],
    /// The last address that no row had.
    address: u64,
    version: u64,
    epoch: u64,
}

impl Default for Codec {
    fn default() -> Self {
        Self { rows: [Row::default(); ROWS], address: 0, version: 0, epoch: 0 }
    }
}

/// Room for a payload, and how much of it is used.
pub struct Payload<'a> {
    room: &'a mut [u8],
    used: usize,
}

impl<'a> Payload<'a> {
    pub fn new(room: &'a mut [u8]) -> Self {
        Self { room, used: 0 }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.room[..self.used]
    }

    #[inline]
    fn byte(&mut self, byte: u8) {
        self.room[self.used] = byte;
        self.used += 1;
    }

    #[inline]
    fn number(&mut self, value: u64) {
        leb128::write(value, |byte| self.byte(byte));
    }

    #[inline]
    fn difference(&mut self, value: u64, from: u64) {
        self.number(leb128::zigzag(value.wrapping_sub(from) as i64));
    }
}

fn byte(input: &mut &[u8]) -> Result<u8, Malformed> {
    input.split_off_first().copied().ok_or(Malformed)
}

fn number(input: &mut &[u8]) -> Result<u64, Malformed> {
    leb128::read(input).map_err(|_| Malformed)
}

fn difference(input: &mut &[u8], from: u64) -> Result<u64, Malformed> {
    number(input).map(|value| from.wrapping_add_signed(leb128::unzigzag(value)))
}

#[inline]
fn row_of(address: u64) -> usize {
    (address >> 3 ^ address >> 11) as usize % ROWS
}

/// The subject of `payload`, which tells the codec to read it with.
pub fn subject(mut payload: &[u8]) -> Result<Subject, Malformed> {
    let heading = number(&mut payload)?;
    Ok(match (heading % NEW_EPOCH, heading / (2 * NEW_EPOCH)) {
        (0, count @ 1..) => Subject::Instructions(count),
        (1, _) => Subject::NextEntry,
        (2, _) => Subject::Outcome,
        (3, _) => Subject::Attempt,
        (4, _) => Subject::Revision,
        _ => return Err(Malformed),
    })
}

impl Codec {
    /// An epoch lasts from one stop of all threads of a process to the next.
    #[inline]
    pub fn encode_heading(&mut self, subject: Subject, epoch: u64, out: &mut Payload) {
        let heading = match subject {
            Subject::Instructions(count) => count * 2 * NEW_EPOCH,
            Subject::NextEntry => 1,
            Subject::Outcome => 2,
            Subject::Attempt => 3,
            Subject::Revision => 4,
        };
        if epoch == self.epoch {
            return out.number(heading);
        }
        out.number(heading | NEW_EPOCH);
        out.number(epoch);
        self.epoch = epoch;
    }

    /// Moves `input` past the heading, and returns the epoch.
    pub fn decode_heading(&mut self, input: &mut &[u8]) -> Result<u64, Malformed> {
        if number(input)? & NEW_EPOCH != 0 {
            self.epoch = number(input)?;
        }
        Ok(self.epoch)
    }

    /// The row for `address`. One that is taken over starts from the last version seen anywhere.
    #[inline]
    fn claim_row(&mut self, address: u64) -> &mut Row {
        let row = &mut self.rows[row_of(address)];
        if row.address != address {
            (*row, self.address) = (Row { address, value: 0, version: self.version }, address);
        }
        row
    }

    #[inline]
    pub fn encode(&mut self, item: &Item, out: &mut Payload) {
        let (known, previous) = (self.rows[row_of(item.address)].address == item.address, self.address);
        let row = self.claim_row(item.address);
        let change = (item.value ^ row.value) & spread(item.bytes);
        let shape = COMMON_BYTES.iter().position(|&bytes| bytes == item.bytes).unwrap_or(COMMON_BYTES.len());
        let some_pristine = item.pristine != 0 && item.pristine != item.bytes;
        let bit = |set: bool, flag: u8| if set { flag } else { 0 };
        out.byte(
            bit(item.stores, flag::STORES)
                | (shape as u8) << 1
                | bit(known, flag::KNOWN_ADDRESS)
                | bit(item.version == row.version, flag::SAME_VERSION)
                | bit(change == 0, flag::SAME_VALUE)
                | bit(item.pristine == item.bytes, flag::ALL_PRISTINE)
                | bit(some_pristine, flag::SOME_PRISTINE),
        );
        if known {
            out.byte(row_of(item.address) as u8);
        } else {
            out.difference(item.address / 8, previous / 8);
        }
        if shape == COMMON_BYTES.len() {
            out.byte(item.bytes);
        }
        if some_pristine {
            out.byte(item.pristine);
        }
        if item.version != row.version {
            out.difference(item.version, row.version);
        }
        if change != 0 {
            out.number(change >> (8 * item.bytes.trailing_zeros()));
        }
        (row.value, row.version) = (row.value ^ change, item.version);
        self.version = item.version;
    }

    /// Reads the item at the start of `input`, and moves `input` past it.
    pub fn decode(&mut self, input: &mut &[u8]) -> Result<Item, Malformed> {
        let flags = byte(input)?;
        let address = match flags & flag::KNOWN_ADDRESS {
            0 => difference(input, self.address / 8)?.wrapping_mul(8),
            _ => self.rows[usize::from(byte(input)?)].address,
        };
        let bytes = match COMMON_BYTES.get(usize::from(flags >> 1 & 3)) {
            Some(&bytes) => bytes,
            None => byte(input).ok().filter(|&bytes| bytes != 0).ok_or(Malformed)?,
        };
        let pristine = match flags & (flag::ALL_PRISTINE | flag::SOME_PRISTINE) {
            0 => 0,
            flag::ALL_PRISTINE => bytes,
            _ => byte(input)? & bytes,
        };
        let row = self.claim_row(address);
        if flags & flag::SAME_VERSION == 0 {
            row.version = difference(input, row.version)?;
        }
        if flags & flag::SAME_VALUE == 0 {
            row.value ^= number(input)? << (8 * bytes.trailing_zeros());
        }
        let (value, version) = (row.value & spread(bytes), row.version);
        self.version = version;
        Ok(Item { address, value, version, bytes, pristine, stores: flags & flag::STORES != 0 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn masks_of_bytes_and_of_bits_agree() {
        for bytes in 0..=u8::MAX {
            let expected = u64::from_le_bytes(core::array::from_fn(|byte| (bytes >> byte & 1) * 0xff));
            assert_eq!(spread(bytes), expected);
            assert_eq!(nonzero_bytes(expected & 0x8001_7f80_01ff_1040), bytes);
        }
    }

    #[test]
    fn payloads_decode_to_what_was_encoded() {
        let (mut encoder, mut decoder, mut state) = (Codec::default(), Codec::default(), 1_u64);
        let mut random = || {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            state.rotate_left(29) >> (state >> 58)
        };
        let subjects = [Subject::Instructions(1), Subject::Instructions(300), Subject::NextEntry, Subject::Revision];
        for round in 0..20_000 {
            let bytes = [0xff, 0x0f, 0xf0, random() as u8 | 4][round % 4];
            let (address, value, version) = (random() & !7, random() & spread(bytes), random());
            let pristine = [0, bytes, random() as u8 & bytes][round % 3];
            let item = Item { address, value, version, bytes, pristine, stores: round % 5 == 0 };
            let (written, epoch) = (subjects[round / 7 % 4], round as u64 / 100);

            let mut room = [0; MAX_HEADING + MAX_ITEM];
            let mut payload = Payload::new(&mut room);
            encoder.encode_heading(written, epoch, &mut payload);
            encoder.encode(&item, &mut payload);
            let mut input = payload.bytes();
            assert_eq!(subject(input), Ok(written));
            assert_eq!(decoder.decode_heading(&mut input), Ok(epoch));
            assert_eq!(decoder.decode(&mut input), Ok(item));
            assert!(input.is_empty());
        }
    }
}
