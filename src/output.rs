//! Writes to the standard streams without panicking, and keeps text from a trace from acting on a terminal.

use std::ffi::OsStr;
use std::fmt::Display;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;

use serde::Serialize;

use crate::error::Error;

/// Writes a report to standard output.
pub fn print(text: &str) -> Result<(), Error> {
    finish(io::stdout().write_all(text.as_bytes()))
}

/// Flushes standard output, which nothing else does at exit. A reader that has left, such as `head`, is no error.
pub fn finish(written: io::Result<()>) -> Result<(), Error> {
    match written.and_then(|()| io::stdout().flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(Error::Output(error)),
        _ => Ok(()),
    }
}

/// Writes one of ditto's own messages to standard error.
pub fn message(text: &dyn Display) {
    let mut line = String::from("ditto: ");
    for character in text.to_string().chars() {
        if acts_on_terminal(character) && character != '\n' {
            line.extend(character.escape_default());
        } else {
            line.push(character);
        }
    }
    line.push('\n');
    // There is nowhere left to report a failure.
    let _ = io::stderr().write_all(line.as_bytes());
}

/// As `message`, for text that may be coloured, and in which what came from the program is escaped already.
pub fn styled_message(text: &str) {
    let _ = io::stderr().write_all(format!("ditto: {text}\n").as_bytes());
}

/// A report as JSON that is safe to show on a terminal.
pub fn json(report: &impl Serialize) -> Result<String, Error> {
    let json = serde_json::to_string_pretty(report).map_err(|error| Error::Output(error.into()))?;
    // JSON itself has only the controls below the space escaped. The others can only be inside strings.
    let mut escaped = String::with_capacity(json.len() + 1);
    for character in json.chars() {
        if character > ' ' && acts_on_terminal(character) {
            escaped += &format!("\\u{:04x}", u32::from(character));
        } else {
            escaped.push(character);
        }
    }
    Ok(escaped + "\n")
}

/// Control characters, and those that reverse the direction of the text after them.
pub fn acts_on_terminal(character: char) -> bool {
    character.is_control() || matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// A word or path in printable form, which a shell reads back as the same bytes.
pub fn quote(word: impl AsRef<OsStr>) -> String {
    let word = word.as_ref();
    let is_plain = |character: char| character.is_alphanumeric() || "%+,-./:=@_".contains(character);
    match word.to_str() {
        Some(text) if !text.is_empty() && text.chars().all(is_plain) => text.into(),
        Some(text) if !text.chars().any(acts_on_terminal) => format!("'{}'", text.replace('\'', r"'\''")),
        _ => format!("$'{}'", word.as_bytes().escape_ascii()),
    }
}

/// `1 run`, `2 runs` or `2 processes`.
pub fn count(number: impl Display, noun: &str) -> String {
    match number.to_string() {
        one if one == "1" => format!("1 {noun}"),
        many => format!("{many} {noun}{}", if noun.ends_with('s') { "es" } else { "s" }),
    }
}
