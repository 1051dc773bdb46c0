//! What ditto says about crashes, deadlocks and time-outs. Each program is gone by the time `info` is asked.

use std::fs;

use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use regex::{Captures, Regex};
use serde_json::json;

use crate::harness::{Build, Recording};
use crate::info::report;
use crate::scenario;

const SOURCE: &str = "programs/failures.c";

pub fn trials() -> Vec<Trial> {
    vec![
        scenario(a_cycle_names_locks_and_lines, &[]),
        scenario(a_static_program_has_its_cycle_found, &[]),
        scenario(cycles_of_other_shapes, &[]),
        scenario(waits_that_end_are_no_deadlock, &[]),
        scenario(a_timeout_says_where_threads_stood, &[]),
        scenario(crashes_have_stacks, &[]),
        scenario(a_tree_keeps_its_latest_crashes, &[]),
    ]
}

fn record(flags: &str, options: &[&str], mode: &str, status: i32) -> Result<Recording> {
    // Without tail calls, every caller is on the stack.
    let program = Build::of(SOURCE).with_flags("-fno-optimize-sibling-calls").with_flags(flags).run()?;
    Recording::make(b"", |record| record.args(options).arg(program.path()).arg(mode))?.require_status(status)
}

/// In a pattern, `<label>` stands for the file and line that end with that comment.
fn require(text: &str, patterns: &[&str]) -> Result<()> {
    let source = fs::read_to_string(Build::of(SOURCE).source)?;
    let place = |label: &Captures| {
        let line = source.lines().position(|line| line.ends_with(&format!("// {}", &label[1])));
        format!(r"\S*failures\.c:{}\b", line.expect("the label exists") + 1)
    };
    let labels = Regex::new("<([a-z ]+)>")?;
    for pattern in patterns {
        let pattern = labels.replace_all(pattern, place);
        ensure!(Regex::new(&pattern)?.is_match(text), "/{pattern}/ is missing from\n{text}");
    }
    Ok(())
}

/// `record`, `replay` and `info` all print one report, which has these patterns.
fn require_report(recording: &Recording, patterns: &[&str]) -> Result<()> {
    let messages = recording.outcome.messages();
    let text = messages.last().and_then(|message| message.strip_prefix("ditto: ")).context("no report")?;
    require(text, patterns)?;
    let replayed = recording.replay_with(crate::harness::ditto())?;
    recording.require_same(&replayed)?;
    ensure!(replayed.messages().last() == messages.last(), "replay reports otherwise: {replayed}");
    ensure!(recording.info(&[])?.contains(text), "info reports otherwise");
    Ok(())
}

fn a_cycle_names_locks_and_lines() -> Result<()> {
    let recording = record("", &[], "cycle", 124)?;
    let patterns = [
        "^deadlock: 2 threads wait for each other",
        "thread 3 waits for mutex `journal` in transfer at <wants journal>",
        "`journal` is held by thread 4, which took it in audit at <takes journal>",
        "thread 4 waits for mutex `accounts` in audit at <wants accounts>",
        "`accounts` is held by thread 3, which took it in transfer at <takes accounts>",
        "thread 1 waits to join thread 4",
        "thread 2 is running in spin at <spins>",
    ];
    require_report(&recording, &patterns)?;
    let report = report(&recording)?;
    let first = &report["failure"]["stacks"][0];
    let found = json!([report["outcome"], first["threads"], first["in_cycle"], first["waits_for"]["variable"]]);
    ensure!(found == json!(["deadlock", [3], true, "journal"]), "{report:#}");
    ensure!(!report["failure"].to_string().contains("ditto-shim"), "the shim shows in {report:#}");
    Ok(())
}

fn a_static_program_has_its_cycle_found() -> Result<()> {
    let patterns = ["mutex `accounts` in audit at <wants accounts>", "held by thread 1", "waits to join thread 2"];
    require_report(&record("-static", &[], "join", 124)?, &patterns)
}

fn cycles_of_other_shapes() -> Result<()> {
    let own =
        ["waits for itself", "`accounts` in main at <locks twice>", "thread 1, which took it in main at <locks once>"];
    require_report(&record("", &[], "own", 124)?, &own)?;
    require_report(&record("", &[], "join", 124)?, &["2 threads wait", "thread 1 waits to join thread 2"])?;
    let rwlock =
        [r"write-lock `table\+40000` in update at <wants table>", "thread 1, which took it in main at <reads table>"];
    require_report(&record("", &[], "rwlock", 124)?, &rwlock)
}

fn waits_that_end_are_no_deadlock() -> Result<()> {
    for mode in ["timed", "handover"] {
        let recording = record("", &[], mode, 0)?;
        ensure!(recording.outcome.messages().is_empty(), "{}", recording.outcome);
        ensure!(report(&recording)?["failure"].is_null(), "{mode} has a report");
    }
    Ok(())
}

fn a_timeout_says_where_threads_stood() -> Result<()> {
    let patterns = [
        "^time-out",
        r"thread 1 waits for a system call in main at \S*failures\.c",
        "thread 2 is running in spin at <spins>",
        "thread 3 waits for semaphore `tickets` in take_ticket at <wants ticket>",
    ];
    require_report(&record("", &["--timeout", "3s"], "busy", 124)?, &patterns)
}

fn crashes_have_stacks() -> Result<()> {
    let crash = ["thread 2 died of SIGSEGV", r"#0  store at <stores> \(inlined\)\n +#1  crash at <inlines>"];
    let handler = ["died of SIGABRT", r"give_up at <aborts>\n.* store at <stores>.*\n.*\n.* main at <calls crash>"];
    for (mode, status, patterns) in [
        ("crash", 139, &crash[..]),
        ("handler", 134, &handler),
        ("null", 139, &[r"#0  0x0\n +#1  main at <calls nothing>"]),
        ("clock", 159, &[r"#0  \w*clock_gettime in linux-vdso.*\n.*\n +#2  read_forbidden_clock at <reads clock>"]),
        ("overflow", 139, &[r"descend at .* \(\d+ times\)"]),
    ] {
        require(&record("", &[], mode, status)?.info(&[])?, patterns)?;
    }
    Ok(())
}

fn a_tree_keeps_its_latest_crashes() -> Result<()> {
    let recording = record("", &[], "children", 3)?;
    let patterns = [r"thread 7 of process \d+ \(\S*/failures\) died of SIGSEGV in store", "exited in main at <exits>"];
    require(&recording.info(&[])?, &patterns)?;
    let report = report(&recording)?;
    let stacks = report["failure"]["stacks"].as_array().context("no stacks")?;
    let threads: Vec<_> = stacks.iter().map(|stack| &stack["threads"][0]).collect();
    ensure!(json!(threads) == json!([4, 5, 6, 7, 1]), "{threads:?}");
    Ok(())
}
