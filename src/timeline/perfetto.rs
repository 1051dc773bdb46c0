//! The timeline in the JSON trace-event format. A step is written as a microsecond, the format's unit.

use std::collections::BTreeMap;
use std::io::{self, Write};

use ditto_tracer::report::escaped;
use ditto_tracer::timeline::{ArrowKind, EventKind, Point, Timeline};
use serde_json::{Value, json};

use super::{command_line, legible, program_name};

const TIME: &str = "logical: 1 us is one step, about an instruction";

struct Writer<'a> {
    timeline: &'a Timeline,
    file: &'a mut dyn Write,
    separator: &'static str,
    /// By site.
    places: Vec<Option<String>>,
}

impl Writer<'_> {
    fn emit(&mut self, event: &Value) -> io::Result<()> {
        write!(self.file, "{}\n{event}", std::mem::replace(&mut self.separator, ","))
    }

    /// An event with the given fields, in the lane and at the time of `point`.
    fn emit_at(&mut self, point: Point, category: &str, name: &str, mut event: Value) -> io::Result<()> {
        let lane = &self.timeline.lanes[point.lane as usize];
        (event["pid"], event["tid"], event["ts"]) = (lane.pid.into(), lane.thread.0.into(), point.time.into());
        (event["cat"], event["name"]) = (category.into(), name.into());
        if let Some(place) = &self.places[point.site.0 as usize] {
            event["args"]["source"] = place.as_str().into();
        }
        if let Some(position) = point.position {
            event["args"]["at"] = format!("{}:{position}", lane.thread).into();
        }
        self.emit(&event)
    }

    fn lanes(&mut self) -> io::Result<()> {
        let lanes = &self.timeline.lanes;
        let programs: BTreeMap<_, _> = lanes.iter().map(|lane| (lane.pid, program_name(lane))).collect();
        for (pid, name) in programs {
            self.emit(&json!({ "ph": "M", "name": "process_name", "pid": pid, "args": { "name": name } }))?;
        }
        for lane in lanes {
            let (pid, tid, name) = (lane.pid, lane.thread.0, format!("thread {}", lane.thread));
            self.emit(&json!({ "ph": "M", "name": "thread_name", "pid": pid, "tid": tid, "args": { "name": name } }))?;
            // It outlasts what is at the thread's very end, so that every flow has a slice to hold on to.
            let length = lane.end - lane.start + 1;
            self.emit(&json!({
                "ph": "X", "cat": "running", "name": "running", "pid": pid, "tid": tid, "ts": lane.start, "dur": length,
            }))?;
        }
        Ok(())
    }

    fn events(&mut self, names: &[String]) -> io::Result<()> {
        for event in &self.timeline.events {
            let (start, name) = (event.start, &names[event.name as usize]);
            let category = EventKind::NAMES[event.kind as usize];
            match event.kind {
                EventKind::Blocked | EventKind::SystemCall | EventKind::Omitted => {
                    self.emit_at(start, category, name, json!({ "ph": "X", "dur": event.end - start.time }))?;
                }
                // A thread's slices must nest, which those of its locks need not.
                EventKind::Lock => {
                    let thread = self.timeline.lanes[start.lane as usize].thread;
                    let id = json!({ "local": format!("{:#x}", u64::from(thread.0) << 32 | u64::from(event.name)) });
                    let name = format!("thread {thread} holds {name}");
                    self.emit_at(start, category, &name, json!({ "ph": "b", "id2": id }))?;
                    self.emit_at(Point { time: event.end, ..start }, category, &name, json!({ "ph": "e", "id2": id }))?;
                }
                EventKind::Output | EventKind::ErrorOutput => {
                    self.emit_at(start, category, category, json!({ "ph": "i", "s": "t", "args": { "text": name } }))?;
                }
                _ => self.emit_at(start, category, name, json!({ "ph": "i", "s": "t" }))?,
            }
        }
        Ok(())
    }

    /// A flow joins slices and not times, so each of its ends gets an empty slice.
    fn arrows(&mut self, names: &[String]) -> io::Result<()> {
        for (id, arrow) in (1..).zip(&self.timeline.arrows) {
            let (category, name) = (ArrowKind::NAMES[arrow.kind as usize], &names[arrow.name as usize]);
            for (point, end) in [(arrow.from, "flow_out"), (arrow.to, "flow_in")] {
                let slice = json!({ "ph": "X", "dur": 0, "bind_id": format!("{id:#x}"), end: true });
                self.emit_at(point, category, &format!("{category}: {name}"), slice)?;
            }
        }
        Ok(())
    }
}

pub fn write(timeline: &Timeline, file: &mut dyn Write) -> io::Result<()> {
    let about = json!({ "command": command_line(timeline), "outcome": escaped(&timeline.summary), "time": TIME });
    let places = timeline.sites.iter().map(|site| Some(escaped(&site.frames.get(site.own)?.to_string()))).collect();
    let names: Vec<_> = timeline.names.iter().map(|name| legible(name)).collect();
    write!(file, "{{\"traceEvents\":[")?;
    let mut writer = Writer { timeline, file, separator: "", places };
    writer.lanes()?;
    writer.events(&names)?;
    writer.arrows(&names)?;
    writeln!(writer.file, "\n],\"otherData\":{about}}}")
}
