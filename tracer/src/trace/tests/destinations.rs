//! Earlier traces survive, and places that cannot be written are reported.

use std::fs;
use std::os::unix::fs::{FileTypeExt, PermissionsExt, symlink};
use std::process::Command;
use std::{env, thread};

use nix::sys::resource::{Resource, setrlimit};
use nix::sys::stat::Mode;
use nix::unistd::mkfifo;

use super::*;

fn record(path: &Path, program: &str) {
    TraceWriter::create(path, &header(program)).unwrap().finish(Outcome::Exited(0)).unwrap();
}

/// Each trace in the folder as `name=program`.
fn listing(folder: &Path) -> Vec<String> {
    let describe = |path: &Path| {
        let program = Trace::open(path).unwrap().header().command[0].clone();
        format!("{}={}", path.file_name().unwrap().display(), program.display())
    };
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let mut names: Vec<_> = paths.filter(|path| path.is_file()).map(|path| describe(&path)).collect();
    names.sort();
    names
}

/// Writes more than the queue holds, which would block if nothing were dropped.
fn flood(writer: &mut TraceWriter) {
    writer.thread_start(start(1));
    let bytes = noise(100_000, 1, 0xff);
    (0..400).for_each(|horizon| writer.log(piece(1, horizon, bytes.clone())));
}

#[test]
fn the_earlier_trace_becomes_old() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("t");
    ["a", "b", "c"].iter().for_each(|program| record(&path, program));
    assert_eq!(listing(folder.path()), ["t.old=b", "t=c"]);
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0);
}

#[test]
fn discarding_restores_what_was_there() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("t");
    for program in ["a", "b", "c"] {
        let before = listing(folder.path());
        TraceWriter::create(&path, &header("discarded")).unwrap().discard();
        assert_eq!(listing(folder.path()), before);
        record(&path, program);
    }
}

#[test]
fn discarding_spares_a_later_recording_of_the_same_name() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("t");
    record(&path, "a");
    let writer = TraceWriter::create(&path, &header("discarded")).unwrap();
    record(&path, "later");
    writer.discard();
    assert!(listing(folder.path()).contains(&"t=later".into()));
}

#[test]
fn of_overlapping_recordings_only_those_that_are_kept_move_earlier_traces() {
    let orders = [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]];
    for (order, kept) in orders.into_iter().flat_map(|order| (0..3).map(move |kept| (order, kept))) {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("t");
        ["a", "b"].iter().for_each(|program| record(&path, program));
        let create = |index| TraceWriter::create(&path, &header(if index == kept { "kept" } else { "passed" })).ok();
        let mut writers = [0, 1, 2].map(create);
        for index in order {
            let writer = writers[index].take().unwrap();
            if index == kept {
                writer.finish(Outcome::Exited(1)).unwrap()
            } else {
                writer.discard()
            }
            TraceWriter::create(&path, &header("passed")).unwrap().discard();
        }
        assert_eq!(listing(folder.path()), ["t.old=b", "t=kept"], "{order:?}, {kept}");
    }
}

#[test]
fn flushed_data_is_readable_while_the_writer_lives() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("t");
    let mut writer = TraceWriter::create(&path, &header("a")).unwrap();
    writer.thread_start(start(1));
    writer.log(piece(1, 9, b"so far".to_vec()));
    writer.flush();
    let mut trace = loop {
        match Trace::open(&path) {
            Ok(trace) if trace.thread(ThreadId::FIRST).is_some() => break trace,
            _ => thread::sleep(Duration::from_millis(1)),
        }
    };
    assert_eq!(pieces(&mut trace, ThreadId::FIRST), [b"so far"]);
    assert!(trace.damage().unwrap().starts_with("truncated"));
}

#[test]
fn a_symbolic_link_stays() {
    let folder = tempfile::tempdir().unwrap();
    let link = folder.path().join("link");
    symlink("t", &link).unwrap();
    assert!(TraceWriter::create(&link, &header("dangling")).is_err());
    record(&folder.path().join("t"), "a");
    record(&link, "b");
    assert_eq!(listing(folder.path()), ["link=b", "t.old=a", "t=b"]);
}

#[test]
fn bad_places_are_named_and_change_nothing() {
    let folder = tempfile::tempdir().unwrap();
    record(&folder.path().join("t"), "a");
    fs::create_dir(folder.path().join("t.old")).unwrap();
    for name in ["t", "t.old", "missing/t", "t/t"] {
        let message = TraceWriter::create(&folder.path().join(name), &header("b")).err().unwrap().to_string();
        assert!(message.contains(name), "{message}");
        assert_eq!(listing(folder.path()), ["t=a"]);
    }
}

#[test]
fn a_fifo_is_written_in_place() {
    let folder = tempfile::tempdir().unwrap();
    let fifo = folder.path().join("fifo");
    mkfifo(&fifo, Mode::S_IRWXU).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| fs::write(folder.path().join("copy"), fs::read(&fifo).unwrap()).unwrap());
        record(&fifo, "a");
    });
    assert_eq!(listing(folder.path()), ["copy=a"]);
    assert!(fifo.metadata().unwrap().file_type().is_fifo());
}

#[test]
fn a_reader_that_leaves_does_not_block_the_recording() {
    let folder = tempfile::tempdir().unwrap();
    let fifo = folder.path().join("fifo");
    mkfifo(&fifo, Mode::S_IRWXU).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| fs::File::open(&fifo).map(drop).unwrap());
        let mut writer = TraceWriter::create(&fifo, &header("a")).unwrap();
        flood(&mut writer);
        assert!(writer.finish(Outcome::Exited(0)).unwrap_err().to_string().contains("Broken pipe"));
    });
}

/// The limit holds for a whole process, so the test runs itself again as a child that sets it.
#[test]
fn a_file_size_limit_keeps_what_fits() {
    if let (Some(path), Ok(limit)) = (env::var_os("LIMITED_TRACE"), env::var("LIMITED_SIZE")) {
        setrlimit(Resource::RLIMIT_FSIZE, limit.parse().unwrap(), limit.parse().unwrap()).unwrap();
        let mut writer = TraceWriter::create(Path::new(&path), &header("limited")).unwrap();
        flood(&mut writer);
        assert!(writer.finish(Outcome::Exited(0)).is_err());
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("t");
    let record_within = |limit: &str| {
        let mut child = Command::new(env::current_exe().unwrap());
        child.arg("a_file_size_limit_keeps_what_fits").env("LIMITED_TRACE", &path).env("LIMITED_SIZE", limit);
        let output = child.output().unwrap();
        assert!(output.status.success(), "{output:?}");
        assert_eq!(String::from_utf8_lossy(&output.stderr).matches("ditto: cannot write").count(), 1);
    };
    ["a", "b"].iter().for_each(|program| record(&path, program));
    record_within("20");
    assert_eq!(listing(folder.path()), ["t.old=a", "t=b"]);
    record_within("350000");
    assert_eq!(listing(folder.path()), ["t.old=b", "t=limited"]);
    let mut trace = Trace::open(&path).unwrap();
    assert_eq!(pieces(&mut trace, ThreadId::FIRST).len(), 3);
    assert!(trace.damage().unwrap().starts_with(&format!("truncated after byte {}", trace.size())));
}
