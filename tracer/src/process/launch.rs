//! Starts a program that is traced from before its `exec`.
//!
//! Contract for `unsafe`: between `fork` and `exec` the child calls only what is safe in a signal handler.

#![allow(unsafe_code)]

use std::ffi::{CString, OsString};
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::ptr;

use super::tracee;
use super::wakeups::Wakeups;
use crate::error::{Attempt, Error};

#[derive(Clone, Copy)]
pub enum Streams {
    Inherited,
    /// Standard input, output and error are these descriptors.
    Replaced([RawFd; 3]),
}

pub fn launch(command: &[OsString], wakeups: &Wakeups, keep: Option<RawFd>) -> Result<u32, Error> {
    launch_with(command, wakeups, keep, Streams::Inherited)
}

/// Returns the process's id once its `exec` has succeeded. It inherits `keep` as well as ditto's own inheritance.
pub fn launch_with(
    command: &[OsString],
    wakeups: &Wakeups,
    keep: Option<RawFd>,
    streams: Streams,
) -> Result<u32, Error> {
    let program = command.first().cloned().unwrap_or_default();
    let cannot_run = |source| Error::CannotRun { program: program.clone().into(), source };
    let words: Result<Vec<_>, _> = command.iter().map(|word| CString::new(word.as_bytes())).collect();
    let words = words.map_err(|nul| cannot_run(nul.into()))?;
    let name = words.first().ok_or_else(|| cannot_run(io::ErrorKind::NotFound.into()))?;
    let pointers: Vec<_> = words.iter().map(|word| word.as_ptr()).chain([ptr::null()]).collect();
    let (go_reader, mut go_writer) = io::pipe().to("make a pipe")?;
    let (mut error_reader, error_writer) = io::pipe().to("make a pipe")?;

    // SAFETY: see the module's contract. Everything that the child needs has been allocated above.
    let pid = unsafe {
        let pid = libc::fork();
        if pid == 0 {
            wakeups.restore();
            libc::close(go_writer.as_raw_fd());
            keep.into_iter().for_each(|descriptor| _ = libc::fcntl(descriptor, libc::F_SETFD, 0));
            if let Streams::Replaced(descriptors) = streams {
                (0..).zip(descriptors).for_each(|(stream, descriptor)| _ = libc::dup2(descriptor, stream));
            }
            // No byte comes if the tracer could not attach, or has died.
            if libc::read(go_reader.as_raw_fd(), [0_u8].as_mut_ptr().cast(), 1) == 1 {
                libc::execvp(name.as_ptr(), pointers.as_ptr());
                libc::write(error_writer.as_raw_fd(), libc::__errno_location().cast(), size_of::<i32>());
            }
            libc::_exit(127);
        }
        u32::try_from(pid).map_err(|_| io::Error::last_os_error()).to("start a process")?
    };
    drop(error_writer);
    tracee::seize(pid).to("attach to the program with ptrace")?;
    go_writer.write_all(&[1]).to("start the program")?;
    let mut errno = [0; size_of::<i32>()];
    match error_reader.read_exact(&mut errno) {
        Ok(()) => Err(cannot_run(io::Error::from_raw_os_error(i32::from_ne_bytes(errno)))),
        Err(_) => Ok(pid),
    }
}
