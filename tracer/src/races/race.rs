//! What is known about a race. Its text comes from the program, so it must be escaped before it is shown.

use ditto_format::{GuestAddress, Position, ThreadId};

use crate::symbols::{Frame, Variable};

/// Two accesses to the same byte, at least one of them a write, that no synchronisation orders.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Race {
    /// The first byte that both accesses touch.
    pub address: GuestAddress,
    pub memory: Memory,
    /// In the order in which they happened. Of many times that the same lines raced, this is the last.
    pub accesses: [Access; 2],
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Access {
    pub thread: ThreadId,
    /// The thread is about to make the access at this position.
    pub position: Position,
    pub kind: Kind,
    /// Bytes, for an access by a single instruction.
    pub size: Option<u8>,
    /// The library function that made the access on behalf of the stack's first frame, such as `memcpy`.
    pub through: Option<&'static str>,
    /// Innermost first; never empty.
    pub stack: Vec<Frame>,
    pub locks: Vec<Lock>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Read,
    /// Freeing a block counts as writing it.
    Write,
}

/// A mutex, spin lock or read-write lock that a thread holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lock {
    pub address: GuestAddress,
    pub variable: Option<Variable>,
    /// It is held for reading only.
    pub shared: bool,
    pub taken_at: Option<Frame>,
}

/// What an address belongs to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Memory {
    Global(Variable),
    /// A module's data that no symbol covers. Only the frame's module and address are set.
    Data(Frame),
    Heap(Block),
    Stack(ThreadId),
    ThreadLocal(ThreadId),
    Unknown,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Block {
    pub start: GuestAddress,
    pub size: u64,
    /// The thread that allocated it.
    pub thread: ThreadId,
    /// Where it did, from the allocator's caller on.
    pub stack: Vec<Frame>,
}

/// The innermost frame that is the program's own, or else the innermost.
pub fn charged_frame(stack: &[Frame]) -> Option<&Frame> {
    stack.iter().find(|frame| !frame.is_system()).or(stack.first())
}

impl Access {
    /// The frame that the access is charged to.
    pub fn frame(&self) -> &Frame {
        charged_frame(&self.stack).expect("a stack is never empty")
    }
}

impl Race {
    /// A short name for the memory, such as `balance`, `heap block from main at bank.c:20` or `stack of thread 1`.
    pub fn variable(&self) -> String {
        match &self.memory {
            Memory::Global(variable) => variable.name.clone(),
            Memory::Data(place) => place.to_string(),
            Memory::Heap(block) => {
                charged_frame(&block.stack).map_or("heap block".into(), |frame| format!("heap block from {frame}"))
            }
            Memory::Stack(thread) => format!("stack of thread {thread}"),
            Memory::ThreadLocal(thread) => format!("thread-local storage of thread {thread}"),
            Memory::Unknown => self.address.to_string(),
        }
    }
}
