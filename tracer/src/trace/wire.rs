//! The two kinds of field that records are made of: unsigned LEB128 numbers, and byte strings behind their length.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use ditto_format::leb128;

use super::error::Flaw;

pub struct FieldWriter<'a>(pub &'a mut Vec<u8>);

impl FieldWriter<'_> {
    pub fn number(&mut self, number: impl Into<u64>) -> &mut Self {
        leb128::write(number.into(), |byte| self.0.push(byte));
        self
    }

    pub fn count(&mut self, count: usize) -> &mut Self {
        self.number(count as u64)
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.count(bytes.len()).0.extend_from_slice(bytes);
        self
    }

    pub fn string(&mut self, string: impl AsRef<OsStr>) -> &mut Self {
        self.bytes(string.as_ref().as_bytes())
    }
}

pub struct FieldReader<'a>(pub &'a [u8]);

const ENDS_EARLY: Flaw = Flaw::Malformed("a record ends inside a field");
const OUT_OF_RANGE: Flaw = Flaw::Malformed("a number is out of range");

impl<'a> FieldReader<'a> {
    pub fn number<T: TryFrom<u64>>(&mut self) -> Result<T, Flaw> {
        match leb128::read_strictly(&mut self.0) {
            Ok(number) => number.try_into().map_err(|_| OUT_OF_RANGE),
            Err(leb128::Error::TooLarge) => Err(OUT_OF_RANGE),
            Err(leb128::Error::EndsEarly) => Err(ENDS_EARLY),
        }
    }

    pub fn bytes(&mut self) -> Result<&'a [u8], Flaw> {
        let length = self.number()?;
        let (bytes, rest) = self.0.split_at_checked(length).ok_or(ENDS_EARLY)?;
        self.0 = rest;
        Ok(bytes)
    }

    pub fn string(&mut self) -> Result<OsString, Flaw> {
        Ok(OsStr::from_bytes(self.bytes()?).to_owned())
    }

    /// A version or a feature. Messages quote these, so nothing that a terminal would act on gets through.
    pub fn name(&mut self) -> Result<String, Flaw> {
        let bytes = self.bytes()?;
        if !bytes.iter().all(|byte| (b' '..=b'~').contains(byte)) {
            return Err(Flaw::Malformed("a name is not printable ASCII"));
        }
        Ok(bytes.iter().copied().map(char::from).collect())
    }

    pub fn list<T>(
        &mut self,
        what: &'static str,
        limit: usize,
        mut item: impl FnMut(&mut Self) -> Result<T, Flaw>,
    ) -> Result<Vec<T>, Flaw> {
        let count = self.number()?;
        Flaw::check_limit(what, count, limit as u64)?;
        (0..count).map(|_| item(self)).collect()
    }
}
