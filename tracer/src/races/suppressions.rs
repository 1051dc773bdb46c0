//! Races that the user does not want to hear about, in the file format of ThreadSanitizer.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::{Memory, Race};
use crate::symbols::Frame;

/// Far more than any real file, but it keeps a device or a trace given by mistake from filling the memory.
const MAX_SIZE: u64 = 16 << 20;
/// ThreadSanitizer's other kinds, which are about reports that ditto does not make.
const OTHER_KINDS: [&str; 4] = ["thread", "mutex", "signal", "deadlock"];

#[derive(Debug, thiserror::Error)]
pub enum SuppressionsError {
    #[error("cannot read the suppressions in {}: {source}", path.display())]
    Unreadable { path: PathBuf, source: io::Error },
    #[error("{}, line {line}: {mistake}", path.display())]
    Malformed { path: PathBuf, line: usize, mistake: String },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Scope {
    /// Any frame of either access or of the allocation, or the global's name.
    Anywhere,
    /// The frame that either access is in, or is charged to.
    Top,
    /// The library that called `memcpy` or its kin.
    CallingLibrary,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Suppressions(Vec<(Scope, String)>);

impl Suppressions {
    /// Adds the rules of a file.
    pub fn read(&mut self, path: &Path) -> Result<(), SuppressionsError> {
        let unreadable = |source| SuppressionsError::Unreadable { path: path.into(), source };
        let mut bytes = Vec::new();
        File::open(path).and_then(|file| file.take(MAX_SIZE + 1).read_to_end(&mut bytes)).map_err(unreadable)?;
        if bytes.len() as u64 > MAX_SIZE {
            return Err(unreadable(io::ErrorKind::FileTooLarge.into()));
        }
        self.parse(&bytes).map_err(|(line, mistake)| SuppressionsError::Malformed { path: path.into(), line, mistake })
    }

    fn parse(&mut self, bytes: &[u8]) -> Result<(), (usize, String)> {
        for (number, line) in (1..).zip(decode(bytes).replace("\r\n", "\n").split(['\n', '\r'])) {
            self.0.extend(rule(line).map_err(|mistake| (number, mistake))?);
        }
        Ok(())
    }

    pub fn matches(&self, race: &Race) -> bool {
        self.0.iter().any(|(scope, pattern)| {
            let in_module = |frame: &Frame| fits(pattern, &frame.module.to_string_lossy());
            let in_frame = |frame: &Frame| {
                frame.function.iter().chain(&frame.file).any(|name| fits(pattern, name))
                    // C++ functions are named with their parameters, which a pattern that ends in `$` leaves out.
                    || frame.function.as_ref().and_then(|name| name.split_once('(')).is_some_and(|(name, _)| fits(pattern, name))
                    || in_module(frame)
            };
            let in_access = race.accesses.iter().any(|access| {
                let in_callee = access.through.is_some_and(|name| fits(pattern, name));
                match scope {
                    Scope::Anywhere => in_callee || access.stack.iter().any(in_frame),
                    Scope::Top => in_callee || in_frame(&access.stack[0]) || in_frame(access.frame()),
                    Scope::CallingLibrary => in_module(&access.stack[0]),
                }
            });
            in_access
                || match (scope, &race.memory) {
                    (Scope::Anywhere, Memory::Global(variable)) => fits(pattern, &variable.name),
                    (Scope::Anywhere, Memory::Heap(block)) => block.stack.iter().any(in_frame),
                    _ => false,
                }
        })
    }
}

/// UTF-8, or UTF-16 or UTF-32 in either byte order. What is none of these becomes U+FFFD, which is harmless in a comment.
fn decode(bytes: &[u8]) -> String {
    // Without a byte-order mark, the zeros around the first character tell, since that is ASCII.
    let (width, is_big_endian) = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [1..=0xff, 0, 0, 0, ..] => (4, false),
        [0, 0, ..] => (4, true),
        [0xff, 0xfe, ..] | [_, 0, ..] => (2, false),
        [0xfe, 0xff, ..] | [0, _, ..] => (2, true),
        _ => return String::from_utf8_lossy(bytes).into_owned(),
    };
    let units = bytes.chunks(width).map(|unit| {
        let add = |value: u32, &byte: &u8| value << 8 | u32::from(byte);
        if is_big_endian { unit.iter().fold(0, add) } else { unit.iter().rev().fold(0, add) }
    });
    match width {
        2 => String::from_utf16_lossy(&units.map(|unit| unit as u16).collect::<Vec<_>>()),
        _ => units.map(|unit| char::from_u32(unit).unwrap_or(char::REPLACEMENT_CHARACTER)).collect(),
    }
}

/// Besides spaces: byte-order marks, which joining files leaves in the middle, zero-width spaces, and DOS's end of file.
fn trim(text: &str) -> &str {
    text.trim_matches(|character: char| character.is_whitespace() || "\u{feff}\u{200b}\x1a".contains(character))
}

fn rule(line: &str) -> Result<Option<(Scope, String)>, String> {
    let comment =
        line.match_indices('#').find(|&(at, _)| trim(&line[..at]).is_empty() || line[..at].ends_with([' ', '\t']));
    let line = trim(&line[..comment.map_or(line.len(), |(at, _)| at)]);
    if line.is_empty() {
        return Ok(None);
    }
    let shown: String = line.chars().take(60).collect();
    if line.contains(char::REPLACEMENT_CHARACTER) {
        return Err(format!("`{shown}` is in an unknown encoding; save the file as UTF-8"));
    }
    let Some((kind, pattern)) = line.split_once(':').map(|(kind, pattern)| (trim(kind).to_lowercase(), trim(pattern)))
    else {
        return Err(format!("`{shown}` is not of the form `race:PATTERN`"));
    };
    let scope = match &*kind {
        "race" => Scope::Anywhere,
        "race_top" => Scope::Top,
        "called_from_lib" => Scope::CallingLibrary,
        _ if OTHER_KINDS.contains(&&*kind) => return Ok(None),
        _ => return Err(format!("`{shown}` does not start with `race:`, `race_top:` or `called_from_lib:`")),
    };
    if pattern.is_empty() {
        return Err(format!("`{shown}` has no pattern; `*` matches everything"));
    }
    Ok(Some((scope, pattern.into())))
}

/// `*` stands for any text. A pattern may match anywhere in the name, unless `^` or `$` ties it to an end.
fn fits(pattern: &str, mut name: &str) -> bool {
    let (at_start, pattern) = pattern.strip_prefix('^').map_or((false, pattern), |rest| (true, rest));
    let (at_end, pattern) = pattern.strip_suffix('$').map_or((false, pattern), |rest| (true, rest));
    let last = pattern.matches('*').count();
    !name.is_empty()
        && pattern.split('*').enumerate().all(|(index, piece)| {
            let rest = match (index == 0 && at_start, index == last && at_end) {
                (true, true) => (name == piece).then_some(""),
                (true, false) => name.strip_prefix(piece),
                (false, true) => name.ends_with(piece).then_some(""),
                (false, false) => name.split_once(piece).map(|(_, rest)| rest),
            };
            rest.map(|rest| name = rest).is_some()
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(bytes: &[u8]) -> Result<Vec<(Scope, String)>, (usize, String)> {
        let mut suppressions = Suppressions::default();
        suppressions.parse(bytes).map(|()| suppressions.0)
    }

    #[test]
    fn patterns_have_wildcards_and_anchors() {
        for pattern in ["posit", "^Bank::*it$", "*", "^Bank", "it$", "B*::*p", "^Bank::deposit$"] {
            assert!(fits(pattern, "Bank::deposit"), "{pattern}");
        }
        for pattern in ["^deposit", "Bank$", "deposit*Bank", "^Bank$", "deposit*it$"] {
            assert!(!fits(pattern, "Bank::deposit"), "{pattern}");
        }
    }

    #[test]
    fn every_encoding_gives_the_same_rules() {
        let text = "# known\r\n\r\n race: größe \t# why\rmutex:other\nrace_top:f()::{lambda()#1}";
        let wanted = Ok(vec![(Scope::Anywhere, "größe".into()), (Scope::Top, "f()::{lambda()#1}".into())]);
        for text in [text.into(), format!("\u{feff}{text}")] {
            let encodings: [Vec<u8>; 5] = [
                text.bytes().collect(),
                text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                text.chars().flat_map(|character| u32::from(character).to_le_bytes()).collect(),
                text.chars().flat_map(|character| u32::from(character).to_be_bytes()).collect(),
            ];
            encodings.iter().for_each(|bytes| assert_eq!(parsed(bytes), wanted));
        }
        assert_eq!(parsed(b"# gr\xf6\xdfe\nrace:a"), Ok(vec![(Scope::Anywhere, "a".into())]));
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (text, hint) in
            [(&b"rac:a"[..], "start"), (b"a", "form"), (b"race:", "no pattern"), (b"race:\xf6", "UTF-8")]
        {
            let (line, mistake) = parsed(&[b"race:a\r\n", text].concat()).unwrap_err();
            assert!(line == 2 && mistake.contains(hint), "{mistake}");
        }
    }
}
