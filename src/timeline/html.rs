//! The timeline as one page. All that comes from the program is in its JSON, which the scripts only ever show as text.

use std::io::{self, Write};
use std::path::Path;

use ditto_tracer::report::escaped;
use ditto_tracer::timeline::{ArrowKind, EventKind, Lane, Point, Site, Timeline};
use serde_json::{Value, json};

use super::{command_line, legible, program_name};
use crate::output;

const MARKUP: &str = include_str!("page/page.html");
const STYLE: &str = include_str!("page/page.css");
const SCRIPTS: [&str; 4] = [
    include_str!("page/model.js"),
    include_str!("page/draw.js"),
    include_str!("page/details.js"),
    include_str!("page/main.js"),
];

/// `page/model.js` describes the data.
pub fn write(timeline: &Timeline, trace: &Path, page: &mut dyn Write) -> io::Result<()> {
    // Without a `<`, no text can end the element that it is in.
    let run = description(timeline, trace).to_string().replace('<', "\\u003c");
    write!(page, "{MARKUP}<style>\n{STYLE}</style>\n<script type=\"application/json\" id=\"run\">{run}</script>\n")?;
    let events = timeline.events.iter().map(|event| {
        let [lane, time, site, position] = numbers(event.start);
        [event.kind as u64, event.name.into(), lane, time, site, position, event.end - time]
    });
    table(page, "events", events)?;
    let arrows = timeline.arrows.iter().map(|arrow| {
        let ([a, b, c, d], [e, f, g, h]) = (numbers(arrow.from), numbers(arrow.to));
        [arrow.kind as u64, arrow.name.into(), a, b, c, d, e, f, g, h]
    });
    table(page, "arrows", arrows)?;
    write!(page, "<script>\n{}</script>\n", SCRIPTS.join("\n"))
}

fn description(timeline: &Timeline, trace: &Path) -> Value {
    let lane = |lane: &Lane| {
        let (thread, program) = (lane.thread.0, program_name(lane));
        json!({ "thread": thread, "pid": lane.pid, "program": program, "start": lane.start, "end": lane.end })
    };
    let trace =
        if trace.as_os_str().as_encoded_bytes().starts_with(b"-") { &Path::new(".").join(trace) } else { trace };
    json!({
        "command": command_line(timeline),
        "trace": output::quote(trace),
        "summary": escaped(&timeline.summary),
        "failed": timeline.has_failed,
        "failure": timeline.failure.map(|point| json!({ "lane": point.lane, "time": point.time })),
        "eventKinds": EventKind::NAMES,
        "arrowKinds": ArrowKind::NAMES,
        "lanes": timeline.lanes.iter().map(lane).collect::<Value>(),
        "names": timeline.names.iter().map(|name| legible(name)).collect::<Value>(),
        "sites": timeline.sites.iter().map(site).collect::<Value>(),
    })
}

fn site(site: &Site) -> Value {
    let frames: Value = site.frames.iter().map(|frame| escaped(&frame.to_string())).collect();
    let source = site.source.as_ref().map(|source| {
        let lines: Value = source.lines.iter().map(|line| legible(line)).collect();
        json!({ "first": source.first, "line": source.line, "lines": lines, "changed": source.changed })
    });
    json!({ "frames": frames, "own": site.own, "source": source })
}

/// The position counts from 1, and is 0 if it is unknown.
fn numbers(point: Point) -> [u64; 4] {
    [point.lane.into(), point.time, point.site.0.into(), point.position.map_or(0, |position| position.0 + 1)]
}

/// One flat array, in which each number is the difference to the one in the row before. That keeps them short.
fn table<const N: usize>(page: &mut dyn Write, id: &str, rows: impl Iterator<Item = [u64; N]>) -> io::Result<()> {
    write!(page, "<script type=\"application/json\" id=\"{id}\">[")?;
    let (mut before, mut separator) = ([0; N], "");
    for row in rows {
        for (number, earlier) in row.into_iter().zip(before) {
            write!(page, "{separator}{}", number.wrapping_sub(earlier) as i64)?;
            separator = ",";
        }
        before = row;
    }
    writeln!(page, "]</script>")
}
