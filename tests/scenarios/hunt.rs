//! `ditto hunt`: what it finds, what it leaves alone, and what it says.

use std::fs;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use nix::sys::signal::{Signal, kill};
use tempfile::{TempDir, tempdir};

use crate::harness::{Build, Outcome, Process, command, ditto, ditto_path, run};
use crate::{long, scenario};

pub fn trials() -> Vec<Trial> {
    vec![
        scenario(sample_is_found_reported_and_replayed, &[]),
        long(scenario(hard_bugs_are_found, &[])),
        scenario(deadlock_is_reported_once, &[]),
        scenario(correct_programs_pass, &[]),
        scenario(jobs_and_shards_make_exactly_their_runs, &[]),
        scenario(time_alone_ends_a_hunt, &[]),
        scenario(constant_failure_is_told_from_a_flaky_one, &[]),
        scenario(program_that_sounds_like_ditto_is_an_ordinary_failure, &[]),
        scenario(slow_run_times_out, &[]),
        scenario(skipped_test_is_no_failure, &[]),
        scenario(missing_program_is_an_error, &[]),
        scenario(every_run_gets_the_input, &[]),
        scenario(output_and_status_pass_through, &[]),
        scenario(daemon_and_group_signal_fail_no_run, &[]),
        scenario(junit_is_well_formed_whatever_the_bytes, &["python3"]),
        scenario(signal_ends_the_hunt_and_its_run, &[]),
    ]
}

pub struct Hunt {
    pub folder: TempDir,
    pub outcome: Outcome,
}

impl Hunt {
    pub fn of(options: &str, program: &[&str], status: i32) -> Result<Self> {
        let folder = tempdir()?;
        let mut hunt = ditto();
        hunt.args(["hunt", "--seed", "1", "--junit", "junit.xml"]).args(options.split_whitespace()).args(program);
        let outcome = run(hunt.current_dir(&folder), b"typed\n")?.require_status(&program.join(" "), status)?;
        Ok(Self { folder, outcome })
    }

    pub fn of_script(options: &str, script: &str, status: i32) -> Result<Self> {
        Self::of(options, &["sh", "-c", script], status)
    }

    pub fn of_source(options: &str, source: &str, status: i32) -> Result<Self> {
        Self::of(options, &[&Build::of(source).run()?.path().to_string_lossy()], status)
    }

    pub fn trace(&self) -> PathBuf {
        self.folder.path().join("trace.dt")
    }

    pub fn read(&self, file: &str) -> Result<String> {
        Ok(fs::read_to_string(self.folder.path().join(file))?)
    }

    pub fn require_replay(&self, status: i32) -> Result<Outcome> {
        run(ditto().arg("replay").arg(self.trace()), b"")?.require_status("replay", status)
    }
}

