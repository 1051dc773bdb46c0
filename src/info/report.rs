//! The facts that `info` shows. The field names are the keys of its JSON, which scripts rely on.

use std::collections::BTreeMap;
use std::ffi::OsStr;

use ditto_tracer::shim::Call;
use ditto_tracer::trace::{Origin, Outcome, ThreadIndex, Trace};
use serde::{Serialize, Serializer};

use crate::settings::Setting;

#[derive(Serialize)]
pub struct Report<'a> {
    pub format_version: u32,
    pub ditto_version: &'a str,
    pub command: Vec<Word<'a>>,
    pub directory: Word<'a>,
    pub started: String,
    pub duration_seconds: Option<f64>,
    pub outcome: &'static str,
    pub exit_status: Option<u8>,
    pub signal: Option<u8>,
    pub damage: Option<&'a str>,
    pub failure: Option<ditto_tracer::report::Report>,
    pub order: &'static str,
    pub granularity: &'static str,
    pub cores: u32,
    pub cpu: &'static str,
    pub cpu_features: &'a [String],
    pub processes: usize,
    pub threads: usize,
    pub ordering_edges: u64,
    /// What the edges take up in the file.
    pub ordering_bytes: u64,
    /// Their size before compression.
    pub ordering_raw_bytes: u64,
    pub thread_details: Vec<Thread>,
    pub checkpoints: Vec<Checkpoint<'a>>,
    /// The largest first.
    pub files: Vec<File<'a>>,
    pub stored_bytes: StoredBytes,
}

/// Text from the program, which need not be UTF-8. JSON gets U+FFFD for what is not.
#[derive(Clone, Copy)]
pub struct Word<'a>(pub &'a OsStr);

impl Serialize for Word<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.0.to_string_lossy())
    }
}

#[derive(Serialize)]
pub struct Thread {
    pub thread: u32,
    pub parent: Option<u32>,
    pub origin: &'static str,
    pub pid: u32,
    pub tid: u32,
    /// Unknown, like the calls, if the trace ends before the thread does.
    pub position: Option<u64>,
    pub edges: u64,
    pub log_bytes: u64,
    pub calls: BTreeMap<String, u64>,
}

#[derive(Serialize)]
pub struct Checkpoint<'a> {
    pub number: usize,
    pub thread: u32,
    pub program: Word<'a>,
    pub bytes: u64,
    pub stored_bytes: u64,
}

#[derive(Serialize)]
pub struct File<'a> {
    pub path: Word<'a>,
    pub bytes: u64,
    pub stored_bytes: u64,
}

/// Shares of the trace's size.
#[derive(Serialize)]
pub struct StoredBytes {
    pub total: u64,
    pub logs: u64,
    pub checkpoints: u64,
    pub files: u64,
    /// Framing, records, and whatever is incomplete or damaged.
    pub other: u64,
}

impl<'a> Report<'a> {
    pub fn new(trace: &'a Trace) -> Self {
        let header = trace.header();
        let (outcome, signal) = match trace.outcome() {
            Some(Outcome::Exited(_)) => ("exited", None),
            Some(Outcome::Signalled(signal)) => ("signalled", Some(signal)),
            Some(Outcome::Deadlock) => ("deadlock", None),
            Some(Outcome::Timeout) => ("timeout", None),
            None => ("truncated", None),
        };
        let count = |wanted: fn(Origin) -> bool| trace.threads().filter(|thread| wanted(thread.start.origin)).count();
        let total = |part: fn(&ThreadIndex) -> u64| trace.threads().map(part).fold(0, u64::saturating_add);
        Self {
            format_version: trace.format_version(),
            ditto_version: trace.ditto_version(),
            command: header.command.iter().map(|word| Word(word)).collect(),
            directory: Word(header.directory.as_os_str()),
            started: humantime::format_rfc3339_seconds(header.started).to_string(),
            duration_seconds: trace.duration().map(|duration| duration.as_secs_f64()),
            outcome,
            exit_status: trace.outcome().map(Outcome::exit_status),
            signal,
            damage: trace.damage(),
            failure: None,
            order: header.order.name(),
            granularity: header.granularity.name(),
            cores: header.cores,
            cpu: header.cpu.name(),
            cpu_features: trace.features(),
            processes: count(|origin| matches!(origin, Origin::Start | Origin::Fork | Origin::Vfork)),
            threads: count(|origin| origin != Origin::Exec),
            ordering_edges: total(|thread| thread.edges),
            ordering_bytes: total(stored_edge_bytes),
            ordering_raw_bytes: total(|thread| thread.edge_bytes),
            thread_details: trace.threads().map(thread).collect(),
            checkpoints: checkpoints(trace),
            files: files(trace),
            stored_bytes: stored_bytes(trace),
        }
    }
}

/// Edges are compressed with the rest of their log, so they are given their proportion of what is stored of it.
fn stored_edge_bytes(thread: &ThreadIndex) -> u64 {
    // In a truncated trace the count can be ahead of the log.
    let raw = thread.edge_bytes.min(thread.size);
    let share = (u128::from(thread.stored) * u128::from(raw)).div_ceil(u128::from(thread.size.max(1)));
    u64::try_from(share).unwrap_or(thread.stored)
}

fn thread(thread: &ThreadIndex) -> Thread {
    let call_name = |code| Call::from_code(code).map_or_else(|| format!("call_{code}"), |call| call.name().into());
    Thread {
        thread: thread.start.thread.0,
        parent: thread.start.parent.map(|parent| parent.0),
        origin: match thread.start.origin {
            Origin::Start => "start",
            Origin::Thread => "thread",
            Origin::Fork => "fork",
            Origin::Vfork => "vfork",
            Origin::Exec => "exec",
        },
        pid: thread.start.pid,
        tid: thread.start.tid,
        position: thread.end.as_ref().map(|end| end.position.0),
        edges: thread.edges,
        log_bytes: thread.size,
        calls: thread.end.iter().flat_map(|end| &end.calls).map(|&(code, count)| (call_name(code), count)).collect(),
    }
}

fn checkpoints(trace: &Trace) -> Vec<Checkpoint<'_>> {
    let numbered = trace.checkpoints().enumerate().map(|(number, checkpoint)| Checkpoint {
        number,
        thread: checkpoint.thread.0,
        program: Word(checkpoint.program.as_os_str()),
        bytes: checkpoint.size,
        stored_bytes: checkpoint.stored,
    });
    numbered.collect()
}

fn files(trace: &Trace) -> Vec<File<'_>> {
    let mut files: Vec<_> = trace
        .files()
        .map(|file| File { path: Word(file.path.as_os_str()), bytes: file.size, stored_bytes: file.stored })
        .collect();
    files.sort_by_key(|file| std::cmp::Reverse(file.stored_bytes));
    files
}

fn stored_bytes(trace: &Trace) -> StoredBytes {
    let logs = trace.threads().map(|thread| thread.stored).sum();
    let checkpoints = trace.checkpoints().map(|checkpoint| checkpoint.stored).sum();
    let files = trace.files().map(|file| file.stored).sum();
    // A trace that is being recorded can grow while it is read.
    let other = trace.size().saturating_sub(logs + checkpoints + files);
    StoredBytes { total: logs + checkpoints + files + other, logs, checkpoints, files, other }
}
