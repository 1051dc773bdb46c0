//! The rows, by topic, and their index by number.

/// A row from the kernel's constant for its number, and its buffers.
macro_rules! row {
    ($number:ident $(, $buffer:expr)* $(,)?) => {
        Row::new(linux_raw_sys::general::$number, &[$($buffer),*])
    };
}

mod descriptors;
mod files;
mod identity;
mod ipc;
mod memory;
mod paths;
mod processes;
mod scheduling;
mod signals;
mod sockets;
mod system;
mod time;

use ditto_format::syscalls::{self, NUMBERS};

use super::{Buffer, Handler, Row, Shortcut};

/// Each topic's heading in `docs/system-calls.md`, and its rows.
pub(super) const TOPICS: &[(&str, &[Row])] = &[
    ("Open files", files::ROWS),
    ("Paths and attributes", paths::ROWS),
    ("Waiting and event descriptors", descriptors::ROWS),
    ("Sockets", sockets::ROWS),
    ("System V IPC and message queues", ipc::ROWS),
    ("Memory", memory::ROWS),
    ("Processes and threads", processes::ROWS),
    ("Signals", signals::ROWS),
    ("Scheduling", scheduling::ROWS),
    ("Clocks and timers", time::ROWS),
    ("Users, capabilities and keys", identity::ROWS),
    ("The system and its mounts", system::ROWS),
];

static BY_NUMBER: [Option<Row>; NUMBERS] = {
    let mut table = [None; NUMBERS];
    let mut topics = TOPICS;
    while let [(_, topic), later_topics @ ..] = topics {
        let mut rows = *topic;
        while let [row, later_rows @ ..] = rows {
            assert!(table[row.number as usize].is_none(), "a system call has two rows");
            table[row.number as usize] = Some(Row { shortcut: Shortcut::of(row), ..*row });
            rows = later_rows;
        }
        topics = later_topics;
    }
    table
};

/// The row of a supported call.
#[inline]
pub fn lookup(number: u64) -> Option<&'static Row> {
    BY_NUMBER.get(number as usize)?.as_ref()
}

impl Row {
    const fn new(number: u32, buffers: &'static [Buffer]) -> Self {
        let name = syscalls::name(number as u64).expect("every call has a name");
        Self { name, blocks: syscalls::blocks(number), handler: Handler::Plain, shortcut: None, number, buffers }
    }

    const fn by(self, handler: Handler) -> Self {
        Self { handler, ..self }
    }
}