fn sample_is_found_reported_and_replayed() -> Result<()> {
    let hunt = Hunt::of_source("", "../c-samples/flaky_test.c", 1)?;
    for pattern in [
        r"run \d+ failed .*seed 1",
        "the test is flaky",
        r"(?s)last output:.*comes in.*Assertion `stock > 0' failed",
        r"(?s)SIGABRT.*take_one at .*flaky_test\.c:21",
        r"the run has no data race|data race closest to the failure",
        r"ditto replay trace\.dt\n +ditto debug trace\.dt",
    ] {
        hunt.outcome.require_message(pattern)?;
    }
    ensure!(hunt.outcome.stdout.is_empty() && hunt.outcome.program_stderr().is_empty(), "{}", hunt.outcome);
    ensure!(hunt.read("junit.xml")?.contains(r#"<failure type="signalled""#));
    hunt.require_replay(134).map(drop)
}

fn hard_bugs_are_found() -> Result<()> {
    for bug in ["three_switches", "seqlock_parity", "duplicate_id", "late_total", "short_patience"] {
        // So many runs that bad luck cannot fail the test. `benches/hunt.py` measures how many it takes.
        Hunt::of_source("--jobs 2 --runs 20000", &format!("../benches/bugs/{bug}.c"), 1)?.require_replay(134)?;
    }
    Ok(())
}

fn deadlock_is_reported_once() -> Result<()> {
    let hunt = Hunt::of_source("", "../benches/bugs/philosophers.c", 1)?;
    let reports = String::from_utf8_lossy(&hunt.outcome.stderr).matches("4 threads wait for each other").count();
    ensure!(reports == 1, "{}", hunt.outcome);
    hunt.require_replay(124).map(drop)
}

fn correct_programs_pass() -> Result<()> {
    for source in ["../c-samples/producer_consumer.c", "programs/busy_waits.c"] {
        let hunt = Hunt::of_source("--runs 20", source, 0)?;
        hunt.outcome.require_message(r"no failure in 20 runs, \d+ distinct interleavings")?;
        ensure!(!hunt.trace().exists() && !hunt.read("junit.xml")?.contains("<failure"));
    }
    Ok(())
}

fn jobs_and_shards_make_exactly_their_runs() -> Result<()> {
    for (options, runs) in [("--runs 7 --jobs 3", 7), ("--runs 2 --jobs 5", 2), ("--runs 7 --shard 2/3", 2)] {
        let made = Hunt::of_script(options, "echo >> runs", 0)?.read("runs")?.len();
        ensure!(made == runs, "{options} made {made} runs");
    }
    Ok(())
}

fn time_alone_ends_a_hunt() -> Result<()> {
    Hunt::of("--time 200ms", &["true"], 0)?.outcome.require_message("no failure in .* 1 distinct interleaving,")
}

fn constant_failure_is_told_from_a_flaky_one() -> Result<()> {
    for (options, script, verdict) in [
        ("", "exit 3", "always fails"),
        ("", "exit 125", "always fails"),
        ("--runs 1", "exit 3", "fails without ditto too"),
        ("", "test -e seen || { : > seen; exit 3; }", "is flaky"),
        ("", "test -e seen && exit 3; : > seen", "passed once and then failed"),
    ] {
        Hunt::of_script(options, script, 1)?.outcome.require_message(verdict)?;
    }
    Ok(())
}

fn program_that_sounds_like_ditto_is_an_ordinary_failure() -> Result<()> {
    let hunt = Hunt::of_script("--runs 1", "echo 'ditto: it has diverged' >&2; exit 125", 1)?;
    hunt.outcome.require_message("whose replay failed in the same way")
}

fn slow_run_times_out() -> Result<()> {
    let hunt = Hunt::of("--runs 1 --timeout 500ms", &["sleep", "1000"], 1)?;
    hunt.outcome.require_message("time-out")?;
    hunt.require_replay(124).map(drop)
}

fn skipped_test_is_no_failure() -> Result<()> {
    let hunt = Hunt::of_script("", "exit 77", 77)?;
    ensure!(!hunt.trace().exists() && hunt.read("junit.xml")?.contains("<skipped"));
    let mut record = ditto();
    record.args(["record", "--keep", "failure", "sh", "-c", "exit 77"]).current_dir(&hunt.folder);
    run(&mut record, b"")?.require_status("record", 77)?;
    ensure!(!hunt.trace().exists(), "a skipped test left a trace");
    Hunt::of_script("--runs 3", "test -e seen && exit 77; : > seen", 0)?.outcome.require_message(r"\(2 skipped\)")
}

fn missing_program_is_an_error() -> Result<()> {
    ensure!(Hunt::of("--jobs 2", &["./missing"], 127)?.read("junit.xml")?.contains("<error"));
    Ok(())
}

fn every_run_gets_the_input() -> Result<()> {
    let script = "read -r line; echo $line >> lines";
    let hunt = Hunt::of_script("--runs 3 --input -", script, 0)?;
    ensure!(hunt.read("lines")? == "typed\n".repeat(3));
    let mut shell = command("sh");
    shell.args(["-c", r#"echo filed > input; "$0" hunt --runs 2 sh -c "$1" < input"#]).arg(ditto_path()).arg(script);
    run(shell.current_dir(&hunt.folder), b"")?.require_status("hunt", 0)?;
    ensure!(hunt.read("lines")?.ends_with("typed\nfiled\nfiled\n"));
    Ok(())
}

fn output_and_status_pass_through() -> Result<()> {
    for status in [0, 3, 77] {
        let script = format!("echo out; echo error >&2; exit {status}");
        let outcome = Hunt::of_script("--runs 3 --pass-through", &script, status)?.outcome;
        ensure!(outcome.text() == "out\n" && outcome.program_stderr() == "error\n", "{outcome}");
    }
    Ok(())
}

fn daemon_and_group_signal_fail_no_run() -> Result<()> {
    Hunt::of_script("--runs 2", "sleep 1000 & exit", 0)?;
    Hunt::of_script("--runs 10", "trap '' TERM; kill 0", 0)?.outcome.require_message("no failure in 10 runs")
}

fn junit_is_well_formed_whatever_the_bytes() -> Result<()> {
    let script = r#"printf '<a b="&">]]>\000\001\033[2J\377\357\277\276\355\240\200'; exit 1"#;
    let hunt = Hunt::of("--runs 1", &["sh", "-c", script, "\x01\u{ffff}<"], 1)?;
    let parse = "from xml.etree.ElementTree import parse; print(parse('junit.xml').find('.//failure').text)";
    let parsed = run(command("python3").args(["-c", parse]).current_dir(&hunt.folder), b"")?;
    let wanted = r#"<a b="&">]]>\u{0}\u{1}\u{1b}[2J\xff\u{fffe}\xed\xa0\x80"#;
    ensure!(parsed.text().contains(wanted), "{parsed}");
    Ok(())
}

fn signal_ends_the_hunt_and_its_run() -> Result<()> {
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let folder = tempdir()?;
        let mut hunt = command("sh");
        // The run's own output goes nowhere, so it speaks through descriptor 3.
        hunt.args([
            "-c",
            r#"exec env --default-signal=INT "$0" hunt --clock real sh -c 'echo started >&3; exec sleep 1000' 3>&1"#,
        ]);
        let mut hunt = Process::start(hunt.arg(ditto_path()).current_dir(&folder).env("TMPDIR", folder.path()))?;
        hunt.await_output("started")?;
        kill(hunt.pid(), signal)?;
        // This returns only when the run has closed that descriptor.
        let outcome = hunt.await_end()?.require_status("hunt", 128 + signal as i32)?;
        outcome.require_message(&format!("interrupted by {signal}; no failure in 0 runs"))?;
        // On a slow machine the run may have gone on for long enough to be kept.
        ensure!(fs::read_dir(&folder)?.flatten().all(|file| file.file_name() == "trace.dt"), "the hunt left files");
    }
    Ok(())
}
