//! Turns a process's addresses into places in the trace's embedded files.

use std::fs;
use std::ops::Range;
use std::path::PathBuf;

use ditto_format::FileId;

use super::Thread;
use crate::process::maps::{MapsLine, is_shim};
use crate::process::vdso;
use crate::trace::{Place, TraceWriter};

/// A mapping, and which of the trace's files it is of.
pub struct Area {
    pub range: Range<u64>,
    pub offset: u64,
    pub inode: u64,
    pub file: Option<FileId>,
    pub path: PathBuf,
}

impl Area {
    fn new(line: &MapsLine, writer: &TraceWriter) -> Self {
        let MapsLine { span, offset, device, inode, .. } = *line;
        let file = (inode != 0).then(|| writer.embedded(device, inode)).flatten();
        Self { range: span.range(), offset, inode, file, path: line.path().into() }
    }

    pub fn is_shim(&self) -> bool {
        is_shim(&self.path)
    }
}

pub struct Maps(pub(super) Vec<Area>);

impl Maps {
    pub fn of(threads: &[Thread], writer: &TraceWriter) -> Self {
        let text = threads.iter().find_map(|thread| fs::read(thread.proc_file("maps")).ok()).unwrap_or_default();
        let mut areas: Vec<_> = MapsLine::all(&text).map(|line| Area::new(&line, writer)).collect();
        // To the kernel, the program's vDSO is anonymous memory.
        let start = threads.first().map_or(0, |thread| thread.record.view.vdso.get());
        if let Some(area) = areas.iter_mut().find(|area| area.range.start == start && area.inode == 0) {
            (area.file, area.path) = (writer.embedded_bytes(&vdso::IMAGE), vdso::PATH.into());
        }
        Self(areas)
    }

    /// The areas up to and including the one that holds `address`.
    fn up_to(&self, address: u64) -> Option<&[Area]> {
        let areas = &self.0[..self.0.partition_point(|area| area.range.start <= address)];
        areas.last()?.range.contains(&address).then_some(areas)
    }

    pub fn area(&self, address: u64) -> Option<&Area> {
        self.up_to(address)?.last()
    }

    pub fn code(&self, address: u64) -> Place {
        match self.area(address).filter(|area| area.file.is_some()) {
            Some(area) => Place { file: area.file, offset: area.offset + (address - area.range.start) },
            None => Place { file: None, offset: address },
        }
    }

    /// The module that `address` may be a variable of, and the distance from its start.
    pub fn data(&self, address: u64) -> Place {
        let areas = match self.up_to(address).unwrap_or_default() {
            // Most of `.bss` is anonymous memory right behind the file.
            areas @ [.., before, last] if last.inode == 0 && before.range.end == last.range.start => {
                &areas[..areas.len() - 1]
            }
            areas => areas,
        };
        let file = areas.last().and_then(|area| area.file);
        let first = areas.iter().rev().take_while(|area| file.is_some() && area.file == file).last();
        first.map_or(Place::default(), |first| Place { file, offset: address - first.range.start })
    }
}
