//! The packets that gdbstub does not know: thread names, libraries, thread-local variables and `siginfo`.

use std::fmt::Write;
use std::fs;

use super::target::Target;
use crate::debug::program::{Link, Sysroot};
use crate::error::{Attempt, Error};

const FAILED: &[u8] = b"E01";
const SIGINFO_SIZE: usize = 128;

fn hex_numbers<const N: usize>(text: &str) -> Option<[u64; N]> {
    let numbers: Option<Vec<_>> = text.split(',').map(|digits| u64::from_str_radix(digits, 16).ok()).collect();
    numbers?.try_into().ok()
}

/// The part of `object` that a `qXfer` with this `OFFSET,LENGTH` asks for.
fn transfer(object: &[u8], window: &str) -> Option<Vec<u8>> {
    let [offset, length] = hex_numbers(window)?;
    let rest = object.get(offset as usize..).unwrap_or_default();
    let part = &rest[..rest.len().min(length as usize)];
    let mut reply = vec![if part.len() == rest.len() { b'l' } else { b'm' }];
    for &byte in part {
        if b"#$}*".contains(&byte) { reply.extend([b'}', byte ^ 0x20]) } else { reply.push(byte) }
    }
    Some(reply)
}

fn escape_xml(text: &str) -> String {
    text.chars().fold(String::new(), |mut escaped, character| {
        match character {
            '<' | '>' | '&' | '"' => _ = write!(escaped, "&#{};", character as u32),
            _ if character.is_control() => escaped.push('?'),
            _ => escaped.push(character),
        }
        escaped
    })
}

impl Target<'_> {
    /// The reply, unless the packet is for gdbstub.
    pub fn answer_extra(&mut self, packet: &[u8]) -> Option<Vec<u8>> {
        if packet.starts_with(b"qXfer:siginfo:write:") {
            self.session.note_call_ends();
            return Some(format!("{SIGINFO_SIZE:x}").into());
        }
        if packet.starts_with(b"vKill") {
            // gdbstub would hang up without an answer. Without this packet, gdb sends one that needs none.
            return Some(Vec::new());
        }
        let packet = str::from_utf8(packet).ok()?;
        let reply = if let Some(window) = packet.strip_prefix("qXfer:threads:read::") {
            self.thread_list().map(|list| transfer(list.as_bytes(), window))
        } else if let Some(window) = packet.strip_prefix("qXfer:siginfo:read::") {
            if window.starts_with("0,") {
                self.session.note_call_begins();
            }
            self.signal_information().map(|information| transfer(&information, window))
        } else if let Some(request) = packet.strip_prefix("qXfer:libraries-svr4:read:") {
            self.library_list().map(|list| transfer(list?.as_bytes(), request.rsplit(':').next()?))
        } else if let Some(request) = packet.strip_prefix("qGetTLSAddr:") {
            hex_numbers(request).map_or(Ok(None), |request| self.thread_local_address(request))
        } else {
            // Backwards, this alone says whether one thread moves or all. gdbstub puts a thread in place of "any".
            self.lone_tid = hex_numbers(packet.strip_prefix("Hc")?).map(|[tid]| tid as u32).filter(|&tid| tid != 0);
            return None;
        };
        Some(reply.inspect_err(|error| crate::say(error)).ok().flatten().unwrap_or(FAILED.into()))
    }

    fn thread_list(&mut self) -> Result<String, Error> {
        let executable = self.program.name.file_name().unwrap_or_default().as_encoded_bytes();
        let mut list = String::from("<threads>");
        for view in self.session.threads()?.clone() {
            // Linux names a thread after its executable, in as many bytes as there is room for.
            let name = if view.name[0] == 0 { executable } else { &view.name };
            let name: Vec<_> = name.iter().copied().take(view.name.len() - 1).take_while(|&byte| byte != 0).collect();
            let (tid, name) = (self.session.tid(view.thread), escape_xml(&String::from_utf8_lossy(&name)));
            let _ = write!(list, r#"<thread id="{tid:x}" name="{name}"/>"#);
        }
        Ok(list + "</threads>")
    }

    /// Takes the shim off the list if `hooks.py` is there to load its symbols instead.
    fn hide_shim(&self, links: &mut Vec<Link>) -> Result<(), Error> {
        let script = self.program.sysroot.folder.with_file_name("shim-symbols.gdb");
        if script.exists() {
            let load = |Link { name, bias, .. }| {
                Some(format!("add-symbol-file {:?} -o {bias:#x}\n", self.program.sysroot.find(&name)?))
            };
            let commands: String = links.extract_if(.., |link| Sysroot::is_shim(&link.name)).filter_map(load).collect();
            fs::write(script, commands).to("write commands for gdb")?;
        }
        Ok(())
    }

    /// `None` until the dynamic linker has a list. gdbstub knows this packet, but would not let it look at the process.
    fn library_list(&mut self) -> Result<Option<String>, Error> {
        let mut links = self.program.links(&mut self.session)?;
        self.hide_shim(&mut links)?;
        let namespace = self.program.rendezvous(&mut self.session).unwrap_or(0);
        Ok(links.split_first().map(|(main, libraries)| {
            let mut list = format!(r#"<library-list-svr4 version="1.0" main-lm="{:#x}">"#, main.address);
            for link in libraries {
                let _ = write!(
                    list,
                    r#"<library name="{}" lm="{:#x}" l_addr="{:#x}" l_ld="{:#x}" lmid="{namespace:#x}"/>"#,
                    escape_xml(&link.name.to_string_lossy()),
                    link.address,
                    link.bias,
                    link.dynamic
                );
            }
            list + "</library-list-svr4>"
        }))
    }

    fn signal_information(&mut self) -> Result<[u8; SIGINFO_SIZE], Error> {
        let signal = self.session.thread(self.focus)?.map(|view| view.signal).unwrap_or_default();
        let mut information = [0; SIGINFO_SIZE];
        information[0] = signal.number;
        information[8..12].copy_from_slice(&signal.code.to_le_bytes());
        information[16..24].copy_from_slice(&signal.address.to_le_bytes());
        Ok(information)
    }

    fn thread_local_address(&mut self, [tid, offset, link]: [u64; 3]) -> Result<Option<Vec<u8>>, Error> {
        let Some(view) = self.session.thread_with_tid(tid as u32)? else { return Ok(None) };
        let block = self.program.thread_local_block(&mut self.session, view.thread_pointer, link)?;
        Ok(block.map(|block| format!("{:x}", block.wrapping_add(offset)).into()))
    }
}
