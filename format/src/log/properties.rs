//! What must hold for every log, and the bytes that every release must keep reading.

use std::collections::HashMap;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::{
    Child, Decoder, Encoder, Entry, FileOffset, MAX_OVERHEAD, MAX_PAYLOAD, Malformed, Registers, Span, Stamp, Stream,
};
use crate::{Clock, FileId, GuestAddress, Position, ThreadId};

/// The gap shares its number with a tag of two bits.
const MAX_GAP: u64 = u64::MAX >> 2;

static PAYLOADS: [u8; MAX_PAYLOAD + 256] = {
    let (mut bytes, mut index) = ([0; MAX_PAYLOAD + 256], 0);
    while index < bytes.len() {
        bytes[index] = (index * 7) as u8;
        index += 1;
    }
    bytes
};

/// Numbers of every length, and their complements.
fn number() -> impl Strategy<Value = u64> {
    (any::<u64>(), 0..=64_u32, any::<bool>())
        .prop_map(|(bits, shift, invert)| bits.unbounded_shr(shift) ^ if invert { u64::MAX } else { 0 })
}

/// Few enough to recur, and some share a row of the table of interactions.
fn thread() -> impl Strategy<Value = ThreadId> {
    prop_oneof![4 => (0..3_u32, 0..3_u32).prop_map(|(row, lap)| row + 64 * lap), 1 => any::<u32>()].prop_map(ThreadId)
}

fn stamp(thread: u32, clock: u64) -> Stamp {
    Stamp { thread: ThreadId(thread), clock: Clock(clock) }
}

fn entry() -> impl Strategy<Value = Entry<'static>> {
    let length = prop_oneof![8 => 0..200_usize, 1 => Just(MAX_PAYLOAD)];
    (0..26, thread(), proptest::array::uniform18(number()), length).prop_map(|(kind, thread, numbers, length)| {
        let [a, b, general @ ..] = numbers;
        let [c, d, e, ..] = general;
        let (span, bytes) = (Span::new(a, b), &PAYLOADS[e as usize % 256..][..length]);
        let child = Child { thread, stack: a, thread_pointer: b };
        match kind {
            0 => Entry::Call { hash: a as u16 },
            1 => Entry::Return(a as i64),
            2 => Entry::Values([a, b, c, d]),
            3 => Entry::Write { address: GuestAddress(a), bytes },
            4 => Entry::Map { span, protection: c as u8, source: None },
            5 => {
                Entry::Map { span, protection: c as u8, source: Some(FileOffset { file: FileId(d as u32), offset: e }) }
            }
            6 => Entry::Unmap(span),
            7 => Entry::Protect { span, protection: c as u8 },
            8 => Entry::Remap { from: span, to: Span::new(c, d), keep: e & 1 == 1 },
            9 => Entry::Advise { span, advice: c as u8 },
            10 => Entry::Capture(span),
            11 => Entry::Stage(bytes),
            12 => Entry::Output {
                stream: [Stream::Output, Stream::Error][a as usize % 2],
                length: b,
                checksum: c as u32,
                serial: d,
            },
            13 => Entry::Signal { number: a as u8, code: b as i32, address: GuestAddress(c) },
            14 => Entry::Registers(Registers { general, pc: a, flags: b }),
            15 => Entry::Vectors(bytes),
            16 => Entry::ThreadPointer(a),
            17 => Entry::Spawn(child),
            18 => Entry::Fork(child),
            19 => Entry::Start,
            _ => Entry::Edge(Stamp { thread, clock: Clock(a) }),
        }
    })
}

fn log() -> impl Strategy<Value = Vec<(Position, Entry<'static>)>> {
    vec((number(), entry()), 1..40).prop_map(|steps| {
        let mut position = 0_u64;
        let place = |(gap, entry): (u64, _)| {
            position = position.saturating_add(if gap > MAX_GAP { gap % 2 } else { gap });
            (Position(position), entry)
        };
        steps.into_iter().map(place).collect()
    })
}

