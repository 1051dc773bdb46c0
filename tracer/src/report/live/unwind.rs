//! Walks a stack by the call frame information of its modules, or else by frame pointers.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::mem::offset_of;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use ditto_format::FileId;
use ditto_format::log::Registers;
use framehop::x86_64::{CacheX86_64, UnwindRegsX86_64, UnwinderX86_64};
use framehop::{ExplicitModuleSectionInfo, FrameAddress, Module, Unwinder as _};

use super::maps::{Area, Maps};
use super::{Memory, Thread};
use crate::elf::{Elf, Layout, ReadCache, ReadRef};
use crate::process::shims::{SHIM, SKETCH_SHIM, SKETCH_SHIM_NAME};
use crate::process::vdso;
use crate::trace::{Place, limits};

/// `mov rax, SYS_rt_sigreturn; syscall`, to which glibc and musl have signal handlers return.
const SIGNAL_RETURN: [u8; 9] = [0x48, 0xc7, 0xc0, 15, 0, 0, 0, 0x0f, 0x05];
const RSP: usize = 4;
const RBP: usize = 5;
/// A long build can crash in ever new programs.
const MAX_TABLES: usize = 64;

/// What unwinding needs of each file, kept from one crash to the next.
#[derive(Default)]
pub struct Tables(HashMap<FileId, Option<Table>>, Source);

#[derive(Default, PartialEq, Eq)]
enum Source {
    #[default]
    Disk,
    /// They cannot be read again, so none is ever dropped.
    Given,
}

impl Tables {
    pub fn give(&mut self, file: FileId, bytes: &[u8]) {
        self.0.entry(file).or_insert_with(|| Table::read(bytes));
        self.1 = Source::Given;
    }
}

struct Table {
    sections: ExplicitModuleSectionInfo<Arc<[u8]>>,
    layout: Layout,
}

impl Table {
    fn of(thread: &Thread, area: &Area) -> Option<Self> {
        if area.is_shim() {
            let is_for_sketches = area.path.to_string_lossy().contains(SKETCH_SHIM_NAME);
            return Self::read(if is_for_sketches { SKETCH_SHIM } else { SHIM });
        }
        if area.inode == 0 {
            return Self::read(&vdso::IMAGE[..]);
        }
        // A program that has been deleted is still there as `exe`.
        let mut in_root = std::ffi::OsString::from(thread.proc_file("root"));
        in_root.push(&area.path);
        let is_mapped = |path: &_| fs::metadata(path).is_ok_and(|file| file.is_file() && file.ino() == area.inode);
        let path = [in_root, thread.proc_file("exe").into()].into_iter().find(is_mapped)?;
        Self::read(&ReadCache::new(File::open(path).ok()?))
    }

    fn read<'a>(data: impl ReadRef<'a>) -> Option<Self> {
        let elf = Elf::parse(data)?;
        let range = |name| elf.sections().find(|section| section.name == name).map(|section| section.memory);
        let sections = ExplicitModuleSectionInfo {
            text_svma: range(".text"),
            got_svma: range(".got"),
            eh_frame_svma: range(".eh_frame"),
            eh_frame: elf.contents(".eh_frame"),
            eh_frame_hdr_svma: range(".eh_frame_hdr"),
            eh_frame_hdr: elf.contents(".eh_frame_hdr"),
            ..Default::default()
        };
        Some(Self { sections, layout: elf.layout })
    }
}

/// Unwinds the threads of one process.
pub struct Unwinder<'a> {
    memory: &'a Memory,
    maps: &'a Maps,
    tables: &'a mut Tables,
    modules: UnwinderX86_64<Arc<[u8]>>,
    /// The starts of the areas that `modules` has been offered.
    offered: HashSet<u64>,
    cache: CacheX86_64,
}

impl<'a> Unwinder<'a> {
    pub(super) fn new(memory: &'a Memory, maps: &'a Maps, tables: &'a mut Tables) -> Self {
        if tables.0.len() > MAX_TABLES && tables.1 == Source::Disk {
            tables.0.clear();
        }
        Self {
            memory,
            maps,
            tables,
            modules: UnwinderX86_64::new(),
            offered: HashSet::new(),
            cache: CacheX86_64::new(),
        }
    }

    /// Leaves out the frames of the shim, and the stub to which a signal handler returns.
    pub fn stack(&mut self, thread: &Thread, registers: &Registers) -> Vec<Place> {
        let mut frame = FrameAddress::from_instruction_pointer(registers.pc);
        let mut registers = UnwindRegsX86_64::new(registers.pc, registers.general[RSP], registers.general[RBP]);
        let mut stack = Vec::new();
        for _ in 0..limits::STACK {
            let caller = if self.memory.read(frame.address()) == Some(SIGNAL_RETURN) {
                self.leave_handler(&mut registers)
            } else {
                let address = frame.address_for_lookup();
                if !self.maps.area(address).is_some_and(Area::is_shim) {
                    stack.push(self.maps.code(address));
                }
                self.leave_function(thread, frame, &mut registers)
            };
            let Some(caller) = caller else { break };
            frame = caller;
        }
        stack
    }

    fn leave_handler(&self, registers: &mut UnwindRegsX86_64) -> Option<FrameAddress> {
        let saved = registers.sp().checked_add(offset_of!(libc::ucontext_t, uc_mcontext) as u64)?;
        let register = |index: i32| self.memory.word(saved.checked_add(8 * index as u64)?);
        *registers =
            UnwindRegsX86_64::new(register(libc::REG_RIP)?, register(libc::REG_RSP)?, register(libc::REG_RBP)?);
        Some(FrameAddress::from_instruction_pointer(registers.ip()))
    }

    fn leave_function(
        &mut self,
        thread: &Thread,
        frame: FrameAddress,
        registers: &mut UnwindRegsX86_64,
    ) -> Option<FrameAddress> {
        let (memory, maps) = (self.memory, self.maps);
        let caller = match maps.area(frame.address_for_lookup()) {
            // A call through a bad pointer has pushed its return address and nothing else.
            None if !frame.is_return_address() => {
                let caller = memory.word(registers.sp())?;
                *registers = UnwindRegsX86_64::new(caller, registers.sp() + 8, registers.bp());
                caller
            }
            area => {
                self.offer(thread, area?, frame.address_for_lookup());
                let mut read = |address| memory.word(address).ok_or(());
                self.modules.unwind_frame(frame, registers, &mut self.cache, &mut read).ok()??
            }
        };
        FrameAddress::from_return_address(caller).filter(|_| maps.area(caller).is_some())
    }

    /// Loads the table of the module that has code at `address`, if it has one.
    fn offer(&mut self, thread: &Thread, area: &Area, address: u64) -> Option<()> {
        let file = area.file.filter(|_| self.offered.insert(area.range.start))?;
        let table = self.tables.0.entry(file).or_insert_with(|| Table::of(thread, area)).as_ref()?;
        let shift = address.checked_sub(table.layout.address_of(self.maps.code(address).offset)?)?;
        self.modules.add_module(Module::new(String::new(), area.range.clone(), shift, table.sections.clone()));
        Some(())
    }
}
