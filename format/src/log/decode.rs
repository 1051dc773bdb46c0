//! Bytes to entries.

use super::history::History;
use super::{Child, Entry, FileOffset, MAX_PAYLOAD, Registers, Span, Stamp, Stream, kind, tag};
use crate::{Clock, FileId, GuestAddress, Position, ThreadId, leb128};

/// The bytes are not a whole entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed;

#[derive(Clone, Debug, Default)]
pub struct Decoder {
    history: History,
}

struct Cursor<'a>(&'a [u8]);

impl<'a> Cursor<'a> {
    #[inline(always)]
    fn number(&mut self) -> Result<u64, Malformed> {
        leb128::read(&mut self.0).map_err(|_| Malformed)
    }

    fn narrow<T: TryFrom<u64>>(&mut self) -> Result<T, Malformed> {
        self.number()?.try_into().map_err(|_| Malformed)
    }

    fn numbers<const N: usize>(&mut self) -> Result<[u64; N], Malformed> {
        let mut values = [0; N];
        for value in &mut values {
            *value = self.number()?;
        }
        Ok(values)
    }

    #[inline(always)]
    fn signed(&mut self) -> Result<i64, Malformed> {
        self.number().map(leb128::unzigzag)
    }

    #[inline(always)]
    fn relative(&mut self, previous: &mut u64) -> Result<u64, Malformed> {
        *previous = previous.wrapping_add_signed(self.signed()?);
        Ok(*previous)
    }

    fn verbatim<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        let (bytes, rest) = self.0.split_first_chunk().ok_or(Malformed)?;
        self.0 = rest;
        Ok(*bytes)
    }

    #[inline(always)]
    fn payload(&mut self) -> Result<&'a [u8], Malformed> {
        let length = self.narrow()?;
        let (bytes, rest) = self.0.split_at_checked(length).filter(|_| length <= MAX_PAYLOAD).ok_or(Malformed)?;
        self.0 = rest;
        Ok(bytes)
    }

    fn span(&mut self) -> Result<Span, Malformed> {
        Ok(Span { start: self.number()?, length: self.number()? })
    }

    fn child(&mut self) -> Result<Child, Malformed> {
        Ok(Child { thread: ThreadId(self.narrow()?), stack: self.number()?, thread_pointer: self.number()? })
    }
}

impl Decoder {
    /// For the middle of a log, where its encoder had this history.
    pub fn resuming(history: History) -> Self {
        Self { history }
    }

    /// Reads the entry at the start of `bytes`, and moves `bytes` past it.
    #[inline]
    pub fn decode<'a>(&mut self, bytes: &mut &'a [u8]) -> Result<(Position, Entry<'a>), Malformed> {
        self.decode_to(bytes, |position, entry| (position, entry))
    }

    /// The same, but hands the entry to `take`. Inlined, that moves only its fields, where a whole entry is 150 bytes.
    #[inline(always)]
    pub fn decode_to<'a, T>(
        &mut self,
        bytes: &mut &'a [u8],
        take: impl FnOnce(Position, Entry<'a>) -> T,
    ) -> Result<T, Malformed> {
        let mut input = Cursor(bytes);
        let first = input.number()?;
        let position = Position(self.history.position.0.checked_add(first >> 2).ok_or(Malformed)?);
        self.history.position = position;
        let taken = match first & 3 {
            tag::EDGE_TO_SAME_THREAD => take(position, self.edge(self.history.last_peer, &mut input)?),
            tag::EDGE => take(position, self.edge(ThreadId(input.narrow()?), &mut input)?),
            tag::CALL => take(position, Entry::Call { hash: u16::from_le_bytes(input.verbatim()?) }),
            _ => match input.number()? {
                kind::RETURN => take(position, Entry::Return(input.signed()?)),
                kind::WRITE => {
                    let bytes = input.payload()?;
                    let address = GuestAddress(input.relative(&mut self.history.address)?);
                    take(position, Entry::Write { address, bytes })
                }
                kind => {
                    // A copy keeps the cursor itself out of memory.
                    let mut rest = Cursor(input.0);
                    let entry = self.uncommon(kind, &mut rest)?;
                    input = rest;
                    take(position, entry)
                }
            },
        };
        *bytes = input.0;
        Ok(taken)
    }

    #[inline(always)]
    fn edge<'a>(&mut self, thread: ThreadId, input: &mut Cursor) -> Result<Entry<'a>, Malformed> {
        let clock = Clock(self.history.latest(thread).unwrap_or_default().0.wrapping_add(input.number()?));
        self.history.interact(Stamp { thread, clock });
        Ok(Entry::Edge(Stamp { thread, clock }))
    }

    #[inline(never)]
    fn uncommon<'a>(&mut self, kind: u64, input: &mut Cursor<'a>) -> Result<Entry<'a>, Malformed> {
        Ok(match kind {
            kind::VALUES => Entry::Values(input.numbers()?),
            kind::MAP_ZEROS => Entry::Map { span: input.span()?, protection: input.narrow()?, source: None },
            kind::MAP_FILE => Entry::Map {
                span: input.span()?,
                protection: input.narrow()?,
                source: Some(FileOffset { file: FileId(input.narrow()?), offset: input.number()? }),
            },
            kind::UNMAP => Entry::Unmap(input.span()?),
            kind::PROTECT => Entry::Protect { span: input.span()?, protection: input.narrow()? },
            kind::REMAP => Entry::Remap { from: input.span()?, to: input.span()?, keep: input.number()? != 0 },
            kind::ADVISE => Entry::Advise { span: input.span()?, advice: input.narrow()? },
            kind::CAPTURE => {
                let length = input.number()?;
                Entry::Capture(Span { start: input.relative(&mut self.history.address)?, length })
            }
            kind::STAGE => Entry::Stage(input.payload()?),
            kind::OUTPUT => Entry::Output {
                stream: match input.number()? {
                    1 => Stream::Output,
                    2 => Stream::Error,
                    _ => return Err(Malformed),
                },
                length: input.number()?,
                checksum: u32::from_le_bytes(input.verbatim()?),
                serial: input.relative(&mut self.history.serial)?,
            },
            kind::SIGNAL => Entry::Signal {
                number: input.narrow()?,
                address: GuestAddress(input.number()?),
                code: input.signed()?.try_into().map_err(|_| Malformed)?,
            },
            kind::REGISTERS => {
                Entry::Registers(Registers { pc: input.number()?, flags: input.number()?, general: input.numbers()? })
            }
            kind::VECTORS => Entry::Vectors(input.payload()?),
            kind::THREAD_POINTER => Entry::ThreadPointer(input.number()?),
            kind::SPAWN => Entry::Spawn(input.child()?),
            kind::FORK => Entry::Fork(input.child()?),
            kind::START => Entry::Start,
            kind::ACCESSES => Entry::Accesses(input.payload()?),
            _ => return Err(Malformed),
        })
    }
}
