//! `maps`, `smaps` and `numa_maps`.
//!
//! The engine and the shim are left out. Shared memory, mapped data files and the vDSO are shown where the program has
//! them, in place of the private memory that stands in for them there.

use alloc::format;
use alloc::vec::Vec;

use ditto_format::layout::{FAR, NEAR, PAGE, is_reserved};
use ditto_format::log::Span;

use crate::kernel::view::Member;
use crate::mappings::{EXECUTE, MAPPINGS};
use crate::memory::aliases::Alias;
use crate::task::Task;

const SHIM: &[u8] = b"/memfd:ditto-shim";
/// Where the kernel starts a mapping's name, if the line is shorter.
const NAME_COLUMN: usize = 73;

#[derive(Clone)]
struct Area<'a> {
    span: Span,
    rights: &'a str,
    offset: u64,
    device: &'a str,
    inode: &'a str,
    name: &'a [u8],
    /// The lines that follow in `smaps`.
    details: Vec<&'a [u8]>,
}

impl<'a> Area<'a> {
    fn parse(line: &'a [u8]) -> Option<Self> {
        let mut fields = line.strip_suffix(b"\n")?.splitn(6, |&byte| byte == b' ');
        let mut text = || str::from_utf8(fields.next()?).ok();
        let number = |digits| u64::from_str_radix(digits, 16).ok();
        let (start, end) = text()?.split_once('-')?;
        Some(Self {
            span: Span::between(number(start)?, number(end)?),
            rights: text()?,
            offset: number(text()?)?,
            device: text()?,
            inode: text()?,
            name: fields.next().unwrap_or_default().trim_ascii_start(),
            details: Vec::new(),
        })
    }

    fn all(text: &'a [u8]) -> Vec<Self> {
        let mut areas = Vec::<Self>::new();
        for line in text.split_inclusive(|&byte| byte == b'\n') {
            match (Self::parse(line), areas.last_mut()) {
                (None, Some(last)) => last.details.push(line),
                (area, _) => areas.extend(area),
            }
        }
        areas
    }

    fn write(&self, text: &mut Vec<u8>) {
        let Self { span, rights, offset, device, inode, name, .. } = *self;
        let head = format!("{:08x}-{:08x} {rights} {offset:08x} {device} {inode} ", span.start, span.end());
        let padding = if name.is_empty() { 0 } else { NAME_COLUMN.saturating_sub(head.len()).max(1) };
        text.extend(head.bytes().chain(core::iter::repeat_n(b' ', padding)).chain(name.iter().copied()).chain(*b"\n"));
        for &line in &self.details {
            if line.starts_with(b"Size:") {
                text.extend(format!("Size:           {:8} kB\n", span.length / 1024).bytes());
            } else {
                text.extend(line);
            }
        }
    }

    /// Where the program has it, if that is elsewhere.
    fn moved(&self, aliases: &[Alias], vdso_shift: u64) -> Option<Span> {
        let Span { start, length } = self.span;
        if self.name == b"[vdso]" || self.name.starts_with(b"[vvar") {
            return Some(Span::new(start.wrapping_add(vdso_shift), if self.name == b"[vdso]" { PAGE } else { length }));
        }
        Some(Span::new(mirror_of(start, aliases)?, length))
    }
}

/// Where the program has the memory at `address`, if that lies in an alias.
fn mirror_of(address: u64, aliases: &[Alias]) -> Option<u64> {
    let mirror = aliases[..aliases.partition_point(|mirror| mirror.alias <= address)].last()?;
    (address - mirror.alias < mirror.end - mirror.start).then(|| mirror.start + (address - mirror.alias))
}

/// The parts of `span` that are in none of `covered`, which are sorted and disjoint.
fn uncovered(span: Span, covered: &[Span]) -> Vec<Span> {
    let (mut parts, mut start) = (Vec::new(), span.start);
    let later = &covered[covered.partition_point(|cover| cover.end() <= span.start)..];
    for cover in later.iter().take_while(|cover| cover.start < span.end()) {
        parts.extend((start < cover.start).then(|| Span::between(start, cover.start)));
        start = cover.end();
    }
    parts.extend((start < span.end()).then(|| Span::between(start, span.end())));
    parts
}

