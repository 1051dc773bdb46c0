//! Turns a sketch into the scripts that the shim follows, and reads what it reports back.
//!
//! Contract for `unsafe`: the structures that pass as bytes consist of `u64`s alone.

#![allow(unsafe_code)]

use std::collections::{HashMap, HashSet};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use ditto_format::ThreadId;
use ditto_format::shim::Call;
use ditto_format::sketch::log::Entry;
use ditto_format::sketch::script::{FOREVER, Head, Part, Report, Rules, report};
use ditto_format::sketch::{Action, Role};

use super::contents::{End, Process, Sketch, entries};
use super::{Environment, MemoryFile};
use crate::error::{Attempt, Error};

pub fn milliseconds(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(FOREVER)
}

fn bytes_of<T>(values: &[T]) -> &[u8] {
    // SAFETY: see the module's contract.
    unsafe { std::slice::from_raw_parts(values.as_ptr().cast(), size_of_val(values)) }
}

pub struct Scripts<'a> {
    sketch: &'a Sketch,
    file: MemoryFile,
    pub library: MemoryFile,
    /// Where the first process has its script, and where the reports start.
    first: u64,
    size: u64,
}

/// How far a run has kept to the sketch.
pub struct Progress {
    /// The first way in which a thread has left it.
    pub departure: Option<String>,
    /// A process that should have made all its steps and has not.
    pub unfinished: Option<ThreadId>,
    /// Whether no thread can be waiting for its turn any more.
    pub holds_none_back: bool,
}

impl<'a> Scripts<'a> {
    pub fn new(sketch: &'a Sketch, rules: Rules) -> Result<Self, Error> {
        // Offset zero stands for no script. Children come first, so that their parents' scripts can name them.
        let (mut bytes, mut offsets) = (vec![0], HashMap::new());
        for (first, process) in sketch.processes.iter().rev() {
            let script = script(process, rules, &offsets);
            offsets.insert(first.0, bytes.len() as u64);
            bytes.extend(script);
        }
        let (file, first) = (MemoryFile::new("ditto-scripts", &bytes)?, offsets[&ThreadId::FIRST.0]);
        Ok(Self { sketch, file, library: MemoryFile::sketch_shim()?, first, size: bytes.len() as u64 })
    }

    /// The environment to start the program with.
    pub fn environment(&self, role: Role) -> Environment {
        super::with_library(&self.sketch.environment, role, self.first, &self.file, &self.library)
    }

    pub fn progress(&self) -> Result<Progress, Error> {
        let length = self.file.0.metadata().to("read the program's reports")?.len();
        let mut bytes = vec![0; length.saturating_sub(self.size) as usize];
        self.file.0.read_exact_at(&mut bytes, self.size).to("read the program's reports")?;
        // SAFETY: see the module's contract.
        let decode = |&bytes: &[u8; size_of::<Report>()]| unsafe { std::mem::transmute::<[u8; _], Report>(bytes) };
        let reports: Vec<_> = bytes.as_chunks().0.iter().map(decode).collect();
        let (finished, departures): (Vec<&Report>, _) =
            reports.iter().partition(|report| report.kind == report::FINISHED);
        let lacking = |reports: &[&Report]| {
            let heard: HashSet<_> = reports.iter().map(|report| report.process).collect();
            let is_due = |process: &Process| process.is_whole || self.sketch.end != End::Own;
            let mut processes = self.sketch.processes.iter();
            processes
                .find(|(first, process)| is_due(process) && !heard.contains(&first.0.into()))
                .map(|(&first, _)| first)
        };
        Ok(Progress {
            departure: departures.first().copied().map(describe),
            unfinished: lacking(&finished),
            holds_none_back: lacking(&[finished, departures].concat()).is_none(),
        })
    }

    /// Prepares for another run.
    pub fn forget_reports(&self) -> Result<(), Error> {
        self.file.0.set_len(self.size).to("clear the program's reports")
    }
}

