//! How the shim tells the engine what a library call means.

/// Room for counts of each kind of call.
pub const MAX_CALLS: usize = 64;
