//! The words in which a failing run is reported.

use std::fmt::Write;
use std::path::Path;

use ditto_tracer::hunt::{Budget, Confirmation, Doubt, Failure, Finding, Flakiness, Races, Strategy, Tally};
use ditto_tracer::report::Style;
use indicatif::HumanCount;

use crate::output::{self, count};
use crate::settings::Setting;

/// How much of the program's output the report shows.
const LINES_SHOWN: usize = 20;
const LINE_LENGTH: usize = 400;

pub fn headline(failure: &Failure, budget: Budget, Tally { elapsed, .. }: Tally, flakiness: Flakiness) -> String {
    let flakiness = match flakiness {
        Flakiness::Flaky(passed) => format!("the test is flaky: {} passed", count(HumanCount(passed), "other run")),
        Flakiness::Broken(failed) => {
            format!("the test always fails: none of {failed} runs passed, and it fails without ditto too")
        }
        Flakiness::Incompatible(failed) => format!(
            "the test passes without ditto, but failed in all of {failed} runs under it. That is no verdict on the test; \
             see any warning above, or try --clock real"
        ),
        Flakiness::OnlyFirstPassed(failed) => {
            format!("the test passed once and then failed {failed} times in a row; does it leave files behind?")
        }
        Flakiness::Unknown => "no other run shows whether the test can pass".into(),
    };
    let repetition = match failure.confirmation {
        Confirmation::Repeated => "\nditto: its schedule failed again when it was run with every wait sat out",
        Confirmation::NotRepeated => {
            "\nditto: its schedule passed when it was run again, so something outside the run has a part"
        }
        _ if failure.run.strategy == Strategy::Parallel => {
            "\nditto: it ran in parallel and on the real clock, so the same seed may not repeat it"
        }
        Confirmation::NotTried => "",
    };
    let (number, seconds, strategy) = (failure.number, elapsed.as_secs_f64(), failure.run.strategy.name());
    format!("run {number} failed after {seconds:.1} s ({budget}, strategy {strategy})\nditto: {flakiness}{repetition}")
}

/// What follows the headline. It quotes the end of `program_output`.
pub fn details(finding: &Finding, trace: &Path, program_output: &[u8], style: Style) -> String {
    let path = output::quote(trace);
    let races = match &finding.races {
        None => String::new(),
        Some(Races::None) => "ditto: the run has no data race\n".into(),
        Some(Races::Closest(race)) => {
            let race: String = race.lines().map(|line| format!("  {line}\n")).collect();
            format!("ditto: the data race closest to the failure; `ditto races {path}` lists all:\n{race}")
        }
        Some(Races::Unfinished) => {
            format!("ditto: the search for data races did not finish; try `ditto races {path}`\n")
        }
    };
    let verdict = match &finding.doubt {
        None => "whose replay failed in the same way".into(),
        Some(reason) => format!("but {}", doubt(reason)),
    };
    let (last_lines, report) = (last_lines(program_output), finding.report.text(style));
    format!(
        "{last_lines}ditto: {report}{races}ditto: kept as {path}, {verdict}\n  ditto replay {path}\n  ditto debug {path}"
    )
}

pub fn doubt(doubt: &Doubt) -> String {
    match doubt {
        Doubt::Interrupted(signal) => format!("its replay was interrupted by {signal}"),
        Doubt::WentWrong(reason) => format!("its replay went wrong: {}", printable(reason.as_bytes())),
        Doubt::EndedDifferently(status) => format!("its replay ended differently ({status})"),
    }
}

/// A message that quotes the end of `output`, or nothing if there is none.
fn last_lines(output: &[u8]) -> String {
    let output = output.trim_ascii_end();
    if output.is_empty() {
        return String::new();
    }
    let lines: Vec<_> = output.rsplit(|&byte| byte == b'\n').take(LINES_SHOWN).collect();
    lines.into_iter().rev().fold("ditto: its last output:\n".into(), |mut text, line| {
        let start = line.len().saturating_sub(LINE_LENGTH);
        let shown = printable(line[start..].strip_suffix(b"\r").unwrap_or(&line[start..]));
        let _ = writeln!(text, "  | {}{shown}", if start > 0 { "…" } else { "" });
        text
    })
}

/// Drops the codes that colour text, and spells out whatever else is not plain text.
fn printable(line: &[u8]) -> String {
    let mut text = String::new();
    for chunk in line.utf8_chunks() {
        let mut rest = chunk.valid();
        while let Some(character) = rest.chars().next() {
            let code = rest.strip_prefix("\x1b[").map(|code| code.trim_start_matches(|c| matches!(c, '0'..='9' | ';')));
            if let Some(after) = code.and_then(|code| code.strip_prefix('m')) {
                rest = after;
                continue;
            }
            match output::acts_on_terminal(character) && character != '\t' {
                true => text.extend(character.escape_default()),
                false => text.push(character),
            }
            rest = &rest[character.len_utf8()..];
        }
        text += &chunk.invalid().escape_ascii().to_string();
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quoted_output_is_plain_text() {
        let wanted = "ditto: its last output:\n  | red\té\n  | \\u{1b}[2J\\u{0}\\xff\n";
        assert_eq!(last_lines(b"\x1b[1;31mred\x1b[m\t\xc3\xa9\r\n\x1b[2J\0\xff\n\n"), wanted);
        assert_eq!(last_lines(b"\n"), "");
    }

    #[test]
    fn only_the_end_is_quoted() {
        let text = last_lines(("line\n".repeat(100) + &"x".repeat(5000) + "end").as_bytes());
        assert_eq!(text.lines().count(), 1 + LINES_SHOWN);
        assert!(text.ends_with("xend\n") && text.len() < 1000, "{text}");
    }
}
