//! The means of supervising a process: ptrace, shared memory, the engine's loader, and sleeping until it needs us.

pub mod access;
pub mod loader;
pub mod maps;
pub mod segment;
pub mod shims;
pub mod tracee;
pub mod vdso;
pub mod wakeups;

use ditto_format::shared::{MAX_SLOTS, Settings};
use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;

/// The settings that depend on this machine.
pub fn machine_settings() -> Settings {
    const HWCAP2_FSGSBASE: u64 = 2;
    let count = |allowed: CpuSet| (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).count();
    // The call fails on a machine with more CPUs than a `CpuSet` holds.
    let cpus = sched_getaffinity(Pid::from_raw(0)).map_or(MAX_SLOTS, count).clamp(1, MAX_SLOTS);
    Settings {
        cores: cpus as u32,
        one_cpu: cpus == 1,
        base_instructions: auxiliary_value(libc::AT_HWCAP2) & HWCAP2_FSGSBASE != 0,
        tracer: std::process::id(),
        tracer_ids: access::can_be_left_behind().then(access::own_ids),
        ..Settings::default()
    }
}

#[allow(unsafe_code)]
pub fn auxiliary_value(key: u64) -> u64 {
    // SAFETY: the function only reads what the kernel passed at start-up.
    unsafe { libc::getauxval(key) }
}
