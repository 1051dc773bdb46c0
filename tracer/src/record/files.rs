//! Serves the engine's requests to store the files that the program maps.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, IoSliceMut};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;

use ditto_format::log::Span;
use ditto_format::shared::Identity;
use ditto_format::shared::files::{Changes, Excerpt};
use nix::sys::uio::{RemoteIoVec, process_vm_readv};
use nix::unistd::Pid;

use crate::process::maps::MapsLine;
use crate::trace::{TraceWriter, is_systems};

#[derive(Default)]
pub struct MappedFiles {
    /// By inode, the names of those that are stored in excerpts.
    paths: HashMap<u64, PathBuf>,
}

impl MappedFiles {
    /// Stores a file that is being mapped, if it is of a kind that nobody changes in place: code, or the system's data.
    /// Whoever shares a mapping of other code may mean to see it change.
    pub fn embed(
        &mut self,
        thread: Identity,
        descriptor: i32,
        is_shared: bool,
        changes: &Changes,
        writer: &mut TraceWriter,
    ) -> Option<u64> {
        let link = link_to(thread, descriptor);
        // Opening anything else could block, or have an effect.
        let inode = fs::metadata(&link).ok().filter(fs::Metadata::is_file)?.ino();
        let (file, path) = (File::open(&link).ok()?, fs::read_link(&link).ok()?);
        if is_systems(&path) || !is_shared && crate::elf::has_magic(&file) {
            changes.is_embedded(inode).store(true, SeqCst);
            return writer.embed(file, &path).ok().map(|id| id.0.into());
        }
        self.paths.insert(inode, path);
        None
    }

    pub fn embed_excerpt(&self, thread: Identity, excerpt: Excerpt, writer: &mut TraceWriter) -> Option<u64> {
        let Excerpt { memory, inode, offset } = excerpt;
        let read = |at: u64, into: &mut [u8]| {
            let remote = RemoteIoVec { base: (memory.start + (at - offset)) as usize, len: into.len() };
            let length = process_vm_readv(Pid::from_raw(thread.tid as i32), &mut [IoSliceMut::new(into)], &[remote])?;
            if length == remote.len { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
        };
        let path = self.paths.get(&inode).map_or(Path::new("a mapped file"), PathBuf::as_path);
        let range = Span::new(offset, memory.length.min(Excerpt::LONGEST));
        writer.embed_blocks((inode, path), range, read).ok().map(|stored| stored.to_reply())
    }
}

/// What to tell the user if `thread` has opened an embedded file for writing, and one of `all` has that file mapped.
pub fn warning_if_mapped(
    thread: Identity,
    descriptor: i32,
    all: impl Iterator<Item = Identity>,
    writer: &TraceWriter,
) -> Option<String> {
    let link = link_to(thread, descriptor);
    let (file, path) = (fs::metadata(&link).ok()?, fs::read_link(&link).ok()?);
    writer.embedded(file.dev(), file.ino())?;
    let mut processes = HashSet::new();
    let mut maps = all
        .filter(|other| processes.insert(other.pid))
        .filter_map(|other| fs::read(format!("/proc/{}/task/{}/maps", other.pid, other.tid)).ok());
    let is_it = |line: MapsLine| line.inode == file.ino() && (line.device == file.dev() || line.path() == path);
    maps.any(|text| MapsLine::all(&text).any(is_it)).then(|| {
        format!("{} is opened for writing while it is mapped; if it changes, replay may diverge", path.display())
    })
}

fn link_to(thread: Identity, descriptor: i32) -> String {
    format!("/proc/{}/task/{}/fd/{descriptor}", thread.pid, thread.tid)
}
