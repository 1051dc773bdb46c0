//! Races for scripts, which rely on these keys.

use std::path::Path;

use ditto_tracer::races::{Access, Findings, Lock, Memory, Race};
use serde_json::{Value, json};

use super::{debug_command, kind_name};

pub fn report(findings: &Findings, trace: &Path) -> Value {
    let race = |race: &Race| {
        json!({
            "variable": race.variable(),
            "address": race.address.0,
            "memory": memory(race),
            "accesses": race.accesses.each_ref().map(|made| access(made, trace)),
            "debug": debug_command(trace, &race.accesses[1]),
        })
    };
    json!({
        "races": findings.races.iter().map(race).collect::<Value>(),
        "suppressed": findings.suppressed,
        "truncated": findings.cut_short.is_some(),
    })
}

fn memory(race: &Race) -> Value {
    match &race.memory {
        Memory::Global(variable) => {
            json!({ "kind": "global", "name": variable.name, "offset": variable.offset, "size": variable.size })
        }
        Memory::Data(place) => {
            json!({ "kind": "data", "module": place.module.to_string_lossy(), "offset": place.address })
        }
        Memory::Heap(block) => json!({
            "kind": "heap",
            "offset": race.address.0 - block.start.0,
            "size": block.size,
            "thread": block.thread.0,
            "stack": block.stack,
        }),
        Memory::Stack(thread) => json!({ "kind": "stack", "thread": thread.0 }),
        Memory::ThreadLocal(thread) => json!({ "kind": "thread_local", "thread": thread.0 }),
        Memory::Unknown => json!({ "kind": "unknown" }),
    }
}

fn access(access: &Access, trace: &Path) -> Value {
    let frame = access.frame();
    json!({
        "thread": access.thread.0,
        "position": access.position.0,
        "kind": kind_name(access),
        "size": access.size,
        "through": access.through,
        "function": frame.function,
        "file": frame.file,
        "line": frame.line,
        "module": frame.module.to_string_lossy(),
        "offset": frame.address,
        "stack": access.stack,
        "locks": access.locks.iter().map(lock).collect::<Value>(),
        "debug": debug_command(trace, access),
    })
}

fn lock(lock: &Lock) -> Value {
    json!({
        "address": lock.address.0,
        "variable": lock.variable.as_ref().map(ToString::to_string),
        "shared": lock.shared,
        "taken_at": lock.taken_at,
    })
}
