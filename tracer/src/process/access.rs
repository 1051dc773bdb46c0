//! Access to a process that has become another user, for a root without `CAP_SYS_PTRACE`, as in Docker.
//!
//! Linux opens a process's files in `/proc` to a thread that uses files as that same user and group.

use std::fs;
use std::sync::LazyLock;

use nix::sys::prctl;
use nix::unistd::{Gid, Uid, getegid, geteuid, setfsgid, setfsuid};

const CAP_SETGID: u32 = 6;
const CAP_SETUID: u32 = 7;
const CAP_SYS_PTRACE: u32 = 19;

fn status_line(status: &[u8], name: &str) -> Option<String> {
    String::from_utf8_lossy(status).lines().find_map(|line| Some(line.strip_prefix(name)?.trim().to_owned()))
}

/// Whether a program can become a user or group whose processes ditto has no right to trace.
pub fn can_be_left_behind() -> bool {
    static ANSWER: LazyLock<bool> = LazyLock::new(|| {
        let capabilities = status_line(&fs::read("/proc/self/status").unwrap_or_default(), "CapEff:");
        let capabilities = capabilities.and_then(|set| u64::from_str_radix(&set, 16).ok()).unwrap_or(0);
        capabilities & 1 << CAP_SYS_PTRACE == 0 && capabilities & (1 << CAP_SETUID | 1 << CAP_SETGID) != 0
    });
    *ANSWER
}

pub fn own_ids() -> [u32; 2] {
    [geteuid().as_raw(), getegid().as_raw()]
}

/// While it lives, the calling thread uses files as the owner of a process does, if it has to.
#[must_use]
pub struct AsOwner {
    has_switched: bool,
    /// The process's real, effective and saved ids differ, so nobody counts as its owner.
    pub is_mixed: bool,
}

impl AsOwner {
    pub fn of(tid: u32) -> Self {
        let status = can_be_left_behind().then(|| fs::read(format!("/proc/{tid}/status")).ok()).flatten();
        let ids = |name| {
            let line = status_line(status.as_ref()?, name)?;
            <[u32; 3]>::try_from(line.split_whitespace().take(3).flat_map(str::parse).collect::<Vec<_>>()).ok()
        };
        let (Some(users), Some(groups)) = (ids("Uid:"), ids("Gid:")) else {
            return Self { has_switched: false, is_mixed: false };
        };
        let is_mixed = users != [users[0]; 3] || groups != [groups[0]; 3];
        let has_switched = !is_mixed && [users[0], groups[0]] != own_ids();
        if has_switched {
            use_files_as([users[0], groups[0]]);
        }
        Self { has_switched, is_mixed }
    }
}

impl Drop for AsOwner {
    fn drop(&mut self) {
        if self.has_switched {
            use_files_as(own_ids());
        }
    }
}

fn use_files_as([user, group]: [u32; 2]) {
    setfsgid(Gid::from_raw(group));
    setfsuid(Uid::from_raw(user));
    // Either call has closed ditto's own files in `/proc`, from which programs load the shim.
    let _ = prctl::set_dumpable(true);
}
