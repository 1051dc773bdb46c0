//! Sketches: the order of a run's synchronisation, as the shim alone can log it.
//!
//! A thread's log is a sequence of *steps*, and its Lamport clock rises by one with each. A step on an object that
//! another thread has used last comes after that use, so the clock first catches up with it. `log` is what traces hold.
//! `shared` and `script` pass between the tracer and the shim of one build.

pub mod log;
pub mod script;
pub mod shared;

use crate::shim::Call;

/// Tells the shim its part, as `ROLE NUMBER PARENT FILE LIBRARY`.
///
/// When recording, the numbers are the ids of the first thread and of its parent, and `FILE` holds a `Shared`.
/// When following, `NUMBER` is the offset of the process's script in `FILE`.
pub const VARIABLE: &str = "DITTO_SKETCH";
/// Means nothing. It makes the number of variables that the shim removes even.
pub const PADDING: &str = "DITTO_SKETCH_PADDING";

/// The first word of [`VARIABLE`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Role {
    Record = b'r',
    /// Follow a script natively.
    Replay = b'l',
    /// Follow a script under the engine, whose tracer preloads the library into each program.
    Attempt = b'a',
}

/// What a step does: a [`Call`], or one of the constants here. The codes are part of the trace format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Action(pub u8);

macro_rules! actions {
    ($($constant:ident = $code:literal, $name:literal;)*) => {
        impl Action {
            $(pub const $constant: Self = Self($code);)*

            pub fn name(self) -> &'static str {
                match self.0 {
                    $($code => $name,)*
                    code => Call::from_code(code).map_or("an unknown call", Call::name),
                }
            }
        }
    };
}

actions! {
    WAKE = 64, "the end of a wait on a condition";
    PASS_BARRIER = 65, "the end of a wait at a barrier";
    END_THREAD = 66, "the end of the thread";
    EXIT = 67, "exit";
    FORK = 68, "fork";
    SPAWN = 69, "the start of a program";
    CANCEL = 70, "pthread_cancel";
    CLOCK = 71, "clock";
    TIMESPEC_GET = 72, "timespec_get";
    LRAND48 = 73, "lrand48";
    MRAND48 = 74, "mrand48";
    ARC4RANDOM = 75, "arc4random";
    ARC4RANDOM_BUF = 76, "arc4random_buf";
}

impl Action {
    pub const fn of(call: Call) -> Self {
        Self(call.code())
    }
}

/// The hash of an interval, after one more step on the object that has this name.
pub fn fold(hash: u32, action: Action, name: u32) -> u32 {
    (hash.rotate_left(5) ^ name).wrapping_add(u32::from(action.0) + 1).wrapping_mul(0x9e37_79b1)
}
