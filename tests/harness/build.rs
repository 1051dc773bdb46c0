//! Turns a source file into a program, in a folder that goes away with it.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tempfile::TempDir;

use super::{command, run};

pub fn tests_folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests")
}

/// How to build a `.c`, `.cpp`, `.rs` or `.sh` file.
#[derive(Clone, Default)]
pub struct Build {
    pub source: PathBuf,
    /// Instead of the usual one for the language.
    pub compiler: Option<String>,
    /// They follow the default flags, and so override them.
    pub flags: Vec<String>,
    /// Also builds the source as `libcase.so`, with `LIBRARY` defined.
    pub library: bool,
}

impl Build {
    /// The default build of a source, named from the `tests` folder.
    pub fn of(source: impl AsRef<Path>) -> Self {
        Self { source: tests_folder().join(source), ..Self::default() }
    }

    pub fn with_flags(mut self, flags: &str) -> Self {
        self.flags.extend(flags.split_whitespace().map(String::from));
        self
    }

    pub fn compiler(&self) -> &str {
        self.compiler.as_deref().unwrap_or(match self.language() {
            "cpp" => "g++",
            "rs" => "rustc",
            "sh" => "install",
            _ => "gcc",
        })
    }

    pub fn run(&self) -> Result<Program> {
        let folder = TempDir::new()?;
        let name = self.source.file_stem().context("the source has no name")?;
        let path = folder.path().join(name);
        if self.library {
            self.compile(&["-DLIBRARY", "-shared", "-fPIC"], &folder.path().join("libcase.so"))?;
        }
        self.compile(&self.flags.iter().map(String::as_str).collect::<Vec<_>>(), &path)?;
        Ok(Program { folder, path })
    }

    fn language(&self) -> &str {
        self.source.extension().and_then(|extension| extension.to_str()).unwrap_or_default()
    }

    /// Even a script is copied by another process: a file that this one had open for writing could leak into a
    /// parallel test's fork, and then fail to execute with `ETXTBSY`.
    fn compile(&self, flags: &[&str], output: &Path) -> Result<()> {
        let mut compiler = command(self.compiler());
        compiler.current_dir(output.parent().context("the output has no folder")?).arg(&self.source);
        match self.language() {
            "sh" => compiler.arg(output),
            "rs" => compiler.args(["--edition=2024", "-Dwarnings", "-o"]).arg(output).args(flags),
            _ => {
                compiler.args(["-O2", "-g", "-pthread", "-Wall", "-Wextra", "-Werror", "-U_FORTIFY_SOURCE"]);
                compiler.arg("-I").arg(tests_folder().join("cases")).arg("-o").arg(output).args(flags)
            }
        };
        run(&mut compiler, b"")?.require_status("compile", 0).map(drop)
    }
}

/// A built program.
pub struct Program {
    folder: TempDir,
    path: PathBuf,
}

impl Program {
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// The same program and its library under new names, which can be deleted before a replay.
    pub fn duplicate(&self) -> Result<Self> {
        let folder = TempDir::new()?;
        for entry in fs::read_dir(self.folder())? {
            let entry = entry?;
            fs::hard_link(entry.path(), folder.path().join(entry.file_name()))?;
        }
        let path = folder.path().join(self.path.strip_prefix(self.folder())?);
        Ok(Self { folder, path })
    }
}
