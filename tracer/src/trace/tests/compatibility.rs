//! Pins format version 1 to bytes that are spelt out here, and checks the rules for extending it.

use std::fs;

use ditto_format::{FileId, Position};
use tempfile::NamedTempFile;

use super::*;

pub const HEADER: &[u8] = b"\x02\x00\x12\x030.1\x05\x02\x06\x01\x02\x02/d\x02\x01a\x02-b";
pub const START: &[u8] = b"\x04\x00\x07\x01\x00\x00\xac\x02\xad\x02";
pub const END: &[u8] = b"\x14\x00\x03\x01\x0b\x63";

/// A chunk's records, its stored data, and the size that it claims for its data.
pub type RawChunk<'a> = (&'a [u8], &'a [u8], u32);

/// Frames chunks as `docs/trace-format.md` says, without the writer.
pub fn assemble(version: u32, chunks: &[RawChunk]) -> NamedTempFile {
    let mut bytes = [&b"\x89DITTO\r\n"[..], &version.to_le_bytes()].concat();
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    for &(records, stored, data_size) in chunks {
        let sizes = [records.len() as u32, stored.len() as u32, data_size].map(u32::to_le_bytes);
        let rest = [sizes.as_flattened(), records, stored].concat();
        bytes.extend(crc32fast::hash(&[&(bytes.len() as u64).to_le_bytes()[..], &rest].concat()).to_le_bytes());
        bytes.extend(rest);
    }
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    file
}

#[test]
fn version_1_reads_as_documented() {
    let log = b"\x06\x14\x04\x01\x09\x02\x06";
    let twenty_x = b"\x28\xb5\x2f\xfd\x20\x14\xa3\x00\x00x";
    let checkpoint = b"\x0a\x02\x01\x01\x0c\x00\x05\x01\x02\x02/a";
    let file = b"\x0e\x03\x01\x07\x10\x00\x05\x07\x03\x02/f";
    let (features, thread_end) = (b"\x12\x00\x05\x01\x03fma", b"\x08\x00\x06\x01\x40\x02\x01\x05\x06");
    let last = [&checkpoint[..], file, features, thread_end, END].concat();
    let file = assemble(1, &[(HEADER, b"", 0), (&[START, log].concat(), twenty_x, 20), (&last, b"cpelf", 5)]);

    let mut trace = Trace::open(file.path()).unwrap();
    let (command, started) = (vec!["a".into(), "-b".into()], UNIX_EPOCH + Duration::from_nanos(5));
    assert_eq!(*trace.header(), Header { command, directory: "/d".into(), started, ..header("") });
    assert_eq!((trace.format_version(), trace.ditto_version()), (1, "0.1"));
    assert_eq!((trace.outcome(), trace.duration()), (Some(Outcome::Signalled(11)), Some(Duration::from_nanos(99))));
    assert_eq!(trace.features(), ["fma"]);
    let thread = trace.thread(ThreadId(1)).unwrap();
    assert_eq!(thread.start, ThreadStart { tid: 301, ..start(1) });
    assert_eq!((thread.horizon, thread.edges, thread.edge_bytes), (Clock(9), 2, 6));
    let (position, successor) = (Position(64), Some(ThreadId(2)));
    assert_eq!(thread.end, Some(ThreadEnd { thread: ThreadId(1), position, successor, calls: vec![(5, 6)] }));
    assert_eq!(pieces(&mut trace, ThreadId(1)), [[b'x'; 20]]);
    let checkpoint = Checkpoint { thread: ThreadId(1), program: "/a".into(), bytes: b"cp".into() };
    assert_eq!(trace.checkpoint(ThreadId(1)).unwrap(), Some(checkpoint));
    let mut content = Vec::new();
    trace.read_file(FileId(7), &mut content).unwrap();
    assert_eq!((trace.file(FileId(7)).unwrap().path.to_str(), &content[..]), (Some("/f"), &b"elf"[..]));
}

#[test]
fn odd_kinds_and_appended_fields_are_skipped() {
    let (odd_with_data, longer_log) = (b"\x63\x02\x01?", b"\x06\x03\x06\x01\x09\x02\x06??");
    let file = assemble(1, &[(&[HEADER, START, odd_with_data, longer_log, END].concat(), b"??log", 5)]);
    let mut trace = Trace::open(file.path()).unwrap();
    assert_eq!(trace.damage(), None);
    assert_eq!(pieces(&mut trace, ThreadId(1)), [b"log"]);
}

#[test]
fn what_only_a_later_release_writes_is_too_new() {
    for (version, records, cause) in [
        (2, END, "format version 2"),
        (1, b"\x64\x00\x00", "records of kind 100"),
        (1, b"\x04\x00\x05\x01\x00\x09\x01\x01", "thread origin 9"),
        (1, b"\x14\x00\x03\x07\x00\x00", "outcome 7"),
    ] {
        let message = refusal(assemble(version, &[(HEADER, b"", 0), (records, b"", 0)]).path());
        assert!(message.contains("newer ditto") && message.contains(cause), "{message}");
    }
}
