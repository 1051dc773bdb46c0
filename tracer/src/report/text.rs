//! Lays a report out for people.

use std::io::IsTerminal;

use super::{Awaited, Report, Stack, Taken, signal_name};
use crate::symbols::Frame;

/// The JSON has the rest of each.
const STACKS_SHOWN: usize = 32;
const FRAMES_SHOWN: usize = 40;
const STALLS_SHOWN: usize = 4;
const HOLDERS_SHOWN: usize = 8;

const ALARMING: &str = "1;31";
const BOLD: &str = "1";
const FAINT: &str = "2";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    Plain,
    Colour,
}

impl Style {
    /// Colour if `stream` is a terminal, and the user has not turned it off.
    pub fn of(stream: &impl IsTerminal) -> Self {
        let is_refused = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty())
            || std::env::var_os("TERM").is_some_and(|name| name == "dumb");
        if stream.is_terminal() && !is_refused { Self::Colour } else { Self::Plain }
    }
}

/// Every line passes through here, so nothing from the program goes unescaped.
struct Page {
    text: String,
    style: Style,
}

impl Page {
    fn line(&mut self, indent: usize, colour: Option<&str>, text: &str) {
        let text = escaped(text);
        self.text += &match colour.filter(|_| self.style == Style::Colour) {
            Some(colour) => format!("{:indent$}\x1b[{colour}m{text}\x1b[0m\n", ""),
            None => format!("{:indent$}{text}\n", ""),
        };
    }

    fn stack(&mut self, stack: &Stack, names_process: bool) {
        let process =
            if names_process { format!(" of process {} ({})", stack.pid, stack.program) } else { String::new() };
        let place = stack.location().map(|frame| format!(" in {frame}")).unwrap_or_default();
        self.line(
            2,
            Some(BOLD),
            &format!("{}{process} {}{place}", threads(&stack.threads), doing(stack, stack.threads.len())),
        );
        if let Some(awaited) = stack.waits_for.as_ref().filter(|awaited| awaited.kind != "join") {
            for taken in awaited.holders.iter().take(HOLDERS_SHOWN) {
                self.line(4, None, &holding(awaited, taken));
            }
            self.more(4, awaited.holders.len(), HOLDERS_SHOWN, "holders");
        }
        self.frames(&stack.frames);
    }

    fn frames(&mut self, frames: &[Frame]) {
        if frames.is_empty() {
            return self.line(4, Some(FAINT), "its stack could not be read");
        }
        // What comes before `main` is the same in every program.
        let main = frames.iter().rposition(|frame| frame.function.as_deref() == Some("main"));
        let look_alike =
            |frame: &Frame, next: &Frame| frame.inlined == next.inlined && frame.to_string() == next.to_string();
        let runs: Vec<_> = frames[..main.map_or(frames.len(), |main| main + 1)].chunk_by(look_alike).collect();
        let mut number = 0;
        for run in runs.iter().take(FRAMES_SHOWN) {
            let inlined = if run[0].inlined { " (inlined)" } else { "" };
            let repeats = if run.len() > 1 { format!(" ({} times)", run.len()) } else { String::new() };
            let colour = super::own_frame(run).is_none().then_some(FAINT);
            self.line(4, colour, &format!("#{number:<2} {}{inlined}{repeats}", run[0]));
            number += run.len();
        }
        self.more(4, runs.len(), FRAMES_SHOWN, "frames");
    }

    fn more(&mut self, indent: usize, count: usize, shown: usize, what: &str) {
        if count > shown {
            self.line(
                indent,
                Some(FAINT),
                &format!("and {} more {what}, which `ditto info --json` lists", count - shown),
            );
        }
    }
}

impl Report {
    /// Lines of which all but the first are indented, so that they can follow `ditto: `.
    pub fn text(&self, style: Style) -> String {
        let mut page = Page { text: String::new(), style };
        page.line(0, Some(ALARMING), &self.summary);
        for stack in self.stacks.iter().take(STACKS_SHOWN) {
            page.stack(stack, self.has_many_processes);
        }
        page.more(2, self.stacks.len(), STACKS_SHOWN, "stacks");
        for stall in &self.stalls[self.stalls.len().saturating_sub(STALLS_SHOWN)..] {
            let place = super::own_frame(&stall.frames).or(stall.frames.first()).map(|frame| format!(" in {frame}"));
            let (thread, time) = (stall.thread, std::time::Duration::from_micros(stall.microseconds));
            let line = format!(
                "ditto kept thread {thread} back for {time:.1?}{}, as a busy machine can",
                place.unwrap_or_default()
            );
            page.line(2, Some(BOLD), &line);
        }
        page.more(2, self.stalls.len(), STALLS_SHOWN, "stalls before those");
        if let Some(outside) = &self.outside {
            page.line(2, None, &format!("the run waited for {outside}, so the same seed may not repeat it"));
        }
        page.text
    }
}

