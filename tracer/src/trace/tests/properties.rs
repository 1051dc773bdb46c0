//! What is written is read back, and any cut or flipped bit leaves a prefix of it.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;

use ditto_format::{FileId, Position};
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use super::*;

const THREADS: u32 = 3;

#[derive(Clone, Debug)]
enum Step {
    Log { thread: u32, horizon: u64, content: Content },
    Embed(Content),
    Checkpoint { thread: u32, content: Content },
    Flush,
}

#[derive(Clone, Copy, Debug)]
struct Content {
    size: usize,
    seed: u64,
    mask: u8,
}

impl Content {
    fn bytes(self) -> Vec<u8> {
        noise(self.size, self.seed, self.mask)
    }
}

#[derive(Debug, Default, PartialEq)]
struct Model {
    logs: BTreeMap<ThreadId, Vec<Vec<u8>>>,
    files: BTreeMap<FileId, Vec<u8>>,
    checkpoints: BTreeMap<ThreadId, Checkpoint>,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    // The sizes straddle those at which data gets its own chunk, and at which files are cut.
    let size = prop_oneof![2 => Just(0), 12 => 1..300usize, 1 => 65_530..65_540usize, 1 => 131_070..140_000usize];
    let content = (size, any::<u64>(), prop_oneof![Just(0), Just(1), Just(0xff)])
        .prop_map(|(size, seed, mask)| Content { size, seed, mask });
    let step = prop_oneof![
        6 => (1..=THREADS, any::<u64>(), content.clone())
            .prop_map(|(thread, horizon, content)| Step::Log { thread, horizon, content }),
        1 => content.clone().prop_map(Step::Embed),
        1 => (1..=THREADS, content).prop_map(|(thread, content)| Step::Checkpoint { thread, content }),
        3 => Just(Step::Flush),
    ];
    prop::collection::vec(step, 0..25)
}

fn outcomes() -> impl Strategy<Value = Outcome> {
    let statuses = prop_oneof![any::<u8>().prop_map(Outcome::Exited), any::<u8>().prop_map(Outcome::Signalled)];
    prop_oneof![statuses, Just(Outcome::Timeout), Just(Outcome::Deadlock)]
}

fn end(thread: u32) -> ThreadEnd {
    let successor = (thread == 1).then_some(ThreadId(9));
    ThreadEnd { thread: ThreadId(thread), position: Position(u64::MAX), successor, calls: vec![(0, 1), (255, 1 << 40)] }
}

fn write(folder: &Path, steps: &[Step], outcome: Outcome) -> (PathBuf, Model) {
    let (path, mut model) = (folder.join("trace.dt"), Model::default());
    let mut writer = TraceWriter::create(&path, &header("program")).unwrap();
    for thread in 1..=THREADS {
        writer.thread_start(start(thread));
        model.logs.insert(ThreadId(thread), Vec::new());
    }
    for (number, step) in steps.iter().enumerate() {
        match *step {
            Step::Log { thread, horizon, content } => {
                writer.log(piece(thread, horizon, content.bytes()));
                model.logs.entry(ThreadId(thread)).or_default().extend((content.size > 0).then(|| content.bytes()));
            }
            Step::Embed(content) => {
                let input = folder.join(number.to_string());
                fs::write(&input, content.bytes()).unwrap();
                model.files.insert(writer.embed(File::open(&input).unwrap(), &input).unwrap(), content.bytes());
            }
            Step::Checkpoint { thread, content } => {
                model.checkpoints.entry(ThreadId(thread)).or_insert_with_key(|&thread| {
                    let checkpoint = Checkpoint { thread, program: "/bin/program".into(), bytes: content.bytes() };
                    writer.checkpoint(checkpoint.clone());
                    checkpoint
                });
            }
            Step::Flush => writer.flush(),
        }
    }
    (1..=THREADS).for_each(|thread| writer.thread_end(end(thread)));
    writer.finish(outcome).unwrap();
    (path, model)
}

fn read(trace: &mut Trace) -> Model {
    let mut model = Model::default();
    for thread in (1..=THREADS).map(ThreadId) {
        model.logs.insert(thread, pieces(trace, thread));
        model.checkpoints.extend(trace.checkpoint(thread).unwrap().map(|checkpoint| (thread, checkpoint)));
    }
    for file in (0..30).map(FileId) {
        if trace.file(file).is_some() {
            trace.read_file(file, model.files.entry(file).or_default()).unwrap();
        }
    }
    model
}

/// The damage is at `at`, so everything before its chunk must be there, and nothing that was not written.
fn assert_prefix_or_refused(path: &Path, whole: &Model, at: usize, header_end: usize) {
    if at < header_end {
        refusal(path);
        return;
    }
    let mut trace = Trace::open(path).unwrap();
    assert_eq!(trace.outcome(), None);
    assert!(trace.damage().is_some());
    let part = read(&mut trace);
    assert!(part.logs.iter().all(|(thread, pieces)| whole.logs[thread].starts_with(pieces)));
    assert!(part.files.iter().all(|(file, bytes)| whole.files[file] == *bytes));
    assert!(part.checkpoints.iter().all(|(thread, checkpoint)| whole.checkpoints[thread] == *checkpoint));
}

