//! Files whose checksums are right and whose content is not.

use std::fs;

use super::compatibility::{END, HEADER, RawChunk, START, assemble};
use super::*;

#[test]
fn other_files_are_refused_by_cause() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("file");
    assert!(refusal(&path).contains("No such file"));
    assert!(refusal(folder.path()).contains("not a regular file"));
    for (content, cause) in [(&b""[..], "empty"), (b"notes\n", "not a ditto trace"), (b"\x89DITTO", "truncated")] {
        fs::write(&path, content).unwrap();
        assert!(refusal(&path).contains(cause));
    }
    assert!(refusal(assemble(1, &[(END, b"", 0)]).path()).contains("header"));
    let many_arguments = b"\x02\x00\x0c\x00\x00\x00\x03\x00\x01\x00\xff\xff\xff\xff\x0f";
    assert!(refusal(assemble(1, &[(many_arguments, b"", 0)]).path()).contains("arguments exceeds the limit"));
}

#[test]
fn a_senseless_chunk_ends_the_trace() {
    let cases: [(RawChunk, &str); 11] = [
        ((b"", b"", u32::MAX), "exceeds the limit"),
        ((b"", b"long", 1), "stores more"),
        ((HEADER, b"", 0), "header"),
        ((START, b"", 0), "twice"),
        ((b"\x06\x00\x04\x02\x00\x00\x00", b"", 0), "has not started"),
        ((b"\x06\x02\x04\x01\x00\x00\x00", b"x", 1), "owns more data"),
        ((b"\x06\x00\x02\x01\x00", b"", 0), "ends inside"),
        ((b"\x06\x00\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01", b"", 0), "ends inside"),
        ((b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x02", b"", 0), "out of range"),
        ((b"\x10\x00\x03\x01\x05\x00", b"", 0), "do not add up"),
        ((b"\x12\x00\x03\x01\x01\x1b", b"", 0), "not printable"),
    ];
    for (chunk, cause) in cases {
        let file = assemble(1, &[(&[HEADER, START].concat(), b"", 0), chunk, (END, b"", 0)]);
        let trace = Trace::open(file.path()).unwrap();
        assert_eq!(trace.outcome(), None);
        assert!(trace.damage().unwrap().contains(cause), "{:?} should say {cause}", trace.damage());
    }
}

#[test]
fn data_of_another_size_than_claimed_is_an_error() {
    let records = [HEADER, START, b"\x06\x14\x04\x01\x00\x00\x00", END].concat();
    for stored in [&b"no zstd"[..], b"\x28\xb5\x2f\xfd\x20\x13\x9b\x00\x00x", b"\x28\xb5\x2f\xfd\x20\x15\xab\x00\x00x"]
    {
        let file = assemble(1, &[(&records, stored, 20)]);
        let error = Trace::open(file.path()).unwrap().log_piece(ThreadId(1), 0).unwrap_err();
        assert!(error.to_string().contains("does not decompress"), "{error}");
    }
}

#[test]
fn a_change_after_opening_is_noticed() {
    let file = assemble(1, &[(&[HEADER, START, b"\x06\x03\x04\x01\x00\x00\x00", END].concat(), b"log", 3)]);
    let mut trace = Trace::open(file.path()).unwrap();
    let mut bytes = fs::read(&file).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    fs::write(&file, bytes).unwrap();
    assert!(trace.log_piece(ThreadId(1), 0).unwrap_err().to_string().contains("checksum"));
}
