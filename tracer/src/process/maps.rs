//! Reads `/proc/PID/maps`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use ditto_format::log::Span;

pub struct MapsLine<'a> {
    pub span: Span,
    /// Linux's `PROT_` bits.
    pub protection: u8,
    pub offset: u64,
    pub device: u64,
    pub inode: u64,
    /// A path, a word in brackets, or nothing.
    pub name: &'a [u8],
}

impl<'a> MapsLine<'a> {
    pub fn all(text: &'a [u8]) -> impl Iterator<Item = Self> {
        text.split(|&byte| byte == b'\n').filter_map(Self::parse)
    }

    fn parse(line: &'a [u8]) -> Option<Self> {
        let mut fields = line.splitn(6, |&byte| byte == b' ');
        let mut text = || str::from_utf8(fields.next()?).ok();
        let number = |digits| u64::from_str_radix(digits, 16).ok();
        let (range, rights, offset, device) = (text()?.split_once('-')?, text()?, text()?, text()?.split_once(':')?);
        let letters = [('r', libc::PROT_READ), ('w', libc::PROT_WRITE), ('x', libc::PROT_EXEC)];
        Some(Self {
            span: Span::between(number(range.0)?, number(range.1)?),
            protection: letters.iter().filter(|(letter, _)| rights.contains(*letter)).map(|&(_, bit)| bit as u8).sum(),
            offset: number(offset)?,
            device: libc::makedev(number(device.0)? as u32, number(device.1)? as u32),
            inode: text()?.parse().ok()?,
            name: fields.next().unwrap_or_default().trim_ascii_start(),
        })
    }

    pub fn path(&self) -> &'a Path {
        Path::new(OsStr::from_bytes(self.name))
    }
}

/// Whether a mapping with this name is of the shim, or of the library that follows a sketch.
pub fn is_shim(path: &Path) -> bool {
    path.as_os_str().as_bytes().starts_with(b"/memfd:ditto-shim")
}
