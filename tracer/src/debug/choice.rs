//! Which process to open, and how a replay gets to it.

use std::collections::BTreeMap;

use ditto_format::ThreadId;

use super::logs::lacks;
use crate::error::Error;
use crate::trace::{Cause, Cut, Origin, ProcessState, ThreadStart, Trace};

/// The most processes that a message lists.
const LISTED: usize = 12;

/// The first thread of a program or of a process in `cut`, and then that of each fork on the way to the chosen process.
pub fn choose(trace: &Trace, cut: &Cut, wish: Option<u32>) -> Result<Vec<ThreadId>, Error> {
    // The newest thread of a process belongs to the last program that it ran.
    let processes: Processes = trace
        .threads()
        .map(|thread| &thread.start)
        .filter(|start| is_replayed(cut, start.thread))
        .map(|start| (pid_of_process(trace, start), start))
        .collect();
    let pid = wish.or_else(|| failed_process(trace, &processes)).ok_or_else(|| lacks(trace, "a process"))?;
    let Some(newest) = processes.get(&pid) else {
        let path = trace.path().display();
        return Err(Error::Debugger(format!("{path} has no process {pid}; it has {}", list(trace, &processes))));
    };
    if wish.is_none() && processes.len() > 1 {
        let (chosen, all) = (describe(trace, newest), list(trace, &processes));
        crate::say(format_args!("opening process {chosen}; --pid picks among {all}"));
    }
    lineage(trace, cut, newest)
}

/// The same for the program that `thread` belongs to.
pub fn of_thread(trace: &Trace, cut: &Cut, thread: ThreadId) -> Result<Vec<ThreadId>, Error> {
    let path = trace.path().display();
    match trace.thread(thread) {
        Some(known) if is_replayed(cut, thread) => lineage(trace, cut, &known.start),
        Some(_) => Err(Error::Debugger(format!("thread {thread} of {path} has ended before the replay starts"))),
        None => Err(Error::Debugger(format!("{path} has no thread {thread}; `ditto info` lists them"))),
    }
}

fn is_replayed(cut: &Cut, thread: ThreadId) -> bool {
    thread > cut.last_thread || cut.threads().any(|state| state.thread == thread)
}

fn lineage(trace: &Trace, cut: &Cut, last: &ThreadStart) -> Result<Vec<ThreadId>, Error> {
    let mut lineage = Vec::new();
    for start in ancestry(trace, last) {
        let holds_it = |process: &&ProcessState| process.threads.iter().any(|state| state.thread == start.thread);
        let resumed = cut.processes.iter().find(holds_it).map(|process| process.threads[0].thread);
        match (resumed, start.origin) {
            (None, Origin::Thread | Origin::Vfork) => {}
            (None, Origin::Fork) => lineage.push(start.thread),
            (Some(_), _) | (_, Origin::Start | Origin::Exec) => {
                return Ok(lineage.into_iter().chain([resumed.unwrap_or(start.thread)]).rev().collect());
            }
        }
    }
    Err(lacks(trace, &format!("the start of process {}", pid_of_process(trace, last))))
}

/// The newest thread of each, by pid.
type Processes<'a> = BTreeMap<u32, &'a ThreadStart>;

/// The thread, its parent, and so on.
fn ancestry<'a>(trace: &'a Trace, start: &'a ThreadStart) -> impl Iterator<Item = &'a ThreadStart> {
    let parent =
        |start: &&ThreadStart| Some(&trace.thread(start.parent.filter(|&parent| parent < start.thread)?)?.start);
    std::iter::successors(Some(start), parent)
}

/// The threads of a hunted run have the pid of the copy that it ran in, and not that of their first thread.
fn pid_of_process(trace: &Trace, start: &ThreadStart) -> u32 {
    ancestry(trace, start).find(|start| start.origin != Origin::Thread).unwrap_or(start).pid
}

/// One in a deadlock, else the latest to crash, else the one that a failing status or a time-out goes back to.
fn failed_process(trace: &Trace, processes: &Processes) -> Option<u32> {
    let pid_of =
        |thread| Some(pid_of_process(trace, &trace.thread(thread)?.start)).filter(|pid| processes.contains_key(pid));
    let standings = || trace.standings().iter().filter_map(|standing| Some((standing, pid_of(standing.thread)?)));
    let in_cycle = standings().find(|(standing, _)| standing.in_cycle);
    let crashed = || standings().rfind(|(standing, _)| matches!(standing.cause, Cause::Signal(_)));
    // The processes that were ended mostly wait for the newest of them.
    let halted = || {
        let halted = standings().filter(|(standing, _)| matches!(standing.cause, Cause::Timeout | Cause::Deadlock));
        halted.max_by_key(|(standing, _)| standing.thread)
    };
    if let Some((_, pid)) = in_cycle.or_else(crashed).or_else(halted) {
        return Some(pid);
    }
    let mut pid = trace.threads().find_map(|thread| pid_of(thread.start.thread))?;
    // A child ends before the launcher that passes its failure on.
    let mut has_failed = false;
    for &(failed, _) in trace.failed_processes().iter().rev() {
        let parent = processes.get(&failed).and_then(|start| {
            ancestry(trace, start).map(|start| pid_of_process(trace, start)).find(|&pid| pid != failed)
        });
        if has_failed && parent == Some(pid) {
            pid = failed;
        }
        has_failed |= failed == pid;
    }
    Some(pid)
}

fn describe(trace: &Trace, start: &ThreadStart) -> String {
    let name = ancestry(trace, start).find_map(|start| trace.program(start.thread)?.file_name());
    let name = name.map(|name| format!(" ({})", name.to_string_lossy().escape_debug()));
    format!("{}{}", pid_of_process(trace, start), name.unwrap_or_default())
}

fn list(trace: &Trace, processes: &Processes) -> String {
    let newest: Vec<_> =
        processes.values().skip(processes.len().saturating_sub(LISTED)).map(|start| describe(trace, start)).collect();
    let others = processes.len() - newest.len();
    newest.join(", ") + &if others > 0 { format!(" and {others} others") } else { String::new() }
}
