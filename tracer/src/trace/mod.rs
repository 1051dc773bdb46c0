//! Trace files: a sequence of checksummed chunks that is valid up to its last whole chunk.
//!
//! A chunk holds small plain records and the compressed data that those records own. A reader can therefore index
//! a trace without decompressing anything. `docs/trace-format.md` gives the bytes.

mod chunk;
mod contents;
mod copy;
mod cut;
mod destination;
mod edges;
mod error;
mod index;
pub mod limits;
mod packer;
mod queue;
mod reader;
mod record;
mod schedule;
mod standing;
#[cfg(test)]
mod tests;
mod wire;
mod writer;

pub use chunk::FORMAT_VERSION;
pub use contents::{Checkpoint, Header, LogPiece, Origin, Outcome, ThreadEnd, ThreadStart};
pub use copy::TraceCopy;
pub use cut::{Cut, CutIndex, CutSummary, PageRun, ProcessState, ThreadState};
pub use destination::Destination;
pub use error::{ReadError, WriteError};
pub use index::{CheckpointIndex, FileIndex, ThreadIndex};
pub use reader::Trace;
pub use schedule::Schedule;
pub use standing::{Activity, Cause, Holder, Place, Standing, Wait, WaitKind};
pub use writer::TraceWriter;
pub(crate) use writer::deferred::Mark;
pub(crate) use writer::files::is_systems;
