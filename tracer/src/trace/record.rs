//! The records of format version 1. Every number here is part of the format and never changes its meaning.
//!
//! A later release may append fields to a record, which this reader ignores, and may add kinds: an odd kind can be
//! skipped, and an unknown even kind makes the trace too new.

use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use ditto_format::{Clock, Cpu, FileId, Granularity, Order, Position, ThreadId};

use super::contents::{Header, Origin, Outcome, ThreadEnd, ThreadStart};
use super::cut::CutRecord;
use super::edges::PackedEdges;
use super::error::Flaw;
use super::limits;
use super::schedule::Schedule;
use super::standing::Standing;
use super::wire::{FieldReader, FieldWriter};

const HEADER: u64 = 2;
const THREAD_START: u64 = 4;
const LOG: u64 = 6;
const THREAD_END: u64 = 8;
const CHECKPOINT_PIECE: u64 = 10;
const CHECKPOINT: u64 = 12;
const FILE_PIECE: u64 = 14;
const FILE: u64 = 16;
const FEATURES: u64 = 18;
const END: u64 = 20;
const STANDING: u64 = 21;
const PACKED_LOG: u64 = 22;
const FAILED_PROCESS: u64 = 61;
const SCHEDULE: u64 = 63;
const RESUMED: u64 = 65;
const WARNING: u64 = 81;

/// `Log` and the two kinds of piece own data. `Checkpoint` and `File` follow their pieces and so vouch for them.
#[derive(Debug)]
pub enum Record {
    Header { header: Header, ditto_version: String },
    ThreadStart(ThreadStart),
    Log { thread: ThreadId, horizon: Clock, edges: u64, edge_bytes: u64, packed: Option<PackedEdges> },
    ThreadEnd(ThreadEnd),
    CheckpointPiece(ThreadId),
    Checkpoint { thread: ThreadId, size: u64, program: PathBuf },
    FilePiece(FileId),
    File { file: FileId, size: u64, path: PathBuf, is_excerpt: bool },
    Cut(CutRecord),
    Features(Vec<String>),
    Standing(Box<Standing>),
    Schedule(Box<Schedule>),
    Resumed { thread: ThreadId, pid: u32 },
    FailedProcess { pid: u32, status: u8 },
    Warning(String),
    End { outcome: Outcome, duration: Duration },
}

/// An enum with a fixed number for each variant, whatever order the variants are declared in.
trait Coded: Sized {
    fn code(&self) -> u8;
    fn from_code(code: u64) -> Result<Self, Flaw>;
}

macro_rules! codes {
    ($type:ty, $what:literal, $($variant:ident = $code:literal),+) => {
        impl Coded for $type {
            fn code(&self) -> u8 {
                match self {
                    $(Self::$variant => $code,)+
                }
            }

            fn from_code(code: u64) -> Result<Self, Flaw> {
                match code {
                    $($code => Ok(Self::$variant),)+
                    _ => Err(Flaw::Unknown($what, code)),
                }
            }
        }
    };
}

codes!(Order, "order", Auto = 0, Owner = 1, Access = 2, Sync = 3, Relaxed = 4);
codes!(Granularity, "granularity", Word = 3, Line = 6, Page = 12);
codes!(Cpu, "cpu setting", Portable = 0, Native = 1);
codes!(Origin, "thread origin", Start = 0, Thread = 1, Fork = 2, Vfork = 3, Exec = 4);

impl Record {
    /// Appends the record to `records`, as the owner of the chunk's next `data_size` bytes.
    pub fn encode(&self, data_size: usize, records: &mut Vec<u8>) {
        let mut fields = Vec::with_capacity(32);
        let kind = self.encode_fields(&mut FieldWriter(&mut fields));
        FieldWriter(records).number(kind).count(data_size).bytes(&fields);
    }

    /// Takes the next record and the size of its data. The record is `None` if its kind can be skipped.
    pub fn decode(records: &mut FieldReader) -> Result<(Option<Self>, u32), Flaw> {
        let (kind, data_size) = (records.number()?, records.number()?);
        Ok((Self::decode_fields(kind, &mut FieldReader(records.bytes()?))?, data_size))
    }

