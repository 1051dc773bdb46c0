//! Makes a cut of what resting threads have left in their places, and of their processes' memory.
//!
//! Contract for `unsafe`: the threads have been seen resting, and are not released before `capture` returns.

#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::Ordering::SeqCst;

use ditto_format::layout::PAGE;
use ditto_format::log::Span;
use ditto_format::shared::checkpoint::{Area, Rest, VECTORS};
use ditto_format::shared::{Identity, Shared};

use super::memory::Memory;
use super::pages::PageStore;
use crate::process::access::AsOwner;
use crate::trace::{Cut, PageRun, ProcessState, ThreadState, TraceWriter, limits};

/// Memory is read in steps that stay in the processor's cache until they are hashed.
const STEP: usize = 256 << 10;
static ZEROS: [u8; PAGE as usize] = [0; _];

pub fn capture(
    shared: &Shared,
    threads: &[(usize, Identity)],
    store: &mut PageStore,
    writer: &mut TraceWriter,
) -> io::Result<Cut> {
    let mut spaces = BTreeMap::<_, Vec<_>>::new();
    for &(index, identity) in threads {
        // SAFETY: see the module's contract.
        let rest: &Rest = unsafe { shared.checkpoints.places[index].rest() };
        spaces.entry(rest.space).or_default().push((identity, rest));
    }
    let mut processes = Vec::new();
    for mut members in spaces.into_values() {
        members.sort_unstable_by_key(|(identity, _)| identity.thread);
        let _owner = AsOwner::of(members[0].0.tid);
        let memory = Memory::open(members[0].0.tid)?;
        let areas = areas(&memory, members[0].1.areas)?;
        let pages = pages(&memory, &areas, store, writer)?;
        let threads =
            members.iter().map(|(identity, rest)| thread(&memory, identity, rest)).collect::<Result<_, _>>()?;
        // The memory of a process that was killed meanwhile looks empty, but cannot be read any more.
        memory.read(members[0].1.areas, &mut [0])?;
        processes.push(ProcessState { areas, pages, threads });
    }
    Ok(Cut { last_thread: shared.last_thread(), first_output: shared.output.serial.load(SeqCst), processes })
}

fn bytes_at(memory: &Memory, span: Span) -> io::Result<Vec<u8>> {
    if span.length > limits::CHECKPOINT {
        return Err(io::Error::other("a thread is writing more output at once than a checkpoint holds"));
    }
    let mut bytes = vec![0; span.length as usize];
    memory.read(span.start, &mut bytes).map(|()| bytes)
}

fn words_at(memory: &Memory, address: u64, count: u64) -> io::Result<Vec<u64>> {
    let bytes = bytes_at(memory, Span::new(address, count.saturating_mul(8)))?;
    Ok(bytes.as_chunks().0.iter().copied().map(u64::from_ne_bytes).collect())
}

fn areas(memory: &Memory, address: u64) -> io::Result<Vec<Area>> {
    let array = words_at(memory, address, 2)?;
    let words = words_at(memory, array[0], array[1].saturating_mul(Area::WORDS as u64))?;
    Ok(words.as_chunks().0.iter().copied().map(Area::from_words).collect())
}

fn thread(memory: &Memory, identity: &Identity, rest: &Rest) -> io::Result<ThreadState> {
    Ok(ThreadState {
        thread: identity.thread,
        bookmark: rest.bookmark.clone(),
        registers: rest.registers,
        thread_pointer: rest.thread_pointer,
        vectors: rest.vectors[..rest.vectors_length.min(VECTORS)].to_vec(),
        output: bytes_at(memory, rest.output)?,
    })
}

fn pages(memory: &Memory, areas: &[Area], store: &mut PageStore, writer: &mut TraceWriter) -> io::Result<Vec<PageRun>> {
    let (mut runs, mut buffer) = (Vec::<PageRun>::new(), vec![0; STEP]);
    for area in areas {
        for span in memory.touched(area.span)? {
            for start in span.range().step_by(STEP) {
                let bytes = &mut buffer[..STEP.min((span.end() - start) as usize)];
                memory.read(start, bytes)?;
                let pages = (start..).step_by(PAGE as usize).zip(bytes.chunks(PAGE as usize));
                for (address, page) in pages.filter(|(_, page)| area.source().is_some() || **page != ZEROS) {
                    let number = store.number(page, writer);
                    match runs.last_mut() {
                        Some(run) if (run.end(), run.first + run.count) == (address, number) => run.count += 1,
                        _ => runs.push(PageRun { address, first: number, count: 1 }),
                    }
                }
            }
        }
    }
    Ok(runs)
}
