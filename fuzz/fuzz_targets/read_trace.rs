//! Reads all of a trace: once as the fuzzer made it, and once with its checksums mended, to reach the code behind them.

#![no_main]

use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

use ditto_format::FileId;
use ditto_tracer::trace::Trace;
use tempfile::NamedTempFile;

static FILE: LazyLock<NamedTempFile> = LazyLock::new(|| NamedTempFile::new().unwrap());

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    read(input);
    let mut mended = input.to_vec();
    mend_checksums(&mut mended);
    read(&mended);
});

/// Returns `None` at the first chunk that does not fit in the file.
fn mend_checksums(bytes: &mut [u8]) -> Option<()> {
    let (preamble, sum) = bytes.get_mut(..16)?.split_at_mut(12);
    sum.copy_from_slice(&crc32fast::hash(preamble).to_le_bytes());
    let mut offset = 16;
    loop {
        let size_at = |at: usize| Some(u32::from_le_bytes(*bytes.get(offset + at..)?.first_chunk()?) as usize);
        let end = offset + 16 + size_at(4)? + size_at(8)?;
        let (sum, rest) = bytes.get_mut(offset..end)?.split_at_mut(4);
        sum.copy_from_slice(&crc32fast::hash(&[&offset.to_le_bytes(), &*rest].concat()).to_le_bytes());
        offset = end;
    }
}

fn read(bytes: &[u8]) {
    FILE.as_file().write_all_at(bytes, 0).unwrap();
    FILE.as_file().set_len(bytes.len() as u64).unwrap();
    let Ok(mut trace) = Trace::open(FILE.path()) else { return };
    assert_ne!(trace.outcome().is_some(), trace.damage().is_some());

    for (thread, size) in trace.threads().map(|thread| (thread.start.thread, thread.size)).collect::<Vec<_>>() {
        let pieces = (0..).map_while(|index| trace.log_piece(thread, index).transpose());
        if let Ok(read) = pieces.map(|piece| piece.map(|piece| piece.len() as u64)).sum::<Result<u64, _>>() {
            assert_eq!(read, size);
        }
    }
    for (thread, size) in trace.checkpoints().map(|index| (index.thread, index.size)).collect::<Vec<_>>() {
        if let Ok(checkpoint) = trace.checkpoint(thread) {
            assert_eq!(checkpoint.unwrap().bytes.len() as u64, size);
        }
    }
    for file in (0..16).map(FileId) {
        let mut content = Vec::new();
        if trace.read_file(file, &mut content).is_ok() {
            assert_eq!(content.len() as u64, trace.file(file).unwrap().size);
        }
    }
}
