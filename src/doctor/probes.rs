//! Makes the system calls that recording depends on. Each probe runs in a child, which a seccomp filter may kill.
//!
//! Contract of the `unsafe` code: the process has one thread, so a forked child may do anything. Mappings go where
//! the kernel chooses, are never touched, and end with the child.

#![allow(unsafe_code)]

use std::num::NonZeroUsize;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::fcntl::{OFlag, open};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::mman::{MapFlags, ProtFlags, mmap, mmap_anonymous};
use nix::sys::signal::{SigHandler, Signal, kill, signal};
use nix::sys::stat::Mode;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::sys::{prctl, ptrace};
use nix::unistd::{ForkResult, Pid, close, fork, ftruncate, getpid, getppid, pause, pipe, read, write};
use thiserror::Error;

/// The address space that the engine reserves in a recorded process.
pub const RESERVATION: usize = 256 << 30;

const PAGE: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

#[derive(Debug, Error)]
pub enum Failure {
    #[error("{}", .0.desc())]
    Refused(Errno),
    #[error("the attempt was killed by {0}")]
    Killed(Signal),
    #[error("no child could be run to try it: {}", .0.desc())]
    NoChild(Errno),
}

/// With SIGCHLD ignored, as ditto may have inherited it, the kernel would discard the results of the probes.
pub fn keep_child_statuses() {
    // SAFETY: the default action runs no code in this process.
    let _ = unsafe { signal(Signal::SIGCHLD, SigHandler::SigDfl) };
}

pub fn in_child(probe: impl FnOnce() -> nix::Result<()>) -> Result<(), Failure> {
    match spawn(probe).and_then(|child| waitpid(child, None)).map_err(Failure::NoChild)? {
        WaitStatus::Exited(_, 0) => Ok(()),
        WaitStatus::Exited(_, errno) => Err(Failure::Refused(Errno::from_raw(errno))),
        WaitStatus::Signaled(_, signal, _) => Err(Failure::Killed(signal)),
        _ => Err(Failure::NoChild(Errno::ECHILD)),
    }
}

/// Forks a child that exits with the error number of `work`, and that does not outlive its parent.
fn spawn(work: impl FnOnce() -> nix::Result<()>) -> nix::Result<Pid> {
    let parent = getpid();
    // SAFETY: there is no other thread whose locks the child could inherit.
    if let ForkResult::Parent { child } = unsafe { fork() }? {
        return Ok(child);
    }
    let _ = prctl::set_pdeathsig(Signal::SIGKILL);
    let result = if getppid() == parent { work() } else { Err(Errno::ESRCH) };
    // SAFETY: `_exit` ends the child without running the parent's exit handlers.
    unsafe { libc::_exit(result.err().map_or(0, |errno| errno as i32)) }
}

pub fn trace_a_child() -> nix::Result<()> {
    let child = spawn(|| {
        loop {
            pause();
        }
    })?;
    let traced = ptrace::seize(child, ptrace::Options::PTRACE_O_EXITKILL)
        .and_then(|()| ptrace::interrupt(child))
        .and_then(|()| waitpid(child, None))
        .and_then(|_| ptrace::getregs(child))
        .and_then(|registers| ptrace::read(child, registers.rip as ptrace::AddressType));
    kill(child, Signal::SIGKILL)?;
    waitpid(child, None)?;
    traced.map(drop)
}

/// Under Yama's scope 1, a process whose parent is gone has to name its tracer.
pub fn trace_an_orphan() -> nix::Result<()> {
    let (tracer, (from_orphan, to_tracer), (alive, held)) = (getpid(), pipe()?, pipe()?);
    let parent = spawn(|| {
        // SAFETY: there is no other thread whose locks the child could inherit.
        if unsafe { fork() }?.is_child() {
            let _ = close(held.as_raw_fd());
            // SAFETY: the call takes no pointer.
            unsafe { libc::prctl(libc::PR_SET_PTRACER, tracer.as_raw() as libc::c_ulong) };
            write(&to_tracer, &getpid().as_raw().to_ne_bytes())?;
            // It ends with the probe, which closes the pipe.
            read(&alive, &mut [0])?;
        }
        Ok(())
    })?;
    drop(to_tracer);
    waitpid(parent, None)?;
    let mut orphan = [0; 4];
    read(&from_orphan, &mut orphan)?;
    ptrace::seize(Pid::from_raw(i32::from_ne_bytes(orphan)), ptrace::Options::PTRACE_O_EXITKILL)
}

/// A child becomes nobody, and the probe reaches it as the tracer would.
pub fn read_another_users_process() -> nix::Result<()> {
    const NOBODY: u32 = 65534;
    let ((from_child, to_parent), (alive, held)) = (pipe()?, pipe()?);
    let child = spawn(|| {
        close(held.as_raw_fd())?;
        // SAFETY: the calls take no pointers.
        Errno::result(unsafe { libc::setgid(NOBODY) | libc::setuid(NOBODY) })?;
        prctl::set_dumpable(true)?;
        write(&to_parent, &[0])?;
        read(&alive, &mut [0]).map(drop)
    })?;
    drop(to_parent);
    read(&from_child, &mut [0])?;
    // SAFETY: the calls take no pointers.
    unsafe { (libc::setfsgid(NOBODY), libc::setfsuid(NOBODY)) };
    let reached =
        open(format!("/proc/{child}/mem").as_str(), OFlag::O_RDWR, Mode::empty()).and_then(|_| kill(child, None));
    drop(held);
    waitpid(child, None)?;
    reached
}

pub fn execute_a_memory_file() -> nix::Result<()> {
    // Linux before 6.3 does not know MFD_EXEC, and makes every memory file executable.
    let file = match memfd_create("probe", MFdFlags::from_bits_retain(libc::MFD_EXEC)) {
        Err(Errno::EINVAL) => memfd_create("probe", MFdFlags::empty()),
        result => result,
    }?;
    ftruncate(&file, PAGE.get() as i64)?;
    // SAFETY: without MAP_FIXED no existing memory is affected.
    unsafe { mmap(None, PAGE, ProtFlags::PROT_READ | ProtFlags::PROT_EXEC, MapFlags::MAP_PRIVATE, file, 0) }.map(drop)
}

/// Descriptor 1 is always open in ditto. O_PATH passes the same access check, whatever kind of file it is.
pub fn open_a_parents_descriptor() -> nix::Result<()> {
    open(format!("/proc/{}/fd/1", getppid()).as_str(), OFlag::O_PATH, Mode::empty()).map(drop)
}

pub fn map_writable_code() -> nix::Result<()> {
    map(PAGE.get(), ProtFlags::PROT_READ | ProtFlags::PROT_WRITE | ProtFlags::PROT_EXEC)
}

pub fn reserve_address_space() -> nix::Result<()> {
    map(RESERVATION, ProtFlags::PROT_READ | ProtFlags::PROT_WRITE)
}

fn map(size: usize, protection: ProtFlags) -> nix::Result<()> {
    let size = NonZeroUsize::new(size).ok_or(Errno::EINVAL)?;
    // SAFETY: without MAP_FIXED no existing memory is affected.
    unsafe { mmap_anonymous(None, size, protection, MapFlags::MAP_PRIVATE | MapFlags::MAP_NORESERVE) }.map(drop)
}
