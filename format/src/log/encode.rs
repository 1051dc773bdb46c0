//! Entries to bytes.

use super::history::History;
use super::{Child, Entry, Span, Stamp, kind, tag};
use crate::{Position, leb128};

#[derive(Clone, Debug, Default)]
pub struct Encoder {
    history: History,
}

struct Cursor<'a> {
    bytes: &'a mut [u8],
    used: usize,
}

/// Returns how many bytes `value` has taken.
#[inline(never)]
fn long_number(value: u64, into: &mut [u8]) -> usize {
    let mut used = 0;
    leb128::write(value, |byte| {
        into[used] = byte;
        used += 1;
    });
    used
}

impl Cursor<'_> {
    /// With a known bound on each step, the compiler drops most tests of the room.
    #[inline(always)]
    fn number(&mut self, value: u64) {
        match value {
            0..0x80 => self.verbatim(&[value as u8]),
            0x80..0x4000 => self.verbatim(&[value as u8 | 0x80, (value >> 7) as u8]),
            _ => self.used += long_number(value, &mut self.bytes[self.used..]).min(leb128::MAX_LENGTH),
        }
    }

    fn numbers(&mut self, values: &[u64]) {
        values.iter().for_each(|&value| self.number(value));
    }

    #[inline(always)]
    fn signed(&mut self, value: i64) {
        self.number(leb128::zigzag(value));
    }

    /// Writes `value` as its distance from `previous`, which it then replaces.
    #[inline(always)]
    fn relative(&mut self, value: u64, previous: &mut u64) {
        self.signed(value.wrapping_sub(*previous) as i64);
        *previous = value;
    }

    #[inline(always)]
    fn verbatim(&mut self, bytes: &[u8]) {
        self.bytes[self.used..][..bytes.len()].copy_from_slice(bytes);
        self.used += bytes.len();
    }

    #[inline(always)]
    fn payload(&mut self, kind: u64, bytes: &[u8]) {
        self.number(kind);
        self.number(bytes.len() as u64);
        self.verbatim(bytes);
    }

    fn span(&mut self, kind: u64, span: Span, rest: &[u64]) {
        self.numbers(&[kind, span.start, span.length]);
        self.numbers(rest);
    }

    fn child(&mut self, kind: u64, child: Child) {
        self.numbers(&[kind, child.thread.0.into(), child.stack, child.thread_pointer]);
    }
}

impl Encoder {
    pub fn history(&self) -> &History {
        &self.history
    }

    /// Partial transitive reduction: whether an edge already in the log makes this one needless.
    #[inline]
    pub fn implies(&self, edge: Stamp) -> bool {
        self.history.latest(edge.thread).is_some_and(|clock| clock >= edge.clock)
    }

    /// The same as `encode` of an `Entry::Edge`, for the path that is hot enough to want it inlined.
    #[inline]
    pub fn encode_edge(&mut self, position: Position, edge: Stamp, into: &mut [u8]) -> usize {
        let mut out = Cursor { bytes: into, used: 0 };
        let gap = self.advance(position);
        if edge.thread == self.history.last_peer {
            out.number(gap | tag::EDGE_TO_SAME_THREAD);
        } else {
            out.numbers(&[gap | tag::EDGE, edge.thread.0.into()]);
        }
        out.number(edge.clock.0.wrapping_sub(self.history.latest(edge.thread).unwrap_or_default().0));
        self.history.interact(edge);
        out.used
    }

    /// Writes `entry` at the start of `into` and returns its length. Positions must not decrease, and `into` must
    /// hold `MAX_OVERHEAD` bytes more than the payload.
    #[inline(always)]
    pub fn encode(&mut self, position: Position, entry: &Entry, into: &mut [u8]) -> usize {
        if let Entry::Edge(edge) = *entry {
            return self.encode_edge(position, edge, into);
        }
        let mut out = Cursor { bytes: into, used: 0 };
        let gap = self.advance(position);
        out.number(gap | if matches!(entry, Entry::Call { .. }) { tag::CALL } else { tag::OTHER });
        // What every system call logs is written inline, and the rest out of its way.
        match *entry {
            Entry::Call { hash } => out.verbatim(&hash.to_le_bytes()),
            Entry::Return(value) => {
                out.number(kind::RETURN);
                out.signed(value);
            }
            Entry::Write { address, bytes } => {
                out.payload(kind::WRITE, bytes);
                out.relative(address.0, &mut self.history.address);
            }
            _ => return self.encode_uncommon(entry, out),
        }
        out.used
    }

    #[inline(never)]
    fn encode_uncommon(&mut self, entry: &Entry, mut out: Cursor) -> usize {
        match *entry {
            Entry::Edge(_) | Entry::Call { .. } | Entry::Return(_) | Entry::Write { .. } => {
                unreachable!("`encode` writes these")
            }
            Entry::Values([a, b, c, d]) => out.numbers(&[kind::VALUES, a, b, c, d]),
            Entry::Map { span, protection, source: None } => out.span(kind::MAP_ZEROS, span, &[protection.into()]),
            Entry::Map { span, protection, source: Some(source) } => {
                out.span(kind::MAP_FILE, span, &[protection.into(), source.file.0.into(), source.offset]);
            }
            Entry::Unmap(span) => out.span(kind::UNMAP, span, &[]),
            Entry::Protect { span, protection } => out.span(kind::PROTECT, span, &[protection.into()]),
            Entry::Remap { from, to, keep } => out.span(kind::REMAP, from, &[to.start, to.length, keep.into()]),
            Entry::Advise { span, advice } => out.span(kind::ADVISE, span, &[advice.into()]),
            Entry::Capture(span) => {
                out.numbers(&[kind::CAPTURE, span.length]);
                out.relative(span.start, &mut self.history.address);
            }
            Entry::Stage(bytes) => out.payload(kind::STAGE, bytes),
            Entry::Output { stream, length, checksum, serial } => {
                out.numbers(&[kind::OUTPUT, stream as u64, length]);
                out.verbatim(&checksum.to_le_bytes());
                out.relative(serial, &mut self.history.serial);
            }
            Entry::Signal { number, code, address } => {
                out.numbers(&[kind::SIGNAL, number.into(), address.0]);
                out.signed(code.into());
            }
            Entry::Registers(registers) => {
                out.numbers(&[kind::REGISTERS, registers.pc, registers.flags]);
                out.numbers(&registers.general);
            }
            Entry::Vectors(bytes) => out.payload(kind::VECTORS, bytes),
            Entry::ThreadPointer(address) => out.numbers(&[kind::THREAD_POINTER, address]),
            Entry::Spawn(child) => out.child(kind::SPAWN, child),
            Entry::Fork(child) => out.child(kind::FORK, child),
            Entry::Start => out.number(kind::START),
            Entry::Accesses(bytes) => out.payload(kind::ACCESSES, bytes),
        }
        out.used
    }

    /// The paper's free run: the instructions since the last entry, shifted to make room for a tag.
    #[inline]
    fn advance(&mut self, position: Position) -> u64 {
        let gap = position.0 - self.history.position.0;
        self.history.position = position;
        gap << 2
    }
}
