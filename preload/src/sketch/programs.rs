//! Brings the library into each program that the process starts, whatever environment that is given.
//!
//! Contract for `unsafe`: as in the parent module. All of this may run in the child of a `vfork`, on its parent's
//! thread, so it takes no lock and leaves nothing half done.

use core::ptr;

use ditto_format::sketch::{Action, PADDING, Role};

use super::entry::{Frame, Next};
use super::functions::Kind;
use super::process::{self, VARIABLE, VARIABLES};
use super::{sys, thread};
use crate::environment::{self, PRELOAD_VARIABLE};
use crate::loader;
use crate::text::Text;

/// Room for all that is added to an environment or a command.
const ADDED: usize = 512;

/// Text and pointers, written to the thread's scratch memory.
struct Scratch(*mut u8);

impl Scratch {
    fn new(size: usize) -> Option<Self> {
        after();
        let start = sys::map(size)?.as_ptr();
        thread::current().scratch.set((start, size));
        Some(Self(start))
    }

    fn put(&mut self, bytes: &[u8]) -> &mut Self {
        // SAFETY: each user has asked for room for all that it writes.
        unsafe {
            self.0.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            self.0 = self.0.add(bytes.len());
        }
        self
    }

    fn number(&mut self, number: u64) -> &mut Self {
        if number >= 10 {
            self.number(number / 10);
        }
        self.put(&[b'0' + (number % 10) as u8])
    }

    fn task(&mut self, role: Role, child: i64) -> &mut Self {
        let parent = thread::current().logger.now().0;
        self.put(&[role as u8, b' ']).number(child as u64).put(b" ").number(parent.into());
        self.put(b" ").put(process::file().bytes()).put(b" ").put(process::library().bytes())
    }

    /// Writes a C string, and returns its address.
    fn string(&mut self, write: impl FnOnce(&mut Self) -> &mut Self) -> usize {
        let start = sys::address(self.0);
        write(self).put(&[0]);
        start
    }
}

pub fn before(frame: &mut Frame) -> Next {
    let (function, role) = (frame.function, process::role());
    let is_query = matches!(function.kind, Kind::Shell) && frame.arguments[0] == 0;
    let child = if is_query { 0 } else { process::step_to_child(Action::SPAWN) };
    // After a change of user or root, the loader would complain of the library.
    let Some(role) = role.filter(|_| child != 0 && sys::is_readable(process::library())) else {
        return Next::jump(function);
    };
    let changed = match function.kind {
        Kind::Exec { by, environment } => frame.arguments.get_mut(environment).and_then(|argument| {
            let given = if ptr::eq(by, function) { *argument } else { sys::address(loader::environment()) };
            // SAFETY: it is null or an environment.
            *argument = unsafe { extend(ptr::with_exposed_provenance(given), role, child) }?;
            Some(by)
        }),
        _ => {
            // SAFETY: the first argument is the command.
            let command = unsafe { Text::new(ptr::with_exposed_provenance(frame.arguments[0])) };
            wrap(command.bytes(), role, child).map(|wrapped| frame.arguments[0] = wrapped).map(|()| function)
        }
    };
    changed.map_or_else(|| Next::jump(function), Next::call)
}

pub fn after() {
    if let (start, size @ 1..) = thread::current().scratch.replace((ptr::null_mut(), 0)) {
        // SAFETY: the call that used it is over.
        unsafe { sys::unmap(start, size) };
    }
}

/// A copy of an environment with the library's variables, in the way that `environment` takes out again.
unsafe fn extend(given: *const *mut u8, role: Role, child: i64) -> Option<usize> {
    let nothing = [ptr::null_mut()];
    // SAFETY: as the caller promises.
    let entries = || unsafe { environment::entries(if given.is_null() { nothing.as_ptr() } else { given }) };
    let is_extended = |entry: &Text| role != Role::Attempt && entry.strip_prefix(PRELOAD_VARIABLE).is_some();
    let array_size = (entries().count() + 4) * size_of::<usize>();
    let preloads_size: usize = entries().filter(is_extended).map(|entry| entry.count() + ADDED).sum();
    let mut array = Scratch::new(array_size + preloads_size + ADDED)?;
    let (start, mut strings) = (sys::address(array.0), Scratch(array.0.wrapping_add(array_size)));
    let mut add = |entry: usize| _ = array.put(&entry.to_ne_bytes());
    let library = process::library().bytes();
    for entry in entries().filter(|entry| entry.strip_prefix(VARIABLES).is_none()) {
        add(match is_extended(&entry) {
            true => strings.string(|text| text.put(entry.bytes()).put(b":").put(library)),
            false => sys::address(entry.as_ptr()),
        });
    }
    add(strings.string(|text| text.put(VARIABLE.bytes()).task(role, child)));
    add(match role == Role::Attempt || preloads_size != 0 {
        true => strings.string(|text| text.put(PADDING.as_bytes()).put(b"=")),
        false => strings.string(|text| text.put(PRELOAD_VARIABLE.bytes()).put(library)),
    });
    Some(start)
}

/// `system` and `popen` start their shell from inside libc, with the process's own environment. This command makes
/// that shell replace itself with one that has the library's variables.
fn wrap(command: &[u8], role: Role, child: i64) -> Option<usize> {
    const QUOTE: &[u8] = br"'\''";
    Some(Scratch::new(command.len() * QUOTE.len() + ADDED)?.string(|text| {
        text.put(b"export ").put(VARIABLE.bytes()).put(b"'").task(role, child).put(b"'");
        if role != Role::Attempt {
            text.put(b" LD_PRELOAD=\"${LD_PRELOAD+$LD_PRELOAD:}").put(process::library().bytes()).put(b"\"");
        }
        text.put(b"; exec /bin/sh -c -- '");
        command.iter().for_each(|&byte| _ = if byte == b'\'' { text.put(QUOTE) } else { text.put(&[byte]) });
        text.put(b"' sh")
    }))
}
