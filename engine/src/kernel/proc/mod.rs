//! `/proc`'s files about the processes of the run, as they would be without ditto.
//!
//! The program opens the kernel's own file, by whatever path, and may copy or inherit the descriptor. Only its first
//! read or write finds out what it is. For the few files that would show ditto, a read from the start then takes the
//! kernel's text and corrects it, and later reads go on in that text. The position stays the kernel's.

mod environment;
mod file;
mod maps;
mod memory;
mod status;
mod thread;

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::RangeInclusive;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::layout::PAGE;
use ditto_format::log::Span;
use linux_raw_sys::errno::{EFAULT, EINVAL, EXDEV};
use linux_raw_sys::general as linux;

pub use environment::expect_sanitizer;

use super::Call;
use super::view::Member;
use crate::host::lock::Mutex;
use crate::host::sys::{self, error, failed};
use crate::syscalls::Guest;
use crate::task::Task;
use file::{File, Kind};

const AT_SYSINFO_EHDR: u64 = 33;
/// A thread stops for the tracer at each signal, fork and `exec`. One that is found stopped so many more times, although
/// the tracer has had its turn, has been stopped by job control.
const LOOKS_AT_A_STOP: usize = 3;

/// What one process's descriptors have turned out to be.
pub struct Descriptors {
    /// A bit for each that is none of these files. A higher one is looked at every time.
    ordinary: [AtomicU64; 1024],
    /// The others, each with the text that is being read.
    files: Mutex<BTreeMap<u32, Reading>>,
}

#[derive(Clone)]
struct Reading {
    file: File,
    text: Option<Arc<[u8]>>,
}

/// What a call that reads or writes asks for.
struct Transfer {
    buffers: Vec<Span>,
    offset: u64,
    /// Whether `offset` is the descriptor's position, which the call then moves.
    moves: bool,
}

impl Transfer {
    /// `None` if the call is of another kind, or so wrong that the kernel will refuse it.
    fn of(task: &mut Task, Call { number, arguments, .. }: Call) -> Option<Self> {
        let [descriptor, address, count, offset, ..] = arguments;
        let (is_vector, moves) = match number {
            linux::__NR_read | linux::__NR_write => (false, true),
            linux::__NR_pread64 | linux::__NR_pwrite64 => (false, false),
            linux::__NR_readv | linux::__NR_writev => (true, true),
            linux::__NR_preadv | linux::__NR_pwritev => (true, false),
            linux::__NR_preadv2 | linux::__NR_pwritev2 => (true, offset == u64::MAX),
            _ => return None,
        };
        let buffers = if is_vector {
            let element = |index: u64| task.memory.get::<[u64; 2]>(address.wrapping_add(16 * index));
            let elements = (count <= linux::UIO_MAXIOV.into()).then_some(0..count)?.map(element);
            elements.map(|element| element.map(|[start, length]| Span::new(start, length))).collect::<Option<_>>()?
        } else {
            Vec::from([Span::new(address, count)])
        };
        let offset = if moves { file::position(descriptor as u32) } else { offset as i64 };
        Some(Self { buffers, offset: offset.try_into().ok()?, moves })
    }

    fn length(&self) -> u64 {
        self.buffers.iter().fold(0, |sum, buffer| sum.saturating_add(buffer.length))
    }

    /// Hands the program as much of `bytes` as it can take, and returns the call's result.
    fn deliver(&self, task: &mut Task, bytes: &[u8]) -> i64 {
        let mut done = 0;
        for buffer in &self.buffers {
            let wanted = buffer.length.min((bytes.len() - done) as u64);
            let length = task.memory.writable(buffer.start, wanted) as usize;
            let copied = length == 0 || task.memory.copy_out(buffer.start, &bytes[done..][..length]);
            done += if copied { length } else { 0 };
            if !copied || (length as u64) < wanted {
                return if done == 0 { error(EFAULT) } else { done as i64 };
            }
        }
        done as i64
    }
}

impl Default for Descriptors {
    fn default() -> Self {
        Self { ordinary: [const { AtomicU64::new(0) }; _], files: Mutex::default() }
    }
}

impl Descriptors {
    #[inline]
    pub fn is_ordinary(&self, descriptor: u32) -> bool {
        self.ordinary.get(descriptor as usize / 64).is_some_and(|word| word.load(Relaxed) >> (descriptor % 64) & 1 == 1)
    }

    fn look_up(&self, descriptor: u32) -> Option<Reading> {
        if self.is_ordinary(descriptor) {
            return None;
        }
        if let Some(reading) = self.files.lock().get(&descriptor) {
            return Some(reading.clone());
        }
        let file = File::behind(descriptor, &sys::status(descriptor)?);
        if let (None, Some(word)) = (file, self.ordinary.get(descriptor as usize / 64)) {
            word.fetch_or(1 << (descriptor % 64), Relaxed);
        }
        file.map(|file| Reading { file, text: None })
    }

    /// Runs `work`, which carries out a call that may close descriptors.
    pub fn around<T>(&self, Call { number, arguments: [first, second, ..], .. }: Call, work: impl FnOnce() -> T) -> T {
        let closed = match number {
            linux::__NR_close => first as u32..=first as u32,
            linux::__NR_dup2 | linux::__NR_dup3 => second as u32..=second as u32,
            linux::__NR_close_range => first as u32..=second as u32,
            _ => return work(),
        };
        // Another thread may use the old file until the call, and get the number for a new one before it returns.
        self.forget(closed.clone());
        let result = work();
        self.forget(closed);
        result
    }