impl Progress {
    /// How a run that is over has left the sketch, if it has.
    pub fn difference(self) -> Option<String> {
        let fewer = |first| format!("the process of thread {first} made fewer synchronisations than recorded");
        self.departure.or(self.unfinished.map(fewer))
    }
}

fn script(process: &Process, rules: Rules, offsets: &HashMap<u32, u64>) -> Vec<u8> {
    let mut threads: Vec<_> = process.logs.keys().map(|thread| thread.0).collect();
    let mut numbers: HashMap<_, _> = threads.iter().copied().zip(1..).collect();
    let (mut logs, mut ends) = (Vec::new(), Vec::new());
    for log in process.logs.values() {
        // An edge counts only with its step, which a killed thread may not have logged.
        let (mut whole, mut entries) = (logs.len(), entries(log).peekable());
        while let Some(entry) = entries.next() {
            let entry = match entry {
                Entry::Unfinished { steps, hash } if entries.peek().is_none() => Entry::Interval { steps, hash },
                Entry::Unfinished { .. } | Entry::Module { .. } | Entry::Variable(_) => continue,
                Entry::Edge { thread, clock } => {
                    Entry::Edge { thread: numbers.get(&thread).copied().unwrap_or(0), clock }
                }
                Entry::Step { action: action @ (Action::FORK | Action::SPAWN), result } => {
                    Entry::Step { action, result: offsets.get(&(result as u32)).map_or(0, |&offset| offset as i64) }
                }
                Entry::Step { action, result: child @ 1.. } if action == Action::of(Call::Create) => {
                    // A thread that never got to run has an empty log.
                    let number = numbers.entry(child as u32).or_insert_with(|| {
                        threads.push(child as u32);
                        threads.len() as u32
                    });
                    Entry::Step { action, result: (*number).into() }
                }
                other => other,
            };
            entry.encode(|byte| logs.push(byte));
            whole = if matches!(entry, Entry::Edge { .. }) { whole } else { logs.len() };
        }
        logs.truncate(whole);
        ends.push(whole as u64);
    }
    ends.resize(threads.len(), logs.len() as u64);
    let base = (size_of::<Head>() + threads.len() * size_of::<Part>()) as u64;
    let spans = [0].iter().chain(&ends).zip(&ends);
    let part = |(&thread, (start, end)): (&u32, (&u64, &u64))| Part {
        thread: thread.into(),
        start: base + start,
        end: base + end,
    };
    let parts: Vec<_> = threads.iter().zip(spans).map(part).collect();
    let head = Head { size: base + logs.len() as u64, parts: parts.len() as u64, rules };
    [bytes_of(&[head]), bytes_of(&parts), &logs].concat()
}

fn describe(&Report { kind, thread, clock, action, expected, .. }: &Report) -> String {
    let ends = |action| matches!(action, Action::END_THREAD | Action::EXIT);
    let (found, recorded) = (Action(action as u8), u8::try_from(expected).ok().map(Action));
    let (name, recorded_name) = (found.name(), recorded.map_or("another synchronisation", Action::name));
    let what = match kind {
        report::MORE => format!("made more synchronisations than recorded: it came to {name} after the end of its log"),
        report::OTHER_OBJECTS => "had made other synchronisations than recorded, or had used other objects".into(),
        report::STALLED => {
            format!("waited in vain for thread {expected}, which made fewer synchronisations than recorded")
        }
        report::OTHER_SIZE => format!("asked {name} for another number of bytes than recorded"),
        _ => {
            let amount = match (ends(found), recorded.is_some_and(ends)) {
                (true, false) => "fewer",
                (false, true) => "more",
                _ => "other",
            };
            format!(
                "made {amount} synchronisations than recorded: it came to {name} where the sketch has {recorded_name}"
            )
        }
    };
    format!("thread {thread}, at clock {clock}, {what}")
}
