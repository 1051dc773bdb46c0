//! Says how a run failed, and where, from its trace alone.
//!
//! While recording, `live` takes raw addresses from the threads. Only here do they get names.

pub(crate) mod live;
mod text;

use std::collections::HashMap;
use std::path::Path;

use ditto_format::ThreadId;
use ditto_format::log::FileOffset;
use ditto_format::shared::turn::Stint;
use nix::sys::signal::Signal;
use serde::Serialize;

use crate::symbols::{Frame, Symbols};
use crate::trace::{Activity, Cause, Origin, Outcome, Place, Standing, Trace, Wait, WaitKind};
pub use text::{Style, escaped};

/// The field names are keys of the JSON of `ditto info`, which scripts rely on. Text in it is not escaped.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    /// One line on how the run ended.
    pub summary: String,
    /// Crashes of other processes in their order, the end of the first process, then the threads that ditto halted.
    pub stacks: Vec<Stack>,
    /// The threads that the schedule kept from running while time passed.
    pub stalls: Vec<Stall>,
    /// What outside the run a scheduled run waited for.
    pub outside: Option<String>,
    #[serde(skip)]
    has_many_processes: bool,
}

#[derive(Clone, Debug, Serialize)]
pub struct Stall {
    pub thread: u32,
    pub microseconds: u64,
    /// Where it stood, innermost first.
    pub frames: Vec<Frame>,
}

/// One thread, or several of one process that stand at the same place.
#[derive(Clone, Debug, Serialize)]
pub struct Stack {
    pub threads: Vec<u32>,
    pub pid: u32,
    pub program: String,
    /// `exited`, `signalled`, `deadlock` or `timeout`.
    pub cause: &'static str,
    pub signal: Option<u8>,
    /// `running`, `in_call` or `asleep`.
    pub activity: &'static str,
    pub in_cycle: bool,
    pub waits_for: Option<Awaited>,
    /// Innermost first.
    pub frames: Vec<Frame>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Awaited {
    pub kind: &'static str,
    pub address: u64,
    pub variable: Option<String>,
    /// Who has the lock, or the thread that is being joined.
    pub holders: Vec<Taken>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Taken {
    /// `None` if the process no longer has the thread.
    pub thread: Option<u32>,
    pub taken_at: Option<Frame>,
}

/// The report on a trace, as lines of text of which all but the first are indented. `None` if nothing failed.
pub fn render(trace: &mut Trace, style: Style) -> Option<String> {
    Report::of(trace).map(|report| report.text(style))
}

/// Why ditto ended the run, if it did, for standard error.
pub(crate) fn announcement(trace: &mut Trace) -> Option<String> {
    let by_ditto = |standing: &Standing| matches!(standing.cause, Cause::Timeout | Cause::Deadlock);
    let was_ended =
        matches!(trace.outcome(), Some(Outcome::Timeout | Outcome::Deadlock)) || trace.standings().iter().any(by_ditto);
    was_ended.then(|| Some(render(trace, Style::of(&std::io::stderr()))?.trim_end().into()))?
}

/// The same for a run that ditto has just ended. Its trace may have gone to a pipe.
pub(crate) fn announcement_of_recorded(path: &Path, outcome: Outcome) -> Option<String> {
    if let Some(Ok(mut trace)) = path.is_file().then(|| Trace::open(path)) {
        return announcement(&mut trace);
    }
    let why = summary(Some(outcome), &[]).filter(|_| matches!(outcome, Outcome::Timeout | Outcome::Deadlock));
    let why = why.as_deref().unwrap_or("processes that outlived the program were ended");
    Some(format!("{why}; `ditto info` on the trace says where each thread stood"))
}

impl Report {
    /// `None` if the run went well and none of its processes crashed, or if the trace ends too early to tell.
    pub fn of(trace: &mut Trace) -> Option<Self> {
        let standings = trace.standings().to_vec();
        let summary = summary(trace.outcome(), &standings)?;
        let schedule = trace.schedule().cloned().unwrap_or_default();
        let mut names = Names { trace, symbols: Symbols::default() };
        let stall = |(stint, stack): (&Stint, &[Place])| Stall {
            thread: stint.thread.0,
            microseconds: stint.stall.0.div_ceil(1000),
            frames: stack.iter().flat_map(|&place| names.frames(place)).collect(),
        };
        let mut stalls: Vec<Stall> = schedule.stalls().map(stall).collect();
        stalls.dedup_by(|next, first| {
            let place = |stall: &Stall| (stall.thread, own_frame(&stall.frames).map(Frame::to_string));
            let is_same = place(next) == place(first);
            first.microseconds += if is_same { next.microseconds } else { 0 };
            is_same
        });
        let (mut stacks, mut groups) = (Vec::<Stack>::new(), HashMap::new());
        for standing in &standings {
            let pid = names.trace.thread(standing.thread).map_or(0, |thread| thread.start.pid);
            let key = (pid, standing.cause, standing.activity, standing.in_cycle, &standing.stack, &standing.wait);
            let index = *groups.entry(key).or_insert(stacks.len());
            match stacks.get_mut(index) {
                Some(stack) => stack.threads.push(standing.thread.0),
                None => stacks.push(names.stack(standing, pid)),
            }
        }
        stacks.sort_by_key(|stack| (!stack.has_failed(), !stack.in_cycle));
        let has_many_processes =
            trace.threads().any(|thread| matches!(thread.start.origin, Origin::Fork | Origin::Vfork));
        Some(Self { summary, stacks, stalls, outside: schedule.outside, has_many_processes })
    }

    /// The likeliest culprit, with its process: a thread in a cycle, else the latest crash, else the first one listed.
    pub fn culprit(&self) -> Option<&Stack> {
        let in_cycle = self.stacks.iter().find(|stack| stack.in_cycle);
        in_cycle.or_else(|| self.stacks.iter().rfind(|stack| stack.signal.is_some())).or(self.stacks.first())
    }
}

impl Stack {
    /// Whether the thread ended its process, and was not halted by ditto.
    pub fn has_failed(&self) -> bool {
        matches!(self.cause, "exited" | "signalled")
    }

    /// What one of its threads is doing, such as `died of SIGSEGV`.
    pub(crate) fn doing_alone(&self) -> String {
        text::doing(self, 1)
    }

    /// The innermost frame of the program's own code.
    pub fn location(&self) -> Option<&Frame> {
        own_frame(&self.frames)
    }
}

/// Passes over the system's libraries, and over what has been inlined from its headers.
pub(crate) fn own_frame(frames: &[Frame]) -> Option<&Frame> {
    let own = || frames.iter().filter(|frame| !frame.is_system() && !frame.is_installed());
    own().find(|frame| frame.file.is_some()).or_else(|| own().next())
}

fn summary(outcome: Option<Outcome>, standings: &[Standing]) -> Option<String> {
    let has = |cause| standings.iter().any(|standing| standing.cause == cause);
    let deadlock = match standings.iter().filter(|standing| standing.in_cycle).count() {
        0 if standings.is_empty() => "deadlock".into(),
        0 => "deadlock: every thread waits, and nothing can wake one".into(),
        1 => "deadlock: a thread waits for itself".into(),
        count => format!("deadlock: {count} threads wait for each other"),
    };
    let ending = match outcome? {
        Outcome::Deadlock => return Some(deadlock),
        Outcome::Timeout => return Some("time-out: the run was ended at its time limit".into()),
        Outcome::Exited(0) if standings.is_empty() => return None,
        Outcome::Exited(status) => format!("the program exited with status {status}"),
        Outcome::Signalled(signal) => format!("the program died of {}", signal_name(signal)),
    };
    Some(match (has(Cause::Deadlock), has(Cause::Timeout)) {
        (true, _) => format!("{ending}, and left processes in a {deadlock}"),
        (_, true) => format!("{ending}, and left processes that were ended at the time limit"),
        _ => ending,
    })
}

pub(crate) fn signal_name(signal: u8) -> String {
    Signal::try_from(i32::from(signal)).map_or_else(|_| format!("signal {signal}"), |signal| signal.to_string())
}

/// The executable that the thread or its nearest ancestor started.
pub(crate) fn program(trace: &Trace, thread: ThreadId) -> Option<String> {
    let parent = |&child: &ThreadId| trace.thread(child)?.start.parent.filter(|&parent| parent < child);
    let program = |thread| Some(trace.program(thread)?.to_string_lossy().into_owned());
    std::iter::successors(Some(thread), parent).find_map(program)
}

struct Names<'a> {
    trace: &'a mut Trace,
    symbols: Symbols,
}

impl Names<'_> {
    fn stack(&mut self, standing: &Standing, pid: u32) -> Stack {
        let (cause, signal) = match standing.cause {
            Cause::Exit => ("exited", None),
            Cause::Signal(signal) => ("signalled", Some(signal)),
            Cause::Timeout => ("timeout", None),
            Cause::Deadlock => ("deadlock", None),
        };
        Stack {
            threads: vec![standing.thread.0],
            pid,
            program: program(self.trace, standing.thread).unwrap_or_default(),
            cause,
            signal,
            activity: match standing.activity {
                Activity::Running => "running",
                Activity::InCall => "in_call",
                Activity::Asleep => "asleep",
            },
            in_cycle: standing.in_cycle,
            waits_for: standing.wait.as_ref().map(|wait| self.awaited(wait)),
            frames: standing.stack.iter().flat_map(|&place| self.frames(place)).collect(),
        }
    }