    fn forget(&self, descriptors: RangeInclusive<u32>) {
        let (first, last) = (*descriptors.start() as usize, *descriptors.end() as usize);
        let bits = if first == last { 1 << (first % 64) } else { u64::MAX };
        for word in self.ordinary.iter().take(last / 64 + 1).skip(first / 64) {
            word.fetch_and(!bits, Relaxed);
        }
        self.files.lock().retain(|descriptor, _| !descriptors.contains(descriptor));
    }

    /// Carries out a call that reads, unless the kernel's answer will do.
    pub fn read(&self, task: &mut Task, call: Call) -> Option<i64> {
        let descriptor = call.arguments[0] as u32;
        let Reading { file, text } = self.look_up(descriptor)?;
        let transfer = Transfer::of(task, call)?;
        if file.kind == Kind::Memory {
            return memory::read(task, descriptor, Member::find(file.id)?, &transfer);
        }
        let text = match text.filter(|_| transfer.offset > 0) {
            Some(text) => text,
            None => corrected(task, descriptor, file)?.into(),
        };
        self.files.lock().insert(descriptor, Reading { file, text: Some(text.clone()) });
        let rest = text.get(transfer.offset as usize..).unwrap_or_default();
        let mut part = &rest[..rest.len().min(transfer.length() as usize)];
        if file.kind == Kind::Maps && (PAGE as usize..rest.len()).contains(&part.len()) {
            // Some readers count on the kernel's habit of filling a large buffer with whole lines.
            part = &part[..part.iter().rposition(|&byte| byte == b'\n').map_or(part.len(), |end| end + 1)];
        }
        if file.kind == Kind::Environment && rest.is_empty() {
            environment::note_end();
        }
        let result = transfer.deliver(task, part);
        if transfer.moves && !failed(result) {
            file::advance(descriptor, transfer.offset, result as u64);
        }
        Some(result)
    }

    /// The same for a call that writes.
    pub fn write(&self, task: &mut Task, call: Call) -> Option<i64> {
        let descriptor = call.arguments[0] as u32;
        let file = self.look_up(descriptor)?.file;
        let member = (file.kind == Kind::Memory).then(|| Member::find(file.id))??;
        let transfer = Transfer::of(task, call)?;
        memory::write(task, descriptor, member, &transfer)
    }

    /// The error of `sendfile` or its kin, if the call is from one of these files. The kernel cannot splice those.
    pub fn refuse_transfer(&self, Call { number, arguments: [first, second, ..], .. }: Call) -> Option<i64> {
        self.look_up(if number == linux::__NR_sendfile { second } else { first } as u32)?;
        Some(error(if number == linux::__NR_copy_file_range { EXDEV } else { EINVAL }))
    }
}

/// The whole text of `file`. `None` if it is not about the run, or cannot be read.
fn corrected(task: &Task, descriptor: u32, file: File) -> Option<Vec<u8>> {
    let mut text = file::read_all(descriptor)?;
    for _ in 0..LOOKS_AT_A_STOP {
        if !matches!(file.kind, Kind::Status | Kind::Stat) || status::state(file.kind, &text) != Some(b't') {
            break;
        }
        task.line().await_whole_round();
        text = file::read_all(descriptor)?;
    }
    // A process that has just ended is no member any more, but may still have its tracer.
    if file.kind == Kind::Status {
        text = status::without_tracer(&text);
    }
    let Some(member) = Member::find(file.id) else { return Some(text) };
    Some(match file.kind {
        Kind::Status => status::status(task, member, file.id, &text),
        Kind::Stat => status::stat(task, member, file.id, &text).unwrap_or(text),
        Kind::Sizes => status::sizes(member, &text),
        Kind::Limits => status::limits(member, &text),
        Kind::Maps => maps::correct(task, member, &text),
        Kind::NumaMaps => maps::correct_numa(task, member, &text),
        Kind::Environment if member.shares_memory_with(task) => environment::correct(text),
        Kind::AuxiliaryVector => with_own_vdso(member.view.vdso.get(), text),
        Kind::Environment | Kind::Memory => text,
    })
}

/// An auxiliary vector that names the vDSO at `address`.
fn with_own_vdso(address: u64, mut vector: Vec<u8>) -> Vec<u8> {
    for entry in vector.as_chunks_mut::<16>().0 {
        if entry.starts_with(&AT_SYSINFO_EHDR.to_le_bytes()) {
            entry[8..].copy_from_slice(&address.to_le_bytes());
        }
    }
    vector
}

/// `PR_GET_AUXV`
pub fn get_auxiliary_vector(task: &mut Task, [_, address, length, fourth, fifth, _]: [u64; 6]) -> i64 {
    match file::auxiliary_vector(fourth, fifth) {
        Ok(vector) => {
            let vector = with_own_vdso(super::view::of(task).vdso.get(), vector);
            let part = &vector[..vector.len().min(length as usize)];
            if part.is_empty() || task.memory.copy_out(address, part) { vector.len() as i64 } else { error(EFAULT) }
        }
        Err(error) => error,
    }
}
