//! Reads a piece of a log, whose packed edges may need the model that earlier pieces have trained.

use super::{CHANGED, Source};
use crate::trace::edges::{CHAIN_PIECES, Model};
use crate::trace::error::ReadError;
use crate::trace::index::{LogExtent, ThreadIndex};
use crate::trace::record::Record;
use crate::trace::wire::FieldReader;

impl Source {
    pub(super) fn read_log(&mut self, log: &ThreadIndex, index: usize) -> Result<Vec<u8>, ReadError> {
        let (thread, pieces) = (log.start.thread, &log.pieces);
        let is_packed = |&index: &usize| pieces[index].packed_at.is_some();
        if !is_packed(&index) {
            return self.read(pieces[index].data).map(<[u8]>::to_vec);
        }
        // Back to the start of the chain, or to where the last read has left off. Too long a chain fails below.
        let (mut kept, mut model, mut chain) = (self.models.remove(&thread), None, vec![index]);
        let mut earlier = (0..index).rev().filter(is_packed).take(CHAIN_PIECES as usize);
        while let Some(before) = chain.last().filter(|&&last| pieces[last].goes_on).and_then(|_| earlier.next()) {
            if let Some((_, left)) = kept.take_if(|(last, _)| *last == before) {
                model = Some(left);
                break;
            }
            chain.push(before);
        }
        let mut model = model.unwrap_or_default();
        let bytes = chain.into_iter().rev().try_fold(Vec::new(), |_, index| self.unpack(pieces[index], &mut model))?;
        if (index + 1..pieces.len()).find(is_packed).is_some_and(|next| pieces[next].goes_on) {
            self.models.insert(thread, (index, model));
        }
        Ok(bytes)
    }

    fn unpack(&mut self, piece: LogExtent, model: &mut Model) -> Result<Vec<u8>, ReadError> {
        let place = piece.packed_at.expect("a chain has only packed pieces");
        let packed = self.chunks.read(piece.data.chunk).and_then(|chunk| {
            match Record::decode(&mut FieldReader(chunk.records.get(place.get() as usize - 1..).ok_or(CHANGED)?))? {
                (Some(Record::Log { packed: Some(packed), .. }), _) => Ok(packed),
                _ => Err(CHANGED),
            }
        });
        let rest = self.read(piece.data)?;
        let whole = packed.and_then(|packed| packed.unpack(rest, model));
        let whole = whole.and_then(|whole| if whole.len() == piece.size as usize { Ok(whole) } else { Err(CHANGED) });
        whole.map_err(|flaw| flaw.into_error(self.path.clone(), piece.data.chunk))
    }
}