/// Gives the encoder only the room that it is promised, so that a longer entry panics.
fn encode(encoder: &mut Encoder, position: Position, entry: &Entry) -> Vec<u8> {
    let mut bytes = vec![0; MAX_OVERHEAD + entry.payload().len()];
    let length = encoder.encode(position, entry, &mut bytes);
    bytes.truncate(length);
    bytes
}

fn encode_all(log: &[(Position, Entry)]) -> Vec<u8> {
    let mut encoder = Encoder::default();
    log.iter().flat_map(|(position, entry)| encode(&mut encoder, *position, entry)).collect()
}

/// The entries up to the first that is malformed, and the bytes from there on.
fn decode_all(mut bytes: &[u8]) -> (Vec<(Position, Entry<'_>)>, &[u8]) {
    let mut decoder = Decoder::default();
    (std::iter::from_fn(|| decoder.decode(&mut bytes).ok()).collect(), bytes)
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_log_decodes_to_itself(log in log()) {
        let bytes = encode_all(&log);
        prop_assert_eq!(decode_all(&bytes), (log, &[][..]));
    }

    #[test]
    fn a_cut_log_decodes_to_its_whole_entries(log in log(), cut in any::<prop::sample::Index>()) {
        let bytes = encode_all(&log);
        let cut = cut.index(bytes.len());
        let (decoded, rest) = decode_all(&bytes[..cut]);
        prop_assert_eq!(&decoded, &log[..decoded.len()]);
        prop_assert_eq!(encode_all(&decoded).len(), cut - rest.len());
        prop_assert!(encode_all(&log[..=decoded.len()]).len() > cut);
    }

    #[test]
    fn whatever_arbitrary_bytes_decode_to_is_a_log(bytes in vec(prop_oneof![0..20_u8, Just(3), Just(0xff), any::<u8>()], 0..300)) {
        for start in 0..bytes.len().min(32) {
            let (log, _) = decode_all(&bytes[start..]);
            let again = encode_all(&log);
            prop_assert_eq!(decode_all(&again).0, log);
        }
    }

    #[test]
    fn only_edges_that_the_log_covers_are_implied(edges in vec((thread(), 1..12_u64), 0..60)) {
        let (mut encoder, mut reached) = (Encoder::default(), HashMap::new());
        for (thread, clock) in edges {
            let (edge, reached) = (stamp(thread.0, clock), reached.entry(thread).or_insert(0));
            if encoder.implies(edge) {
                prop_assert!(*reached >= clock);
            } else {
                encode(&mut encoder, Position(0), &Entry::Edge(edge));
                *reached = clock.max(*reached);
                prop_assert!(encoder.implies(edge) && encoder.implies(stamp(thread.0, clock - 1)));
            }
        }
    }
}

#[test]
fn the_longest_entry_fits() {
    let entry = Entry::Registers(Registers { general: [u64::MAX; 16], pc: u64::MAX, flags: u64::MAX });
    assert_eq!(encode(&mut Encoder::default(), Position(MAX_GAP), &entry).len(), 10 + 1 + 18 * 10);
}

#[test]
fn values_out_of_range_are_malformed() {
    let long_payload = [&[3, 10, 0x81, 0x80, 2], &PAYLOADS[..=MAX_PAYLOAD]].concat();
    let cases: [(&str, &[u8]); 6] = [
        ("kind", &[3, 0x7f]),
        ("stream", &[3, 11, 3, 0, 0, 0, 0, 0, 0]),
        ("thread", &[1, 0x80, 0x80, 0x80, 0x80, 0x10, 0]),
        ("protection", &[3, 6, 0, 0, 0x80, 2]),
        ("number", &[3, 0, 0x80, 0x80, 0x80, 0x80, 0x80, 0x80, 0x80, 0x80, 0x80, 0x80, 0]),
        ("payload", &long_payload),
    ];
    for (what, mut bytes) in cases {
        assert_eq!(Decoder::default().decode(&mut bytes), Err(Malformed), "{what}");
    }
}

/// Traces on disk hold these bytes. A row may be added, but never changed.
#[test]
fn the_encoding_is_pinned() {
    let (span, child) = (Span::new(0x1000, 0x2000), Child { thread: ThreadId(5), stack: 0x80, thread_pointer: 6 });
    let source = Some(FileOffset { file: FileId(7), offset: 0x3000 });
    let registers = Registers { general: core::array::from_fn(|index| index as u64), pc: 0x40, flags: 0x202 };
    let rows: [(u64, Entry, &[u8]); 29] = [
        (5, Entry::Edge(stamp(2, 300)), &[0x15, 2, 0xac, 2]),
        (6, Entry::Edge(stamp(2, 310)), &[4, 10]),
        (6, Entry::Edge(stamp(34, 1)), &[1, 34, 1]),
        (6, Entry::Edge(stamp(2, 311)), &[1, 2, 1]),
        // Thread 66 takes the row of thread 2, whose clock then starts from zero again.
        (6, Entry::Edge(stamp(66, 4)), &[1, 66, 4]),
        (6, Entry::Edge(stamp(2, 312)), &[1, 2, 0xb8, 2]),
        (106, Entry::Call { hash: 0x1234 }, &[0x92, 3, 0x34, 0x12]),
        (106, Entry::Return(-2), &[3, 0, 3]),
        (107, Entry::Values([1, 2, 3, u64::MAX]), &[7, 1, 1, 2, 3, 255, 255, 255, 255, 255, 255, 255, 255, 255, 1]),
        (107, Entry::Write { address: GuestAddress(0x100), bytes: b"hi" }, &[3, 2, 2, b'h', b'i', 0x80, 4]),
        (107, Entry::Write { address: GuestAddress(0xf8), bytes: b"" }, &[3, 2, 0, 15]),
        (107, Entry::Map { span, protection: 3, source: None }, &[3, 3, 0x80, 0x20, 0x80, 0x40, 3]),
        (107, Entry::Map { span, protection: 5, source }, &[3, 4, 0x80, 0x20, 0x80, 0x40, 5, 7, 0x80, 0x60]),
        (107, Entry::Unmap(span), &[3, 5, 0x80, 0x20, 0x80, 0x40]),
        (107, Entry::Protect { span, protection: 1 }, &[3, 6, 0x80, 0x20, 0x80, 0x40, 1]),
        (107, Entry::Remap { from: span, to: Span::new(8, 9), keep: true }, &[3, 7, 0x80, 0x20, 0x80, 0x40, 8, 9, 1]),
        (107, Entry::Advise { span, advice: 4 }, &[3, 8, 0x80, 0x20, 0x80, 0x40, 4]),
        (107, Entry::Capture(Span::new(0xfa, 6)), &[3, 9, 6, 4]),
        (107, Entry::Stage(b"!"), &[3, 10, 1, b'!']),
        (
            107,
            Entry::Output { stream: Stream::Output, length: 7, checksum: 0x0403_0201, serial: 3 },
            &[3, 11, 1, 7, 1, 2, 3, 4, 6],
        ),
        (
            107,
            Entry::Output { stream: Stream::Error, length: 1, checksum: 9, serial: 4 },
            &[3, 11, 2, 1, 9, 0, 0, 0, 2],
        ),
        (107, Entry::Signal { number: 11, code: -6, address: GuestAddress(8) }, &[3, 12, 11, 8, 11]),
        (
            107,
            Entry::Registers(registers),
            &[3, 13, 0x40, 0x82, 4, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15],
        ),
        (107, Entry::Vectors(&[0x7f, 3]), &[3, 14, 2, 0x7f, 3]),
        (107, Entry::ThreadPointer(0x81), &[3, 15, 0x81, 1]),
        (107, Entry::Spawn(child), &[3, 16, 5, 0x80, 1, 6]),
        (107, Entry::Fork(child), &[3, 17, 5, 0x80, 1, 6]),
        (107, Entry::Start, &[3, 18]),
        (108, Entry::Edge(stamp(2, 313)), &[4, 1]),
    ];
    let (mut encoder, mut decoder) = (Encoder::default(), Decoder::default());
    for (position, entry, mut bytes) in rows {
        assert_eq!(encode(&mut encoder, Position(position), &entry), bytes, "{entry:?}");
        assert_eq!((decoder.decode(&mut bytes), bytes), (Ok((Position(position), entry)), &[][..]));
    }
}
