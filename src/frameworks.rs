//! What a test framework says to its harness in other ways than by passing or failing: its list of tests, and a skip.
//!
//! A build puts its wrapper before every start of a test program, and reads the answer. If ditto swallowed a listing, the
//! harness would find no tests, and pass.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, IsTerminal, Read, Seek, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use ditto_tracer::trace::Outcome;
use ditto_tracer::{Sink, StartAt};
use memchr::memmem;

use crate::error::Error;
use crate::output;

/// Options that mean a listing whichever program gets them: those of GoogleTest, Catch2, doctest, Boost.Test, Google
/// Benchmark, Qt Test and Go.
const LISTING_OPTIONS: &[&str] = &[
    "--gtest_list_tests",
    "--list-tests",
    "--list-test-names-only",
    "--list-tags",
    "--list-reporters",
    "--list-listeners",
    "--list-test-cases",
    "--list-test-suites",
    "--dt-list-test-cases",
    "--dt-list-test-suites",
    "--dt-list-reporters",
    "--list_content",
    "--list_labels",
    "--benchmark_list_tests",
    "-datatags",
    "-test.list",
];

/// Options that other programs use for other ends, each with a text that is in the executables of its framework.
const SHARED_OPTIONS: &[(&[&str], &str)] = &[
    (&["--list"], "RUST_TEST_THREADS"),
    (&["--list", "-l"], "libcriterion"),
    (&["--list", "-l"], "Acutest"),
    (&["-l"], "g_test_init"),
    (&["-l"], "list all/matching test cases"),
    (&["-l"], "libCatch2"),
    (&["-ltc", "-lts", "-dt-ltc", "-dt-lts"], "[doctest]"),
    (&["-ln", "-lg", "-ll"], "CommandLineTestRunner"),
    (&["-functions"], "QTest"),
];

/// GoogleTest exits with 0 after a skip, so CTest looks for this.
const GOOGLETEST_SKIP: &str = "[  SKIPPED ]";
/// Catch2 3 exits so when every case is skipped, and older versions when four assertions fail.
const CATCH2_SKIP: Outcome = Outcome::Exited(4);

/// If `command` only lists its tests, this process becomes it, and so does not return.
pub fn step_aside_for_listing(command: &[OsString]) -> Result<(), Error> {
    let Some((program, words)) = command.split_first() else { return Ok(()) };
    let is_given = |options: &[&str]| words.iter().any(|word| options.iter().any(|option| turns_on(word, option)));
    if !is_given(LISTING_OPTIONS)
        && !SHARED_OPTIONS.iter().any(|(options, mark)| is_given(options) && executable_holds(program, &[mark]))
    {
        return Ok(());
    }
    // A harness may read standard error as part of the list.
    if io::stderr().is_terminal() {
        output::message(&"the program is only asked to list its tests, so it runs once, without ditto");
    }
    let source = Command::new(program).args(words).exec();
    Err(ditto_tracer::Error::CannotRun { program: program.into(), source }.into())
}

/// Whether `word` is `option`, alone or with a value other than false.
fn turns_on(word: &OsStr, option: &str) -> bool {
    match word.as_bytes().strip_prefix(option.as_bytes()) {
        Some([]) => true,
        Some([b'=', value @ ..]) => !matches!(&*value.to_ascii_lowercase(), b"0" | b"f" | b"false" | b"no"),
        _ => false,
    }
}

/// Whether the program might pass and yet say that it skipped a case, so that a passing run is worth a look.
pub fn skips_in_words(command: &[OsString]) -> bool {
    command.iter().any(|word| word.as_bytes().starts_with(b"--gtest_"))
        || command.first().is_some_and(|program| executable_holds(program, &[GOOGLETEST_SKIP, "libgtest"]))
}

/// A run whose output says that cases were skipped.
pub struct Skip {
    output: Vec<u8>,
    /// No other case has run.
    pub is_total: bool,
}

impl Skip {
    /// Replays the run in `trace`, which ended with `outcome`, if that is how a skip can end.
    pub fn find(trace: &Path, outcome: Outcome) -> Option<Self> {
        if outcome != Outcome::Exited(0) && outcome != CATCH2_SKIP {
            return None;
        }
        let (mut file, mut output) = (tempfile::tempfile().ok()?, Vec::new());
        ditto_tracer::replay(trace, StartAt::Oldest, &Sink::capturing(file.try_clone().ok()?)).ok()?;
        file.rewind().and_then(|()| file.read_to_end(&mut output)).ok()?;
        Self::said_by(output, outcome)
    }

    fn said_by(output: Vec<u8>, outcome: Outcome) -> Option<Self> {
        let text = without_colour(&String::from_utf8_lossy(&output));
        if outcome == CATCH2_SKIP {
            let totals = text.lines().rev().find_map(|line| line.strip_prefix("test cases:"))?;
            let words: Vec<_> = totals.split_whitespace().collect();
            matches!(words[..], [all, "|", skipped, "skipped"] if all == skipped)
                .then_some(Self { output, is_total: true })
        } else {
            text.contains(GOOGLETEST_SKIP).then(|| Self { output, is_total: text.contains("[  PASSED  ] 0 tests") })
        }
    }

    /// Gives the harness the run's output.
    pub fn pass_on(&self) -> Result<(), Error> {
        let mut stream = io::stdout().lock();
        output::finish(stream.write_all(&self.output).and_then(|()| stream.flush()))
    }
}

fn without_colour(text: &str) -> String {
    let mut pieces = text.split("\x1b[");
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |plain, piece| plain + piece.split_once('m').map_or(piece, |(_, rest)| rest))
}

/// Whether the file that `program` names has one of `marks` in it.
fn executable_holds(program: &OsStr, marks: &[&str]) -> bool {
    const PIECE: u64 = 1 << 20;
    let folders = std::env::var_os("PATH").filter(|_| !program.as_bytes().contains(&b'/')).unwrap_or_default();
    let path = std::env::split_paths(&folders).map(|folder| folder.join(program)).find(|path| path.is_file());
    let Some(file) = path.and_then(|path| File::open(path).ok()) else { return false };
    let overlap = marks.iter().map(|mark| mark.len()).max().unwrap_or(0);
    let mut window = Vec::new();
    while (&file).take(PIECE).read_to_end(&mut window).is_ok_and(|length| length > 0) {
        if marks.iter().any(|mark| memmem::find(&window, mark.as_bytes()).is_some()) {
            return true;
        }
        window.drain(..window.len().saturating_sub(overlap));
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_option_counts_whole_and_unless_it_is_false() {
        let turns_on = |word: &str| turns_on(word.as_ref(), "--list_content");
        assert!(turns_on("--list_content") && turns_on("--list_content=DOT"));
        assert!(!turns_on("--list_contents") && !turns_on("--list_content=False") && !turns_on("x --list_content"));
    }

    #[test]
    fn four_failed_assertions_are_no_skip() {
        let is_skip = |text: &str| Skip::said_by(text.into(), CATCH2_SKIP).is_some();
        assert!(is_skip("test cases: 1 | \x1b[0;37m1 skipped\x1b[0m\nassertions: - none -\n"));
        assert!(!is_skip("test cases: 1 | 1 failed\nassertions: 4 | 4 failed\n"));
        assert!(!is_skip("test cases: 1 | 1 skipped\ntest cases: 2 | 1 failed | 1 skipped\n"));
        assert!(!is_skip(GOOGLETEST_SKIP));
    }
}
