//! The accesses of `memcpy` and its kin, worked out from their arguments.
//!
//! Their instructions would tell less: they read whole vectors, well past the end of a string.

use ditto_format::log::Span;
use ditto_format::races::Transfer;

use crate::host::guest;
use crate::machine::Access;

/// The program's bytes from `address` on, for as long as they can be read.
fn bytes_at(mut address: u64) -> impl Iterator<Item = u8> {
    const PIECE: usize = 64;
    let skipped = address as usize % PIECE;
    address -= skipped as u64;
    let pieces = core::iter::from_fn(move || {
        address += PIECE as u64;
        guest::read_array::<PIECE>(address - PIECE as u64)
    });
    pieces.flatten().skip(skipped)
}

/// How many of the items are looked at to find one that `ends` the search, at most `limit`.
fn searched<T>(items: impl Iterator<Item = T>, limit: u64, ends: impl Fn(T) -> bool) -> u64 {
    let mut count = 0;
    let _ = items.take(limit as usize).inspect(|_| count += 1).any(ends);
    count
}

/// The bytes of a string with its terminator, at most `limit`.
fn string_size(address: u64, limit: u64) -> u64 {
    searched(bytes_at(address), limit, |byte| byte == 0)
}

fn access(start: u64, length: u64, writes: bool) -> Access {
    Access { span: Span::new(start, length), writes }
}

/// The accesses of a call that is about to begin, unless only its result can tell.
pub fn before(transfer: Transfer, [first, second, third]: [u64; 3]) -> Option<[Access; 3]> {
    use Transfer::*;
    // The bytes read at the first argument and at the second, and those written from the first on.
    let (at_first, at_second, written) = match transfer {
        Memcpy => (0, third, 0..third),
        Memset => (0, 0, 0..third),
        Bzero => (0, 0, 0..second),
        Memcmp => (third, third, 0..0),
        Memchr => (searched(bytes_at(first), third, |byte| byte == second as u8), 0, 0..0),
        Strlen => (string_size(first, u64::MAX), 0, 0..0),
        Strnlen => (string_size(first, second), 0, 0..0),
        Strchr => (searched(bytes_at(first), u64::MAX, |byte| byte == second as u8 || byte == 0), 0, 0..0),
        Strcpy | Strcat => {
            let kept = if transfer == Strcat { string_size(first, u64::MAX).saturating_sub(1) } else { 0 };
            let copied = string_size(second, u64::MAX);
            (kept, copied, kept..kept + copied)
        }
        Strncpy => (0, string_size(second, third), 0..third),
        Strcmp | Strncmp => {
            let limit = if transfer == Strncmp { third } else { u64::MAX };
            let pairs = bytes_at(first).zip(bytes_at(second));
            let compared = searched(pairs, limit, |(left, right)| left != right || left == 0);
            (compared, compared, 0..0)
        }
        Write => (0, third, 0..0),
        Fwrite => (second.saturating_mul(third), 0, 0..0),
        Read | Fread | Fgets | Sprintf | Snprintf => return None,
    };
    let written = access(first.wrapping_add(written.start), written.end - written.start, true);
    Some([access(first, at_first, false), access(second, at_second, false), written])
}

/// What one of those others has written.
pub fn after(transfer: Transfer, [first, second, third]: [u64; 3], result: u64) -> Option<Access> {
    let printed = u64::try_from(result as i32).map_or(0, |length| length + 1);
    let (start, length) = match transfer {
        Transfer::Read if result as i64 > 0 => (second, result.min(third)),
        Transfer::Fread => (first, result.saturating_mul(second)),
        Transfer::Fgets if result != 0 => (first, string_size(first, u64::MAX)),
        Transfer::Sprintf => (first, printed),
        Transfer::Snprintf => (first, printed.min(second)),
        _ => return None,
    };
    Some(access(start, length, true))
}
