//! What a report says about a race, in each of its forms.

use std::fs;

use anyhow::{Result, ensure};
use regex::Regex;
use serde_json::{Value, json};

use crate::harness::{Build, Outcome, Recording, ditto, run, tests_folder};

type Test = fn() -> Result<()>;

pub const TESTS: [(&str, Test); 7] = [
    ("text", text),
    ("json", json),
    ("sarif", sarif),
    ("suppressions", suppressions),
    ("stripped", stripped),
    ("truncated", truncated),
    ("from_a_checkpoint", from_a_checkpoint),
];

fn shop(flags: &str) -> Result<Recording> {
    let program = Build::of("programs/racy_shop.c").with_flags(flags).run()?;
    Recording::make(b"", |record| record.arg(program.path()))?.require_status(128 + libc::SIGABRT)
}

fn races(recording: &Recording, options: &[&str], status: i32) -> Result<Outcome> {
    let outcome = run(ditto().current_dir(tests_folder()).arg("races").args(options).arg(recording.trace()), b"")?;
    outcome.require_status("races", status)
}

fn require_in_order(text: &str, patterns: &[&str]) -> Result<()> {
    ensure!(Regex::new(&patterns.join("(?s:.*)"))?.is_match(text), "not all of {patterns:#?} in:\n{text}");
    Ok(())
}

fn require_values(document: &Value, wanted: &[(&str, Value)]) -> Result<()> {
    for (pointer, value) in wanted {
        ensure!(document.pointer(pointer) == Some(value), "{pointer} is not {value} in {document:#}");
    }
    Ok(())
}

fn text() -> Result<()> {
    let outcome = races(&shop("")?, &[], 1)?;
    ensure!(!outcome.text().contains("stock") && outcome.stderr.is_empty(), "more than the report: {outcome}");
    require_in_order(
        &outcome.text(),
        &[
            "^Data race on byte 8 of a heap block of 16 bytes",
            "First a write of 8 bytes by thread 3, holding 1 lock",
            r"#0 take_one at \S*racy_shop.c:11 \(inlined\)\n +#1 sell at \S*:15\n +#2 call_and_cue",
            r"holds `till`, taken in sell at \S*:14",
            "Then a read of 8 bytes by thread 1",
            "holds `shelves` for reading",
            r"allocated by thread 1\n +#0 open_shop at \S*:27\n +#1 main",
            r"ditto debug \S*trace.dt --at 3:\d+\n.*--at 1:\d+",
            "Data race on byte 8 of global `visits`",
            "2 data races",
        ],
    )
}

fn json() -> Result<()> {
    let report = serde_json::from_slice(&races(&shop("")?, &["--json"], 1)?.stdout)?;
    require_values(
        &report,
        &[
            ("/races/0/memory/kind", json!("heap")),
            ("/races/0/memory/stack/0/function", json!("open_shop")),
            ("/races/0/accesses/0/function", json!("take_one")),
            ("/races/0/accesses/0/kind", json!("write")),
            ("/races/0/accesses/0/locks/0/variable", json!("till")),
            ("/races/0/accesses/1/thread", json!(1)),
            ("/races/0/accesses/1/stack/0/line", json!(23)),
            ("/races/1/variable", json!("visits")),
        ],
    )
}

fn sarif() -> Result<()> {
    let report = serde_json::from_slice(&races(&shop("")?, &["--sarif"], 1)?.stdout)?;
    require_values(
        &report,
        &[
            ("/version", json!("2.1.0")),
            ("/runs/0/results/0/locations/0/physicalLocation/artifactLocation/uri", json!("programs/racy_shop.c")),
            ("/runs/0/results/0/locations/0/physicalLocation/region/startLine", json!(23)),
            ("/runs/0/results/0/relatedLocations/0/physicalLocation/region/startLine", json!(11)),
            ("/runs/0/results/1/ruleId", json!("data-race")),
        ],
    )
}

fn suppressions() -> Result<()> {
    let recording = shop("")?;
    let file = recording.trace().with_file_name("known.supp");
    let with = |rules: &str, status| {
        fs::write(&file, rules)?;
        races(&recording, &["--suppressions", &file.to_string_lossy()], status)
    };
    require_in_order(
        &with("race:^visits$\nrace_top:together", 1)?.text(),
        &["heap block", "1 data race; 1 suppressed"],
    )?;
    require_in_order(&with("\u{feff}race:open_*\r\nrace_top:visit\r\n", 0)?.text(), &["^No data race; 2 suppressed"])?;
    with("# fine\nrase:visit", 125)?.require_message("known.supp, line 2")
}

fn stripped() -> Result<()> {
    let text = races(&shop("-O0 -s")?, &[], 1)?.text();
    require_in_order(
        &text,
        &[r"#0 racy_shop\+0x\w+\n +#1 racy_shop\+0x", r"on the data at racy_shop\+0x", "2 data races"],
    )
}

fn truncated() -> Result<()> {
    let recording = shop("")?;
    let file = fs::File::options().write(true).open(recording.trace())?;
    file.set_len(file.metadata()?.len() - 1)?;
    races(&recording, &[], 125)?.require_message("truncated")
}

fn from_a_checkpoint() -> Result<()> {
    let program = Build::of("programs/late_race.c").run()?;
    let options = ["--checkpoint-every", "50ms", "--keep-last", "2"];
    let recording = Recording::make(b"", |record| record.args(options).arg(program.path()))?.require_status(0)?;
    let text = races(&recording, &[], 1)?.text();
    require_in_order(&text, &["^Data race on global `unguarded`", r"#0 work at \S*:17\n +#1 ", "\n1 data race"])
}
