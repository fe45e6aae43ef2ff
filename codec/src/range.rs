//! A binary range coder whose output can be cut after any byte.

/// Probabilities are in units of 1/`CERTAIN`, and lie strictly between 0 and that.
pub const CERTAIN: u32 = 1 << 16;

/// The range is widened by a byte whenever it falls below this.
const NARROWEST: u32 = 1 << 24;

/// The encoder or the decoder. One walk through a group serves both, so they cannot disagree.
pub trait Coder {
    /// Codes one decision that is true with that `probability`. The encoder writes `truth`, and the
    /// decoder ignores it. `None` once the bytes have run out.
    fn code(&mut self, probability: u32, truth: bool) -> Option<bool>;

    /// How many bytes have been written or read.
    fn position(&self) -> usize;
}

pub struct Encoder {
    bytes: Vec<u8>,
    limit: usize,
    low: u32,
    range: u32,
}

impl Encoder {
    /// It appends to `bytes`, until they have reached `limit`.
    pub fn new(bytes: Vec<u8>, limit: usize) -> Self {
        Self {
            bytes,
            limit,
            low: 0,
            range: u32::MAX,
        }
    }

    /// A stream that has reached its limit is cut there, so that a decoder stops within the decisions
    /// that were made.
    pub fn finish(mut self) -> Vec<u8> {
        self.bytes.extend(self.low.to_be_bytes());
        self.bytes.truncate(self.limit);
        self.bytes
    }

    fn carry(&mut self) {
        for byte in self.bytes.iter_mut().rev() {
            *byte = byte.wrapping_add(1);
            if *byte != 0 {
                break;
            }
        }
    }
}

impl Coder for Encoder {
    #[inline]
    fn code(&mut self, probability: u32, truth: bool) -> Option<bool> {
        if self.bytes.len() >= self.limit {
            return None;
        }
        let split = self.range / CERTAIN * probability;
        if truth {
            self.range = split;
        } else {
            let carries;
            (self.low, carries) = self.low.overflowing_add(split);
            self.range -= split;
            if carries {
                self.carry();
            }
        }
        while self.range < NARROWEST {
            self.bytes.push((self.low >> 24) as u8);
            (self.low, self.range) = (self.low << 8, self.range << 8);
        }
        Some(truth)
    }

    fn position(&self) -> usize {
        self.bytes.len()
    }
}

pub struct Decoder<'a> {
    bytes: &'a [u8],
    /// Beyond the end once a byte has been missed.
    position: usize,
    code: u32,
    range: u32,
}

impl<'a> Decoder<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self {
            bytes,
            position: 4,
            code: bytes.first_chunk().copied().map_or(0, u32::from_be_bytes),
            range: u32::MAX,
        }
    }
}

impl Coder for Decoder<'_> {
    #[inline]
    fn code(&mut self, probability: u32, _: bool) -> Option<bool> {
        if self.position > self.bytes.len() {
            return None;
        }
        let split = self.range / CERTAIN * probability;
        let decision = self.code < split;
        if decision {
            self.range = split;
        } else {
            (self.code, self.range) = (self.code - split, self.range - split);
        }
        while self.range < NARROWEST {
            let byte = self.bytes.get(self.position).copied().unwrap_or(0);
            (self.code, self.range) = (self.code << 8 | u32::from(byte), self.range << 8);
            self.position += 1;
        }
        Some(decision)
    }

    fn position(&self) -> usize {
        self.position
    }
}
