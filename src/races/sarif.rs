//! Races in SARIF 2.1.0, which code scanning services show beside the source.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use ditto_tracer::races::{Access, Findings, Memory, Race};
use ditto_tracer::symbols::Frame;
use serde_json::{Value, json};

use super::{debug_command, text};

const RULE: &str = "data-race";

pub fn report(findings: &Findings, trace: &Path) -> Value {
    let sources = Sources { root: std::env::current_dir().unwrap_or_default() };
    let rule = json!({
        "id": RULE,
        "name": "DataRace",
        "shortDescription": { "text": "Data race" },
        "fullDescription": {
            "text": "Two threads access the same byte, at least one of them writes, and nothing orders the accesses.",
        },
        "help": { "text": "Hold the same lock at both accesses, or make the variable atomic." },
        "defaultConfiguration": { "level": "error" },
    });
    json!({
        "$schema": "https://json.schemastore.org/sarif-2.1.0.json",
        "version": "2.1.0",
        "runs": [{
            "tool": { "driver": { "name": "ditto", "version": env!("CARGO_PKG_VERSION"), "rules": [rule] } },
            "invocations": [{ "executionSuccessful": findings.cut_short.is_none() }],
            "results": findings.races.iter().map(|race| sources.result(race, trace)).collect::<Value>(),
        }],
    })
}

struct Sources {
    /// Files below it get relative names, by which a service finds them in its checkout.
    root: PathBuf,
}

impl Sources {
    fn result(&self, race: &Race, trace: &Path) -> Value {
        let [first, second] = &race.accesses;
        let message = format!(
            "Data race on {}: {} is not ordered after [{}](1). To stop on it: {}",
            plain(&text::memory(race)),
            text::action(second),
            text::action(first),
            plain(&debug_command(trace, second)),
        );
        let mut earlier = self.location(first.frame(), &text::action(first));
        earlier["id"] = 1.into();
        let of_access = |access: &Access| self.stack(&access.stack, &text::action(access));
        let mut stacks = vec![of_access(first), of_access(second)];
        if let Memory::Heap(block) = &race.memory {
            stacks.push(self.stack(&block.stack, &format!("the allocation by thread {}", block.thread)));
        }
        json!({
            "ruleId": RULE,
            "ruleIndex": 0,
            "level": "error",
            "message": { "text": message },
            "locations": [self.location(second.frame(), &text::action(second))],
            "relatedLocations": [earlier],
            "stacks": stacks,
        })
    }

    fn stack(&self, frames: &[Frame], message: &str) -> Value {
        let frame = |frame: &Frame| json!({ "location": self.location(frame, &frame.to_string()), "module": frame.module.to_string_lossy() });
        json!({ "message": { "text": message }, "frames": frames.iter().map(frame).collect::<Value>() })
    }

    fn location(&self, frame: &Frame, message: &str) -> Value {
        let file = frame.file.as_ref().map_or(&*frame.module, Path::new);
        let mut place = json!({ "artifactLocation": { "uri": self.uri(file) } });
        match frame.line.filter(|&line| line > 0 && frame.file.is_some()) {
            Some(line) => place["region"] = json!({ "startLine": line }),
            None => place["address"] = json!({ "absoluteAddress": frame.address }),
        }
        let mut location = json!({ "physicalLocation": place, "message": { "text": plain(message) } });
        if let Some(function) = &frame.function {
            location["logicalLocations"] = json!([{ "fullyQualifiedName": function, "kind": "function" }]);
        }
        location
    }

    fn uri(&self, path: &Path) -> String {
        // A build folder beside the sources leaves `..` in their names.
        let mut whole = PathBuf::new();
        for part in path.components().filter(|part| *part != std::path::Component::CurDir) {
            if part != std::path::Component::ParentDir || whole.file_name().is_none() || !whole.pop() {
                whole.push(part);
            }
        }
        let path = whole.strip_prefix(&self.root).unwrap_or(&whole);
        let encoded = path.as_os_str().as_bytes().iter().map(|&byte| match byte {
            _ if byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte) => char::from(byte).to_string(),
            _ => format!("%{byte:02X}"),
        });
        format!("{}{}", if path.is_absolute() { "file://" } else { "" }, encoded.collect::<String>())
    }
}

/// In a message, square brackets make a link.
fn plain(text: &str) -> String {
    text.replace('\\', "\\\\").replace('[', "\\[").replace(']', "\\]")
}
