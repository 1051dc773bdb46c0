//! What `ditto info` says about real recordings.

use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use serde_json::{Value, json};

use crate::harness::{Build, Recording};
use crate::scenario;

pub fn trials() -> Vec<Trial> {
    vec![
        scenario(counts_library_calls_per_thread, &[]),
        scenario(describes_a_race, &[]),
        scenario(describes_a_crashed_process_tree, &[]),
        scenario(lists_the_warnings_of_the_recording, &[]),
        scenario(quiet_memory_needs_few_edges, &[]),
    ]
}

pub fn report(recording: &Recording) -> Result<Value> {
    Ok(serde_json::from_str(&recording.info(&["--json"])?)?)
}

fn record(source: &str, options: &[&str]) -> Result<Recording> {
    let program = Build::of(source).run()?;
    Recording::make(b"", |record| record.args(options).arg(program.path()))?.require_status(0)
}

fn require_fields(object: &Value, wanted: &Value) -> Result<()> {
    for (key, value) in wanted.as_object().context("no object")? {
        ensure!(object[key] == *value, "{key} is not {value} in {object:#}");
    }
    Ok(())
}

fn counts_library_calls_per_thread() -> Result<()> {
    let recording = record("programs/known_calls.c", &[])?;
    let threads = &report(&recording)?["thread_details"];
    require_fields(&threads[0]["calls"], &json!({"pthread_create": 2, "pthread_join": 2, "pthread_mutex_lock": null}))?;
    for (thread, count) in [(1, 7), (2, 11)] {
        let wanted = json!({
            "pthread_mutex_lock": count, "pthread_mutex_unlock": count, "pthread_cond_signal": count,
            "pthread_rwlock_rdlock": count, "pthread_barrier_wait": count, "pthread_once": count,
            "sem_post": count, "sem_wait": count, "clock_gettime": count, "rand": count,
        });
        require_fields(&threads[thread]["calls"], &wanted)?;
    }
    let text = recording.info(&[])?;
    ensure!(text.contains("pthread_mutex_lock 7") && text.contains("pthread_mutex_lock 11"), "no counts in\n{text}");
    Ok(())
}

fn describes_a_race() -> Result<()> {
    let report = report(&record("cases/races/counters.c", &["--cores", "2"])?)?;
    require_fields(&report, &json!({"threads": 5, "outcome": "exited"}))?;
    ensure!(report["ordering_edges"].as_u64() > Some(0) && report["ordering_bytes"].as_u64() > Some(0), "{report:#}");
    Ok(())
}

fn describes_a_crashed_process_tree() -> Result<()> {
    let command = ["sh", "-c", "/bin/true; /bin/true; kill -ABRT $$"];
    let recording = Recording::make(b"", |record| record.args(command))?.require_status(134)?;
    require_fields(&report(&recording)?, &json!({"command": command, "threads": 3, "outcome": "signalled"}))
}

fn lists_the_warnings_of_the_recording() -> Result<()> {
    let recording = record("programs/long_output.c", &[])?;
    let warning = "system call 9999 is unknown, so it fails with ENOSYS";
    require_fields(&report(&recording)?, &json!({"warnings": [warning]}))?;
    let text = recording.info(&[])?;
    ensure!(text.lines().any(|line| line.starts_with("Warning") && line.ends_with(warning)), "no warning in\n{text}");
    Ok(())
}

/// The case hands 262,144 words from one thread to the other, five times.
fn quiet_memory_needs_few_edges() -> Result<()> {
    let report = report(&record("cases/races/buffer_handover.c", &["--cores", "2"])?)?;
    let edges = report["ordering_edges"].as_u64().context("no count of edges")?;
    ensure!(edges < 20_000, "{edges} edges");
    Ok(())
}
