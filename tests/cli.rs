//! The command line: usage, `info`, `doctor`, and files that are no good.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::pipe;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Command, Output};
use std::time::{Duration, UNIX_EPOCH};

use ditto_format::shim::Call;
use ditto_format::{Clock, Cpu, Granularity, Order, Position, ThreadId};
use ditto_tracer::trace::{Checkpoint, Header, LogPiece, Origin, Outcome, ThreadEnd, ThreadStart, Trace, TraceWriter};
use serde_json::{Value, json};
use tempfile::{TempDir, tempdir};

const DITTO: &str = env!("CARGO_BIN_EXE_ditto");

fn ditto(folder: &TempDir, arguments: &[impl AsRef<OsStr>]) -> Output {
    Command::new(DITTO).args(arguments).current_dir(folder).output().unwrap()
}

/// Runs a script in which `$0` is ditto.
fn shell(folder: &TempDir, script: &str) -> Output {
    Command::new("sh").args(["-c", script, DITTO]).current_dir(folder).output().unwrap()
}

#[track_caller]
fn printed(output: Output) -> String {
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn assert_fails(output: &Output, status: i32, mentions: &[&str]) {
    let message = String::from_utf8_lossy(&output.stderr);
    assert_eq!((output.status.code(), &output.stdout[..]), (Some(status), &b""[..]), "{message}");
    assert!(message.starts_with("ditto: ") && mentions.iter().all(|text| message.contains(text)), "{message}");
}

fn info_json(folder: &TempDir) -> Value {
    serde_json::from_str(&printed(ditto(folder, &["info", "--json"]))).unwrap()
}

/// A folder with a trace of two threads, one of which forks a child that calls `exec`.
fn with_trace(command: &[&[u8]], outcome: Outcome) -> TempDir {
    let folder = tempdir().unwrap();
    let header = Header {
        command: command.iter().map(|word| OsStr::from_bytes(word).into()).collect(),
        directory: "/src".into(),
        order: Order::Owner,
        granularity: Granularity::Word,
        cpu: Cpu::Portable,
        cores: 2,
        started: UNIX_EPOCH + Duration::from_secs(86_400),
    };
    let mut writer = TraceWriter::create(&folder.path().join("trace.dt"), &header).unwrap();
    writer.embed_bytes(&[7; 100_000], Path::new("/lib/libc.so"));
    for (id, origin) in (1..).zip([Origin::Start, Origin::Thread, Origin::Fork, Origin::Exec]) {
        let (thread, parent) = (ThreadId(id), (id > 1).then(|| ThreadId(id - 1)));
        writer.thread_start(ThreadStart { thread, parent, origin, pid: 100, tid: 100 + id });
        writer.log(LogPiece { thread, horizon: Clock(9), edges: 10, edge_bytes: 30, bytes: vec![1; 50] });
        let calls = vec![(Call::ALL[0].code(), id.into()), (255, 1)];
        writer.thread_end(ThreadEnd { thread, position: Position(12_345), successor: None, calls });
    }
    writer.checkpoint(Checkpoint { thread: ThreadId::FIRST, program: "/bin/test".into(), bytes: vec![0; 2000] });
    writer.finish(outcome).unwrap();
    folder
}

#[test]
fn bad_usage_exits_125() {
    let folder = tempdir().unwrap();
    for (line, mention) in [
        ("", "subcommand"),
        ("recrod", "record"),
        ("record", "PROGRAM"),
        ("record --fast true", "--fast"),
        ("record --order best true", "owner"),
        ("record --cores 0 true", "--cores"),
        ("record --cores 65 true", "--cores"),
        ("record --timeout 5 true", "30s"),
        ("record --timeout 0s true", "above zero"),
        ("record --timeout 99999999999years true", "--timeout"),
        ("hunt --runs 0 true", "--runs"),
        ("hunt --jobs 0 true", "--jobs"),
        ("hunt --shard 0/2 true", "from 1 to N"),
        ("hunt --shard 3/2 true", "from 1 to N"),
        ("hunt --runs 1 --shard 2/2 true", "no run"),
        ("hunt -o missing/trace.dt true", "missing/trace.dt"),
        ("hunt --junit . true", "folder"),
        ("hunt --input missing true", "missing"),
        ("replay a.dt b.dt", "b.dt"),
    ] {
        assert_fails(&ditto(&folder, &line.split_whitespace().collect::<Vec<_>>()), 125, &[mention]);
    }
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
}

#[test]
fn every_help_shows_examples() {
    let folder = tempdir().unwrap();
    assert!(printed(ditto(&folder, &["--help"])).contains("Examples:"));
    for subcommand in ["record", "replay", "hunt", "debug", "info", "races", "timeline", "reproduce", "doctor"] {
        let help = printed(ditto(&folder, &[subcommand, "--help"]));
        let examples = help.split_once("Examples:").map_or("", |(_, examples)| examples);
        assert!(examples.contains(&format!("\n  ditto {subcommand}")), "{help}");
    }
}

#[test]
fn a_missing_processor_feature_is_named() {
    let folder = with_trace(&[b"test"], Outcome::Exited(0));
    let path = folder.path().join("trace.dt");
    let mut writer = TraceWriter::create(&path, Trace::open(&path).unwrap().header()).unwrap();
    writer.features(vec!["avx1024".into()]);
    writer.finish(Outcome::Exited(0)).unwrap();
    for subcommand in ["replay", "debug", "races"] {
        assert_fails(&ditto(&folder, &[subcommand]), 125, &["trace.dt needs a processor with avx1024, which"]);
    }
}

#[test]
fn bad_files_are_named_with_their_cause() {
    let folder = with_trace(&[b"test"], Outcome::Exited(0));
    let mut damaged = fs::read(folder.path().join("trace.dt")).unwrap();
    damaged[40] ^= 1;
    for (name, content) in [("empty.dt", &b""[..]), ("notes.txt", b"not a trace\n"), ("damaged.dt", &damaged)] {
        fs::write(folder.path().join(name), content).unwrap();
    }
    fs::create_dir(folder.path().join("folder")).unwrap();
    for subcommand in ["info", "replay", "debug"] {
        for (name, cause) in [
            ("missing.dt", "No such file"),
            ("empty.dt", "is empty"),
            ("notes.txt", "not a ditto trace"),
            ("damaged.dt", "checksum"),
            ("folder", "not a regular file"),
        ] {
            assert_fails(&ditto(&folder, &[subcommand, name]), 125, &[name, cause]);
        }
    }
}

#[test]
fn info_as_json() {
    let folder = with_trace(&[b"./test", b"-v"], Outcome::Signalled(11));
    let info = info_json(&folder);
    let expected = json!({
        "format_version": 1, "command": ["./test", "-v"], "outcome": "signalled", "signal": 11, "exit_status": 139,
        "threads": 3, "processes": 2, "ordering_edges": 40, "ordering_raw_bytes": 120, "order": "owner",
        "started": "1970-01-02T00:00:00Z",
    });
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(&info[key], value, "{key}");
    }
    // Edges are 30 of the 50 bytes of each of the four logs, and each share is rounded up.
    let (edges, logs) = (info["ordering_bytes"].as_u64().unwrap(), info["stored_bytes"]["logs"].as_u64().unwrap());
    assert!(logs < 200 && (logs * 3 / 5..=logs * 3 / 5 + 4).contains(&edges), "{edges} of {logs} bytes");
    assert_eq!(info["programs"][0]["program"], "/bin/test");
    assert_eq!(info["thread_details"][1]["calls"], json!({Call::ALL[0].name(): 2, "call_255": 1}));
    assert_eq!(info["stored_bytes"]["total"], folder.path().join("trace.dt").metadata().unwrap().len());
}

