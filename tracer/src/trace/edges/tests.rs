use ditto_format::log::{Encoder, MAX_OVERHEAD, ROUND_CLOCK, Stamp};
use ditto_format::{Clock, Position, ThreadId};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

/// Each step is a gap and a peer's clock, or with peer zero the result of a call.
fn log(steps: impl IntoIterator<Item = (u64, u32, u64)>) -> Vec<u8> {
    let (mut encoder, mut position, mut bytes) = (Encoder::default(), 0, Vec::new());
    for (gap, peer, value) in steps {
        let entry = match peer {
            0 => Entry::Return(value as i64),
            _ => Entry::Edge(Stamp { thread: ThreadId(peer), clock: Clock(value) }),
        };
        position += gap;
        let mut room = [0; MAX_OVERHEAD];
        let length = encoder.encode(Position(position), &entry, &mut room);
        bytes.extend(&room[..length]);
    }
    bytes
}

pub fn steady(count: u64) -> Vec<u8> {
    log((1..=count).map(|round| (70_000 + round % 3, round as u32 % 5, round * 7 * ROUND_CLOCK + round % 2)))
}

#[test]
fn the_code_is_pinned() {
    for (is_mixed, checksum) in [(false, 2_655_476_401), (true, 3_649_789_178)] {
        let (mut model, mut coder) = (Model::default(), coder::Writer::new());
        find(&steady(40)).into_iter().for_each(|(edge, _)| _ = model.edge(edge, is_mixed, &mut coder));
        assert_eq!(crc32fast::hash(&coder.finish()), checksum);
    }
}

#[test]
fn only_sparse_edges_stay_mixed_and_a_chain_may_have_both() {
    let apart = |gap| log((1..=100).map(|round| (gap, 2, round * 3)));
    let (mut writing, mut reading) = (Model::default(), Model::default());
    for (piece, so_far, is_mixed) in [(apart(9), 100, true), (apart(9), 5000, false), (apart(SPARSE), 5100, true)] {
        let mut rest = piece.clone();
        let packed = pack(&mut rest, so_far, &mut writing).0.unwrap();
        assert_eq!((packed.is_mixed, packed.unpack(&rest, &mut reading).unwrap()), (is_mixed, piece));
    }
}

#[test]
fn a_steady_pattern_takes_under_two_bytes_an_edge() {
    let packed = pack(&mut steady(5000), 0, &mut Model::default()).0.unwrap();
    assert!(packed.code.len() < 2 * packed.count as usize, "{} bytes", packed.code.len());
}

#[test]
fn a_piece_that_goes_on_is_smaller_and_needs_its_model() {
    let (mut model, mut pieces) = (Model::default(), [steady(100), steady(100)]);
    let [first, second] = pieces.each_mut().map(|piece| pack(piece, 0, &mut model).0.unwrap());
    assert!(second.goes_on && second.code.len() < first.code.len());
    let mut model = Model::default();
    assert!(second.unpack(&pieces[1], &mut model).is_err());
    assert_eq!(first.unpack(&pieces[0], &mut model).unwrap(), steady(100));
    assert_eq!(second.unpack(&pieces[1], &mut model).unwrap(), steady(100));
}

#[test]
fn what_was_dropped_stays_out() {
    let mut rest = steady(100);
    let packed = PackedEdges { dropped: 33, ..pack(&mut rest, 0, &mut Model::default()).0.unwrap() };
    assert_eq!(packed.unpack(&rest, &mut Model::default()).unwrap(), steady(100)[33..]);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(7), ..ProptestConfig::default() })]

    #[test]
    fn any_piece_comes_back(
        steps in prop::collection::vec((0..1_u64 << 40, 0..4_u32, prop_oneof![0..2000_u64, any::<u64>()]), 0..200),
        tail in prop::collection::vec(any::<u8>(), 0..40),
    ) {
        let piece = [steady(500), log(steps), tail].concat();
        let mut rest = piece.clone();
        let packed = pack(&mut rest, 0, &mut Model::default()).0.unwrap();
        prop_assert_eq!(packed.unpack(&rest, &mut Model::default()).unwrap(), piece);
    }

    #[test]
    fn any_code_is_refused_or_gives_the_stated_size(
        code in prop::collection::vec(any::<u8>(), 0..60),
        count: u32,
        is_mixed: bool,
        raw_size in 0..100_u32,
    ) {
        let unpacked = PackedEdges { count, raw_size, dropped: 0, goes_on: false, is_mixed, code }.unpack(&[9; 20], &mut Model::default());
        prop_assert!(unpacked.ok().is_none_or(|piece| piece.len() == 20 + raw_size as usize));
    }
}
