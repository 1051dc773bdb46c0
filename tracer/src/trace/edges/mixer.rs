//! Makes one chance of several: a weighted sum of their log odds, with weights that learn from each bit.
//!
//! Every constant here is part of the format.

use super::coder::Chance;

/// Log odds are natural logarithms, counted in parts of this size.
const UNIT: i32 = 128;
/// The log odds of the best chance that there is.
const CERTAIN: i32 = 11 * UNIT;
/// Weights are counted in parts of this size.
const WHOLE: i32 = 1 << 16;
const MAX_WEIGHT: i32 = 2 * WHOLE;
/// The error, times an input, over two to the power of this, corrects its weight.
const SLOWNESS: u32 = 13;
/// Chances that agree but for this many low bits have the same log odds.
const BLUR: u32 = 4;

/// By log odds from `-CERTAIN`. Only exactly specified operations, so that every compiler gives the same table.
static CHANCES: [Chance; 2 * CERTAIN as usize + 1] = {
    let (mut chances, mut odds, mut step) = ([0; _], 1.0, 0);
    while step <= CERTAIN {
        let worse = (65536.0 / (1.0 + odds)) as Chance;
        (chances[(CERTAIN - step) as usize], chances[(CERTAIN + step) as usize]) = (worse, worse.wrapping_neg());
        (odds, step) = (odds * (2 * UNIT + 1) as f64 / (2 * UNIT - 1) as f64, step + 1);
    }
    chances
};

/// The inverse.
static LOG_ODDS: [i16; 1 << (Chance::BITS - BLUR)] = {
    let (mut table, mut index, mut place) = ([0; _], 0, 0);
    while index < table.len() {
        while (CHANCES[place] as usize) < (2 * index + 1) << (BLUR - 1) {
            place += 1;
        }
        table[index] = place as i16 - CERTAIN as i16;
        index += 1;
    }
    table
};

#[derive(Clone, Copy)]
pub struct Mixer<const MOST: usize> {
    weights: [i32; MOST],
}

impl<const MOST: usize> Mixer<MOST> {
    /// For when this many inputs have something to say.
    pub fn among(count: u32) -> Self {
        Self { weights: [5 * WHOLE / (4 * count as i32 + 2); _] }
    }

    /// Gives the mix of `chances` to `code`, and learns from the bit that it returns.
    #[inline(always)]
    pub fn code<const N: usize>(&mut self, chances: [Chance; N], code: impl FnOnce(Chance) -> bool) -> bool {
        let inputs = chances.map(|chance| i32::from(LOG_ODDS[usize::from(chance >> BLUR)]));
        let sum = inputs.iter().zip(self.weights).map(|(input, weight)| input * weight).sum::<i32>() / WHOLE;
        let chance = CHANCES[(sum.clamp(-CERTAIN, CERTAIN) + CERTAIN) as usize];
        let bit = code(chance);
        let error = (i32::from(bit) << Chance::BITS) - i32::from(chance);
        for (weight, input) in self.weights.iter_mut().zip(inputs) {
            *weight = (*weight + ((error * input + (1 << (SLOWNESS - 1))) >> SLOWNESS)).clamp(-MAX_WEIGHT, MAX_WEIGHT);
        }
        bit
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tables_are_pinned_and_never_certain() {
        let bytes: Vec<u8> = CHANCES.iter().flat_map(|chance| chance.to_le_bytes()).collect();
        assert_eq!(crc32fast::hash(&bytes), 2_804_290_530);
        assert!(CHANCES.is_sorted() && CHANCES[0] > 0);
    }

    #[test]
    fn it_learns_which_input_to_believe() {
        let (mut mixer, mut last) = (Mixer::<2>::among(2), 0);
        for _ in 0..200 {
            mixer.code([60_000, 5_000], |chance| {
                last = chance;
                true
            });
        }
        assert!(last > 58_000, "{last}");
    }
}
