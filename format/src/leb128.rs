//! Numbers of variable length, as every part of a trace stores them.
//!
//! Each byte holds seven bits, lowest first, and has its top bit set if another follows. The functions are always
//! inlined, because the log's hot paths are built from them.

/// The most bytes that a number takes.
pub const MAX_LENGTH: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    EndsEarly,
    TooLarge,
}

#[inline(always)]
pub fn write(mut value: u64, mut put: impl FnMut(u8)) {
    while value >= 0x80 {
        put(value as u8 | 0x80);
        value >>= 7;
    }
    put(value as u8);
}

/// Takes a number off `input`. Bits of the tenth byte that do not fit are dropped.
#[inline(always)]
pub fn read(input: &mut &[u8]) -> Result<u64, Error> {
    let mut value = 0;
    for shift in (0..u64::BITS).step_by(7) {
        let byte = *input.split_off_first().ok_or(Error::EndsEarly)?;
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok(value);
        }
    }
    Err(Error::TooLarge)
}

/// The same, but refuses such bits.
#[inline(always)]
pub fn read_strictly(input: &mut &[u8]) -> Result<u64, Error> {
    let before = *input;
    let value = read(input)?;
    let overflows = before.len() - input.len() == MAX_LENGTH && before[MAX_LENGTH - 1] > 1;
    if overflows { Err(Error::TooLarge) } else { Ok(value) }
}

/// Moves the sign to the lowest bit, so that a small negative number is short too.
#[inline(always)]
pub const fn zigzag(value: i64) -> u64 {
    (value << 1 ^ value >> 63) as u64
}

#[inline(always)]
pub const fn unzigzag(value: u64) -> i64 {
    (value >> 1) as i64 ^ -((value & 1) as i64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_of_every_length_come_back_and_cut_ones_do_not() {
        for value in (0..64).flat_map(|bit| [1 << bit, u64::MAX >> bit]) {
            let mut bytes = Vec::new();
            write(value, |byte| bytes.push(byte));
            assert_eq!(bytes.len(), value.ilog2() as usize / 7 + 1);
            assert_eq!(read_strictly(&mut &bytes[..]), Ok(value));
            assert_eq!(read(&mut &bytes[..bytes.len() - 1]), Err(Error::EndsEarly));
            assert_eq!(zigzag(unzigzag(value)), value);
        }
        assert_eq!([0, -1, 1, i64::MIN].map(zigzag), [0, 1, 2, u64::MAX]);
    }

    #[test]
    fn only_the_strict_reader_minds_bits_that_do_not_fit() {
        let ending_with = |last: u8| [&[0x80; 9][..], &[last, 0]].concat();
        assert_eq!(read(&mut &ending_with(3)[..]), Ok(1 << 63));
        assert_eq!(read_strictly(&mut &ending_with(3)[..]), Err(Error::TooLarge));
        assert_eq!(read(&mut &ending_with(0x81)[..]), Err(Error::TooLarge));
    }
}
