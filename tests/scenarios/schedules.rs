//! Scheduled runs: that a seed fixes them, that their waits cost nothing, and that their verdicts can be trusted.

use std::collections::HashSet;
use std::io::Write;
use std::os::unix::net::UnixListener;
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use nix::sys::signal::{Signal, kill};
use serde_json::Value;
use tempfile::tempdir;

use crate::harness::{Build, Process, Recording, command, ditto, ditto_path, on_one_cpu, run};
use crate::hunt::Hunt;
use crate::scenario;

pub fn trials() -> Vec<Trial> {
    vec![
        scenario(a_seed_fixes_a_run_of_several_processes, &["taskset"]),
        scenario(a_seed_fixes_the_run_that_fails, &[]),
        scenario(hours_of_sleep_are_skipped, &[]),
        scenario(a_stall_is_bounded_and_reported, &[]),
        scenario(a_hang_in_any_call_is_a_deadlock, &[]),
        scenario(the_outside_is_waited_for_and_named, &["python3"]),
        scenario(a_failure_that_needs_skipped_waits_is_none, &[]),
        scenario(a_test_that_passes_only_natively_is_incompatible, &[]),
        scenario(a_strategy_that_always_hits_the_bug_finds_it_flaky, &[]),
        scenario(a_terminated_hunt_keeps_the_run_that_hangs, &[]),
        scenario(a_hunted_trace_has_the_pid_that_the_program_saw, &[]),
    ]
}

fn json(hunt: &Hunt) -> Result<Value> {
    Ok(serde_json::from_slice(&hunt.outcome.stdout)?)
}

fn a_seed_fixes_a_run_of_several_processes() -> Result<()> {
    let (program, mut outputs) = (Build::of("programs/mingling.c").run()?, HashSet::new());
    for seed in ["1", "2", "3"] {
        let recording =
            Recording::make(b"", |record| record.args(["--seed", seed]).arg(program.path()))?.require_status(0)?;
        recording.require_exact_replays()?;
        let mut again = on_one_cpu(ditto_path())?;
        let again = run(again.args(["record", "-o", "/dev/null", "--seed", seed]).arg(program.path()), b"")?;
        ensure!(again.stdout == recording.outcome.stdout, "{again}\nafter {}", recording.outcome);
        outputs.insert(again.stdout);
    }
    ensure!(outputs.len() == 3);
    Ok(())
}

fn a_seed_fixes_the_run_that_fails() -> Result<()> {
    for (bug, options) in [("cleared_pointer", ""), ("stale_lock_file", ""), ("late_total", "--jobs 2")] {
        let program = Build::of(format!("../benches/bugs/{bug}.c")).run()?;
        let hunt = || json(&Hunt::of(&format!("--json {options}"), &[&program.path().to_string_lossy()], 1)?);
        let (first, second) = (hunt()?, hunt()?);
        let failure = &first["failures"][0];
        ensure!(failure["run"] == second["failures"][0]["run"], "{first}\n{second}");
        ensure!(
            first["verdict"] == "flaky" && failure["kind"] == "signalled" && failure["confirmed"] == true,
            "{first}"
        );
    }
    Ok(())
}

/// Sitting them out would take longer than the harness waits.
fn hours_of_sleep_are_skipped() -> Result<()> {
    let program = Build::of("programs/mingling.c").run()?;
    Hunt::of("--runs 40", &["env", "SLEEP=1", &program.path().to_string_lossy()], 0).map(drop)
}

fn a_stall_is_bounded_and_reported() -> Result<()> {
    let source = "../benches/bugs/short_patience.c";
    Hunt::of_source("--runs 100 --max-stall 10ms", source, 0)?;
    let hunt = Hunt::of_source("--max-stall 40ms", source, 1)?;
    hunt.outcome.require_message(r"ditto kept thread 2 back for [234]\d\.\dms in \w+ at ")?;
    hunt.outcome.require_message("its schedule failed again")
}

