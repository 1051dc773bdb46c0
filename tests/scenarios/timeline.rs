//! `ditto timeline`: what it finds, read from its JSON, and its page, used in headless Chromium.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use regex::Regex;
use serde_json::{Value, json};

use crate::harness::{Build, Recording, checkpoint_numbers, command, ditto, run};
use crate::scenario;

const SOURCE: &str = "programs/tellers.c";
const MARKUP: &str = "</script><img src=x onerror=alert(1)><!--<script>&amp;";

pub fn trials() -> Vec<Trial> {
    vec![
        scenario(every_kind_of_event_has_its_line, &[]),
        scenario(a_static_program_has_its_locks_drawn, &[]),
        scenario(a_deadlock_ends_in_a_wait, &[]),
        scenario(checkpoints_are_marked_and_started_from, &[]),
        scenario(a_bad_request_loses_nothing, &[]),
        scenario(the_page_works_in_a_browser, &["chromium"]),
        scenario(a_frame_draws_few_of_many_events, &["chromium"]),
    ]
}

fn record(flags: &str, options: &[&str], arguments: &[&str], status: i32) -> Result<Recording> {
    let program = Build::of(SOURCE).with_flags(flags).run()?;
    Recording::make(b"", |record| record.args(options).arg(program.path()).args(arguments))?.require_status(status)
}

fn draw(recording: &Recording, name: &str) -> Result<PathBuf> {
    let file = recording.trace().with_file_name(name);
    let outcome = run(ditto().arg("timeline").arg(recording.trace()).arg("-o").arg(&file), b"")?;
    ensure!(outcome.require_status("timeline", 0)?.stdout.is_empty(), "the program's output was repeated");
    Ok(file)
}