#[test]
fn info_as_text() {
    let text = printed(ditto(&with_trace(&[b"./test", b"it's", b""], Outcome::Signalled(11)), &["info"]));
    let calls = format!("{} 2", Call::ALL[0].name());
    for fact in [r"./test 'it'\''s' ''", "died of SIGSEGV", "3 in 2 processes", &calls, "/bin/test", "/lib/libc.so"] {
        assert!(text.contains(fact), "no {fact} in\n{text}");
    }
}

#[test]
fn info_names_every_outcome() {
    for (outcome, name) in
        [(Outcome::Exited(3), "exited"), (Outcome::Timeout, "timeout"), (Outcome::Deadlock, "deadlock")]
    {
        let folder = with_trace(&[b"test"], outcome);
        assert_eq!(info_json(&folder)["outcome"], name);
        assert!(printed(shell(&folder, r#"truncate -s -1 trace.dt && "$0" info"#)).contains("truncated after byte"));
        assert_eq!(info_json(&folder)["outcome"], "truncated");
    }
}

#[test]
fn info_lets_no_control_character_through() {
    let folder = with_trace(&[b"\x1b[2J\n", "\u{9b}\u{202e}".as_bytes(), b"\xff"], Outcome::Exited(0));
    let text = printed(ditto(&folder, &["info"]));
    assert!(text.contains(r"$'\x1b[2J\n' $'\xc2\x9b\xe2\x80\xae' $'\xff'"), "{text}");
    assert!(printed(ditto(&folder, &["info", "--json"])).contains(r"\u009b\u202e"));
    assert_eq!(info_json(&folder)["command"], json!(["\x1b[2J\n", "\u{9b}\u{202e}", "\u{fffd}"]));
}

#[test]
fn info_ends_quietly_when_its_reader_has_left() {
    let folder = with_trace(&[b"test"], Outcome::Exited(0));
    for script in [r#"exec "$0" info"#, r#"trap '' PIPE; exec "$0" info"#] {
        let (_, writer) = pipe().unwrap();
        let output =
            Command::new("sh").args(["-c", script, DITTO]).current_dir(&folder).stdout(writer).output().unwrap();
        assert!(output.stderr.is_empty() && output.status.code() != Some(125), "{output:?}");
    }
    assert_fails(&shell(&folder, r#""$0" info > /dev/full"#), 125, &["standard output"]);
}

#[test]
fn doctor_explains_a_limit_on_address_space() {
    let output = shell(&tempdir().unwrap(), r#"ulimit -v 4000000 && "$0" doctor"#);
    let text = String::from_utf8_lossy(&output.stdout);
    assert_eq!(output.status.code(), Some(125), "{output:?}");
    assert!(text.contains("FAILED  Address space") && text.contains("ulimit -v unlimited"), "{text}");
}

#[test]
fn doctor_passes_where_recording_works() {
    assert!(printed(ditto(&tempdir().unwrap(), &["doctor"])).contains("recorded and replayed"));
}

#[test]
fn record_leaves_the_words_after_the_program_alone() {
    let folder = tempdir().unwrap();
    let command =
        [&b"true"[..], b"--", b"-o", b"other.dt", b"--help", b"\xff"].map(OsStr::from_bytes).map(OsString::from);
    let options = ["record", "--order", "access", "--granularity", "line", "--cores", "1"].map(OsString::from);
    printed(ditto(&folder, &[&options[..], &command].concat()));
    let trace = Trace::open(&folder.path().join("trace.dt")).unwrap();
    let header = trace.header();
    assert_eq!(header.command, command);
    assert_eq!((header.order, header.granularity, header.cores), (Order::Access, Granularity::Line, 1));
}

#[test]
fn record_passes_on_closed_streams_and_signal_dispositions() {
    let folder = tempdir().unwrap();
    let closed = r#""$0" record sh -c 'cat 2> /dev/null || echo closed' <&-"#;
    assert_eq!(printed(shell(&folder, closed)), "closed\n");
    let raise = r#""$0" record sh -c 'kill -PIPE $$'"#;
    assert_eq!(shell(&folder, raise).status.code(), Some(128 + libc::SIGPIPE));
    assert_eq!(shell(&folder, &format!("trap '' PIPE; {raise}")).status.code(), Some(0));
}

#[test]
fn record_leaves_no_trace_of_a_program_that_did_not_run_or_fail() {
    let folder = tempdir().unwrap();
    fs::write(folder.path().join("notes.txt"), "text\n").unwrap();
    assert_fails(&ditto(&folder, &["record", "./missing"]), 127, &["missing"]);
    assert_fails(&ditto(&folder, &["record", "./notes.txt"]), 126, &["notes.txt"]);
    assert_fails(&ditto(&folder, &["record", "-o", "nowhere/a.dt", "echo"]), 125, &["nowhere/a.dt"]);
    printed(ditto(&folder, &["record", "--keep", "failure", "true"]));
    assert!(!folder.path().join("trace.dt").exists());
    assert_eq!(ditto(&folder, &["record", "--keep", "failure", "false"]).status.code(), Some(1));
    assert_eq!(info_json(&folder)["exit_status"], 1);
}
