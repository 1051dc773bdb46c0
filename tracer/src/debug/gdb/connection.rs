//! The packets between gdb and gdbstub, whole, so that `extras` can answer those which gdbstub does not know.

use std::io::{self, Write};
use std::os::unix::net::UnixStream;

use super::PACKET_SIZE;

/// What `extras` adds to the features that gdbstub announces.
const FEATURES: &str = ";qXfer:threads:read+;qXfer:libraries-svr4:read+;qXfer:siginfo:read+;qXfer:siginfo:write+";
/// With this feature gdbstub would call the process 1. Without it, gdb names threads by their recorded ids alone.
const MULTIPROCESS: &str = "multiprocess+";

fn frame(payload: &[u8]) -> Vec<u8> {
    let checksum = payload.iter().fold(0_u8, |sum, &byte| sum.wrapping_add(byte));
    [b"$", payload, format!("#{checksum:02x}").as_bytes()].concat()
}

fn payload(packet: &[u8]) -> &[u8] {
    packet.get(1..packet.len().saturating_sub(3)).unwrap_or_default()
}

fn without_multiprocess(features: &[u8]) -> String {
    String::from_utf8_lossy(features).replace(MULTIPROCESS, "multiprocess-")
}

/// A packet, or a single byte between packets.
pub struct Incoming(Vec<u8>);

impl Incoming {
    pub fn payload(&self) -> &[u8] {
        payload(&self.0)
    }

    pub fn is_interrupt(&self) -> bool {
        self.0 == [3]
    }

    pub fn for_stub(&self) -> Vec<u8> {
        match self.payload() {
            features if features.starts_with(b"qSupported") => frame(without_multiprocess(features).as_bytes()),
            _ => self.0.clone(),
        }
    }
}

#[derive(Default)]
pub struct Framer(Vec<u8>);

impl Framer {
    pub fn push(&mut self, byte: u8) -> Option<Incoming> {
        self.0.push(byte);
        let is_whole = !self.0.starts_with(b"$") || matches!(self.0[..], [.., b'#', _, _]);
        // gdbstub refuses a packet that is too long.
        (is_whole || self.0.len() > PACKET_SIZE).then(|| Incoming(std::mem::take(&mut self.0)))
    }
}

pub struct Connection {
    /// It may be a TCP socket, which is read and written by the same calls.
    socket: UnixStream,
    pending: Vec<u8>,
    /// Whether packets are still acknowledged.
    acknowledges: bool,
}

impl Connection {
    pub fn new(socket: UnixStream) -> Self {
        Self { socket, pending: Vec::new(), acknowledges: true }
    }

    pub fn reply(&mut self, payload: &[u8]) -> io::Result<()> {
        let acknowledgement: &[u8] = if self.acknowledges { b"+" } else { b"" };
        Write::write_all(&mut self.socket, &[acknowledgement, &frame(payload)].concat())
    }

    pub fn stop_acknowledging(&mut self) {
        self.acknowledges = false;
    }
}

impl gdbstub::conn::Connection for Connection {
    type Error = io::Error;

    fn write(&mut self, byte: u8) -> io::Result<()> {
        // A motion is acknowledged before it is carried out.
        if byte == b'+' && self.pending.is_empty() {
            return Write::write_all(&mut self.socket, b"+");
        }
        self.pending.push(byte);
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        let mut packet = std::mem::take(&mut self.pending);
        if payload(&packet).starts_with(b"PacketSize=") {
            packet = frame((without_multiprocess(payload(&packet)) + FEATURES).as_bytes());
        }
        Write::write_all(&mut self.socket, &packet)
    }
}
