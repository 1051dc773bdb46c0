//! C strings without libc, whose string functions a sanitizer may have replaced and not yet initialised.
//!
//! Contract for `unsafe`: a [`Text`] points into a string that ends with a NUL and outlives it.

#![allow(unsafe_code)]

use core::ffi::CStr;

#[derive(Clone, Copy)]
pub struct Text(*const u8);

impl Text {
    /// # Safety
    ///
    /// See the module's contract.
    pub unsafe fn new(start: *const u8) -> Self {
        Self(start)
    }

    pub const fn literal(text: &'static CStr) -> Self {
        Self(text.as_ptr().cast())
    }

    pub fn as_ptr(self) -> *const u8 {
        self.0
    }

    pub fn bytes<'a>(self) -> &'a [u8] {
        // SAFETY: these are the bytes before the NUL.
        unsafe { core::slice::from_raw_parts(self.0, self.count()) }
    }

    pub fn is_empty(mut self) -> bool {
        self.next().is_none()
    }

    pub fn strip_prefix(mut self, mut prefix: Self) -> Option<Self> {
        prefix.all(|byte| self.next() == Some(byte)).then_some(self)
    }

    pub fn equals(self, other: Self) -> bool {
        self.strip_prefix(other).is_some_and(Self::is_empty)
    }
}

impl Iterator for Text {
    type Item = u8;

    fn next(&mut self) -> Option<u8> {
        // SAFETY: the pointer never moves past the NUL. The read is volatile so that no loop becomes a call of
        // `strlen`.
        let byte = unsafe { self.0.read_volatile() };
        (byte != 0).then(|| {
            self.0 = self.0.wrapping_add(1);
            byte
        })
    }
}
