//! Takes a program's first checkpoint, at `exec`, and tells the engine how to start it.

use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use ditto_format::layout::{MAX_STACK_ROOM, PAGE};
use ditto_format::log::{Encoder, Entry, FileOffset, MAX_OVERHEAD, MAX_PAYLOAD, Registers, Span};
use ditto_format::shared::view::View;
use ditto_format::shared::{Boot, BootMapping};
use ditto_format::{GuestAddress, Position};

use super::executable::{Executable, Sanitizer};
use super::start_stack::{StartStack, Tables};
use crate::elf::Elf;
use crate::error::Error;
use crate::process::maps::MapsLine;
use crate::process::segment::Segment;
use crate::process::shims::{MemoryFile, SHIM};
use crate::process::tracee::Stopped;
use crate::process::vdso::{self, Placement};
use crate::trace::TraceWriter;

const READ: u8 = libc::PROT_READ as u8;
const WRITE: u8 = libc::PROT_WRITE as u8;
const EXECUTE: u8 = libc::PROT_EXEC as u8;
/// Linux keeps at least this much free below the stack, for programs that raise their limit.
const MIN_STACK_ROOM: u64 = 128 << 20;
const FIXED_FLAGS: u64 = 0x202;

/// A checkpoint's entries, encoded.
#[derive(Default)]
struct Entries {
    encoder: Encoder,
    bytes: Vec<u8>,
}

impl Entries {
    fn push(&mut self, entry: &Entry) {
        let start = self.bytes.len();
        self.bytes.resize(start + MAX_OVERHEAD + entry.payload().len(), 0);
        let length = self.encoder.encode(Position(0), entry, &mut self.bytes[start..]);
        self.bytes.truncate(start + length);
    }

    fn write(&mut self, start: u64, bytes: &[u8]) {
        for (address, bytes) in (start..).step_by(MAX_PAYLOAD).zip(bytes.chunks(MAX_PAYLOAD)) {
            self.push(&Entry::Write { address: GuestAddress(address), bytes });
        }
    }
}

/// A process that is stopped at `exec`.
pub struct NewProgram<'a> {
    pub tracee: &'a Stopped,
    pub path: PathBuf,
    file: File,
    pub executable: Executable,
}

impl<'a> NewProgram<'a> {
    pub fn open(tracee: &'a Stopped) -> io::Result<Self> {
        let link = format!("/proc/{}/exe", tracee.id());
        let file = File::open(&link)?;
        Ok(Self { tracee, path: fs::read_link(link)?, executable: Executable::inspect(&file)?, file })
    }

    /// Why the program cannot be recorded, if it cannot.
    pub fn objection(&self) -> io::Result<Option<&'static str>> {
        const CODE_SEGMENT_64: u64 = 0x33;
        Ok(match self.executable.sanitizer {
            _ if self.tracee.registers()?.cs != CODE_SEGMENT_64 => {
                Some("it is a 32-bit program, and ditto records only x86-64")
            }
            Some(Sanitizer::Exclusive(reason)) => Some(reason),
            _ => None,
        })
    }

    /// Its soft limit on the stack. Unlike `prlimit`, the file answers for another user's process too.
    fn stack_limit(&self) -> io::Result<u64> {
        let limits = fs::read_to_string(format!("/proc/{}/limits", self.tracee.id()))?;
        let soft = limits.lines().find_map(|line| line.strip_prefix("Max stack size")?.split_whitespace().next());
        Ok(soft.and_then(|soft| soft.parse().ok()).unwrap_or(u64::MAX))
    }

    /// `path` as the process sees it.
    fn in_root(&self, path: &Path) -> PathBuf {
        Path::new(&format!("/proc/{}/root", self.tracee.id())).join(path.strip_prefix("/").unwrap_or(path))
    }
}

/// Prepares each program of a recording for the engine.
pub struct Starter<'a> {
    segment: &'a Segment,
    shim: MemoryFile,
    /// The value of `LD_PRELOAD`.
    preloads: String,
    clock_offsets: Option<[Option<u64>; 5]>,
    /// The next program stops at its entry point, and forks a run whenever it is told to.
    pub next_is_server: bool,
}

impl<'a> Starter<'a> {
    pub fn new(segment: &'a Segment, second_shim: Option<&str>) -> Result<Self, Error> {
        let shim = MemoryFile::shim()?;
        let preloads = second_shim.map_or_else(|| shim.path(), |second| format!("{}:{second}", shim.path()));
        Ok(Self { segment, shim, preloads, clock_offsets: None, next_is_server: false })
    }

