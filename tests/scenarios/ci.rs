//! The recipes of `docs/ci.md`, taken from that page, on a suite with a passing, a skipped and two flaky tests.

use std::path::Path;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use regex::Regex;
use tempfile::{TempDir, tempdir};

use crate::harness::{Outcome, command, ditto, ditto_path, run, tests_folder};
use crate::{long, scenario};

const PAGE: &str = include_str!("../../docs/ci.md");
const ACTION: &str = include_str!("../../action.yml");

pub fn trials() -> Vec<Trial> {
    vec![
        scenario(ctest_recipe, &["cmake", "make"]),
        scenario(ctest_recipe_discovers_googletest_cases, &["cmake", "make", "g++"]),
        long(scenario(ctest_recipe_discovers_catch2_and_doctest_cases, &["cmake", "make", "g++"])),
        scenario(only_a_test_framework_lists_its_tests, &[]),
        scenario(status_4_is_a_skip_if_the_summary_says_so, &[]),
        scenario(meson_recipe, &["meson"]),
        scenario(make_recipe, &["make"]),
        scenario(action_fills_the_folder_that_it_uploads, &["make"]),
    ]
}

fn code_block(heading: &str, language: &str) -> Result<&'static str> {
    let pattern = Regex::new(&format!("(?s)\n## {heading}\n.*?```{language}\n(.*?)```"))?;
    Ok(pattern.captures(PAGE).and_then(|found| found.get(1)).context("the page has no such recipe")?.as_str())
}

/// Runs `script` in a copy of the suite, with the ditto under test on the `PATH`.
fn in_suite(script: &str) -> Result<(TempDir, Outcome)> {
    let folder = tempdir()?;
    for entry in fs::read_dir(tests_folder().join("programs/suite"))? {
        let entry = entry?;
        fs::copy(entry.path(), folder.path().join(entry.file_name()))?;
    }
    fs::write(folder.path().join("check.mk"), code_block("Automake and Make", "make")?)?;
    std::os::unix::fs::symlink(ditto_path(), folder.path().join("ditto"))?;
    let path = format!("{}:{}", folder.path().display(), env::var("PATH")?);
    // With a seed, the flaky tests do not make this one flaky.
    let script = script.replace("ditto hunt", "ditto hunt --seed 1").replace("ditto;hunt", "ditto;hunt;--seed;1");
    let outcome = run(command("bash").args(["-ec", &script]).env("PATH", path).current_dir(&folder), b"")?;
    ensure!(outcome.status != 0, "the suite passed: {outcome}");
    Ok((folder, outcome))
}

fn require_a_trace_for_each_flaky_test(traces: &Path, outcome: &Outcome) -> Result<()> {
    let mut files = fs::read_dir(traces).context(outcome.to_string())?.collect::<Result<Vec<_>, _>>()?;
    files.retain(|file| file.path().extension().is_some_and(|extension| extension == "dt"));
    files.sort_by_key(fs::DirEntry::file_name);
    ensure!(files.len() == 2, "the traces are {files:?}: {outcome}");
    for (file, status) in files.iter().zip([3, 4]) {
        ensure!(file.file_name().to_string_lossy().starts_with(&format!("test{status}.")), "{file:?}");
        run(ditto().arg("replay").arg(file.path()), b"")?.require_status("replay", status)?;
    }
    Ok(())
}

fn check_recipe(heading: &str, summary: &str) -> Result<()> {
    let (folder, outcome) = in_suite(code_block(heading, "sh")?)?;
    let printed = outcome.text() + &String::from_utf8_lossy(&outcome.stderr);
    ensure!(Regex::new(summary)?.is_match(&printed), "/{summary}/ is missing: {outcome}");
    require_a_trace_for_each_flaky_test(&folder.path().join("traces"), &outcome)
}

fn ctest_recipe() -> Result<()> {
    check_recipe("CTest", r"(?s)2 tests failed out of 4.*test77 \(Skipped\)")
}

/// Runs the CTest recipe on the project in `programs/discovery`, with the tests of `frameworks`.
fn discover(frameworks: &str, summary: &str, failures: usize) -> Result<()> {
    let project = tests_folder().join("programs/discovery");
    let options = format!("cmake -S '{}' -DFRAMEWORKS='{frameworks}' -B", project.display());
    let (folder, outcome) =
        in_suite(&code_block("CTest", "sh")?.replace("cmake -B", &options).replace(";100;", ";5;"))?;
    ensure!(Regex::new(summary)?.is_match(&outcome.text()), "/{summary}/ is missing: {outcome}");
    ensure!(fs::read_dir(folder.path().join("traces"))?.count() == failures, "wanted {failures} traces: {outcome}");
    Ok(())
}

fn ctest_recipe_discovers_googletest_cases() -> Result<()> {
    discover("googletest", r"(?s)1 tests failed out of 3.*Case.Skips \(Skipped\).*Case.Fails \(Failed\)", 1)
}

fn ctest_recipe_discovers_catch2_and_doctest_cases() -> Result<()> {
    discover("catch2;doctest", "2 tests failed out of 4", 2)
}

fn only_a_test_framework_lists_its_tests() -> Result<()> {
    let folder = tempdir()?;
    let shell = |wrapper: &[&str], option| {
        run(ditto().args(wrapper).args(["sh", "-c", "echo listed; exit 2", option]).current_dir(&folder), b"")
    };
    for wrapper in [&["hunt"][..], &["record", "--keep", "failure"]] {
        let outcome = shell(wrapper, "--list-test-names-only")?.require_status("the listing", 2)?;
        ensure!(outcome.text() == "listed\n" && outcome.stderr.is_empty(), "{outcome}");
        ensure!(fs::read_dir(&folder)?.count() == 0, "the listing left a trace");
    }
    shell(&["hunt", "--runs", "1"], "--list")?.require_status("a hunt of another program", 1).map(drop)
}

fn status_4_is_a_skip_if_the_summary_says_so() -> Result<()> {
    let folder = tempdir()?;
    for (word, status) in [("skipped", 4), ("failed", 1)] {
        let script = format!("echo 'test cases: 1 | 1 {word}'; exit 4");
        run(ditto().args(["hunt", "--runs", "1", "sh", "-c", &script]).current_dir(&folder), b"")?
            .require_status(word, status)?;
        ensure!(folder.path().join("trace.dt").exists() == (status == 1), "only a failure leaves a trace");
    }
    Ok(())
}

fn meson_recipe() -> Result<()> {
    check_recipe("Meson", r"(?s)Ok: +1\b.*\nFail: +2\b.*Skipped: +1\b")
}

fn make_recipe() -> Result<()> {
    check_recipe("Automake and Make", r"test3.run\] Error 3")
}

fn action_fills_the_folder_that_it_uploads() -> Result<()> {
    let find = |pattern| anyhow::Ok(Regex::new(pattern)?.captures(ACTION).context(pattern)?[1].to_owned());
    let step = find(r"(?s)name: Run the tests.*?run: \|\n(.*?)\n\n")?;
    let uploaded = find(r"path: \$\{\{ runner.temp \}\}/(.*)")?;
    let inputs =
        r#"RUNNER_TEMP=$PWD DITTO_HUNT_OPTIONS='--runs 100' DITTO_COMMANDS='make check LOG_COMPILER="$DITTO_HUNT"'"#;
    let (folder, outcome) = in_suite(&format!("{inputs}\n{step}"))?;
    require_a_trace_for_each_flaky_test(&folder.path().join(uploaded), &outcome)
}
