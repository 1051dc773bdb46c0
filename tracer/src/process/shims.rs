//! The two libraries that ditto preloads into programs, and the files in memory that they are loaded from.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;

use nix::sys::memfd::{MFdFlags, memfd_create};

use crate::error::{Attempt, Error};

pub static SHIM: &[u8] = include_bytes!(env!("DITTO_SHIM"));
pub static SKETCH_SHIM: &[u8] = include_bytes!(env!("DITTO_SKETCH_SHIM"));
/// Reports and the race detector pass over any library whose name starts like the ordinary shim's.
pub const SKETCH_SHIM_NAME: &str = "ditto-shim-sketch";

/// A file that programs can open through `/proc`, so that it takes none of their descriptors.
pub struct MemoryFile(pub File);

impl MemoryFile {
    pub fn new(name: &str, bytes: &[u8]) -> Result<Self, Error> {
        let mut file = File::from(memfd_create(name, MFdFlags::MFD_CLOEXEC).to("make a file in memory")?);
        file.write_all(bytes).to("write a file in memory")?;
        Ok(Self(file))
    }

    pub fn shim() -> Result<Self, Error> {
        Self::new("ditto-shim", SHIM)
    }

    pub fn sketch_shim() -> Result<Self, Error> {
        Self::new(SKETCH_SHIM_NAME, SKETCH_SHIM)
    }

    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }
}
