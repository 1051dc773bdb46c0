//! Runs a scenario of system calls directly, through [`Staging`] and with shortcuts, and compares what they did to memory.
//!
//! The scenario's memory starts filled with a canary, so the bytes that were written show. During a staged call that
//! memory is read-only, and scrambled except where a read was announced, so a row that omits a buffer fails.
//!
//! Contract for `unsafe`: scenarios give the kernel no pointers but those into a [`Memory`], and invalid ones.

#![allow(unsafe_code)]

use std::ops::Range;
use std::{io, ptr, slice};

use crate::syscalls::{Guest, Room, Staging, lookup};

pub const PAGE: u64 = 4096;
const WRITABLE: u64 = 16 * PAGE;

/// Several, so that a byte that happens to be written with the canary's value still shows.
const CANARIES: [u8; 4] = [0xa5, 0x5a, 0xc3, 0x3c];

/// Makes a call, converting each argument to a register, and gives its result or the negated errno.
macro_rules! attempt {
    ($machine:expr, $number:ident $(, $argument:expr)*) => {{
        let arguments = [$(i128::try_from($argument).unwrap() as u64),*];
        $machine.call(libc::$number, &arguments)
    }};
}

/// The same for a call that must succeed.
macro_rules! call {
    ($machine:expr, $number:ident $(, $argument:expr)*) => {{
        let result = attempt!($machine, $number $(, $argument)*);
        assert!(result >= 0, "{} failed with {result}", stringify!($number));
        result
    }};
}

pub(super) use {attempt, call};

/// Writable pages, then a read-only page of zeros, then an inaccessible one.
pub struct Memory {
    base: u64,
    used: u64,
    announced: Vec<Range<u64>>,
}

impl Memory {
    pub fn new(canary: u8) -> Self {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        // SAFETY: a new mapping at an address of the kernel's choice disturbs nothing.
        let base =
            unsafe { libc::mmap(ptr::null_mut(), (WRITABLE + 2 * PAGE) as usize, libc::PROT_NONE, flags, -1, 0) };
        assert_ne!(base, libc::MAP_FAILED);
        let mut memory = Self { base: base as u64, used: 0, announced: Vec::new() };
        memory.protect(WRITABLE + PAGE, libc::PROT_READ);
        memory.protect(WRITABLE, libc::PROT_READ | libc::PROT_WRITE);
        memory.all().fill(canary);
        memory
    }

    /// The first address that is not writable.
    pub fn end(&self) -> u64 {
        self.base + WRITABLE
    }

    fn protect(&mut self, length: u64, protection: i32) {
        // SAFETY: the range is this mapping's own, and the exclusive borrow means that no slice of it is alive.
        assert_eq!(unsafe { libc::mprotect(self.base as *mut _, length as usize, protection) }, 0);
    }

    fn all(&mut self) -> &mut [u8] {
        // SAFETY: these pages are writable except inside `Machine::staged`, which takes no slice meanwhile.
        unsafe { slice::from_raw_parts_mut(self.base as *mut u8, WRITABLE as usize) }
    }

    pub fn bytes(&mut self, address: u64, length: usize) -> &mut [u8] {
        let offset = (address - self.base) as usize;
        &mut self.all()[offset..][..length]
    }

    /// Room that still holds the canary, with a gap after it.
    pub fn room(&mut self, length: u64) -> u64 {
        let address = self.base + self.used;
        self.used += length.next_multiple_of(16) + 16;
        assert!(self.used < WRITABLE - PAGE);
        address
    }

    pub fn data(&mut self, bytes: &[u8]) -> u64 {
        let address = self.room(bytes.len() as u64);
        self.bytes(address, bytes.len()).copy_from_slice(bytes);
        address
    }

    pub fn text(&mut self, text: &str) -> u64 {
        self.data(&[text.as_bytes(), &[0]].concat())
    }

    pub fn words(&mut self, words: &[u64]) -> u64 {
        self.data(&words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>())
    }

    pub fn ints(&mut self, ints: &[i32]) -> u64 {
        self.data(&ints.iter().flat_map(|int| int.to_le_bytes()).collect::<Vec<_>>())
    }

    pub fn int(&mut self, address: u64) -> i32 {
        i32::from_le_bytes(self.bytes(address, 4).try_into().unwrap())
    }

    pub fn word(&mut self, address: u64) -> u64 {
        u64::from_le_bytes(self.bytes(address, 8).try_into().unwrap())
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // SAFETY: the mapping is this value's own.
        unsafe { libc::munmap(self.base as *mut _, (WRITABLE + 2 * PAGE) as usize) };
    }
}

impl Guest for Memory {
    fn read(&mut self, address: u64, into: &mut [u8]) -> bool {
        if address < self.base || address + into.len() as u64 > self.end() + PAGE {
            return false;
        }
        let offset = (address - self.base) as usize;
        for (index, byte) in into.iter_mut().enumerate() {
            *byte = self.all().get(offset + index).copied().unwrap_or(0);
        }
        true
    }

    fn writable(&mut self, address: u64, length: u64) -> u64 {
        if address < self.base { 0 } else { self.end().saturating_sub(address).min(length) }
    }

    fn will_read(&mut self, address: u64, length: u64) {
        self.announced.push(address..address + length);
    }

    fn will_read_string(&mut self, address: u64) {
        let rest = self.writable(address, WRITABLE) as usize;
        if rest != 0 {
            let length = self.bytes(address, rest).iter().take_while(|&&byte| byte != 0).count();
            self.will_read(address, length as u64 + 1);
        }
    }
}