    fn frames(&mut self, Place { file, offset }: Place) -> Vec<Frame> {
        match file {
            Some(file) => self.symbols.frames(self.trace, FileOffset { file, offset }).to_vec(),
            None => vec![Frame { address: offset, ..Frame::default() }],
        }
    }

    fn awaited(&mut self, wait: &Wait) -> Awaited {
        let Place { file, offset } = wait.variable;
        let variable = file.and_then(|file| self.symbols.variable(self.trace, file, offset));
        let holders = wait.holders.iter().map(|holder| {
            let frames = holder.site.map(|site| self.frames(site)).unwrap_or_default();
            Taken {
                thread: holder.thread.map(|thread| thread.0),
                taken_at: own_frame(&frames).or(frames.last()).cloned(),
            }
        });
        Awaited {
            kind: match wait.kind {
                WaitKind::Futex => "futex",
                WaitKind::Mutex => "mutex",
                WaitKind::ReadLock => "read_lock",
                WaitKind::WriteLock => "write_lock",
                WaitKind::Condition => "condition",
                WaitKind::Semaphore => "semaphore",
                WaitKind::Barrier => "barrier",
                WaitKind::Once => "once",
                WaitKind::Join => "join",
            },
            address: wait.address.0,
            variable: variable.map(|variable| variable.to_string()),
            holders: holders.collect(),
        }
    }
}

/// The function and source line of an instruction, fit to be shown.
pub(crate) fn describe(trace: &mut Trace, code: FileOffset) -> String {
    let mut symbols = Symbols::default();
    let frames: Vec<_> = symbols.frames(trace, code).iter().map(|frame| text::escaped(&frame.to_string())).collect();
    frames.join(", inlined in ")
}
