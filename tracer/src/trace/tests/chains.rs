//! Logs whose packed pieces go on from each other.

use super::*;
use crate::trace::edges::tests::steady;

const PIECES: usize = 150;

/// Every seventh piece has too few edges to be packed.
fn content(thread: u32, index: usize) -> Vec<u8> {
    steady(if index % 7 == 3 { 2 } else { u64::from(20 * thread) + index as u64 })
}

#[test]
fn pieces_come_back_in_any_order() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("trace.dt");
    let mut writer = TraceWriter::create(&path, &header("program")).unwrap();
    (1..=2).for_each(|thread| writer.thread_start(start(thread)));
    for (index, thread) in (0..PIECES).flat_map(|index| [(index, 1), (index, 2)]) {
        writer.log(piece(thread, 1000 * (index as u64 + 1), content(thread, index)));
    }
    writer.finish(Outcome::Exited(0)).unwrap();

    let mut trace = Trace::open(&path).unwrap();
    let chained = trace.thread(ThreadId::FIRST).unwrap().pieces.iter().filter(|piece| piece.goes_on).count();
    assert!(chained > PIECES / 2, "{chained} pieces go on from another");
    let (forwards, jumping) = (0..PIECES, (0..PIECES).step_by(5).map(|step| step * 37 % PIECES));
    for (index, thread) in forwards.chain(jumping).flat_map(|index| [(index, 1), (index, 2)]) {
        assert_eq!(trace.log_piece(ThreadId(thread), index).unwrap(), Some(content(thread, index)), "{index}");
    }
}
