//! Starts gdb or waits for an IDE, and serves one connection after another.

mod connection;
mod extras;
mod files;
mod monitor;
mod registers;
mod target;

use std::ffi::{OsStr, OsString};
use std::fs::{self, Permissions};
use std::io::{self, Read};
use std::net::{Ipv4Addr, TcpListener};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Child, Command};

use gdbstub::stub::state_machine::GdbStubStateMachine as Machine;
use gdbstub::stub::{GdbStub, GdbStubError, MultiThreadStopReason};
use nix::poll::{PollFd, PollFlags, poll};

use super::Frontend;
use super::program::Program;
use super::session::Session;
use crate::error::{Attempt, Error};
use crate::process::tracee;
use connection::{Connection, Framer, Incoming};
use target::Target;

const PACKET_SIZE: usize = 1 << 16;
/// In milliseconds: how soon ditto notices a signal that came just before it went to sleep.
const NAP: u8 = 50;

enum Listener {
    Local(UnixListener),
    Loopback(TcpListener),
}

impl Listener {
    fn accept(&self) -> io::Result<Option<OwnedFd>> {
        match self {
            Self::Local(listener) if is_readable(listener.as_fd()) => Ok(Some(listener.accept()?.0.into())),
            Self::Loopback(listener) if is_readable(listener.as_fd()) => {
                let (stream, _) = listener.accept()?;
                stream.set_nodelay(true).map(|()| Some(stream.into()))
            }
            _ => Ok(None),
        }
    }
}

fn is_readable(descriptor: BorrowedFd) -> bool {
    poll(&mut [PollFd::new(descriptor, PollFlags::POLLIN)], NAP) == Ok(1)
}

/// Returns the status that ditto exits with.
pub fn serve(mut session: Session, frontend: &Frontend) -> Result<u8, Error> {
    let mut builder = tempfile::Builder::new();
    let folder = builder.prefix("ditto-").permissions(Permissions::from_mode(0o700)).tempdir();
    let folder = folder.to("make a temporary folder for gdb")?;
    let program = Program::find(&mut session, folder.path().join("root"))?;
    let mut target = Target::new(session, program);
    match frontend {
        Frontend::Port(port) => {
            let cannot = |error| Error::Debugger(format!("cannot listen on 127.0.0.1:{port}: {error}"));
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, *port)).map_err(cannot)?;
            let address = listener.local_addr().map_err(cannot)?;
            crate::say(format_args!("listening on {address}; in gdb: target remote {address}"));
            serve_connections(&mut target, &Listener::Loopback(listener), None)
        }
        Frontend::Gdb { program, arguments } => {
            let listener = UnixListener::bind(folder.path().join("socket")).to("make a socket in $TMPDIR for gdb")?;
            target.after_monitor = Some(folder.path().join("after-monitor.gdb"));
            target.session.navigator.owns_terminal = false;
            let mut gdb = start_gdb(program, arguments, folder.path())?;
            let result = serve_connections(&mut target, &Listener::Local(listener), Some(&mut gdb));
            if matches!(gdb.try_wait(), Ok(None)) {
                // Unlike `SIGKILL`, this lets gdb put the terminal back in order.
                tracee::signal(gdb.id(), libc::SIGTERM);
                let _ = gdb.wait();
            }
            result
        }
    }
}

fn start_gdb(program: &OsStr, arguments: &[OsString], folder: &Path) -> Result<Child, Error> {
    let mut gdb = Command::new(program);
    // The Python is apart, so that a gdb without it only says so.
    let python = format!("python\n{}end\n", include_str!("hooks.py"));
    for (name, commands) in [("hooks.gdb", python.as_str()), ("commands.gdb", include_str!("commands.gdb"))] {
        let script = folder.join(name);
        fs::write(&script, commands.replace("@FOLDER@", &folder.to_string_lossy())).to("write commands for gdb")?;
        gdb.arg("-x").arg(script);
    }
    gdb.arg("-quiet").args(arguments).spawn().map_err(|error| {
        Error::Debugger(format!("cannot start {}: {error}; install gdb, or name it with --gdb", program.display()))
    })
}

/// Serves until `gdb` has exited or, without one, until a client has detached.
fn serve_connections(target: &mut Target, listener: &Listener, mut gdb: Option<&mut Child>) -> Result<u8, Error> {
    loop {
        if let Some(signal) = target.session.navigator.quit_signal() {
            return Ok(128 + signal as u8);
        }
        if let Some(status) = gdb.as_mut().map(|gdb| gdb.try_wait()).transpose().to("wait for gdb")?.flatten() {
            return Ok(status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8);
        }
        let Some(socket) = listener.accept().to("accept a connection from gdb")? else { continue };
        target.session.reset();
        target.session.navigator.interrupter = Some(socket.try_clone().to("accept a connection from gdb")?);
        let ending = converse(target, socket.into());
        target.session.navigator.interrupter = None;
        match ending {
            Ok(true) if gdb.is_none() => return Ok(0),
            Ok(_) => {}
            Err(error) if error.is_target_error() => return Err(error.into_target_error().expect("it is one")),
            Err(error) if error.is_connection_error() => {}
            Err(error) => crate::say(format_args!("closing the connection to the debugger: {error}")),
        }
    }
}

/// Returns whether the client has said that it is done, rather than just hung up.
fn converse(target: &mut Target, mut socket: UnixStream) -> Result<bool, GdbStubError<Error, io::Error>> {
    let Ok(writer) = socket.try_clone() else { return Ok(false) };
    let stub = GdbStub::builder(Connection::new(writer)).packet_buffer_size(PACKET_SIZE).build();
    let mut machine = stub.expect("the stub has a buffer").run_state_machine(target)?;
    let (mut framer, mut bytes) = (Framer::default(), [0; 4096]);
    while target.session.navigator.quit_signal().is_none() {
        if !is_readable(socket.as_fd()) {
            continue;
        }
        let Ok(length @ 1..) = socket.read(&mut bytes) else { break };
        let mut received = bytes[..length].iter().filter_map(|&byte| framer.push(byte)).peekable();
        while let Some(incoming) = received.next() {
            target.session.navigator.has_read_interrupt = received.peek().is_some_and(Incoming::is_interrupt);
            machine = deliver(machine, target, &incoming)?;
            if matches!(machine, Machine::Disconnected(_)) {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

type Stub<'a, 'b> = Machine<'a, Target<'b>, Connection>;

/// Has one packet answered, and carries out the motion that it asks for.
fn deliver<'a, 'b>(
    mut machine: Stub<'a, 'b>,
    target: &mut Target<'b>,
    incoming: &Incoming,
) -> Result<Stub<'a, 'b>, GdbStubError<Error, io::Error>> {
    if let Machine::Idle(idle) = &mut machine {
        if incoming.payload() == b"QStartNoAckMode" {
            idle.borrow_conn().stop_acknowledging();
        } else if let Some(reply) = target.answer_extra(incoming.payload()) {
            // If the client has gone, the next read says so.
            let _ = idle.borrow_conn().reply(&reply);
            return Ok(machine);
        }
    }
    for &byte in &incoming.for_stub() {
        machine = match machine {
            Machine::Idle(idle) => idle.incoming_data(target, byte)?,
            other => other,
        };
    }
    match machine {
        Machine::Running(running) => {
            let reason = target.stop.take().expect("a motion has ended when the stub hears of it");
            running.report_stop(target, reason)
        }
        // The byte has ended the motion just by being there to read.
        Machine::CtrlCInterrupt(interrupt) => interrupt.interrupt_handled(target, None::<MultiThreadStopReason<u64>>),
        other => Ok(other),
    }
}
