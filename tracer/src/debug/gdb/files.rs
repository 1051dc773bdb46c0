//! Tells gdb which files make up the program, and lets one that has no sysroot read them over the connection.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;

use gdbstub::common::Pid;
use gdbstub::target::TargetResult;
use gdbstub::target::ext::auxv::Auxv;
use gdbstub::target::ext::exec_file::ExecFile;
use gdbstub::target::ext::host_io::{
    FsKind, HostIo, HostIoClose, HostIoCloseOps, HostIoErrno, HostIoError, HostIoFstat, HostIoFstatOps, HostIoOpen,
    HostIoOpenFlags, HostIoOpenMode, HostIoOpenOps, HostIoPread, HostIoPreadOps, HostIoResult, HostIoSetfs,
    HostIoSetfsOps, HostIoStat,
};

use super::target::Target;

/// Copies the part of `object` that gdb has asked for.
pub fn window(object: &[u8], offset: u64, length: usize, into: &mut [u8]) -> usize {
    let rest = object.get(offset as usize..).unwrap_or_default();
    let length = rest.len().min(length).min(into.len());
    into[..length].copy_from_slice(&rest[..length]);
    length
}

impl Auxv for Target<'_> {
    fn get_auxv(&self, offset: u64, length: usize, into: &mut [u8]) -> TargetResult<usize, Self> {
        Ok(window(&self.program.auxiliary_vector, offset, length, into))
    }
}

impl ExecFile for Target<'_> {
    fn get_exec_file(&self, _: Option<Pid>, offset: u64, length: usize, into: &mut [u8]) -> TargetResult<usize, Self> {
        Ok(window(self.program.name.as_os_str().as_bytes(), offset, length, into))
    }
}

impl Target<'_> {
    fn open_file(&self, descriptor: u32) -> HostIoResult<&File, Self> {
        self.open_files.get(&descriptor).ok_or(HostIoError::Errno(HostIoErrno::EBADF))
    }
}

impl HostIo for Target<'_> {
    fn support_open(&mut self) -> Option<HostIoOpenOps<'_, Self>> {
        Some(self)
    }

    fn support_close(&mut self) -> Option<HostIoCloseOps<'_, Self>> {
        Some(self)
    }

    fn support_pread(&mut self) -> Option<HostIoPreadOps<'_, Self>> {
        Some(self)
    }

    fn support_fstat(&mut self) -> Option<HostIoFstatOps<'_, Self>> {
        Some(self)
    }

    fn support_setfs(&mut self) -> Option<HostIoSetfsOps<'_, Self>> {
        Some(self)
    }
}

impl HostIoOpen for Target<'_> {
    /// Only the trace's files can be opened, and only to be read.
    fn open(&mut self, name: &[u8], flags: HostIoOpenFlags, _: HostIoOpenMode) -> HostIoResult<u32, Self> {
        if flags.intersects(HostIoOpenFlags::O_WRONLY | HostIoOpenFlags::O_RDWR) {
            return Err(HostIoError::Errno(HostIoErrno::EROFS));
        }
        let place = self.program.sysroot.find(Path::new(OsStr::from_bytes(name)));
        let file = File::open(place.ok_or(HostIoError::Errno(HostIoErrno::ENOENT))?)?;
        let descriptor = self.open_files.last_key_value().map_or(1, |(last, _)| last + 1);
        self.open_files.insert(descriptor, file);
        Ok(descriptor)
    }
}

impl HostIoClose for Target<'_> {
    fn close(&mut self, descriptor: u32) -> HostIoResult<(), Self> {
        self.open_files.remove(&descriptor).map(drop).ok_or(HostIoError::Errno(HostIoErrno::EBADF))
    }
}

impl HostIoPread for Target<'_> {
    fn pread(&mut self, descriptor: u32, count: usize, offset: u64, into: &mut [u8]) -> HostIoResult<usize, Self> {
        // Each byte may take two in the reply.
        let count = count.min(into.len() / 2);
        Ok(self.open_file(descriptor)?.read_at(&mut into[..count], offset)?)
    }
}

impl HostIoFstat for Target<'_> {
    fn fstat(&mut self, descriptor: u32) -> HostIoResult<HostIoStat, Self> {
        Ok(HostIoStat {
            st_size: self.open_file(descriptor)?.metadata()?.len(),
            st_mode: HostIoOpenMode::S_IFREG | HostIoOpenMode::S_IRUSR,
            st_nlink: 1,
            st_dev: 0,
            st_ino: 0,
            st_uid: 0,
            st_gid: 0,
            st_rdev: 0,
            st_blksize: 0,
            st_blocks: 0,
            st_atime: 0,
            st_mtime: 0,
            st_ctime: 0,
        })
    }
}

impl HostIoSetfs for Target<'_> {
    fn setfs(&mut self, _: FsKind) -> HostIoResult<(), Self> {
        Ok(())
    }
}
