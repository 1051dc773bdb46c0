//! Calls that are many calls in one, told apart by an argument.
//!
//! A command that is not listed is refused. Its buffers cannot be guessed, even from the size in an `ioctl`'s number,
//! because structures can hold pointers.

/// Commands from the names of their constants, in groups that share their buffers.
macro_rules! commands {
    ($($($name:ident)|+ => $buffers:expr,)*) => {
        &[$($(super::Command { #[cfg(test)] name: stringify!($name), value: $name as u32, buffers: &$buffers },)+)*]
    };
}

pub(super) mod fcntl;
pub(super) mod ioctl;
pub(super) mod ipc;
pub(super) mod prctl;
pub(super) mod socket_options;
pub(super) mod system;

use super::{Arguments, Buffer, Refusal};

pub(super) struct Command {
    #[cfg(test)]
    pub name: &'static str,
    pub value: u32,
    pub buffers: &'static [Buffer],
}

/// The commands of one system call.
pub(super) struct Commands {
    /// The argument whose low half selects the command.
    pub argument: u8,
    /// What the kernel answers to a command that it does not know.
    pub errno: u32,
    pub groups: &'static [&'static [Command]],
}

impl Commands {
    pub(super) fn all(&self) -> impl Iterator<Item = &'static Command> {
        self.groups.iter().copied().flatten()
    }

    pub(super) fn buffers(&self, arguments: &Arguments) -> Result<&'static [Buffer], Refusal> {
        let value = arguments[usize::from(self.argument)] as u32;
        let command = self.all().find(|command| command.value == value);
        command.map(|command| command.buffers).ok_or(Refusal { errno: self.errno, unknown: Some(value.into()) })
    }
}
