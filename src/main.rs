//! The `ditto` command.

// Rust's own start-up code would ignore SIGPIPE and reopen closed streams, and the program would inherit both.
#![cfg_attr(not(test), no_main)]

mod debug;
mod destination;
mod doctor;
#[cfg_attr(test, allow(dead_code))]
mod entry;
mod error;
mod frameworks;
mod hunt;
mod info;
mod manuals;
mod output;
mod races;
mod record;
mod replay;
mod reproduce;
mod settings;
mod timeline;

use std::ffi::OsString;

use clap::{Parser, Subcommand};

use crate::error::Error;

/// The trace that every subcommand uses unless it is given another.
const DEFAULT_TRACE: &str = "trace.dt";

const AFTER_HELP: &str = "\
Examples:
  ditto hunt ./flaky_test         Make it fail, and keep that run in trace.dt
  ditto record ./flaky_test       Record a run into trace.dt
  ditto replay                    Execute the same run again
  ditto info                      Say what the trace holds

Exit status of record and replay:
  N          The program's own
  128 + N    The program died of signal N
  124        Deadlock, or --timeout
  125        ditto could not go on: bad trace, divergence, bad usage
  126, 127   The program is not executable, or not found";

/// Records multithreaded Linux programs in parallel, data races included, and replays them exactly
#[derive(Parser)]
#[command(name = "ditto", bin_name = "ditto", version, after_help = AFTER_HELP)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Record(record::Arguments),
    Replay(replay::Arguments),
    Debug(debug::Arguments),
    Info(info::Arguments),
    Hunt(hunt::Arguments),
    Races(races::Arguments),
    Timeline(timeline::Arguments),
    Reproduce(reproduce::Arguments),
    Doctor(doctor::Arguments),
    #[command(hide = true)]
    Manuals(manuals::Arguments),
}

/// Runs a command line and returns its exit status.
fn run(words: Vec<OsString>) -> Result<u8, Error> {
    let arguments = match Arguments::try_parse_from(words) {
        Ok(arguments) => arguments,
        Err(mistake) if mistake.use_stderr() => return Err(Error::usage(&mistake)),
        Err(help) => return output::finish(help.print()).map(|()| 0),
    };
    match arguments.command {
        Command::Record(arguments) => record::run(arguments),
        Command::Replay(arguments) => replay::run(&arguments),
        Command::Debug(arguments) => debug::run(arguments),
        Command::Info(arguments) => info::run(&arguments),
        Command::Hunt(arguments) => hunt::run(arguments),
        Command::Races(arguments) => races::run(&arguments),
        Command::Timeline(arguments) => timeline::run(&arguments),
        Command::Reproduce(arguments) => reproduce::run(&arguments),
        Command::Doctor(_) => doctor::run(),
        Command::Manuals(arguments) => manuals::run(&arguments),
    }
}
