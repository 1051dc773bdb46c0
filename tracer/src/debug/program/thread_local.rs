//! Finds thread-local variables. gdb leaves that to the stub, since its own way needs the C library's `libthread_db`.

use std::fs;

use super::{Link, Module, Program, bytes, word};
use crate::debug::session::Session;
use crate::elf::Elf;
use crate::elf::abi::PT_TLS;
use crate::error::Error;

/// glibc describes these fields of its `link_map` for debuggers, each as three 32-bit numbers that end with the offset.
const STATIC_OFFSET: &str = "_thread_db_link_map_l_tls_offset";
const MODULE_ID: &str = "_thread_db_link_map_l_tls_modid";
/// Where the thread's control block has its table of blocks, in glibc and in musl.
const TABLE: u64 = 8;

fn is_glibc(link: &&Link) -> bool {
    link.name.file_name().is_some_and(|name| name == "libc.so.6" || name == "libpthread.so.0")
}

impl Program {
    /// The start of the block that the module at `link` has in the thread with `thread_pointer`, if it has one yet.
    pub fn thread_local_block(
        &mut self,
        session: &mut Session,
        thread_pointer: u64,
        link: u64,
    ) -> Result<Option<u64>, Error> {
        let links = self.links(session)?;
        if thread_pointer == 0 {
            return Ok(None);
        }
        if links.first().is_none_or(|first| link == 0 || link == first.address) {
            // The executable's block ends just below the thread pointer.
            return Ok(self.executable.layout.segment(PT_TLS).map(|block| {
                let padding = block.memory.end.wrapping_neg() & block.alignment.saturating_sub(1);
                thread_pointer.wrapping_sub((block.memory.end - block.memory.start).wrapping_add(padding))
            }));
        }
        let mut field = |name| {
            let offset = links.iter().filter(is_glibc).find_map(|library| self.described(session, library, name))?;
            word(session, link.wrapping_add(offset))
        };
        if let Some(offset) = field(STATIC_OFFSET).filter(|&offset| offset as i64 > 0) {
            return Ok(Some(thread_pointer.wrapping_sub(offset)));
        }
        let id = match field(MODULE_ID) {
            Some(id) => id,
            None => count_blocks(session, &links, link)?,
        };
        let Some(table) = word(session, thread_pointer.wrapping_add(TABLE)) else { return Ok(None) };
        let (length, row) =
            if links.iter().any(|link| is_glibc(&link)) { (table.wrapping_sub(16), 16) } else { (table, 8) };
        let is_listed = word(session, length).is_some_and(|length| (1..=length).contains(&id));
        Ok(word(session, table.wrapping_add(id.wrapping_mul(row))).filter(|&block| is_listed && block as i64 > 0))
    }

    /// The offset of the field that `library` describes under `name`.
    fn described(&self, session: &mut Session, library: &Link, name: &str) -> Option<u64> {
        let file = fs::read(self.sysroot.find(&library.name)?).ok()?;
        let symbol = Elf::parse(&*file)?.symbols().find(|symbol| symbol.name == name)?;
        let offset = bytes(session, library.bias.wrapping_add(symbol.address).wrapping_add(8), 4);
        Some(u32::from_le_bytes(offset.try_into().ok()?).into())
    }
}

/// How many modules up to `last` have a block. That is its id, unless a library with a block has been unloaded.
fn count_blocks(session: &mut Session, links: &[Link], last: u64) -> Result<u64, Error> {
    let files = session.mapped_files()?;
    let count = links.iter().position(|link| link.address == last).map_or(0, |index| index + 1);
    let firsts = links[..count].iter().filter_map(|link| files.iter().find(|view| Some(view.file) == link.file));
    Ok(firsts
        .filter_map(|view| Module::at(session, view))
        .filter(|module| module.layout.segment(PT_TLS).is_some())
        .count() as u64)
}