fn header_end(path: &Path) -> usize {
    let mut chunks = chunk::ChunkReader::new(File::open(path).unwrap());
    chunks.read(chunk::PREAMBLE_SIZE as u64).unwrap().end as usize
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn round_trip(steps in steps(), outcome in outcomes()) {
        let folder = tempfile::tempdir().unwrap();
        let (path, model) = write(folder.path(), &steps, outcome);
        let mut trace = Trace::open(&path).unwrap();
        prop_assert_eq!((trace.header(), trace.outcome(), trace.damage()), (&header("program"), Some(outcome), None));
        prop_assert!(read(&mut trace) == model);
        for id in 1..=THREADS {
            let last = steps.iter().rev().find_map(|step| match *step {
                Step::Log { thread, horizon, .. } if thread == id => Some(horizon),
                _ => None,
            });
            let (last, thread) = (piece(id, last.unwrap_or(0), Vec::new()), trace.thread(ThreadId(id)).unwrap());
            prop_assert_eq!((&thread.start, &thread.end), (&start(id), &Some(end(id))));
            prop_assert_eq!(thread.horizon, last.horizon);
            prop_assert_eq!((thread.edges, thread.edge_bytes), (last.edges, last.edge_bytes));
        }
    }

    #[test]
    fn damage_leaves_a_prefix(steps in steps(), at: Index, bit in 0..8) {
        let folder = tempfile::tempdir().unwrap();
        let (path, model) = write(folder.path(), &steps, Outcome::Exited(0));
        let (mut bytes, header_end) = (fs::read(&path).unwrap(), header_end(&path));
        let at = at.index(bytes.len());
        fs::write(&path, &bytes[..at]).unwrap();
        assert_prefix_or_refused(&path, &model, at, header_end);
        bytes[at] ^= 1u8 << bit;
        fs::write(&path, &bytes).unwrap();
        assert_prefix_or_refused(&path, &model, at, header_end);
    }
}

#[test]
fn every_byte_of_a_small_trace_is_checked() {
    let folder = tempfile::tempdir().unwrap();
    let content = Content { size: 200, seed: 1, mask: 1 };
    let steps = [Step::Log { thread: 1, horizon: 7, content }, Step::Flush, Step::Checkpoint { thread: 1, content }];
    let (path, model) = write(folder.path(), &steps, Outcome::Exited(0));
    let (bytes, header_end) = (fs::read(&path).unwrap(), header_end(&path));
    for at in 0..bytes.len() {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        file.write_all(&bytes[..at]).unwrap();
        assert_prefix_or_refused(file.path(), &model, at, header_end);
        file.write_all(&[&[bytes[at] ^ 0x10], &bytes[at + 1..]].concat()).unwrap();
        assert_prefix_or_refused(file.path(), &model, at, header_end);
    }
}

#[test]
fn more_than_the_queue_holds_arrives_in_order() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("trace.dt");
    let expected: Vec<_> = (0..40).map(|number| vec![number; limits::CHUNK_DATA]).collect();
    let mut writer = TraceWriter::create(&path, &header("program")).unwrap();
    writer.thread_start(start(1));
    expected.iter().for_each(|bytes| writer.log(piece(1, 1, bytes.clone())));
    writer.finish(Outcome::Exited(0)).unwrap();
    assert!(pieces(&mut Trace::open(&path).unwrap(), ThreadId::FIRST) == expected);
}

#[test]
fn a_file_or_feature_is_stored_once() {
    static SHIM: &[u8] = b"shim";
    let folder = tempfile::tempdir().unwrap();
    let (path, input) = (folder.path().join("trace.dt"), folder.path().join("input"));
    fs::write(&input, "first").unwrap();
    let mut writer = TraceWriter::create(&path, &header("program")).unwrap();
    let mut embed = || writer.embed(File::open(&input).unwrap(), &input).unwrap();
    let first = embed();
    assert_eq!(embed(), first);
    fs::remove_file(&input).unwrap();
    fs::write(&input, "replaced").unwrap();
    assert_ne!(embed(), first);
    assert_eq!(writer.embed_bytes(SHIM, Path::new("shim")), writer.embed_bytes(SHIM, Path::new("shim")));
    assert!(writer.embed(File::open(folder.path()).unwrap(), folder.path()).is_err());
    writer.features(vec!["avx2".into()]);
    writer.features(vec!["avx2".into(), "fma".into()]);
    writer.finish(Outcome::Exited(0)).unwrap();

    let trace = Trace::open(&path).unwrap();
    assert_eq!(trace.files().map(|file| file.size).collect::<Vec<_>>(), [5, 8, 4]);
    assert_eq!(trace.features(), ["avx2", "fma"]);
}
