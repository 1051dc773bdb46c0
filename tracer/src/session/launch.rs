//! Starts a program, which cannot outlive ditto and finds its signals as ditto found them.
//!
//! Contract for `unsafe`: between `fork` and `exec` the child calls only what is safe in a signal handler.

#![allow(unsafe_code)]

use std::ffi::{CString, OsString, c_char};
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::ptr;

use super::Sink;
use crate::error::{Attempt, Error};
use crate::process::tracee;
use crate::process::wakeups::Wakeups;

pub type Environment = Vec<(OsString, OsString)>;

/// By default the program is traced from before its `exec`, and has ditto's own environment and standard input.
#[derive(Clone, Copy, Default)]
pub struct Launch<'a> {
    /// The program, then its arguments.
    pub command: &'a [OsString],
    pub environment: Option<&'a Environment>,
    pub input: Option<BorrowedFd<'a>>,
    /// A descriptor of ditto's that the program gets too, by the same number.
    pub passed_on: Option<BorrowedFd<'a>>,
    /// There is no ptrace, so the processes that the program starts are the caller's to keep hold of.
    pub is_untraced: bool,
}

impl Launch<'_> {
    /// Returns the process's id once its `exec` has succeeded.
    pub fn start(self, sink: &Sink, wakeups: &Wakeups) -> Result<u32, Error> {
        let program = self.command.first().cloned().unwrap_or_default();
        let cannot_run = |source| Error::CannotRun { program: program.clone().into(), source };
        let words = self.command.iter().map(|word| CString::new(word.as_bytes()));
        let variable = |(name, value): &(OsString, OsString)| [name.as_bytes(), value.as_bytes()].join(&b'=');
        let variables = self.environment.into_iter().flatten().map(variable).map(CString::new);
        let words: Vec<_> = words.collect::<Result<_, _>>().map_err(|nul| cannot_run(nul.into()))?;
        let variables: Vec<_> = variables.collect::<Result<_, _>>().map_err(|nul| cannot_run(nul.into()))?;
        let name = words.first().ok_or_else(|| cannot_run(io::ErrorKind::NotFound.into()))?;
        let (arguments, environment) = (pointers(&words), pointers(&variables));
        let streams = [self.input, sink.output(), sink.output()];
        let (go_reader, mut go_writer) = io::pipe().to("make a pipe")?;
        let (mut error_reader, error_writer) = io::pipe().to("make a pipe")?;

        // SAFETY: see the module's contract. Everything that the child needs has been allocated above.
        let pid = unsafe {
            let pid = libc::fork();
            if pid == 0 {
                wakeups.restore();
                libc::close(go_writer.as_raw_fd());
                if self.is_untraced {
                    libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
                }
                if self.environment.is_some() {
                    // Unlike `execvpe`, this has the new environment's `PATH` searched.
                    libc::environ = environment.as_ptr().cast_mut().cast();
                }
                if let Some(descriptor) = self.passed_on {
                    libc::fcntl(descriptor.as_raw_fd(), libc::F_SETFD, 0);
                }
                for (number, stream) in (0..).zip(streams).filter_map(|(number, stream)| Some((number, stream?))) {
                    libc::dup2(stream.as_raw_fd(), number);
                }
                // No byte comes if the tracer could not attach, or has died.
                if libc::read(go_reader.as_raw_fd(), [0_u8].as_mut_ptr().cast(), 1) == 1 {
                    libc::execvp(name.as_ptr(), arguments.as_ptr());
                    libc::write(error_writer.as_raw_fd(), libc::__errno_location().cast(), size_of::<i32>());
                }
                libc::_exit(127);
            }
            u32::try_from(pid).map_err(|_| io::Error::last_os_error()).to("start a process")?
        };
        drop(error_writer);
        if !self.is_untraced {
            tracee::seize(pid).to("attach to the program with ptrace")?;
        }
        go_writer.write_all(&[1]).to("start the program")?;
        let mut errno = [0; size_of::<i32>()];
        match error_reader.read_exact(&mut errno) {
            Ok(()) => Err(cannot_run(io::Error::from_raw_os_error(i32::from_ne_bytes(errno)))),
            Err(_) => Ok(pid),
        }
    }
}

fn pointers(strings: &[CString]) -> Vec<*const c_char> {
    strings.iter().map(|text| text.as_ptr()).chain([ptr::null()]).collect()
}