/// The file and line that end with this comment.
fn place(label: &str) -> Result<String> {
    let source = fs::read_to_string(Build::of(SOURCE).source)?;
    let line = source.lines().position(|line| line.ends_with(&format!("// {label}"))).context("no such label")?;
    Ok(format!("tellers.c:{}", line + 1))
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// Also checks that every arrow points forwards, and that a thread's slices nest.
fn trace_events(recording: &Recording) -> Result<Vec<Value>> {
    let mut file: Value = serde_json::from_slice(&fs::read(draw(recording, "run.json")?)?)?;
    let events: Vec<Value> = serde_json::from_value(file["traceEvents"].take())?;
    let (mut tails, mut ends) = (HashMap::new(), HashMap::new());
    for event in events.iter().filter(|event| event["ph"] == "X" && event["cat"] != "running") {
        let (start, length) = event["ts"].as_u64().zip(event["dur"].as_u64()).context("a slice has no time")?;
        if event["flow_out"] == true {
            tails.insert(&event["bind_id"], start);
        } else if event["flow_in"] == true {
            ensure!(tails.remove(&event["bind_id"]).is_some_and(|tail| tail < start), "{event} points backwards");
        } else {
            ensure!(ends.insert(&event["tid"], start + length).unwrap_or(0) <= start, "{event} overlaps");
        }
    }
    ensure!(tails.is_empty(), "arrows without a head: {tails:?}");
    Ok(events)
}

/// Each row is a category, a part of the name, and the label of the source line, if that matters.
fn require_events(events: &[Value], rows: &[(&str, &str, &str)]) -> Result<()> {
    for &(category, name, label) in rows {
        let place = if label.is_empty() { String::new() } else { place(label)? };
        let fits =
            |event: &Value| text(&event["name"]).contains(name) && text(&event["args"]["source"]).ends_with(&place);
        let alike: Vec<_> = events.iter().filter(|event| event["cat"] == category).collect();
        ensure!(alike.iter().any(|event| fits(event)), "no {category} `{name}` at {place} in {}", json!(alike));
    }
    Ok(())
}

fn every_kind_of_event_has_its_line() -> Result<()> {
    let events = trace_events(&record("", &[], &["hello"], 134)?)?;
    let count = |name: &str, phase: &str| {
        events.iter().filter(|event| text(&event["name"]).ends_with(name) && event["ph"] == phase).count()
    };
    ensure!((count("process_name", "M"), count("thread_name", "M")) == (2, 5));
    // Once for each customer, and once by the main thread, which dies with it.
    ensure!((count("holds ledger", "b"), count("holds ledger", "e")) == (10, 10));
    ensure!(count(": join", "X") == 2 * 3 && count(": start", "X") == 2 * 4);
    ensure!(events.iter().any(|event| event["cat"] == "stderr" && event["args"]["text"] == "doors open\n"));
    require_events(
        &events,
        &[
            ("stdout", "", "greets"),
            ("lock", "ledger", "takes the ledger"),
            ("lock hand-over", "ledger", "takes the ledger"),
            ("blocked", "wait4", ""),
            ("start or join", "end of a child process", ""),
            ("race", "balance", "books"),
            ("race", "balance", "audits"),
            ("edge", "", ""),
            ("signal", "SIGABRT", ""),
            ("failure", "thread 1 died of SIGABRT", "fails"),
        ],
    )
}

fn a_static_program_has_its_locks_drawn() -> Result<()> {
    let events = trace_events(&record("-static", &["--cores", "1"], &["hello"], 134)?)?;
    require_events(&events, &[("lock", "ledger", "takes the ledger"), ("wake-up", "pthread_cond_wait(", "")])
}

fn a_deadlock_ends_in_a_wait() -> Result<()> {
    let events = trace_events(&record("", &[], &["hello", "0", "stick"], 124)?)?;
    require_events(&events, &[("blocked", "pthread_mutex_lock(ledger)", "sticks"), ("failure", "waits for", "sticks")])
}

fn checkpoints_are_marked_and_started_from() -> Result<()> {
    for options in [&["--checkpoint-every", "1ms"][..], &["--checkpoint-every", "1ms", "--keep-last", "1"]] {
        let recording = record("", options, &["hello", "3000"], 134)?;
        let events = trace_events(&recording)?;
        require_events(&events, &[("failure", "SIGABRT", "fails")])?;
        for number in checkpoint_numbers(&recording.trace())?.into_iter().filter(|&number| number > 0) {
            require_events(&events, &[("checkpoint", &format!("checkpoint {number},"), "")])?;
        }
    }
    Ok(())
}

fn a_bad_request_loses_nothing() -> Result<()> {
    let recording = record("", &[], &["hello"], 134)?;
    let (trace, page) = (recording.trace(), recording.trace().with_file_name("page.html"));
    let refused = |trace: &Path, file: &Path, message| {
        let outcome = run(ditto().arg("timeline").arg(trace).arg("-o").arg(file), b"")?;
        outcome.require_status("timeline", 125)?.require_message(message)
    };
    let bytes = fs::read(&trace)?;
    refused(&trace, &trace, "it is the trace itself")?;
    refused(&trace, &page.join("below.html"), "cannot write")?;
    fs::write(&page, "earlier")?;
    refused(&trace.with_file_name("missing.dt"), &page, "missing.dt")?;
    ensure!(fs::read(&trace)? == bytes && fs::read(&page)? == b"earlier");
    fs::write(&trace, &bytes[..bytes.len() - 1])?;
    refused(&trace, &page, "truncated")?;
    ensure!(fs::read_to_string(&page)?.contains("the trace is truncated"));
    Ok(())
}

/// What `timeline.js` sees on the page.
fn explore(page: &Path) -> Result<Value> {
    fs::write(page, format!("{}<script>{}</script>", fs::read_to_string(page)?, include_str!("timeline.js")))?;
    let mut chromium = command("chromium");
    chromium.args(["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]);
    chromium.args(["--disable-background-networking", "--disable-component-update", "--window-size=1280,900"]);
    chromium.args(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
    chromium.arg(format!("--user-data-dir={}", page.with_file_name("profile").display()));
    let outcome = run(chromium.args(["--enable-logging=stderr", "--dump-dom"]).arg(page), b"")?;
    let document = outcome.text();
    let seen = Regex::new(r#"data-seen="([\d ]+)""#)?.captures(&document);
    let seen = seen.with_context(|| format!("the page's script failed: {outcome}"))?;
    Ok(serde_json::from_slice(&seen[1].split(' ').map(str::parse).collect::<Result<Vec<u8>, _>>()?)?)
}

fn the_page_works_in_a_browser() -> Result<()> {
    let recording = record("", &[], &[MARKUP], 134)?;
    let seen = explore(&draw(&recording, "page.html")?)?;
    let number = |key: &str| seen["first"][key].as_f64().unwrap_or(f64::NAN);
    ensure!((0.0..number("length")).contains(&(number("failure") - number("start"))), "{seen}");
    ensure!(number("length") < number("duration") / 2.0, "{seen}");
    ensure!(seen["drawn"] == json!(["running", "lock", "failure"]), "{seen}");
    ensure!(seen["zoomed"].as_f64().is_some_and(|ratio| ratio < 0.9) && seen["panned"] == 100, "{seen}");
    for (panel, label) in [("first", "fails"), ("race", "books"), ("race", "audits"), ("output", "greets")] {
        ensure!(text(&seen[panel]["places"]).contains(&place(label)?), "{panel}: {seen}");
        ensure!(text(&seen[panel]["lines"]).contains(&format!("// {label}")), "{panel}: {seen}");
    }
    ensure!(text(&seen["lock"]["lines"]).contains("pthread_mutex_lock(&ledger);"), "{seen}");
    ensure!(text(&seen["command"]).contains(MARKUP) && text(&seen["output"]["output"]).contains(MARKUP), "{seen}");
    ensure!(seen["injected"] == 0, "{seen}");
    Ok(())
}

fn a_frame_draws_few_of_many_events() -> Result<()> {
    let recording = record("", &[], &["hello", "70000"], 134)?;
    let seen = explore(&draw(&recording, "page.html")?)?;
    let count = |key: &str| seen[key].as_u64().unwrap_or(0);
    ensure!(count("events") > 200_000 && (100..15_000).contains(&count("shapes")), "{seen}");
    Ok(())
}
