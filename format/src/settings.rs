//! The choices that a recording is made with.

/// How the memory accesses of threads are ordered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Order {
    /// `Owner` until a location keeps changing hands, `Access` until it calms down.
    #[default]
    Auto,
    /// A location stays with its last user, and only a change of hands is logged.
    Owner,
    /// Every access takes the location's lock and follows the accesses it conflicts with.
    Access,
    /// The shim alone logs synchronisation, time and random values. Memory accesses are not ordered.
    Sync,
    /// Loads and stores log their values and write versions without a lock, and are put in order afterwards.
    Relaxed,
}

/// How much memory counts as one location.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Granularity {
    /// 8 bytes.
    #[default]
    Word,
    /// 64 bytes.
    Line,
    /// 4096 bytes.
    Page,
}

/// What `cpuid` shows the program.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Cpu {
    /// At most x86-64-v3.
    #[default]
    Portable,
    /// Every feature of this processor that ditto can record.
    Native,
}
