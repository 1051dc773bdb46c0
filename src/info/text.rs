//! Lays the report out for people.

use ditto_tracer::Order;
use ditto_tracer::report::{Style, escaped};
use nix::sys::signal::Signal;

use super::report::{Report, Thread};
use crate::output::{count, quote};
use crate::settings::Setting;

/// A build maps hundreds of files. The JSON lists them all.
const FILES_SHOWN: usize = 8;

pub fn render(report: &Report) -> String {
    let failure = report.failure.as_ref().filter(|failure| !failure.stacks.is_empty());
    let failure = failure.map(|failure| failure.text(Style::of(&std::io::stdout())));
    let sections = [summary(report)].into_iter().chain(failure);
    let checkpoints = (!is_sketch(report)).then(|| [programs(report), checkpoints(report)]);
    let sections = sections.chain([threads(report)]).chain(checkpoints.into_iter().flatten()).chain([sizes(report)]);
    sections.filter(|section| !section.is_empty()).collect::<Vec<_>>().join("\n")
}

fn is_sketch(report: &Report) -> bool {
    report.order == Order::Sync.name()
}

fn summary(report: &Report) -> String {
    let command: Vec<_> = report.command.iter().map(|word| quote(word.0)).collect();
    let Report { order, granularity, cores, cpu, started, ditto_version, format_version, .. } = report;
    let settings = match is_sketch(report) {
        true => format!("--order {order}: a sketch, which `ditto reproduce` turns into an exact trace"),
        false => format!("--order {order} --granularity {granularity} --cores {cores} --cpu {cpu}"),
    };
    let facts = [
        ("Command", command.join(" ")),
        ("Directory", quote(report.directory.0)),
        ("Outcome", outcome(report)),
        ("Recorded", format!("{started} by ditto {ditto_version}, format version {format_version}")),
        ("Settings", settings),
        ("Features", report.cpu_features.join(" ")),
        ("Threads", format!("{} in {}", report.threads, count(report.processes, "process"))),
        ("Ordering", format!("{} in {}", count(report.ordering_edges, "edge"), size(report.ordering_bytes))),
    ];
    let warnings = report.warnings.iter().map(|warning| ("Warning", escaped(warning)));
    let known = facts.into_iter().chain(warnings).filter(|(_, value)| !value.is_empty());
    table("<<", known.map(|(name, value)| [name.into(), value]))
}

fn outcome(report: &Report) -> String {
    let ending = match (report.damage, report.signal, report.outcome) {
        (Some(damage), ..) => return damage.into(),
        (_, Some(number), _) => match Signal::try_from(i32::from(number)) {
            Ok(signal) => format!("died of {signal}"),
            Err(_) => format!("died of signal {number}"),
        },
        (_, _, "exited") => format!("exited with status {}", report.exit_status.unwrap_or_default()),
        (_, _, other) => other.into(),
    };
    format!("{ending} after {:.3} s", report.duration_seconds.unwrap_or_default())
}

fn threads(report: &Report) -> String {
    let row = |thread: &Thread| {
        let calls: Vec<_> = thread.calls.iter().map(|(name, count)| format!("{name} {count}")).collect();
        [
            thread.thread.to_string(),
            thread.pid.to_string(),
            thread.tid.to_string(),
            thread.parent.map_or(thread.origin.into(), |parent| format!("{} from {parent}", thread.origin)),
            thread.position.map_or("?".into(), |position| position.to_string()),
            thread.edges.to_string(),
            size(thread.log_bytes),
            calls.join(", "),
        ]
    };
    let progress = if is_sketch(report) { "Clock" } else { "Instructions" };
    let heading = ["Thread", "Pid", "Tid", "Origin", progress, "Edges", "Log", "Calls"].map(String::from);
    table(">>><>>><", [heading].into_iter().chain(report.thread_details.iter().map(row)))
}

fn checkpoints(report: &Report) -> String {
    let rows = report.checkpoints.iter().map(|checkpoint| {
        [
            checkpoint.number.to_string(),
            format!("{:.3} s", checkpoint.time_seconds),
            format!("{:.1} ms", checkpoint.pause_seconds * 1e3),
            size(checkpoint.bytes),
            size(checkpoint.stored_bytes),
            format!("{} in {}", checkpoint.threads, count(checkpoint.processes, "process")),
        ]
    });
    let heading = ["Checkpoint", "Time", "Pause", "Size", "Stored", "Threads"].map(String::from);
    table(">>>>><", [heading].into_iter().chain(rows))
}

fn programs(report: &Report) -> String {
    if report.programs.is_empty() {
        return String::new();
    }
    let rows = report.programs.iter().map(|exec| [exec.thread.to_string(), size(exec.bytes), quote(exec.program.0)]);
    table(">><", [["Thread", "At exec", "Program"].map(String::from)].into_iter().chain(rows))
}

fn sizes(report: &Report) -> String {
    let stored = &report.stored_bytes;
    let row = |bytes: u64, what: &str| [size(bytes), format!("{}%", bytes * 100 / stored.total.max(1)), what.into()];
    let mut rows = vec![
        ["Stored", "Share", "What"].map(String::from),
        row(stored.logs, "logs: input, signals and edges"),
        row(stored.checkpoints, "checkpoints"),
        row(stored.files, "embedded files"),
    ];
    let (shown, rest) = report.files.split_at(report.files.len().min(FILES_SHOWN));
    rows.extend(shown.iter().map(|file| row(file.stored_bytes, &format!("  {}", quote(file.path.0)))));
    if !rest.is_empty() {
        rows.push(row(rest.iter().map(|file| file.stored_bytes).sum(), &format!("  {} more", rest.len())));
    }
    rows.extend([row(stored.other, "other"), row(stored.total, "in all")]);
    table(">><", rows.into_iter())
}

/// `alignments` has `<` or `>` for each column. The last column is never padded, since it can be very long.
fn table<const COLUMNS: usize>(alignments: &str, rows: impl Iterator<Item = [String; COLUMNS]>) -> String {
    let rows: Vec<_> = rows.collect();
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let widths: Vec<_> = (0..COLUMNS - 1).map(width).chain([0]).collect();
    let line = |row: &[String; COLUMNS]| {
        let cells = row.iter().zip(&widths).zip(alignments.chars()).map(|((cell, &width), alignment)| {
            if alignment == '>' { format!("{cell:>width$}  ") } else { format!("{cell:<width$}  ") }
        });
        format!("{}\n", cells.collect::<String>().trim_end())
    };
    rows.iter().map(line).collect()
}

fn size(bytes: u64) -> String {
    let unit = [(1e9, "GB"), (1e6, "MB"), (1e3, "kB")].into_iter().find(|&(scale, _)| bytes as f64 >= scale);
    unit.map_or(format!("{bytes} B"), |(scale, name)| format!("{:.1} {name}", bytes as f64 / scale))
}
