//! `process_vm_readv` and `process_vm_writev`.
//!
//! Linux would find a recorded process's mirrors, and not its shared memory, so those addresses are changed to their
//! aliases. A write into private memory has to be in the log of the process that owns it, which only that process can do.

use alloc::vec::Vec;

use ditto_format::layout::is_reserved;
use ditto_format::log::Span;
use linux_raw_sys::errno::{EFAULT, EINVAL, EPERM};
use linux_raw_sys::general as linux;
use zerocopy::IntoBytes;

use super::relay::{self, Relay};
use super::{Call, Outcome};
use crate::host::sys::{self, error};
use crate::mappings::pages;
use crate::memory::aliases::{self, Alias};
use crate::syscalls::Guest;
use crate::task::Task;

/// An `iovec`: an address and a length.
type Piece = [u64; 2];

const MAX_PIECES: usize = linux::UIO_MAXIOV as usize;
/// Below the lowest address that a program can map.
const UNMAPPED: u64 = 8;

pub fn call(task: &mut Task, relay: &mut Relay, call: Call) -> Outcome {
    let [pid, local, local_count, remote, remote_count, flags] = call.arguments;
    let (pid, writes) = (pid as u32, call.number == linux::__NR_process_vm_writev);
    if flags != 0 {
        return Ok(error(EINVAL));
    }
    let lists = pieces(task, local, local_count).and_then(|local| match local.iter().all(|span| span.length == 0) {
        true => Err(0),
        false => Ok((local, pieces(task, remote, remote_count)?)),
    });
    let (local, remote) = match lists {
        Ok(lists) => lists,
        Err(result) => return Ok(result),
    };
    if sys::signal_thread(pid, 0) {
        if writes {
            return Ok(write_own(task, &local, &remote));
        }
        remote.iter().for_each(|&span| task.memory.use_copies(span));
    }
    let Some(aliases) = aliases::of_process(pid) else {
        return pass_on(task, relay, call, remote.iter().map(|span| [span.start, span.length]).collect());
    };
    let mut real = Vec::new();
    for (span, alias) in remote.iter().flat_map(|&span| divided(span, &aliases)) {
        if writes && alias.is_none() {
            task.notice(format_args!(
                "process_vm_writev into another process's private memory cannot be recorded, so it fails with EPERM"
            ));
            return Ok(error(EPERM));
        }
        real.push([alias.unwrap_or(if is_reserved(&span.range()) { UNMAPPED } else { span.start }), span.length]);
    }
    pass_on(task, relay, call, real)
}

fn pass_on(task: &mut Task, relay: &mut Relay, call: Call, remote: Vec<Piece>) -> Outcome {
    let (vector, count) = (sys::address(remote.as_ptr()), remote.len().min(MAX_PIECES) as u64);
    relay.staged(task, call, |task, [pid, local, local_count, .., flags]| {
        relay::call(task, call.number, [pid, local, local_count, vector, count, flags])
    })
}

/// An array of `iovec`s, or the error that it makes the call fail with.
fn pieces(task: &mut Task, vector: u64, count: u64) -> Result<Vec<Span>, i64> {
    if count > MAX_PIECES as u64 {
        return Err(error(EINVAL));
    }
    let mut pieces: Vec<Piece> = alloc::vec![[0; 2]; count as usize];
    if !task.memory.read(vector, pieces.as_mut_bytes()) {
        return Err(error(EFAULT));
    }
    let span =
        |[start, length]: Piece| if (length as i64) < 0 { Err(error(EINVAL)) } else { Ok(Span::new(start, length)) };
    pieces.into_iter().map(span).collect()
}

/// The parts of `span`, each with its alias if it has one.
fn divided(mut span: Span, aliases: &[Alias]) -> impl Iterator<Item = (Span, Option<u64>)> {
    core::iter::from_fn(move || {
        let next = aliases
            .iter()
            .filter(|alias| alias.is_shared != 0 && alias.end > span.start)
            .min_by_key(|alias| alias.start);
        let (end, alias) = match next {
            Some(next) if next.start <= span.start => (next.end, Some(next.alias + (span.start - next.start))),
            Some(next) => (next.start, None),
            None => (span.end(), None),
        };
        let part = Span::between(span.start, end.min(span.end()));
        span = Span::between(part.end(), span.end());
        (part.length > 0).then_some((part, alias))
    })
}

/// Copies within the process, as the thread's own stores.
fn write_own(task: &mut Task, local: &[Span], remote: &[Span]) -> i64 {
    let mut sources = local.iter().copied().flat_map(pages);
    let mut targets = remote.iter().copied().flat_map(pages);
    let (mut source, mut target, mut copied) = (sources.next(), targets.next(), 0);
    let mut bytes = Vec::new();
    while let (Some(from), Some(to)) = (source, target) {
        let length = from.length.min(to.length);
        bytes.resize(length as usize, 0);
        if !task.memory.read(from.start, &mut bytes) || !task.memory.copy_out(to.start, &bytes) {
            return if copied == 0 { error(EFAULT) } else { copied };
        }
        copied += length as i64;
        let rest = |span: Span| (span.length > length).then(|| Span::between(span.start + length, span.end()));
        (source, target) = (rest(from).or_else(|| sources.next()), rest(to).or_else(|| targets.next()));
    }
    copied
}