    fn encode_fields(&self, fields: &mut FieldWriter) -> u64 {
        match self {
            Self::Header { header, ditto_version } => {
                let started = header.started.duration_since(UNIX_EPOCH).unwrap_or_default();
                fields.string(ditto_version).number(nanoseconds(started));
                fields.number(header.order.code()).number(header.granularity.code()).number(header.cpu.code());
                fields.number(header.cores).string(&header.directory).count(header.command.len());
                for word in &header.command {
                    fields.string(word);
                }
                HEADER
            }
            Self::ThreadStart(start) => {
                fields.number(start.thread.0).number(start.parent.map_or(0, |parent| parent.0));
                fields.number(start.origin.code()).number(start.pid).number(start.tid);
                THREAD_START
            }
            Self::Log { thread, horizon, edges, edge_bytes, packed } => {
                fields.number(thread.0).number(horizon.0).number(*edges).number(*edge_bytes);
                let Some(packed) = packed else { return LOG };
                packed.encode(fields);
                PACKED_LOG
            }
            Self::ThreadEnd(end) => {
                fields.number(end.thread.0).number(end.position.0).number(end.successor.map_or(0, |next| next.0));
                fields.count(end.calls.len());
                for &(call, count) in &end.calls {
                    fields.number(call).number(count);
                }
                THREAD_END
            }
            Self::CheckpointPiece(thread) => {
                fields.number(thread.0);
                CHECKPOINT_PIECE
            }
            Self::Checkpoint { thread, size, program } => {
                fields.number(thread.0).number(*size).string(program);
                CHECKPOINT
            }
            Self::FilePiece(file) => {
                fields.number(file.0);
                FILE_PIECE
            }
            Self::File { file, size, path, is_excerpt } => {
                fields.number(file.0).number(*size).string(path);
                if *is_excerpt {
                    fields.number(1_u8);
                }
                FILE
            }
            Self::Cut(record) => record.encode(fields),
            Self::Features(names) => {
                fields.count(names.len());
                for name in names {
                    fields.string(name);
                }
                FEATURES
            }
            Self::FailedProcess { pid, status } => {
                fields.number(*pid).number(*status);
                FAILED_PROCESS
            }
            Self::Warning(text) => {
                fields.string(text);
                WARNING
            }
            Self::Schedule(schedule) => {
                schedule.encode(fields);
                SCHEDULE
            }
            Self::Resumed { thread, pid } => {
                fields.number(thread.0).number(*pid);
                RESUMED
            }
            Self::Standing(standing) => {
                standing.encode(fields);
                STANDING
            }
            Self::End { outcome, duration } => {
                let (code, detail): (u8, u8) = match *outcome {
                    Outcome::Exited(status) => (0, status),
                    Outcome::Signalled(signal) => (1, signal),
                    Outcome::Timeout => (2, 0),
                    Outcome::Deadlock => (3, 0),
                };
                fields.number(code).number(detail).number(nanoseconds(*duration));
                END
            }
        }
    }

    /// Struct expressions evaluate their fields as written, so each is written in the order of the format.
    fn decode_fields(kind: u64, fields: &mut FieldReader) -> Result<Option<Self>, Flaw> {
        Ok(Some(match kind {
            HEADER => Self::Header {
                ditto_version: fields.name()?,
                header: Header {
                    started: UNIX_EPOCH + Duration::from_nanos(fields.number()?),
                    order: Coded::from_code(fields.number()?)?,
                    granularity: Coded::from_code(fields.number()?)?,
                    cpu: Coded::from_code(fields.number()?)?,
                    cores: fields.number()?,
                    directory: fields.string()?.into(),
                    command: fields.list("the number of arguments", limits::ARGUMENTS, FieldReader::string)?,
                },
            },
            THREAD_START => Self::ThreadStart(ThreadStart {
                thread: thread(fields)?,
                parent: optional_thread(fields)?,
                origin: Coded::from_code(fields.number()?)?,
                pid: fields.number()?,
                tid: fields.number()?,
            }),
            LOG | PACKED_LOG => Self::Log {
                thread: thread(fields)?,
                horizon: Clock(fields.number()?),
                edges: fields.number()?,
                edge_bytes: fields.number()?,
                packed: (kind == PACKED_LOG).then(|| PackedEdges::decode(fields)).transpose()?,
            },
            THREAD_END => Self::ThreadEnd(ThreadEnd {
                thread: thread(fields)?,
                position: Position(fields.number()?),
                successor: optional_thread(fields)?,
                calls: fields.list("the number of call counts", 256, |call| Ok((call.number()?, call.number()?)))?,
            }),
            CHECKPOINT_PIECE => Self::CheckpointPiece(thread(fields)?),
            CHECKPOINT => {
                Self::Checkpoint { thread: thread(fields)?, size: fields.number()?, program: fields.string()?.into() }
            }
            FILE_PIECE => Self::FilePiece(FileId(fields.number()?)),
            FILE => Self::File {
                file: FileId(fields.number()?),
                size: fields.number()?,
                path: fields.string()?.into(),
                is_excerpt: !fields.0.is_empty() && fields.number::<u64>()? == 1,
            },
            FEATURES => Self::Features(fields.list("the number of features", limits::FEATURES, FieldReader::name)?),
            END => Self::End { outcome: outcome(fields)?, duration: Duration::from_nanos(fields.number()?) },
            FAILED_PROCESS => Self::FailedProcess { pid: fields.number()?, status: fields.number()? },
            WARNING => Self::Warning(String::from_utf8_lossy(fields.bytes()?).into_owned()),
            SCHEDULE => Self::Schedule(Box::new(Schedule::decode(fields)?)),
            RESUMED => Self::Resumed { thread: thread(fields)?, pid: fields.number()? },
            STANDING => return Ok(Standing::decode(fields)?.map(Box::new).map(Self::Standing)),
            _ if CutRecord::KINDS.contains(&kind) => Self::Cut(CutRecord::decode(kind, fields)?),
            _ if kind % 2 == 1 => return Ok(None),
            _ => return Err(Flaw::Unknown("records of kind", kind)),
        }))
    }
}

fn nanoseconds(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}

fn optional_thread(fields: &mut FieldReader) -> Result<Option<ThreadId>, Flaw> {
    let id = fields.number()?;
    Ok((id != 0).then_some(ThreadId(id)))
}

fn thread(fields: &mut FieldReader) -> Result<ThreadId, Flaw> {
    optional_thread(fields)?.ok_or(Flaw::Malformed("a record is about thread 0"))
}

fn outcome(fields: &mut FieldReader) -> Result<Outcome, Flaw> {
    match (fields.number()?, fields.number()?) {
        (0, status) => Ok(Outcome::Exited(status)),
        (1, signal) => Ok(Outcome::Signalled(signal)),
        (2, _) => Ok(Outcome::Timeout),
        (3, _) => Ok(Outcome::Deadlock),
        (code, _) => Err(Flaw::Unknown("outcome", code)),
    }
}