/// Memory, and a way of making calls.
pub struct Machine {
    memory: Memory,
    staging: Option<Staging>,
    /// Calls that have a shortcut take it.
    room: Option<Box<Room>>,
    errors: Vec<(&'static str, i64)>,
}

impl std::ops::Deref for Machine {
    type Target = Memory;

    fn deref(&self) -> &Memory {
        &self.memory
    }
}

impl std::ops::DerefMut for Machine {
    fn deref_mut(&mut self) -> &mut Memory {
        &mut self.memory
    }
}

impl Machine {
    /// For a scenario whose direct run would differ.
    pub fn staged_only() -> Self {
        Self { memory: Memory::new(CANARIES[0]), staging: Some(Staging::default()), room: None, errors: Vec::new() }
    }

    pub fn call(&mut self, number: i64, given: &[u64]) -> i64 {
        let mut arguments = [0; 6];
        arguments[..given.len()].copy_from_slice(given);
        let result = self.by_shortcut(number, arguments).unwrap_or_else(|| match &mut self.staging {
            Some(staging) => Self::staged(staging, &mut self.memory, number, arguments),
            None => system_call(number, arguments),
        });
        self.errors.push((lookup(number as u64).unwrap().name, result.min(0)));
        result
    }

    fn by_shortcut(&mut self, number: i64, mut arguments: [u64; 6]) -> Option<i64> {
        let (room, memory) = (self.room.as_mut()?, &mut self.memory);
        let expected = lookup(number as u64)?.shortcut?.prepare(&mut arguments, room, memory)?;
        memory.protect(WRITABLE, libc::PROT_READ);
        let result = system_call(number, arguments);
        memory.protect(WRITABLE, libc::PROT_READ | libc::PROT_WRITE);
        if let bytes @ [_, ..] = expected.bytes(result, room) {
            memory.bytes(expected.address, bytes.len()).copy_from_slice(bytes);
        }
        Some(result)
    }

    fn staged(staging: &mut Staging, memory: &mut Memory, number: i64, arguments: [u64; 6]) -> i64 {
        let arguments = match staging.prepare(lookup(number as u64).unwrap(), arguments, memory) {
            Ok(arguments) => arguments,
            Err(refusal) => return -i64::from(refusal.errno),
        };
        let original = memory.all().to_vec();
        memory.all().fill(0xee);
        for range in std::mem::take(&mut memory.announced) {
            let [start, end] = [range.start, range.end].map(|at| at.saturating_sub(memory.base).min(WRITABLE) as usize);
            memory.all()[start..end].copy_from_slice(&original[start..end]);
        }
        memory.protect(WRITABLE, libc::PROT_READ);
        let result = system_call(number, arguments);
        memory.protect(WRITABLE, libc::PROT_READ | libc::PROT_WRITE);
        memory.all().copy_from_slice(&original);
        staging.finish(result, |address, bytes| memory.bytes(address, bytes.len()).copy_from_slice(bytes));
        result
    }

    pub fn pipe(&mut self) -> [i64; 2] {
        let ends = self.room(8);
        call!(self, SYS_pipe2, ends, libc::O_CLOEXEC);
        [self.int(ends).into(), self.int(ends + 4).into()]
    }

    /// A file without a name that holds `contents`, positioned at its start.
    pub fn file(&mut self, contents: &[u8]) -> i64 {
        let file = call!(self, SYS_memfd_create, self.text("scenario"), 0);
        call!(self, SYS_pwrite64, file, self.data(contents), contents.len(), 0);
        file
    }

    pub fn send(&mut self, descriptor: i64, bytes: &[u8]) {
        assert_eq!(call!(self, SYS_write, descriptor, self.data(bytes), bytes.len()), bytes.len() as i64);
    }

    pub fn close(&mut self, descriptors: &[i64]) {
        for &descriptor in descriptors {
            call!(self, SYS_close, descriptor);
        }
    }
}

pub fn system_call(number: i64, [a, b, c, d, e, f]: [u64; 6]) -> i64 {
    // SAFETY: by the module's contract, the kernel writes only to a `Memory` or to scratch.
    match unsafe { libc::syscall(number, a, b, c, d, e, f) } {
        -1 => -i64::from(io::Error::last_os_error().raw_os_error().unwrap()),
        result => result,
    }
}

/// Makes `signal` interrupt system calls and do nothing else.
pub fn catch(signal: i32) {
    extern "C" fn ignore(_: i32) {}
    // SAFETY: zero is a valid `sigaction`, without `SA_RESTART`, and the handler does nothing.
    unsafe {
        let action = libc::sigaction { sa_sigaction: ignore as *const () as usize, ..std::mem::zeroed() };
        assert_eq!(libc::sigaction(signal, &action, ptr::null_mut()), 0);
    }
}

/// Checks that a scenario gets the same errors, and writes the same bytes, whether it is staged or not.
pub fn compare(scenario: impl Fn(&mut Machine)) {
    let [direct, others @ ..] = [(false, false), (true, false), (true, true)].map(|(is_staged, has_room)| {
        let mut written = vec![false; WRITABLE as usize];
        let mut errors = Vec::new();
        for canary in CANARIES {
            let staging = is_staged.then(Staging::default);
            let mut machine =
                Machine { memory: Memory::new(canary), staging, room: has_room.then(Box::default), errors };
            scenario(&mut machine);
            written.iter_mut().zip(machine.all()).for_each(|(written, byte)| *written |= *byte != canary);
            errors = machine.errors;
        }
        (errors, written)
    });
    for staged in others {
        assert_eq!(direct.0.iter().zip(&staged.0).find(|(direct, staged)| direct != staged), None);
        let differing: Vec<_> = (0..direct.1.len()).filter(|&offset| direct.1[offset] != staged.1[offset]).collect();
        assert_eq!(differing, [], "offsets that only one of the two runs wrote");
    }
}
