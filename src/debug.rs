//! `ditto debug`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, ValueHint};
use ditto_tracer::{DebugOptions, Frontend, Landmark, StartAt, ThreadId};

use crate::error::Error;

const AFTER_HELP: &str = "\
Examples:
  ditto debug
  ditto debug ci.dt -- -ex continue -ex backtrace
  ditto debug --pid 4711 make.dt
  ditto debug --at 3:5200
  ditto debug --listen 2345

In gdb:
  continue                Run to the failure
  watch -l EXPRESSION     Watch the value that is wrong
  reverse-continue        Go back to the line that wrote it
  monitor when            Name this moment
  monitor goto MOMENT     Return to it";

/// Open a recorded run in gdb, forwards and backwards
#[derive(Args)]
#[command(after_help = AFTER_HELP)]
pub struct Arguments {
    /// The process to open, by the pid it was recorded with [default: the one that failed]
    #[arg(long)]
    pid: Option<u32>,

    /// Start at this checkpoint, as `ditto info` numbers them [default: the oldest]
    #[arg(long, value_name = "N|last", value_parser = crate::settings::checkpoint)]
    from: Option<StartAt>,

    /// Start where this thread has run this many instructions, as `ditto races` suggests
    #[arg(long, value_name = "THREAD:POSITION", value_parser = landmark, conflicts_with = "pid")]
    at: Option<Landmark>,

    /// Serve an IDE on this port of 127.0.0.1 instead of starting gdb; 0 picks a free one
    #[arg(long, value_name = "PORT", conflicts_with_all = ["gdb", "gdb_arguments"])]
    listen: Option<u16>,

    /// The gdb to start, such as rust-gdb
    #[arg(long, value_name = "PROGRAM", default_value = "gdb", value_hint = ValueHint::CommandName)]
    gdb: OsString,

    /// The trace to open
    #[arg(default_value = crate::DEFAULT_TRACE, value_hint = ValueHint::FilePath)]
    trace: PathBuf,

    /// Passed on to gdb
    #[arg(last = true, value_name = "GDB-ARGS")]
    gdb_arguments: Vec<OsString>,
}

fn landmark(text: &str) -> Result<Landmark, &'static str> {
    let parse = |(thread, position): (&str, &str)| {
        Some(Landmark { thread: ThreadId(thread.parse().ok()?), position: position.parse().ok()? })
    };
    text.split_once(':').and_then(parse).ok_or("expected two whole numbers, such as 3:5200")
}

pub fn run(arguments: Arguments) -> Result<u8, Error> {
    let Arguments { pid, from, at, listen, gdb, trace, gdb_arguments } = arguments;
    let frontend = listen.map_or(Frontend::Gdb { program: gdb, arguments: gdb_arguments }, Frontend::Port);
    Ok(ditto_tracer::debug(&trace, &DebugOptions { pid, from: from.unwrap_or_default(), at, frontend })?)
}
