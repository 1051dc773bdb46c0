//! Races for people to read.

use std::path::Path;

use ditto_tracer::races::{Access, Findings, Lock, Memory, Race};
use ditto_tracer::report::{Style, escaped};
use ditto_tracer::symbols::Frame;

use super::{debug_command, kind_name};
use crate::output::count;

const FRAMES_SHOWN: usize = 24;

pub fn report(findings: &Findings, trace: &Path, style: Style) -> String {
    let mut text: String = findings.races.iter().map(|found| race(found, trace, style) + "\n").collect();
    text += &match findings.races.len() {
        0 => "No data race".into(),
        1 => "1 data race".into(),
        count => format!("{count} data races, the closest to the end of the run first"),
    };
    if findings.suppressed > 0 {
        text += &format!("; {} suppressed", findings.suppressed);
    }
    text + "\n"
}

/// One race in full, with the command that stops on it.
pub fn race(race: &Race, trace: &Path, style: Style) -> String {
    let mut text = String::new();
    let mut line = |indent: usize, colour: &str, words: &str| {
        let words = escaped(words);
        text += &match style {
            Style::Colour if !colour.is_empty() => format!("{:indent$}\x1b[{colour}m{words}\x1b[0m\n", ""),
            _ => format!("{:indent$}{words}\n", ""),
        };
    };
    line(0, "1;31", &format!("Data race on {}", memory(race)));
    for (access, order) in race.accesses.iter().zip(["First", "Then"]) {
        let locks = if access.locks.is_empty() { "no lock".into() } else { count(access.locks.len(), "lock") };
        line(2, "1", &format!("{order} {}, holding {locks}", action(access)));
        frames(&access.stack).for_each(|frame| line(4, "", &frame));
        access.locks.iter().for_each(|held| line(4, "", &lock(held)));
    }
    if let Memory::Heap(block) = &race.memory {
        line(2, "1", &format!("The block was allocated by thread {}", block.thread));
        frames(&block.stack).for_each(|frame| line(4, "", &frame));
    }
    for (access, order) in race.accesses.iter().zip(["first: ", "second:"]) {
        line(2, "", &format!("Stop on the {order} {}", debug_command(trace, access)));
    }
    text
}

pub fn memory(race: &Race) -> String {
    match &race.memory {
        Memory::Global(variable) if variable.offset == 0 => format!("global `{}`", variable.name),
        Memory::Global(variable) => format!("byte {} of global `{}`", variable.offset, variable.name),
        Memory::Data(place) => format!("the data at {place}"),
        Memory::Heap(block) => {
            format!("byte {} of a heap block of {}", race.address.0 - block.start.0, count(block.size, "byte"))
        }
        Memory::Stack(_) | Memory::ThreadLocal(_) => format!("the {}", race.variable()),
        Memory::Unknown => format!("the memory at {}", race.address),
    }
}

/// Such as `a write of 4 bytes by thread 2`.
pub fn action(access: &Access) -> String {
    let size = access.size.map(|size| format!(" of {}", count(size, "byte"))).unwrap_or_default();
    let through = access.through.map(|function| format!(" in {function}")).unwrap_or_default();
    format!("a {}{size}{through} by thread {}", kind_name(access), access.thread)
}

fn lock(lock: &Lock) -> String {
    let name =
        lock.variable.as_ref().map_or_else(|| format!("the lock at {}", lock.address), |name| format!("`{name}`"));
    let site = lock.taken_at.as_ref().map(|frame| format!(", taken in {frame}")).unwrap_or_default();
    format!("holds {name}{}{site}", if lock.shared { " for reading" } else { "" })
}

fn frames(stack: &[Frame]) -> impl Iterator<Item = String> {
    let shown = stack.iter().take(FRAMES_SHOWN).enumerate().map(|(depth, frame)| {
        let is_unplaced = frame.function.is_some() && frame.file.is_none();
        let offset = if is_unplaced { format!("+{:#x}", frame.address) } else { String::new() };
        format!("#{depth} {frame}{offset}{}", if frame.inlined { " (inlined)" } else { "" })
    });
    shown.chain((stack.len() > FRAMES_SHOWN).then(|| format!("and {} more frames", stack.len() - FRAMES_SHOWN)))
}
