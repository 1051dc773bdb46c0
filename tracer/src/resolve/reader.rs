//! Walks through a thread's relaxed log.

use ditto_format::log::accesses::{self, Codec, Item, Subject};
use ditto_format::log::{Decoder, Entry, Malformed};
use ditto_format::{Position, ThreadId};

use super::ResolveError;
use crate::trace::Trace;

/// Calls `visit` with each entry, its position, and the thread's clock before it.
pub fn each_entry(
    log: &mut Trace,
    thread: ThreadId,
    mut visit: impl FnMut(Entry, Position, u64) -> Result<(), ResolveError>,
) -> Result<(), ResolveError> {
    let (mut decoder, mut entries) = (Decoder::default(), 0);
    for index in 0.. {
        let Some(piece) = log.log_piece(thread, index)? else { break };
        let mut rest = &piece[..];
        while !rest.is_empty() {
            let (position, entry) = decoder.decode(&mut rest).map_err(|_| ResolveError::Malformed(thread))?;
            // No run gets near this, and the clocks that are worked out from it then cannot overflow.
            if position.0 >> 60 != 0 {
                return Err(ResolveError::Malformed(thread));
            }
            visit(entry, position, position.0 + entries)?;
            entries += u64::from(!matches!(entry, Entry::Accesses(_)));
        }
    }
    Ok(())
}

/// Decodes the payloads of one thread's `Entry::Accesses`, in order.
#[derive(Default)]
pub struct Payloads {
    codec: Codec,
    items: Vec<Item>,
}

impl Payloads {
    /// The subject, the epoch and the items.
    pub fn decode(&mut self, mut payload: &[u8]) -> Result<(Subject, u64, &mut [Item]), Malformed> {
        let subject = accesses::subject(payload)?;
        let mut own = (subject == Subject::Outcome).then(Box::<Codec>::default);
        let codec = own.as_deref_mut().unwrap_or(&mut self.codec);
        let epoch = codec.decode_heading(&mut payload)?;
        self.items.clear();
        while !payload.is_empty() {
            self.items.push(codec.decode(&mut payload)?);
        }
        Ok((subject, epoch, &mut self.items))
    }
}
