//! What the machine that runs the tests has to offer.

use std::ffi::OsStr;
use std::process::Command;
use std::sync::LazyLock;
use std::{env, fs};

use anyhow::{Context, Result};
use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;

use super::command;

/// Whether the processor has a feature, named as in `/proc/cpuinfo`.
pub fn has_cpu_feature(feature: &str) -> bool {
    static CPUINFO: LazyLock<String> = LazyLock::new(|| fs::read_to_string("/proc/cpuinfo").expect("/proc is mounted"));
    let flags = CPUINFO.lines().find(|line| line.starts_with("flags")).unwrap_or_default();
    flags.split_whitespace().any(|flag| flag == feature)
}

/// Whether a program of this name is on the `PATH`.
pub fn has_tool(name: &str) -> bool {
    env::split_paths(&env::var_os("PATH").unwrap_or_default()).any(|folder| folder.join(name).is_file())
}

/// A command that runs `program` pinned to the CPU that the caller is on, so that parallel tests spread out.
pub fn on_one_cpu(program: impl AsRef<OsStr>) -> Result<Command> {
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    let mut candidates = nix::sched::sched_getcpu().into_iter().chain(0..CpuSet::count());
    let cpu = candidates.find(|&cpu| allowed.is_set(cpu) == Ok(true)).context("no CPU is allowed")?;
    let mut pinned = command("taskset");
    pinned.arg("-c").arg(cpu.to_string()).arg(program);
    Ok(pinned)
}
