//! The facts that `info` shows. The field names are the keys of its JSON, which scripts rely on.

use std::collections::HashMap;
use std::collections::{BTreeMap, BTreeSet};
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
    pub warnings: &'a [String],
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
    /// Where a replay can start.
    pub checkpoints: Vec<Checkpoint>,
    /// The state of each program at its `exec`.
    pub programs: Vec<Program<'a>>,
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
pub struct Checkpoint {
    pub number: u64,
    pub time_seconds: f64,
    pub pause_seconds: f64,
    pub processes: u64,
    pub threads: u64,
    pub bytes: u64,
    /// Without the pages that it shares with an earlier one.
    pub stored_bytes: u64,
}

#[derive(Serialize)]
pub struct Program<'a> {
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
        let continues_another = |thread: &ThreadIndex| {
            thread.start.origin == Origin::Exec
                && thread.start.parent.is_some_and(|parent| trace.thread(parent).is_some())
        };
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
            warnings: trace.warnings(),
            failure: None,
            order: header.order.name(),
            granularity: header.granularity.name(),
            cores: header.cores,
            cpu: header.cpu.name(),
            cpu_features: trace.features(),
            processes: count(starts_process) + processes_under_way(trace),
            threads: trace.threads().filter(|thread| !continues_another(thread)).count(),
            ordering_edges: total(|thread| thread.edges),
            ordering_bytes: total(ThreadIndex::stored_edge_bytes),
            ordering_raw_bytes: total(|thread| thread.edge_bytes),
            thread_details: trace.threads().map(thread).collect(),
            checkpoints: checkpoints(trace),
            programs: programs(trace),
            files: files(trace),
            stored_bytes: stored_bytes(trace),
        }
    }
}

fn starts_process(origin: Origin) -> bool {
    matches!(origin, Origin::Start | Origin::Fork | Origin::Vfork)
}

/// The processes whose first thread `--keep-last` has dropped.
fn processes_under_way(trace: &Trace) -> usize {
    let pids = |first: bool| -> BTreeSet<_> {
        let threads = trace.threads().filter(|thread| starts_process(thread.start.origin) == first);
        threads.map(|thread| thread.start.pid).collect()
    };
    if trace.is_trimmed() { pids(false).difference(&pids(true)).count() } else { 0 }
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

fn checkpoints(trace: &Trace) -> Vec<Checkpoint> {
    let start = trace.checkpoints().next().filter(|_| !trace.is_trimmed()).map(|start| Checkpoint {
        number: 0,
        time_seconds: 0.0,
        pause_seconds: 0.0,
        processes: 1,
        threads: 1,
        bytes: start.size,
        stored_bytes: start.stored,
    });
    let later = trace.cuts().iter().map(|cut| Checkpoint {
        number: cut.summary.number,
        time_seconds: cut.summary.time.as_secs_f64(),
        pause_seconds: cut.summary.pause.as_secs_f64(),
        processes: cut.summary.processes,
        threads: cut.summary.threads,
        bytes: cut.summary.size,
        stored_bytes: cut.stored,
    });
    start.into_iter().chain(later).collect()
}

fn programs(trace: &Trace) -> Vec<Program<'_>> {
    let programs = trace.checkpoints().map(|checkpoint| Program {
        thread: checkpoint.thread.0,
        program: Word(checkpoint.program.as_os_str()),
        bytes: checkpoint.size,
        stored_bytes: checkpoint.stored,
    });
    programs.collect()
}

fn files(trace: &Trace) -> Vec<File<'_>> {
    // The excerpts of one file count as one.
    let (mut files, mut excerpted) = (Vec::new(), HashMap::new());
    for file in trace.files() {
        let row = if file.is_excerpt { *excerpted.entry(&file.path).or_insert(files.len()) } else { files.len() };
        if row == files.len() {
            files.push(File { path: Word(file.path.as_os_str()), bytes: 0, stored_bytes: 0 });
        }
        files[row].bytes += file.size;
        files[row].stored_bytes += file.stored;
    }
    files.sort_by_key(|file| std::cmp::Reverse(file.stored_bytes));
    files
}

fn stored_bytes(trace: &Trace) -> StoredBytes {
    let logs = trace.threads().map(|thread| thread.stored).sum();
    let cuts = trace.cuts().iter().map(|cut| cut.stored);
    let checkpoints = trace.checkpoints().map(|checkpoint| checkpoint.stored).chain(cuts).sum();
    let files = trace.files().map(|file| file.stored).sum();
    // A trace that is being recorded can grow while it is read.
    let other = trace.size().saturating_sub(logs + checkpoints + files);
    StoredBytes { total: logs + checkpoints + files + other, logs, checkpoints, files, other }
}