    /// Fills in `boot` but for its streams and loader, and what `view` says of memory. Returns the checkpoint.
    pub fn capture(
        &mut self,
        program: &NewProgram,
        boot: &mut Boot,
        view: &View,
        writer: &mut TraceWriter,
    ) -> io::Result<Vec<u8>> {
        let (memory, pid) = (program.tracee.memory()?, program.tracee.id());
        let kernel_registers = program.tracee.registers()?;
        let maps = fs::read(format!("/proc/{pid}/maps"))?;
        let (mut entries, mut stack_pointer, mut previous_end) = (Entries::default(), kernel_registers.rsp, 0);
        boot.mapping_count = 0;
        let areas: Vec<_> = MapsLine::all(&maps).collect();
        let vdso = Placement::find(&areas);
        boot.vdso = vdso.map(|vdso| vdso.own).unwrap_or_default();
        view.space.set(pid.into());
        view.vdso.set(vdso.map_or(0, |vdso| vdso.code().start));
        view.vdso_shift.set(vdso.map_or(0, |vdso| vdso.own.start.wrapping_sub(vdso.real.start)));
        view.added.set(vdso.map_or(0, |vdso| vdso.real.length));
        view.doubled.iter().for_each(|bytes| bytes.set(0));
        for area in areas {
            if let Some(vdso) = vdso.filter(|vdso| vdso.own.end() == area.span.start) {
                add_vdso(vdso, &mut entries, boot, writer)?;
            }
            let (mut span, protection) = (area.span, area.protection);
            let from_file = area.name.starts_with(b"/");
            let mut source = None;
            let below = std::mem::replace(&mut previous_end, span.end());
            if area.name == b"[stack]" {
                let room = program.stack_limit()?.clamp(MIN_STACK_ROOM, MAX_STACK_ROOM) & !(PAGE - 1);
                span = Span::between(span.end().saturating_sub(room).max(below), span.end());
                let mut stack =
                    StartStack { pointer: stack_pointer, bytes: vec![0; (span.end() - stack_pointer) as usize] };
                memory.read_exact_at(&mut stack.bytes, stack.pointer)?;
                let stack = self.prepare_stack(program, stack.tables(), boot, view)?;
                memory.write_all_at(&stack.bytes, stack.pointer)?;
                stack_pointer = stack.pointer;
                view.stack.set(stack_pointer);
                entries.push(&Entry::Map { span, protection, source: None });
                entries.write(stack.pointer, &stack.bytes);
            } else if from_file {
                let path = area.path();
                let is_program = area.name == escaped(&program.path);
                let file = if is_program { program.file.try_clone()? } else { File::open(program.in_root(path))? };
                source = Some(FileOffset { file: writer.embed(file, path)?, offset: area.offset });
                entries.push(&Entry::Map { span, protection, source });
                // The kernel has zeroed the start of `.bss`, which shares the last page of the data.
                let mut page = [0; PAGE as usize];
                if protection & WRITE != 0 && memory.read_exact_at(&mut page, span.end() - PAGE).is_ok() {
                    entries.write(span.end() - PAGE, &page);
                }
            } else if area.name.is_empty() || area.name == b"[heap]" {
                entries.push(&Entry::Map { span, protection, source: None });
            } else {
                continue;
            }
            add_mapping(boot, BootMapping { span, protection, from_file, source })?;
        }
        // Linux starts a program with every other register zero.
        boot.registers = Registers { pc: kernel_registers.rip, flags: FIXED_FLAGS, ..Registers::default() };
        boot.registers.general[4] = stack_pointer;
        entries.push(&Entry::Registers(boot.registers));
        entries.push(&Entry::Start);
        Ok(entries.bytes)
    }

    fn prepare_stack(
        &mut self,
        program: &NewProgram,
        mut tables: Tables,
        boot: &mut Boot,
        view: &View,
    ) -> io::Result<StartStack> {
        if super::turn::is_taken(self.segment) {
            tables.fix(self.segment.hunt.plan().layout_seed.wrapping_add(self.segment.last_thread().0.into()));
        }
        let becomes_server = std::mem::take(&mut self.next_is_server);
        boot.server_entry = tables.entry().filter(|_| becomes_server).unwrap_or(0);
        let base = tables.replace_vdso(Some(view.vdso.get()).filter(|&address| address != 0));
        let offsets = *self.clock_offsets.get_or_insert_with(vdso::clock_offsets);
        boot.clocks = offsets.map(|offset| base.zip(offset).map_or(0, |(base, offset)| base + offset));

        let user = fs::metadata(format!("/proc/{}", program.tracee.id()))?.uid();
        let same_user = user == nix::unistd::geteuid().as_raw();
        if !same_user {
            self.segment.share_with(user);
        }
        // A program that could not open the shim does without: only the counts of its calls are lost.
        if program.executable.is_dynamic && same_user && program.in_root(Path::new(&self.shim.path())).exists() {
            // The shim takes these out again, and needs the gap that leaves to be an even number of pointers.
            let copies = if tables.append("LD_PRELOAD", &self.preloads) { 2 } else { 1 };
            (0..copies).for_each(|_| tables.add("DITTO_PRELOAD", &self.preloads));
            let size = Elf::parse(SHIM).map_or(0, |shim| shim.layout.extent().end.next_multiple_of(PAGE));
            view.added.set(view.added.get() + size);
        }
        boot.has_address_sanitizer = program.executable.sanitizer == Some(Sanitizer::Address);
        Ok(tables.rebuild())
    }
}

fn add_mapping(boot: &mut Boot, mapping: BootMapping) -> io::Result<()> {
    *boot.mappings.get_mut(boot.mapping_count).ok_or_else(|| io::Error::other("it has too many segments"))? = mapping;
    boot.mapping_count += 1;
    Ok(())
}

fn add_vdso(vdso: Placement, entries: &mut Entries, boot: &mut Boot, writer: &mut TraceWriter) -> io::Result<()> {
    let image = FileOffset { file: writer.embed_bytes(&vdso::IMAGE, Path::new(vdso::PATH)), offset: 0 };
    let parts =
        [(Span::between(vdso.own.start, vdso.code().start), READ, None), (vdso.code(), READ | EXECUTE, Some(image))];
    for (span, protection, source) in parts.into_iter().filter(|(span, ..)| span.length > 0) {
        entries.push(&Entry::Map { span, protection, source });
        add_mapping(boot, BootMapping { span, protection, from_file: source.is_some(), source })?;
    }
    Ok(())
}

/// `path` as `/proc/PID/maps` writes it.
fn escaped(path: &Path) -> Vec<u8> {
    path.as_os_str().as_bytes().split(|&byte| byte == b'\n').collect::<Vec<_>>().join(&b"\\012"[..])
}
