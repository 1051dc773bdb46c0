//! Makes room for a new trace in a way that can be undone, although other recordings may want the same name.
//!
//! The new trace is written at its final name from the start, so that it is found there after a `kill -9`. The
//! earlier one moves to `TRACE.old`, and what had that name waits at `TRACE.old.displaced` until the new one is kept.
//!
//! A trace is locked while it is written. A recording that finds the name held in this way moves nothing, and writes
//! to `TRACE.*.partial`. If it is kept it takes the name, and a trace that is still being written there moves aside
//! in the same way. So only a trace that is kept pushes finished ones out.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{self, Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use super::error::WriteError;

/// Renames take less. Whoever holds a folder's lock for longer is no recording.
const PATIENCE: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Destination {
    created: Option<Created>,
    /// The renames that made room, in order.
    moves: Vec<(PathBuf, PathBuf)>,
}

/// A regular file that was made for the trace.
struct Created {
    /// The name that it is to have in the end.
    target: PathBuf,
    path: PathBuf,
    inode: u64,
    /// Holds the lock after the writer has closed its own descriptor.
    _file: File,
}

impl Created {
    /// Where it is now, since another recording may have moved it.
    fn find(&self) -> Option<PathBuf> {
        let is_ours = |path: &PathBuf| fs::metadata(path).is_ok_and(|now| now.ino() == self.inode);
        [self.path.clone(), aside(&self.target, self.inode)].into_iter().find(is_ours)
    }
}

impl Destination {
    pub fn open(path: &Path) -> Result<(Self, File), WriteError> {
        let failed = |source| WriteError::Create { path: path.into(), source };
        let target = match fs::metadata(path) {
            // A symbolic link stays, and its target is replaced.
            Ok(metadata) if metadata.is_file() && path.is_symlink() => fs::canonicalize(path),
            Ok(metadata) if metadata.is_file() => path::absolute(path),
            // A device or a FIFO is written in place. A directory fails here.
            Ok(_) => {
                let file = File::options().write(true).custom_flags(libc::O_NOCTTY).open(path);
                return Ok((Self::default(), file.map_err(failed)?));
            }
            Err(_) if path.is_symlink() => Err(io::Error::other("it is a symbolic link that leads nowhere")),
            Err(error) if error.kind() == ErrorKind::NotFound => path::absolute(path),
            Err(error) => Err(error),
        }
        .map_err(failed)?;
        let (mut destination, _folder) = (Self::default(), lock_folder(&target));
        let created = if being_written(&target).is_some() {
            create_beside(&target).map_err(failed)
        } else {
            destination.make_room(&target).and_then(|()| {
                let file = File::options().write(true).create_new(true).mode(0o600).open(&target);
                Ok((file.map_err(failed)?, target.clone()))
            })
        };
        let held = created.and_then(|(file, path)| destination.hold(file, path, target).map_err(failed));
        match held {
            Ok(file) => Ok((destination, file)),
            Err(error) => {
                destination.move_back();
                Err(error)
            }
        }
    }

    /// The new trace's path and inode, if it is a regular file.
    pub fn file(&self) -> Option<(&Path, u64)> {
        self.created.as_ref().map(|created| (&*created.path, created.inode))
    }

    /// Notes that the writer has put another file in the new trace's place.
    pub fn follow(&mut self, inode: u64) {
        if let Some(created) = &mut self.created {
            created.inode = inode;
        }
    }

    /// Settles on the new trace.
    pub fn keep(mut self) {
        let Some(created) = self.created.take() else { return };
        let (target, folder) = (created.target.clone(), lock_folder(&created.target));
        if let Some(path) = created.find().filter(|path| *path != target) {
            let room = match being_written(&target) {
                Some(inode) => self.rename(target.clone(), aside(&target, inode)),
                None => self.make_room(&target),
            };
            if let Err(error) = room.and_then(|()| self.rename(path.clone(), target.clone())) {
                self.move_back();
                return crate::say(format_args!("{error}; the trace is {} instead", path.display()));
            }
        }
        // A file too many harms nobody, and the next recording replaces it.
        let _ = fs::remove_file(with_suffix(&target, ".old.displaced"));
        // Whoever gets the folder next must find the trace finished.
        drop((created, folder));
    }

    /// Removes the new trace and moves the earlier ones back.
    pub fn undo(mut self) {
        let Some(created) = self.created.take() else { return };
        let (_folder, path) = (lock_folder(&created.target), created.find());
        if let Some(path) = &path {
            let _ = fs::remove_file(path);
        }
        // If it has been moved aside, a trace that was kept has taken the room that this one made.
        if path.is_none_or(|path| path == created.target) {
            self.move_back();
        }
    }

    /// Stops at a failure rather than overwrite a trace.
    fn move_back(&self) {
        for (from, to) in self.moves.iter().rev() {
            if from.exists() || fs::rename(to, from).is_err() {
                return;
            }
        }
    }

    fn make_room(&mut self, trace: &Path) -> Result<(), WriteError> {
        if !trace.exists() {
            return Ok(());
        }
        let old = with_suffix(trace, ".old");
        // A directory of that name is not ditto's to move, and makes the rename below fail.
        if fs::symlink_metadata(&old).is_ok_and(|metadata| !metadata.is_dir()) {
            self.rename(old.clone(), with_suffix(&old, ".displaced"))?;
        }
        self.rename(trace.into(), old)
    }

    fn rename(&mut self, from: PathBuf, to: PathBuf) -> Result<(), WriteError> {
        match fs::rename(&from, &to) {
            Ok(()) => self.moves.push((from, to)),
            // Somebody has removed it meanwhile.
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(source) => return Err(WriteError::MoveAside { from, to, source }),
        }
        Ok(())
    }

    fn hold(&mut self, file: File, path: PathBuf, target: PathBuf) -> io::Result<File> {
        mark_as_being_written(&file);
        self.created = Some(Created { target, path, inode: file.metadata()?.ino(), _file: file.try_clone()? });
        Ok(file)
    }
}

/// It lasts until the file is closed. A file system without locks still takes one recording at a time.
pub fn mark_as_being_written(trace: &File) {
    let _ = trace.try_lock();
}

/// The inode of `trace`, if a recording is writing it.
fn being_written(trace: &Path) -> Option<u64> {
    let file = File::open(trace).ok()?;
    matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)).then(|| Some(file.metadata().ok()?.ino()))?
}

/// Keeps other recordings from renaming anything beside `trace` until the result is dropped.
pub fn lock_folder(trace: &Path) -> Option<File> {
    let (folder, start) = (File::open(trace.parent()?).ok()?, Instant::now());
    while matches!(folder.try_lock(), Err(TryLockError::WouldBlock)) && start.elapsed() < PATIENCE {
        thread::sleep(Duration::from_millis(1));
    }
    Some(folder)
}

fn create_beside(trace: &Path) -> io::Result<(File, PathBuf)> {
    let prefix = with_suffix(trace.file_name().unwrap_or_default().as_ref(), ".");
    let file = tempfile::Builder::new().prefix(&prefix).suffix(".partial").tempfile_in(trace.parent().unwrap_or(trace));
    Ok(file?.keep()?)
}

fn aside(trace: &Path, inode: u64) -> PathBuf {
    with_suffix(trace, &format!(".{inode}.partial"))
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}
