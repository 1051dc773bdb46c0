//! Programs that were not written for these tests, and the samples that the README offers.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};
use libtest_mimic::Trial;

use crate::harness::{Recording, command, run, tests_folder};
use crate::scenario;

pub fn trials() -> Vec<Trial> {
    vec![
        scenario(pigz_with_its_input_deleted, &["pigz"]),
        scenario(ctest_in_parallel, &["cmake", "ctest", "make"]),
        scenario(perl_with_threads, &["perl"]),
        scenario(python_with_threads, &["python3"]),
        scenario(c_samples, &["make"]),
    ]
}

fn succeed(program: &str, arguments: &[&str], folder: &Path) -> Result<Vec<u8>> {
    Ok(run(command(program).args(arguments).current_dir(folder), b"")?.require_status(program, 0)?.stdout)
}

fn require_ending(recording: Recording, last_words: &str) -> Result<()> {
    ensure!(recording.outcome.text().ends_with(last_words), "wanted {last_words:?} at the end: {}", recording.outcome);
    recording.require_status(0)?.require_exact_replays()
}

fn pigz_with_its_input_deleted() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let text: String = (0..200_000_u64).map(|line| format!("{line} {}\n", line * line % 7919)).collect();
    fs::write(folder.path().join("big.txt"), text)?;
    let arguments = ["-p2", "-c", "big.txt"];
    let native = succeed("pigz", &arguments, folder.path())?;
    let recording = Recording::make(b"", |record| record.arg("pigz").args(arguments).current_dir(&folder))?;
    let recording = recording.require_status(0)?;
    ensure!(recording.outcome.stdout == native, "the archive differs from a native run's");
    folder.close()?;
    recording.require_exact_replays()
}

fn ctest_in_parallel() -> Result<()> {
    let build = tempfile::tempdir()?;
    let project = tests_folder().join("programs/cmake_project");
    succeed("cmake", &[&project.to_string_lossy()], build.path())?;
    succeed("cmake", &["--build", "."], build.path())?;
    let recording = Recording::make(b"", |record| record.args(["ctest", "-j2", "--verbose"]).current_dir(&build))?;
    ensure!(recording.outcome.text().contains("0 tests failed out of 3"), "{}", recording.outcome);
    build.close()?;
    recording.require_status(0)?.require_exact_replays()
}

fn perl_with_threads() -> Result<()> {
    let script = tests_folder().join("programs/threads.pl");
    require_ending(Recording::make(b"", |record| record.arg("perl").arg(&script))?, "300 entries\n")
}

fn python_with_threads() -> Result<()> {
    // `python3` may be a version manager's script, which starts dozens of processes first.
    let interpreter = succeed("python3", &["-c", "import sys; print(sys.executable)"], &tests_folder())?;
    let (interpreter, script) = (String::from_utf8(interpreter)?, tests_folder().join("programs/threads.py"));
    require_ending(Recording::make(b"", |record| record.arg(interpreter.trim_end()).arg(&script))?, "300 entries\n")
}

fn c_samples() -> Result<()> {
    let build = tempfile::tempdir()?;
    let makefile = tests_folder().join("../c-samples/Makefile");
    succeed("make", &["-f", &makefile.to_string_lossy(), "CFLAGS=-O1 -Wall -Wextra -Werror"], build.path())?;
    let samples = fs::read_dir(&build)?.collect::<Result<Vec<_>, _>>()?;
    ensure!(!samples.is_empty(), "make built nothing");
    for sample in samples {
        let recording = Recording::make(b"Ada\n", |record| record.arg(sample.path()))?;
        let (name, outcome) = (sample.file_name(), &recording.outcome);
        let crashed_as_meant =
            matches!((name.to_str(), outcome.status), (Some("check_then_use"), 139) | (Some("flaky_test"), 134));
        ensure!((outcome.status == 0 || crashed_as_meant) && !outcome.stdout.is_empty(), "{name:?}: {outcome}");
        recording.require_exact_replays()?;
    }
    Ok(())
}
