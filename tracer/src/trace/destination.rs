//! Makes room for a new trace in a way that can be undone.
//!
//! The new trace is written at its final name from the start, so that it is found there after a `kill -9`. The
//! earlier one moves to `TRACE.old`, and what had that name waits at `TRACE.old.displaced` until the new one is kept.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{self, Path, PathBuf};

use super::error::WriteError;

#[derive(Default)]
pub struct Destination {
    /// The regular file that was created, with its device and inode.
    created: Option<(PathBuf, u64, u64)>,
    /// The renames that made room, in order.
    moves: Vec<(PathBuf, PathBuf)>,
    displaced: Option<PathBuf>,
}

impl Destination {
    pub fn open(path: &Path) -> Result<(Self, File), WriteError> {
        let failed = |source| WriteError::Create { path: path.into(), source };
        let mut destination = Self::default();
        let opened = match fs::metadata(path) {
            // A symbolic link stays, and its target is replaced.
            Ok(metadata) if metadata.is_file() => {
                let target = fs::canonicalize(path).map_err(failed)?;
                destination.make_room(&target).and_then(|()| destination.create(target).map_err(failed))
            }
            // A device or a FIFO is written in place. A directory fails here.
            Ok(_) => File::options().write(true).custom_flags(libc::O_NOCTTY).open(path).map_err(failed),
            Err(_) if path.is_symlink() => Err(failed(io::Error::other("it is a symbolic link that leads nowhere"))),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                path::absolute(path).and_then(|target| destination.create(target)).map_err(failed)
            }
            Err(error) => Err(failed(error)),
        };
        match opened {
            Ok(file) => Ok((destination, file)),
            Err(error) => {
                destination.undo();
                Err(error)
            }
        }
    }

    /// The new trace's path and inode, if it is a regular file.
    pub fn file(&self) -> Option<(&Path, u64)> {
        self.created.as_ref().map(|(path, _, inode)| (&**path, *inode))
    }

    /// Notes that the writer has put another file in the new trace's place.
    pub fn follow(&mut self, inode: u64) {
        if let Some(created) = &mut self.created {
            created.2 = inode;
        }
    }

    /// Settles on the new trace.
    pub fn keep(self) {
        if let Some(displaced) = self.displaced {
            // A file too many harms nobody, and the next recording replaces it.
            let _ = fs::remove_file(displaced);
        }
    }

    /// Removes the new trace and moves the earlier ones back. It stops at a failure rather than overwrite a trace.
    pub fn undo(self) {
        if let Some((path, device, inode)) = self.created {
            // Another recording may have taken the name meanwhile.
            let is_ours = fs::metadata(&path).is_ok_and(|now| (now.dev(), now.ino()) == (device, inode));
            if is_ours {
                let _ = fs::remove_file(path);
            }
        }
        for (from, to) in self.moves.iter().rev() {
            if from.exists() || fs::rename(to, from).is_err() {
                return;
            }
        }
    }

    fn make_room(&mut self, trace: &Path) -> Result<(), WriteError> {
        let old = with_suffix(trace, ".old");
        // A directory of that name is not ditto's to move, and makes the rename below fail.
        if fs::symlink_metadata(&old).is_ok_and(|metadata| !metadata.is_dir()) {
            let displaced = with_suffix(&old, ".displaced");
            self.rename(old.clone(), displaced.clone())?;
            self.displaced = Some(displaced);
        }
        self.rename(trace.into(), old)
    }

    fn rename(&mut self, from: PathBuf, to: PathBuf) -> Result<(), WriteError> {
        match fs::rename(&from, &to) {
            Ok(()) => self.moves.push((from, to)),
            // Another recording was quicker.
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(source) => return Err(WriteError::MoveAside { from, to, source }),
        }
        Ok(())
    }

    fn create(&mut self, path: PathBuf) -> io::Result<File> {
        let file = File::options().write(true).create_new(true).mode(0o600).open(&path)?;
        let metadata = file.metadata()?;
        self.created = Some((path, metadata.dev(), metadata.ino()));
        Ok(file)
    }
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}
