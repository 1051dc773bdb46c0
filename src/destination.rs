//! Where output files go. A path that ends in a slash is a folder, in which each command gets a file of its own.

use std::ffi::OsString;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, access};

use crate::error::Error;

/// Of a command line, as much as tells tests apart in a listing.
const NAME_LENGTH: usize = 80;

pub fn is_folder(path: &Path) -> bool {
    path.as_os_str().as_bytes().ends_with(b"/")
}

/// `path` itself, or an unused name in it if it is a folder, which is then created.
pub fn resolve(path: &Path, command: &[OsString], extension: &str) -> Result<PathBuf, Error> {
    if !is_folder(path) {
        return Ok(path.into());
    }
    fs::create_dir_all(path).map_err(Error::writing(path))?;
    // The id tells apart tests that run at once, and the count those of an earlier day or another container.
    let stem = format!("{}.{}", name(command), std::process::id());
    let mut file = path.join(format!("{stem}.{extension}"));
    for count in 2.. {
        if fs::symlink_metadata(&file).is_err() {
            break;
        }
        file = path.join(format!("{stem}-{count}.{extension}"));
    }
    Ok(file)
}

/// Fails now if `path` cannot be written later, when that would lose the result of long work.
pub fn check(path: &Path) -> Result<(), Error> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let writable = |path: &Path| access(path, AccessFlags::W_OK).map_err(io::Error::from);
    match fs::metadata(path) {
        Ok(file) if file.is_dir() => Err(io::Error::other("it is a folder; end it in a slash to get a file in it")),
        Ok(file) if !file.is_file() => writable(path),
        Err(error) if error.kind() != ErrorKind::NotFound || path.as_os_str().is_empty() => Err(error),
        _ => writable(folder),
    }
    .map_err(Error::writing(path))
}

/// The words of a command without their folders, in characters that every file system and CI service takes.
fn name(command: &[OsString]) -> String {
    let is_plain = |character: char| character.is_ascii_alphanumeric() || "_.".contains(character);
    let words: Vec<_> =
        command.iter().map(|word| Path::new(word).file_name().unwrap_or_default().to_string_lossy()).collect();
    let parts = words.iter().flat_map(|word| word.split(|character| !is_plain(character)));
    let name = parts.filter(|part| !part.is_empty()).collect::<Vec<_>>().join("-");
    match name.trim_start_matches(['.', '-']) {
        "" => "test".into(),
        name => name[..name.len().min(NAME_LENGTH)].into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_plain_short_and_visible() {
        let name = |words: &[&str]| name(&words.iter().map(OsString::from).collect::<Vec<_>>());
        assert_eq!(name(&["/build/queue_test", "--filter=Push.*", "../data/a b"]), "queue_test-filter-Push.-a-b");
        assert_eq!(name(&["./.hidden"]), "hidden");
        assert_eq!(name(&["é", ".."]), "test");
        assert_eq!(name(&[&"x".repeat(500)]).len(), NAME_LENGTH);
    }

    #[test]
    fn a_name_in_use_is_passed_over() {
        let folder = tempfile::tempdir().unwrap();
        let resolve = || resolve(&folder.path().join("new/"), &["test".into()], "dt").unwrap();
        let first = resolve();
        fs::write(&first, "").unwrap();
        assert_ne!(resolve(), first);
    }
}
