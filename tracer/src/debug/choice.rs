//! Which process to open, and how a replay gets to it.

use ditto_format::ThreadId;

use super::logs::Logs;
use crate::error::Error;
use crate::trace::{Origin, Trace};

/// The first thread of a program, and then that of each forked process on the way to the chosen one.
pub fn choose(logs: &mut Logs, pid: Option<u32>) -> Result<Vec<ThreadId>, Error> {
    let trace = &logs.trace;
    let thread = match pid {
        Some(pid) => last_thread_of(trace, pid).ok_or_else(|| no_such_process(trace, pid))?,
        None => ThreadId::FIRST,
    };
    let mut lineage = Vec::new();
    let mut next = trace.thread(thread);
    while let Some(start) = next.map(|thread| &thread.start) {
        if matches!(start.origin, Origin::Start | Origin::Exec | Origin::Fork) {
            lineage.insert(0, start.thread);
        }
        if matches!(start.origin, Origin::Start | Origin::Exec) {
            return Ok(lineage);
        }
        next = start.parent.filter(|&parent| parent < start.thread).and_then(|parent| trace.thread(parent));
    }
    Err(logs.lacks(format!("the start of thread {thread}")))
}

/// A thread of the last program that the process ran.
fn last_thread_of(trace: &Trace, pid: u32) -> Option<ThreadId> {
    let starts = trace.threads().map(|thread| &thread.start);
    starts.filter(|start| start.pid == pid && start.origin != Origin::Thread).map(|start| start.thread).last()
}

fn no_such_process(trace: &Trace, pid: u32) -> Error {
    const SHOWN: usize = 20;
    let mut pids: Vec<_> = trace.threads().map(|thread| thread.start.pid).collect();
    pids.sort_unstable();
    pids.dedup();
    let shown: Vec<_> = pids.iter().take(SHOWN).map(u32::to_string).collect();
    let more = if pids.len() > SHOWN { format!(" and {} more", pids.len() - SHOWN) } else { String::new() };
    Error::Debugger(format!("{} has no process {pid}; it has {}{more}", trace.path().display(), shown.join(", ")))
}