fn a_hang_in_any_call_is_a_deadlock() -> Result<()> {
    for script in
        ["mkfifo f$$; exec 3<> f$$; cat <&3 | cat", "mkfifo f$$; echo > f$$", "flock lock$$ flock lock$$ true"]
    {
        let result = json(&Hunt::of_script("--json --runs 1", script, 1)?)?;
        ensure!(result["failures"][0]["kind"] == "deadlock" && result["verdict"] == "broken", "{script}: {result}");
    }
    Ok(())
}

fn the_outside_is_waited_for_and_named() -> Result<()> {
    let folder = tempdir()?;
    let path = folder.path().join("socket");
    let listener = UnixListener::bind(&path)?;
    thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            thread::sleep(Duration::from_millis(50));
            let _ = client.write_all(b"x");
        }
    });
    let ask =
        "import socket, sys; s = socket.socket(socket.AF_UNIX); s.settimeout(60); s.connect(sys.argv[1]); s.recv(1)";
    let program = ["python3", "-ISc", ask, &path.to_string_lossy()];
    Hunt::of("--runs 2", &program, 0)?;
    let recording = Recording::make(b"", |record| record.args(["--seed", "1"]).args(program))?.require_status(0)?;
    recording.outcome.require_message("waited for a socket to another program")
}

/// The test gives a file two seconds to appear, which this process makes a moment after it has been asked to.
fn a_failure_that_needs_skipped_waits_is_none() -> Result<()> {
    let folder = tempdir()?;
    let place = folder.path().to_owned();
    let (request, reply) = (place.join("request"), place.join("reply"));
    thread::spawn(move || {
        while request.parent().is_some_and(|folder| folder.exists()) {
            let is_asked = fs::remove_file(&request).is_ok();
            thread::sleep(Duration::from_millis(if is_asked { 700 } else { 10 }));
            let _ = is_asked && fs::write(&reply, "").is_ok();
        }
    });
    let script = format!("cd '{}'; rm -f reply; : > request; sleep 2; test -e reply", place.display());
    Hunt::of_script("--runs 1", &script, 0)?.outcome.require_message("from now on they are sat out")
}

fn a_test_that_passes_only_natively_is_incompatible() -> Result<()> {
    let folder = tempdir()?;
    let source = folder.path().join("own_gs.c");
    let text = "#include <sys/syscall.h>\n#include <unistd.h>\nint main(void) { return syscall(SYS_arch_prctl, 0x1001, 4096) != 0; }";
    fs::write(&source, text)?;
    let result = json(&Hunt::of_source("--json", &source.to_string_lossy(), 125)?)?;
    ensure!(result["verdict"] == "incompatible", "{result}");
    Ok(())
}

fn a_strategy_that_always_hits_the_bug_finds_it_flaky() -> Result<()> {
    let program = Build::of("../benches/bugs/duplicate_id.c").run()?;
    let result = json(&Hunt::of("--json --strategy turns", &[&program.path().to_string_lossy()], 1)?)?;
    ensure!(result["verdict"] == "flaky", "{result}");
    Ok(())
}

fn a_terminated_hunt_keeps_the_run_that_hangs() -> Result<()> {
    let (folder, mut hunt) = (tempdir()?, command("sh"));
    hunt.args(["-c", r#"exec "$0" hunt sh -c 'echo started >&3; while :; do :; done' 3>&1"#]).arg(ditto_path());
    let mut hunt = Process::start(hunt.current_dir(&folder))?;
    hunt.await_output("started")?;
    thread::sleep(Duration::from_millis(1200));
    kill(hunt.pid(), Signal::SIGTERM)?;
    hunt.await_end()?.require_status("hunt", 143)?.require_message(r"(?s)is kept as trace\.dt.*thread 1 is running")?;
    run(ditto().arg("replay").current_dir(&folder), b"")?.require_status("replay", 124).map(drop)
}

fn a_hunted_trace_has_the_pid_that_the_program_saw() -> Result<()> {
    let hunt = Hunt::of_script("--runs 1", "echo $$; exit 1", 1)?;
    let seen: u64 = hunt.require_replay(1)?.text().trim().parse()?;
    let info: Value = serde_json::from_slice(&run(ditto().args(["info", "--json"]).arg(hunt.trace()), b"")?.stdout)?;
    ensure!(info["failure"]["stacks"][0]["pid"].as_u64().context("no pid")? == seen, "{info}");
    Ok(())
}
