//! Children that ran one after another are replayed so, and their memory does not add up.

use std::fs;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use libtest_mimic::Trial;

use crate::harness::{Build, Process, Recording, ditto};
use crate::scenario;

pub fn trials() -> Vec<Trial> {
    vec![scenario(children_in_turn_are_replayed_in_turn, &[])]
}

/// How many processes of a group are running or could be.
fn busy_processes(group: &str) -> usize {
    let statuses = fs::read_dir("/proc").into_iter().flatten().flatten();
    let statuses = statuses.filter_map(|entry| fs::read_to_string(entry.path().join("stat")).ok());
    let is_busy = |status: &String| {
        let fields: Vec<_> = status.rsplit(')').next().unwrap_or_default().split_whitespace().take(3).collect();
        matches!(fields[..], ["R", _, own] if own == group)
    };
    statuses.filter(is_busy).count()
}

fn children_in_turn_are_replayed_in_turn() -> Result<()> {
    let program = Build::of("programs/children_in_turn.c").run()?;
    let recording = Recording::make(b"", |record| record.arg(program.path()))?.require_status(0)?;
    let replay = Process::start(ditto().arg("replay").arg(recording.trace()))?;
    let (group, is_over) = (replay.pid().to_string(), AtomicBool::new(false));
    let (outcome, most) = thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            let mut most = 0;
            while !is_over.load(Relaxed) {
                most = most.max(busy_processes(&group));
                thread::sleep(Duration::from_millis(5));
            }
            most
        });
        let outcome = replay.finish();
        is_over.store(true, Relaxed);
        (outcome, watcher.join().expect("it does not panic"))
    });
    outcome?.require_status("replay", 0)?;
    // ditto, the parent, a child that is on its way out, and two whose order the trace may leave open.
    ensure!((1..=5).contains(&most), "{most} processes ran at once");
    Ok(())
}
