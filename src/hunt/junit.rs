//! A hunt as a JUnit file with one test case, which is well-formed whatever its names and text hold.

use std::ffi::OsString;
use std::fmt::{self, Display, Write};
use std::path::PathBuf;
use std::time::Duration;

use ditto_tracer::hunt::Shard;
use ditto_tracer::trace::Outcome;

use crate::output;

#[derive(Clone)]
pub enum Verdict {
    Passed,
    Skipped,
    Failure {
        outcome: Outcome,
        message: String,
        trace: PathBuf,
    },
    /// The hunt did not come to a result.
    Error(String),
}

pub struct Case<'a> {
    pub command: &'a [OsString],
    pub shard: Shard,
    pub seed: u64,
    pub duration: Duration,
    pub verdict: Verdict,
    /// The report.
    pub text: String,
}

impl Display for Case<'_> {
    fn fmt(&self, xml: &mut fmt::Formatter) -> fmt::Result {
        let mut name = self.command.iter().map(output::quote).collect::<Vec<_>>().join(" ");
        if !self.shard.is_whole() {
            write!(name, " (shard {})", self.shard)?;
        }
        let (name, text, seed, time) = (Escaped(&name), Escaped(&self.text), self.seed, self.duration.as_secs_f64());
        let (failures, errors, skipped) = match self.verdict {
            Verdict::Passed => (0, 0, 0),
            Verdict::Failure { .. } => (1, 0, 0),
            Verdict::Error(_) => (0, 1, 0),
            Verdict::Skipped => (0, 0, 1),
        };
        let totals = format!(r#"tests="1" failures="{failures}" errors="{errors}" time="{time:.3}""#);
        writeln!(xml, r#"<?xml version="1.0" encoding="UTF-8"?>"#)?;
        writeln!(xml, r#"<testsuites name="ditto" {totals}>"#)?;
        writeln!(xml, r#"  <testsuite name="ditto hunt" {totals} skipped="{skipped}">"#)?;
        writeln!(xml, r#"    <properties><property name="seed" value="{seed}"/></properties>"#)?;
        writeln!(xml, r#"    <testcase classname="ditto.hunt" name="{name}" time="{time:.3}">"#)?;
        match &self.verdict {
            Verdict::Passed => writeln!(xml, "      <system-out>{text}</system-out>")?,
            Verdict::Skipped => writeln!(xml, r#"      <skipped message="{text}"/>"#)?,
            Verdict::Error(message) => writeln!(xml, r#"      <error message="{}">{text}</error>"#, Escaped(message))?,
            Verdict::Failure { outcome, message, trace } => {
                let kind = super::json::kind(*outcome);
                writeln!(xml, r#"      <failure type="{kind}" message="{}">{text}</failure>"#, Escaped(message))?;
                // GitLab and Jenkins link to a file that is named like this.
                writeln!(xml, "      <system-out>[[ATTACHMENT|{}]]</system-out>", Escaped(&trace.to_string_lossy()))?;
            }
        }
        writeln!(xml, "    </testcase>\n  </testsuite>\n</testsuites>")
    }
}

/// Text for an element or an attribute. XML has no way to write some characters, so those are spelt out.
struct Escaped<'a>(&'a str);

impl Display for Escaped<'_> {
    fn fmt(&self, xml: &mut fmt::Formatter) -> fmt::Result {
        self.0.chars().try_for_each(|character| match character {
            '&' => xml.write_str("&amp;"),
            '<' => xml.write_str("&lt;"),
            '>' => xml.write_str("&gt;"),
            '"' => xml.write_str("&quot;"),
            '\n' | '\t' => xml.write_char(character),
            _ if output::acts_on_terminal(character) || matches!(character, '\u{fffe}' | '\u{ffff}') => {
                write!(xml, "{}", character.escape_default())
            }
            _ => xml.write_char(character),
        })
    }
}
