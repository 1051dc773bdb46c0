//! The tracer's side of the memory that it shares with the engine.
//!
//! Contract for `unsafe`: the segment is at least as large as `Shared`, starts as zeros, and is attached for as long as
//! a `Segment` exists.

#![allow(unsafe_code)]

use std::io;
use std::ops::Deref;
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;

use ditto_format::shared::{Settings, Shared, ThreadRecord};

use super::loader::Image;
use crate::error::{Attempt, Error};

/// Without it the kernel counts the whole segment against overcommit, though hardly any is ever touched.
const SHM_NORESERVE: i32 = 0o10000;

pub struct Segment {
    id: i32,
    shared: NonNull<Shared>,
    image: Image,
}

impl Segment {
    pub fn new(settings: Settings) -> Result<Self, Error> {
        let action = "create the memory shared with the program (System V shared memory)";
        // SAFETY: the calls take no pointers of ours. A removed segment lives until its last user is gone.
        let (id, address, error) = unsafe {
            let id = libc::shmget(libc::IPC_PRIVATE, size_of::<Shared>(), 0o600 | SHM_NORESERVE);
            let address = if id < 0 { libc::MAP_FAILED } else { libc::shmat(id, ptr::null(), 0) };
            let error = io::Error::last_os_error();
            libc::shmctl(id, libc::IPC_RMID, ptr::null_mut());
            (id, address, error)
        };
        let mut shared =
            NonNull::new(address.cast::<Shared>()).filter(|_| address != libc::MAP_FAILED).ok_or(error).to(action)?;
        // SAFETY: no other process has the segment yet, and all zeros is a valid `Shared`.
        let fresh = unsafe { shared.as_mut() };
        fresh.settings = settings;
        fresh.vdso = super::vdso::IMAGE;
        let image = Image::unpack(&mut fresh.image);
        Ok(Self { id, shared, image })
    }

    pub fn id(&self) -> i32 {
        self.id
    }

    pub fn image(&self) -> Image {
        self.image
    }

    /// Lets processes of another user attach too, because the program has become that user.
    pub fn share_with(&self, user: u32) {
        // SAFETY: the kernel fills in and then reads one structure, for which zeros are valid.
        unsafe {
            let mut status: libc::shmid_ds = std::mem::zeroed();
            libc::shmctl(self.id, libc::IPC_STAT, &mut status);
            status.shm_perm.uid = user;
            libc::shmctl(self.id, libc::IPC_SET, &mut status);
        }
    }

    /// The engine's reason for giving up, if it has.
    pub fn check_engine(&self) -> Result<(), Error> {
        let message = self.failure().map(|bytes| String::from_utf8_lossy(&bytes.collect::<Vec<_>>()).into_owned());
        message.map_or(Ok(()), |message| Err(Error::Engine(message)))
    }
}

impl Deref for Segment {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        // SAFETY: see the module's contract.
        unsafe { self.shared.as_ref() }
    }
}

impl Drop for Segment {
    fn drop(&mut self) {
        // SAFETY: no reference outlives the `Segment`.
        unsafe { libc::shmdt(self.shared.as_ptr().cast()) };
    }
}

pub fn wake_all(word: &AtomicU32) {
    // SAFETY: waking touches no memory. It is also safe in a signal handler.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), libc::FUTEX_WAKE, i32::MAX) };
}

/// Tells a thread that the tracer has done something for it.
pub fn notify(record: &ThreadRecord) {
    record.waker.fetch_add(1, SeqCst);
    if record.listening.load(SeqCst) {
        wake_all(&record.waker);
    }
}

pub fn answer(record: &ThreadRecord, reply: u64) {
    record.answer(reply);
    notify(record);
}
