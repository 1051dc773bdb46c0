//! `status`, `stat`, `statm` and `limits`: the kernel's text with the program's own values in it.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

use ditto_format::layout::PAGE;
use ditto_format::shared::view::View;

use super::file::Kind;
use super::thread::{self, Scheduling};
use crate::host::cpus::Cpus;
use crate::host::tracer::{settings, shared};
use crate::kernel::limits;
use crate::kernel::view::{self, Member};
use crate::task::Task;

/// Replaces each line for which `change` has another. A thread's name need not be UTF-8, but no such line changes.
fn change_lines(text: &[u8], mut change: impl FnMut(&str) -> Option<String>) -> Vec<u8> {
    let mut result = Vec::with_capacity(text.len());
    for line in text.split_inclusive(|&byte| byte == b'\n') {
        match str::from_utf8(line).ok().and_then(|line| change(line.trim_end_matches('\n'))) {
            Some(changed) => result.extend(changed.bytes().chain(*b"\n")),
            None => result.extend(line),
        }
    }
    result
}

/// A size that the kernel has given in units of `unit` bytes, less `overhead` bytes.
fn less(size: &str, overhead: u64, unit: u64) -> Option<u64> {
    Some(size.trim().parse::<u64>().ok()?.saturating_sub(overhead / unit))
}

/// The first thread of a process may have ended, and then `member` is another.
fn scheduling(member: Member, id: u32, shown: u8) -> Scheduling {
    if member.identity.tid == id { thread::scheduling(member, shown) } else { Scheduling { state: None, cpus: None } }
}

/// The state's letter in the text of `status` or `stat`.
pub fn state(kind: Kind, text: &[u8]) -> Option<u8> {
    match kind {
        Kind::Stat => text.get(text.iter().rposition(|&byte| byte == b')')? + 2),
        _ => text.split(|&byte| byte == b'\n').find_map(|line| line.strip_prefix(b"State:\t")?.first()),
    }
    .copied()
}

pub fn without_tracer(text: &[u8]) -> Vec<u8> {
    let traced = format!("TracerPid:\t{}", settings().tracer);
    change_lines(text, |line| (line == traced).then(|| "TracerPid:\t0".into()))
}

pub fn status(task: &Task, member: Member, id: u32, text: &[u8]) -> Vec<u8> {
    let Scheduling { state, cpus } = scheduling(member, id, state(Kind::Status, text).unwrap_or(0));
    let (view, [space, data]) = (member.view, view::overhead(member.view));
    let filter = Some(view.filter.get()).filter(|&filter| filter != 0);
    change_lines(text, |line| {
        let (name, value) = line.split_once(":\t")?;
        let size = |overhead| Some(format!("{:8} kB", less(value.strip_suffix("kB")?, overhead, 1024)?));
        let value = match name {
            "State" => format!("{} ({})", char::from(state?), state_name(state?)?),
            "TracerPid" => view.tracer.get().to_string(),
            "VmPeak" | "VmSize" => size(space)?,
            "VmData" => size(data)?,
            "SigBlk" if member.identity.tid == id => format!("{:016x}", member.inbox(task)?.blocked()),
            "SigIgn" => format!("{:016x}", view.ignored.get()),
            "SigCgt" => format!("{:016x}", view.caught.get()),
            "NoNewPrivs" if view.loses_privileges.get() != 0 => "1".into(),
            "Seccomp" => if filter? == View::STRICT { "1" } else { "2" }.into(),
            "Seccomp_filters" => (value.parse::<usize>().ok()? + shared().filters.chain(filter?).count()).to_string(),
            "Cpus_allowed" => cpu_mask(cpus?, value),
            "Cpus_allowed_list" => cpu_list(cpus?),
            _ => return None,
        };
        Some(format!("{name}:\t{value}"))
    })
}

fn state_name(letter: u8) -> Option<&'static str> {
    Some(match letter {
        b'R' => "running",
        b'S' => "sleeping",
        b'T' => "stopped",
        b't' => "tracing stop",
        _ => return None,
    })
}

/// With as many digits as `model`, and its commas.
fn cpu_mask(cpus: Cpus, model: &str) -> String {
    let mut digits = model.bytes().filter(|&byte| byte != b',').count() as u32;
    let digit = |_| {
        digits -= 1;
        char::from_digit((0..4).map(|bit| u32::from(cpus.contains(4 * digits + bit)) << bit).sum(), 16)
    };
    let mut digits = model.chars().filter(|&letter| letter != ',').filter_map(digit);
    model.chars().filter_map(|letter| if letter == ',' { Some(letter) } else { digits.next() }).collect()
}

fn cpu_list(cpus: Cpus) -> String {
    let all: Vec<u32> = (0..8 * size_of::<Cpus>() as u32).filter(|&cpu| cpus.contains(cpu)).collect();
    let runs = all.chunk_by(|cpu, next| cpu + 1 == *next).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    runs.collect::<Vec<_>>().join(",")
}

pub fn stat(task: &Task, member: Member, id: u32, text: &[u8]) -> Option<Vec<u8>> {
    /// The file has only the signals below 32.
    const OLD_SIGNALS: u64 = 0x7fff_ffff;
    let (head, rest) = text.split_at_checked(text.iter().rposition(|&byte| byte == b')')? + 2)?;
    let (rest, view) = (str::from_utf8(rest).ok()?, member.view);
    let state = scheduling(member, id, state(Kind::Stat, text)?).state;
    // By their numbers in proc_pid_stat(5).
    let change = |number, field: &str| match number {
        3 => state.map(|letter| char::from(letter).to_string()),
        23 => less(field, view::overhead(view)[0], 1).map(|size| size.to_string()),
        28 if field != "0" => Some(view.stack.get().to_string()),
        32 if member.identity.tid == id => member.inbox(task).map(|inbox| (inbox.blocked() & OLD_SIGNALS).to_string()),
        33 => Some((view.ignored.get() & OLD_SIGNALS).to_string()),
        34 => Some((view.caught.get() & OLD_SIGNALS).to_string()),
        _ => None,
    };
    Some([head, change_fields(rest, 3, change).as_bytes()].concat())
}

/// Replaces each word for which `change` has another. They count from `first`.
fn change_fields(line: &str, first: u32, change: impl Fn(u32, &str) -> Option<String>) -> String {
    let fields = (first..).zip(line.split(' ')).map(|(number, field)| change(number, field).unwrap_or(field.into()));
    fields.collect::<Vec<_>>().join(" ")
}

/// `statm`
pub fn sizes(member: Member, text: &[u8]) -> Vec<u8> {
    let [space, data] = view::overhead(member.view);
    let change = |number, field: &str| match number {
        1 => less(field, space, PAGE).map(|pages| pages.to_string()),
        6 => less(field, data, PAGE).map(|pages| pages.to_string()),
        _ => None,
    };
    change_lines(text, |line| Some(change_fields(line, 1, change)))
}

pub fn limits(member: Member, text: &[u8]) -> Vec<u8> {
    const NAMES: [&str; 2] = ["Max address space", "Max data size"];
    change_lines(text, |line| {
        let index = NAMES.iter().position(|name| line.starts_with(name))?;
        let word = |limit: u64| if limit == u64::MAX { "unlimited".into() } else { limit.to_string() };
        let [soft, hard]: [String; 2] = limits::kept(member.view, index)?.map(word);
        Some(format!("{:25} {soft:20} {hard:20} {:10}", NAMES[index], "bytes"))
    })
}
