//! Binary arithmetic coding. Writing and reading are one operation, so that a model is written once for both.

/// The chance of a one, out of 2¹⁶. It is never zero.
pub type Chance = u16;
pub const EVEN: Chance = 1 << 15;

pub trait Coder {
    /// A writer takes `bit` and returns it. A reader ignores it and returns the one that was written.
    fn bit(&mut self, chance: Chance, bit: bool) -> bool;
}

/// What is undecided of the code's next four bytes.
struct Interval {
    low: u32,
    high: u32,
}

impl Interval {
    const WHOLE: Self = Self { low: 0, high: u32::MAX };

    /// The last value that stands for a one.
    #[inline]
    fn middle(&self, chance: Chance) -> u32 {
        self.low + ((u64::from(self.high - self.low) * u64::from(chance)) >> 16) as u32
    }

    /// Keeps the side of `middle` that `bit` names, and hands each byte that this decides to `shift`.
    #[inline]
    fn narrow(&mut self, middle: u32, bit: bool, mut shift: impl FnMut(u8)) {
        (self.low, self.high) = if bit { (self.low, middle) } else { (middle + 1, self.high) };
        while (self.low ^ self.high) >> 24 == 0 {
            shift((self.low >> 24) as u8);
            (self.low, self.high) = (self.low << 8, self.high << 8 | 0xff);
        }
    }
}

pub struct Writer {
    interval: Interval,
    bytes: Vec<u8>,
}

impl Writer {
    pub fn new() -> Self {
        Self { interval: Interval::WHOLE, bytes: Vec::new() }
    }

    /// A reader supplies zeros after the end, so one more byte puts the code inside the interval.
    pub fn finish(mut self) -> Vec<u8> {
        self.bytes.push((self.interval.high >> 24) as u8);
        self.bytes
    }
}

impl Coder for Writer {
    #[inline]
    fn bit(&mut self, chance: Chance, bit: bool) -> bool {
        self.interval.narrow(self.interval.middle(chance), bit, |byte| self.bytes.push(byte));
        bit
    }
}

pub struct Reader<'a> {
    interval: Interval,
    code: u32,
    rest: &'a [u8],
}

fn shift_in(code: &mut u32, rest: &mut &[u8]) {
    *code = *code << 8 | u32::from(rest.split_off_first().copied().unwrap_or(0));
}

impl<'a> Reader<'a> {
    pub fn new(mut rest: &'a [u8]) -> Self {
        let mut code = 0;
        (0..size_of_val(&code)).for_each(|_| shift_in(&mut code, &mut rest));
        Self { interval: Interval::WHOLE, code, rest }
    }
}

impl Coder for Reader<'_> {
    #[inline]
    fn bit(&mut self, chance: Chance, _: bool) -> bool {
        let middle = self.interval.middle(chance);
        let bit = self.code <= middle;
        self.interval.narrow(middle, bit, |_| shift_in(&mut self.code, &mut self.rest));
        bit
    }
}
