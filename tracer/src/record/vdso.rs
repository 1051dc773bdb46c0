//! Where the kernel's clock functions lie in the vDSO, which is the same in every 64-bit process.

use std::fs::File;
use std::os::unix::fs::FileExt;

use ditto_format::layout::PAGE;

use crate::elf::Elf;
use crate::process::auxiliary_value;

/// In the order of `Boot::clocks`.
const NAMES: [&str; 5] =
    ["__vdso_clock_gettime", "__vdso_clock_getres", "__vdso_gettimeofday", "__vdso_time", "__vdso_getcpu"];

/// Their offsets. Without one, the engine makes a system call.
pub fn clock_offsets() -> [Option<u64>; 5] {
    let mut bytes = vec![0; 4 * PAGE as usize];
    let read = File::open("/proc/self/mem")
        .and_then(|memory| memory.read_at(&mut bytes, auxiliary_value(libc::AT_SYSINFO_EHDR)));
    let Some(elf) = read.ok().and_then(|length| Elf::parse(&bytes[..length])) else { return [None; 5] };
    let base = elf.layout.extent().start;
    NAMES.map(|name| elf.dynamic_symbols().find(|symbol| symbol.name == name)?.address.checked_sub(base))
}