/// `thread 2`, or `threads 2-5, 9`.
fn threads(threads: &[u32]) -> String {
    let runs = threads.chunk_by(|&thread, &next| thread.checked_add(1) == Some(next)).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    format!("{} {}", if threads.len() == 1 { "thread" } else { "threads" }, runs.collect::<Vec<_>>().join(", "))
}

pub(super) fn doing(stack: &Stack, threads: usize) -> String {
    let (waits, is) = if threads == 1 { ("waits", "is") } else { ("wait", "are") };
    match (stack.signal, &stack.waits_for) {
        (Some(signal), _) => format!("died of {}", signal_name(signal)),
        _ if stack.has_failed() => "exited".into(),
        (_, Some(awaited)) => format!("{waits} {}", object(awaited)),
        _ if stack.activity == "running" => format!("{is} running"),
        _ => format!("{waits} for a system call"),
    }
}

fn name(awaited: &Awaited) -> String {
    awaited.variable.as_ref().map_or_else(|| format!("{:#x}", awaited.address), |name| format!("`{name}`"))
}

fn object(awaited: &Awaited) -> String {
    let what = match awaited.kind {
        "join" => {
            let thread = awaited.holders.first().and_then(|taken| taken.thread);
            return thread.map_or("to join a thread".into(), |thread| format!("to join thread {thread}"));
        }
        "read_lock" => "to read-lock",
        "write_lock" => "to write-lock",
        "condition" => "on condition variable",
        "mutex" => "for mutex",
        "semaphore" => "for semaphore",
        "barrier" => "at barrier",
        "once" => "for the once routine of",
        _ => "on futex",
    };
    format!("{what} {}", name(awaited))
}

fn holding(awaited: &Awaited, taken: &Taken) -> String {
    let holder = taken.thread.map_or("a thread that is gone".into(), |thread| format!("thread {thread}"));
    let site = taken.taken_at.as_ref().map(|frame| format!(", which took it in {frame}")).unwrap_or_default();
    format!("{} is held by {holder}{site}", name(awaited))
}

/// Spells out control characters, those that reverse the text after them, and those that XML forbids.
pub fn escaped(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '\0'..' '
            | '\x7f'..='\u{9f}'
            | '\u{202a}'..='\u{202e}'
            | '\u{2066}'..='\u{2069}'
            | '\u{fffe}'
            | '\u{ffff}' => {
                escaped.extend(character.escape_default());
            }
            _ => escaped.push(character),
        }
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report() -> Report {
        let frame =
            Frame { function: Some("evil\x1b[2J\nditto: fine".into()), module: "/a".into(), ..Frame::default() };
        let stack = Stack {
            threads: vec![2, 3, 4, 9],
            pid: 7,
            program: "/a\u{202e}".into(),
            cause: "timeout",
            signal: None,
            activity: "running",
            in_cycle: false,
            waits_for: None,
            frames: vec![frame; 3],
        };
        Report {
            summary: "time-out".into(),
            stacks: vec![stack],
            stalls: Vec::new(),
            outside: None,
            has_many_processes: true,
        }
    }

    #[test]
    fn program_text_is_escaped_and_repeats_are_folded() {
        let wanted = r"time-out
  threads 2-4, 9 of process 7 (/a\u{202e}) are running in evil\u{1b}[2J\nditto: fine in a
    #0  evil\u{1b}[2J\nditto: fine in a (3 times)
";
        assert_eq!(report().text(Style::Plain), wanted);
    }

    #[test]
    fn colour_keeps_the_indentation() {
        let text = report().text(Style::Colour);
        assert!(text.starts_with("\x1b[1;31mtime-out\x1b[0m\n  \x1b[1mthreads"), "{text}");
    }
}
