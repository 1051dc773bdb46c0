//! Numbers the places in the code that events refer to, and looks up their frames and source text.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use ditto_format::log::FileOffset;

use super::{Site, SiteId, Source};
use crate::report::own_frame;
use crate::symbols::{Frame, Symbols};
use crate::trace::{Place, Trace};

const MAX_FRAMES: usize = 32;
/// Lines shown on each side of a site's own.
const CONTEXT: u32 = 2;
const MAX_LINE_LENGTH: usize = 240;
const MAX_SOURCE_SIZE: u64 = 32 << 20;

#[derive(PartialEq, Eq, Hash)]
enum Stack {
    Places(Vec<Place>),
    Frames(Vec<Frame>),
}

#[derive(Default)]
pub struct Sites(HashMap<Stack, SiteId>);

impl Sites {
    pub fn of_places(&mut self, places: Vec<Place>) -> SiteId {
        self.number(Stack::Places(places))
    }

    pub fn of_frames(&mut self, frames: Vec<Frame>) -> SiteId {
        self.number(Stack::Frames(frames))
    }

    fn number(&mut self, stack: Stack) -> SiteId {
        let next = SiteId(self.0.len() as u32 + 1);
        *self.0.entry(stack).or_insert(next)
    }

    /// By their ids.
    pub fn describe(self, trace: &mut Trace, symbols: &mut Symbols) -> Vec<Site> {
        let mut stacks: Vec<_> = self.0.into_iter().chain([(Stack::Frames(Vec::new()), SiteId::UNKNOWN)]).collect();
        stacks.sort_unstable_by_key(|(_, id)| id.0);
        let mut files = HashMap::<PathBuf, _>::new();
        let site = |(stack, _): (Stack, SiteId)| {
            let mut frames = frames(stack, trace, symbols);
            frames.retain(|frame| !frame.module.to_string_lossy().contains("memfd:ditto-shim"));
            // What comes before `main` is the same in every program.
            let main = frames.iter().rposition(|frame| frame.function.as_deref() == Some("main"));
            frames.truncate(main.map_or(frames.len(), |main| main + 1));
            let own = own_frame(&frames).and_then(|own| frames.iter().position(|frame| frame == own)).unwrap_or(0);
            frames.truncate(MAX_FRAMES.max(own + 1));
            let source = frames.get(own).and_then(|frame| {
                let (path, line) = (trace.header().directory.join(frame.file.as_ref()?), frame.line?);
                let (lines, written) = files.entry(path).or_insert_with_key(|path| read(path)).as_ref()?;
                excerpt(lines, line, *written > trace.header().started)
            });
            Site { frames, own, source }
        };
        stacks.into_iter().map(site).collect()
    }
}

fn frames(stack: Stack, trace: &mut Trace, symbols: &mut Symbols) -> Vec<Frame> {
    let frames_at = |Place { file, offset }| match file {
        Some(file) => symbols.frames(trace, FileOffset { file, offset }).to_vec(),
        None => vec![Frame { address: offset, ..Frame::default() }],
    };
    match stack {
        Stack::Places(places) => places.into_iter().flat_map(frames_at).collect(),
        Stack::Frames(frames) => frames,
    }
}

/// A file's lines, and when it was last written.
fn read(path: &Path) -> Option<(Vec<String>, SystemTime)> {
    // The name comes from the trace. It could be that of a FIFO, or of a file in /proc, which claims to be empty.
    let metadata =
        fs::metadata(path).ok().filter(|file| file.is_file() && (1..MAX_SOURCE_SIZE).contains(&file.len()))?;
    let lines = String::from_utf8_lossy(&fs::read(path).ok()?).lines().map(str::to_owned).collect();
    Some((lines, metadata.modified().ok()?))
}

fn excerpt(lines: &[String], line: u32, changed: bool) -> Option<Source> {
    lines.get(line.checked_sub(1)? as usize)?;
    let first = line.saturating_sub(CONTEXT).max(1);
    let shown = lines[first as usize - 1..].iter().take((line - first + CONTEXT + 1) as usize);
    Some(Source {
        first,
        line,
        lines: shown.map(|text| text.chars().take(MAX_LINE_LENGTH).collect()).collect(),
        changed,
    })
}
