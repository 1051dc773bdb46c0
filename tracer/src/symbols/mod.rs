//! Names for addresses, from the files that a trace embeds. The program's own files may be long gone.
//!
//! A file is unpacked when it is first asked about, and its debug information is read when code first is.
//! A file that is missing, damaged or no ELF file has no names, which is never an error.

mod atomics;
mod dwarf;
mod module;
mod table;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::fmt;
use std::path::{Path, PathBuf};

use ditto_format::FileId;
use ditto_format::log::FileOffset;
use serde::{Serialize, Serializer};

use crate::trace::Trace;
pub use atomics::Atomics;
pub use module::Module;

/// One function at a place in the code. Its text comes from the program, so it must be escaped before it is shown.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize)]
pub struct Frame {
    /// Demangled.
    pub function: Option<String>,
    pub file: Option<String>,
    pub line: Option<u32>,
    /// Whether the function was inlined into that of the next frame.
    pub inlined: bool,
    /// The executable or library, by the path that it had when it was recorded. Empty for generated code.
    #[serde(serialize_with = "lossy")]
    pub module: PathBuf,
    /// The address as `objdump` and `addr2line` know it, or the file offset if the module cannot be read.
    pub address: u64,
}

impl Frame {
    /// Whether it is code of a standard library, perhaps inlined from its headers.
    pub fn is_system(&self) -> bool {
        const SOURCES: [&str; 5] = ["/usr/include/", "/usr/lib/gcc/", "/usr/lib/llvm", "/include/c++/", "/rustc/"];
        let module = self.module.file_name().unwrap_or_default().to_string_lossy();
        self.file.as_ref().is_some_and(|file| SOURCES.iter().any(|folder| file.contains(folder)))
            || ["libstdc++.", "libc++.", "libc.so"].iter().any(|library| module.starts_with(library))
            || self.function.as_deref() == Some("_start")
    }

    /// Whether it is in any library that came with the machine.
    pub fn is_installed(&self) -> bool {
        ["/usr/lib", "/usr/lib64", "/lib", "/lib64"].iter().any(|folder| self.module.starts_with(folder))
    }
}

fn lossy<S: Serializer>(path: &Path, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&path.to_string_lossy())
}

/// `function at file:line`, `function in module`, or `module+address`.
impl fmt::Display for Frame {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let module = self.module.file_name().map_or(&*self.module, Path::new).display();
        match (&self.function, &self.file) {
            (Some(function), Some(file)) => write!(formatter, "{function} at {file}")?,
            (None, Some(file)) => write!(formatter, "{module}+{:#x} at {file}", self.address)?,
            (Some(function), None) => return write!(formatter, "{function} in {module}"),
            (None, None) if self.module.as_os_str().is_empty() => return write!(formatter, "{:#x}", self.address),
            (None, None) => return write!(formatter, "{module}+{:#x}", self.address),
        }
        self.line.map_or(Ok(()), |line| write!(formatter, ":{line}"))
    }
}

/// A byte of a global or static variable.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Variable {
    /// Demangled.
    pub name: String,
    pub offset: u64,
    pub size: u64,
}

/// `name`, or `name+offset`.
impl fmt::Display for Variable {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.offset {
            0 => formatter.write_str(&self.name),
            offset => write!(formatter, "{}+{offset}", self.name),
        }
    }
}

/// The modules of one trace, as far as they have been asked about.
#[derive(Default)]
pub struct Symbols {
    modules: HashMap<FileId, Module>,
    frames: HashMap<(FileId, u64), Vec<Frame>>,
}

impl Symbols {
    pub fn module(&mut self, trace: &mut Trace, file: FileId) -> &Module {
        self.modules.entry(file).or_insert_with(|| {
            let path = trace.file(file).map_or_else(|| format!("file {}", file.0).into(), |file| file.path.clone());
            let mut bytes = Vec::new();
            if trace.read_file(file, &mut bytes).is_err() {
                bytes.clear();
            }
            Module::new(path, bytes)
        })
    }

    /// The functions at an instruction, innermost first; never none. For a return address, ask about the byte before.
    pub fn frames(&mut self, trace: &mut Trace, code: FileOffset) -> &[Frame] {
        let key = (code.file, code.offset);
        if !self.frames.contains_key(&key) {
            let module = self.module(trace, code.file);
            let frames = module.frames(module.address_of(code.offset).unwrap_or(code.offset));
            self.frames.insert(key, frames);
        }
        &self.frames[&key]
    }

    /// The variable that lies `distance` bytes past the place where the start of `file` is mapped.
    pub fn variable(&mut self, trace: &mut Trace, file: FileId, distance: u64) -> Option<Variable> {
        let module = self.module(trace, file);
        module.variable(module.extent().start.checked_add(distance)?)
    }
}
