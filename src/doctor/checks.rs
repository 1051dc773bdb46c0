//! What recording needs. A probe decides whether it is there; the machine's settings only explain why not.

use std::arch::x86_64::__cpuid;
use std::fs;

use nix::errno::Errno;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use nix::sys::utsname::uname;

use super::probes::{self, Failure};
use super::{Finding, Problem};

type Check = fn() -> Finding;

pub const ALL: [(&str, Check); 8] = [
    ("Kernel", kernel),
    ("Processor", processor),
    ("ptrace", ptrace),
    ("Other users", other_users),
    ("Memory files", memory_files),
    ("/proc", proc),
    ("Code cache", code_cache),
    ("Address space", address_space),
];

const OLDEST_KERNEL: (u32, u32) = (4, 14);

fn kernel() -> Finding {
    let remedy = "Use Linux 4.14 or later.";
    let system = uname().map_err(|errno| Problem::new(format!("uname failed: {errno}"), remedy))?;
    let release = system.release().to_string_lossy();
    if kernel_version(&release).is_some_and(|version| version < OLDEST_KERNEL) {
        return Err(Problem::new(format!("Linux {release} is too old"), remedy));
    }
    Ok(format!("Linux {release}"))
}

fn kernel_version(release: &str) -> Option<(u32, u32)> {
    let mut numbers = release.split(|character: char| !character.is_ascii_digit()).map(str::parse);
    Some((numbers.next()?.ok()?, numbers.next()?.ok()?))
}

#[allow(unsafe_code, unused_unsafe, reason = "older compilers declare __cpuid unsafe")]
fn processor() -> Finding {
    // SAFETY: every x86-64 processor has cpuid, and this leaf.
    let has_lahf = unsafe { __cpuid(0x8000_0001) }.ecx & 1 != 0;
    let features = [
        ("xsave", is_x86_feature_detected!("xsave")),
        ("lahf", has_lahf),
        ("cmpxchg16b", is_x86_feature_detected!("cmpxchg16b")),
    ];
    match features.iter().find(|(_, present)| !present) {
        None => Ok("has xsave, lahf and cmpxchg16b".into()),
        Some((name, _)) => Err(Problem::new(
            format!("lacks {name}"),
            "In a virtual machine, pass the host's processor through (QEMU: -cpu host). Otherwise use a newer one.",
        )),
    }
}

fn ptrace() -> Finding {
    let scope = sysctl("kernel/yama/ptrace_scope");
    let Err(failure) = probes::in_child(probes::trace_a_child) else {
        if let Err(failure) = probes::in_child(probes::trace_an_orphan) {
            return Ok(format!(
                "a child can be seized, but a daemon cannot ({failure}), so only a daemon's first thread can start programs"
            ));
        }
        let yama = scope.map_or(String::new(), |scope| format!(" (Yama scope {scope})"));
        return Ok(format!("a child can be seized, stopped and read, and a daemon seized{yama}"));
    };
    let remedy = match (status_field("TracerPid").filter(|&tracer| tracer != 0), scope) {
        (Some(tracer), _) => format!("Process {tracer} traces ditto already. Run ditto outside strace, gdb or ditto."),
        (_, Some(3)) => "kernel.yama.ptrace_scope is 3. Set it to 1 in /etc/sysctl.d, and reboot.".into(),
        (_, Some(2)) => "Run `sysctl kernel.yama.ptrace_scope=1` as root, or grant CAP_SYS_PTRACE.".into(),
        _ => refused("ptrace", "Allow ptrace in the security policy (SELinux: setsebool deny_ptrace off)."),
    };
    Err(Problem::new(failure, &remedy))
}

fn other_users() -> Finding {
    if !ditto_tracer::can_be_left_behind() {
        return Ok("a program stays within reach whichever user it can become".into());
    }
    let remedy = "docker run --cap-add SYS_PTRACE";
    Ok(match probes::in_child(probes::read_another_users_process) {
        Ok(()) => format!(
            "without CAP_SYS_PTRACE, a program can drop its privileges, but cannot start another while its real and \
             effective ids differ ({remedy})"
        ),
        Err(failure) => {
            format!("without CAP_SYS_PTRACE, a program that changes its user cannot be recorded: {failure} ({remedy})")
        }
    })
}

fn memory_files() -> Finding {
    probes::in_child(probes::execute_a_memory_file).map_err(|failure| {
        let remedy = match sysctl("vm/memfd_noexec") {
            Some(2) => "Run `sysctl vm.memfd_noexec=0` as root, on the host too if this is a container.".into(),
            _ => refused("memfd_create", "Allow executable memory files in the SELinux or AppArmor policy."),
        };
        Problem::new(failure, &remedy)
    })?;
    Ok("can be created and mapped as code".into())
}

fn proc() -> Finding {
    probes::in_child(probes::open_a_parents_descriptor).map_err(|failure| {
        let remedy = match failure {
            Failure::Refused(Errno::ENOENT) => "Mount /proc for this PID namespace: `mount -t proc proc /proc`.",
            _ => "Give the ditto binary no setuid bit or capability, make it readable, and allow access to /proc.",
        };
        Problem::new(format!("a child cannot open /proc/PID/fd of ditto: {failure}"), remedy)
    })?;
    Ok("a child can open ditto's descriptors".into())
}

fn code_cache() -> Finding {
    probes::in_child(probes::map_writable_code).map_err(|failure| {
        Problem::new(
            format!("memory cannot be both writable and executable: {failure}"),
            "Lift MemoryDenyWriteExecute= of the systemd unit, or allow execmem in the SELinux policy.",
        )
    })?;
    Ok("memory can be both writable and executable".into())
}

fn address_space() -> Finding {
    let size = probes::RESERVATION >> 30;
    probes::in_child(probes::reserve_address_space).map_err(|failure| {
        let is_limited = |resource| getrlimit(resource).is_ok_and(|(soft, _)| soft != RLIM_INFINITY);
        let remedy = if is_limited(Resource::RLIMIT_AS) {
            "Run `ulimit -v unlimited`. A reservation uses no memory."
        } else if is_limited(Resource::RLIMIT_DATA) {
            "Run `ulimit -d unlimited`. A reservation uses no memory."
        } else if sysctl("vm/overcommit_memory") == Some(2) {
            "Run `sysctl vm.overcommit_memory=0` as root: mode 2 counts a reservation as used memory."
        } else {
            "Lift the sandbox's limit on address space. A reservation uses no memory."
        };
        Problem::new(format!("{size} GiB cannot be reserved: {failure}"), remedy)
    })?;
    Ok(format!("{size} GiB can be reserved"))
}

/// The remedy for a refused call: a seccomp filter is the likely cause if there is one.
fn refused(call: &str, otherwise: &str) -> String {
    if status_field("Seccomp").is_some_and(|mode| mode != 0) {
        format!("Allow {call} in the seccomp filter, as Docker's default profile does (systemd: SystemCallFilter=).")
    } else {
        otherwise.into()
    }
}

fn sysctl(name: &str) -> Option<u32> {
    fs::read_to_string(format!("/proc/sys/{name}")).ok()?.trim().parse().ok()
}

fn status_field(name: &str) -> Option<u32> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')?.trim().parse().ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn kernel_releases_compare_by_number() {
        assert_eq!(kernel_version("6.1-custom"), Some((6, 1)));
        assert!(kernel_version("4.9.0-19-amd64").unwrap() < OLDEST_KERNEL);
        assert_eq!(kernel_version("unknown"), None);
    }
}