fn programs_areas<'a>(text: &'a [u8], aliases: &[Alias], vdso_shift: u64) -> Vec<Area<'a>> {
    let (mut areas, mut unmoved) = (Vec::new(), Vec::new());
    for area in Area::all(text).into_iter().filter(|area| !area.name.starts_with(SHIM)) {
        match area.moved(aliases, vdso_shift) {
            Some(span) => areas.push(Area { span, ..area }),
            None => unmoved.push(area),
        }
    }
    let mut covered: Vec<_> = areas.iter().map(|area| area.span).collect();
    covered.extend([NEAR, FAR].map(|own| Span::between(own.start, own.end)));
    covered.sort_unstable_by_key(|span| span.start);
    for area in unmoved {
        areas.extend(uncovered(area.span, &covered).into_iter().map(|span| Area { span, ..area.clone() }));
    }
    areas.sort_unstable_by_key(|area| area.span.start);
    areas
}

pub fn correct(task: &Task, member: Member, text: &[u8]) -> Vec<u8> {
    let mut result = Vec::with_capacity(text.len());
    let is_own = member.shares_memory_with(task);
    for mut area in programs_areas(text, &member.aliases(task), member.view.vdso_shift.get()) {
        // The engine has to read whatever the program can execute.
        let protection = || MAPPINGS.lock().at(area.span.start).map(|mapping| mapping.protection);
        if is_own && area.rights == "r-xp" && protection() == Some(EXECUTE) {
            area.rights = "--xp";
        }
        area.write(&mut result);
    }
    result
}

/// A line of `numa_maps` starts with an address, and has no end.
pub fn correct_numa(task: &Task, member: Member, text: &[u8]) -> Vec<u8> {
    let aliases = member.aliases(task);
    let lines = text.split_inclusive(|&byte| byte == b'\n').filter_map(|line| {
        let (start, rest) = line.split_at(line.iter().position(|&byte| byte == b' ')?);
        let start = u64::from_str_radix(str::from_utf8(start).ok()?, 16).ok()?;
        let is_dittos = is_reserved(&(start..start + 1))
            || aliases.iter().any(|mirror| (mirror.start..mirror.end).contains(&start))
            || rest.windows(SHIM.len()).any(|part| part == SHIM);
        (!is_dittos).then(|| (mirror_of(start, &aliases).unwrap_or(start), rest))
    });
    let mut lines: Vec<_> = lines.collect();
    lines.sort_unstable_by_key(|&(start, _)| start);
    lines.into_iter().flat_map(|(start, rest)| [format!("{start:08x}").as_bytes(), rest].concat()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shared_memory_is_shown_in_place_of_its_mirror() {
        let text = b"00010000-00014000 rw-p 00000000 00:00 0 \nSize:                 16 kB\n\
            7c000000-7d000000 rwxp 00000000 00:00 0 \nSize:              16384 kB\n\
            220000000000-220000001000 r--s 00002000 08:01 7                          /a b\nRss: 4 kB\n";
        let mut shown = Vec::new();
        let aliases = [Alias { alias: 0x2200_0000_0000, start: 0x11000, end: 0x12000, is_shared: 1 }];
        programs_areas(text, &aliases, 0).iter().for_each(|area| area.write(&mut shown));
        let expected = "00010000-00011000 rw-p 00000000 00:00 0 \nSize:                  4 kB\n\
            00011000-00012000 r--s 00002000 08:01 7                                  /a b\nRss: 4 kB\n\
            00012000-00014000 rw-p 00000000 00:00 0 \nSize:                  8 kB\n";
        assert_eq!(str::from_utf8(&shown), Ok(expected));
    }
}
