//! The queue delivers exactly what was committed, in whole entries.
//!
//! Contract for `unsafe`: each test has one producer and one consumer.

use std::collections::VecDeque;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::{BUFFER, Buffers, Cursors, Queue};

fn buffers() -> Box<Buffers> {
    // SAFETY: buffers are plain bytes.
    unsafe { Box::new_zeroed().assume_init() }
}

/// Commits `length` times `byte` out of a larger room, as the log's writer does. Fails if both buffers are in use.
fn produce(queue: Queue, length: usize, byte: u8) -> bool {
    // SAFETY: see the module's contract.
    let room = || unsafe { queue.room(length + 3) };
    let Some(room) = room().or_else(|| queue.turn().then(room).flatten()) else { return false };
    room.fill(!byte);
    room[..length].fill(byte);
    queue.commit(length);
    true
}

/// Fails unless `bytes` are some of the `expected` entries, which it removes.
fn check_off(mut bytes: &[u8], expected: &mut impl Iterator<Item = (usize, u8)>) {
    while !bytes.is_empty() {
        let (length, byte) = expected.next().expect("nothing more was committed");
        assert!(bytes.split_off(..length).expect("an entry is cut") == vec![byte; length], "an entry is damaged");
    }
}

/// An entry's length for the producer's turn, and nothing for the consumer's.
fn turns() -> impl Strategy<Value = Vec<Option<usize>>> {
    let length = prop_oneof![1..9_usize, 1..BUFFER / 2, BUFFER - 12..BUFFER - 3];
    vec(prop::option::weighted(0.6, length), 0..60)
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_order_of_turns_delivers_what_was_committed(turns in turns()) {
        let (cursors, buffers) = (Cursors::default(), buffers());
        let queue = Queue { cursors: &cursors, buffers: &buffers };
        let (mut pending, mut taken) = (VecDeque::new(), &[][..]);
        // The last takes drain both buffers without the producer's help, as after its death.
        for (turn, byte) in turns.into_iter().chain([None; 4]).zip(0..) {
            if let Some(length) = turn {
                let accepted = produce(queue, length, byte);
                prop_assert!(accepted || queue.has_turned(), "the producer is refused with a buffer free");
                pending.extend(accepted.then_some((length, byte)));
            } else {
                // Checking this late shows that the bytes stay intact until the next `take`.
                check_off(taken, &mut std::iter::from_fn(|| pending.pop_front()));
                let was_behind = queue.has_turned();
                // SAFETY: see the module's contract.
                let (bytes, freed) = unsafe { queue.take() };
                prop_assert_eq!(freed, was_behind && !queue.has_turned());
                taken = bytes;
            }
        }
        prop_assert!(pending.is_empty() && taken.is_empty() && !queue.has_turned());
    }
}

#[test]
fn two_threads_agree_over_many_buffers() {
    let (cursors, buffers) = (Cursors::default(), buffers());
    let queue = Queue { cursors: &cursors, buffers: &buffers };
    let entries = || (0..10_000_usize).map(|number| (1 + number * number % 1999, number as u8));
    let mut received = Vec::new();
    std::thread::scope(|scope| {
        let producer = scope.spawn(|| {
            for (length, byte) in entries() {
                while !produce(queue, length, byte) {
                    std::thread::yield_now();
                }
            }
        });
        loop {
            let finished = producer.is_finished();
            std::sync::atomic::fence(std::sync::atomic::Ordering::Acquire);
            // SAFETY: see the module's contract.
            match unsafe { queue.take() } {
                ([], false) if finished => break,
                ([], _) => std::thread::yield_now(),
                (bytes, _) => received.extend_from_slice(bytes),
            }
        }
    });
    let mut expected = entries();
    check_off(&received, &mut expected);
    assert_eq!(expected.next(), None);
}
