//! Adaptive probabilities. A decision's log-odds are the sum of one learnt weight for each of its
//! contexts, as in logistic regression.

use std::array;

use crate::range::{CERTAIN, Coder};

/// Log-odds are in units of 1/`BIT` of a doubling.
pub const BIT: i32 = 1 << 16;

/// The values that one context can take.
const CONTEXT_VALUES: usize = 512;

/// Learning rates are in units of 2^-30. They start high, and fall as a weight sees evidence.
const FIRST_RATE: i32 = 232_000_000;
const LAST_RATE: i32 = 9_300_000;

/// The probability for each 32nd of a doubling of the odds, from 2^-16 to 2^16.
const PROBABILITIES: [u16; 1024] = {
    /// 2^(-1/32), in units of 2^-32.
    const STEP: u64 = 4_202_935_003;
    let (mut table, mut odds, mut distance) = ([1; 1024], 1 << 31, 0);
    while distance < 512 {
        let unlikely = (odds * CERTAIN as u64).div_ceil(odds + (1 << 31));
        table[512 - distance] = unlikely as u16;
        table[512 + distance] = (CERTAIN as u64 - unlikely) as u16;
        (odds, distance) = ((odds * STEP) >> 32, distance + 1);
    }
    table
};

#[derive(Clone, Copy)]
struct Weight {
    value: i32,
    rate: i32,
}

/// For one kind of decision, with `N` contexts.
pub struct Model<const N: usize>(Box<[[Weight; CONTEXT_VALUES]; N]>);

impl<const N: usize> Model<N> {
    /// Before it has learnt anything, it gives these `log_odds`.
    pub fn new(log_odds: i32) -> Self {
        let weight = Weight {
            value: log_odds / N as i32,
            rate: FIRST_RATE,
        };
        Self(Box::new([[weight; CONTEXT_VALUES]; N]))
    }

    #[inline(always)]
    pub fn log_odds(&self, contexts: &[usize; N]) -> i32 {
        let weights: [_; N] = array::from_fn(|at| self.0[at][contexts[at] % CONTEXT_VALUES].value);
        weights.into_iter().fold(0, i32::wrapping_add)
    }

    /// Codes a decision as [`Coder::code`] does, and learns from it.
    #[inline(always)]
    pub fn code(
        &mut self,
        coder: &mut impl Coder,
        contexts: &[usize; N],
        truth: bool,
    ) -> Option<bool> {
        let step = self.log_odds(contexts) >> 11;
        let probability = PROBABILITIES[(step.clamp(-512, 511) + 512) as usize];
        let decision = coder.code(probability.into(), truth)?;

        let (probability, certain) = (i64::from(probability), i64::from(CERTAIN));
        let error = i64::from(decision) * certain - probability;
        let information = (probability * (certain - probability)) >> 16;
        for (table, context) in self.0.iter_mut().zip(contexts) {
            let weight = &mut table[context % CONTEXT_VALUES];
            let rate = i64::from(weight.rate);
            let change = (error * rate + (1 << 29)) >> 30;
            weight.value = weight.value.wrapping_add(change as i32);
            let slowing = ((rate - i64::from(LAST_RATE)) * rate) >> 30;
            weight.rate -= ((slowing * information) >> 16) as i32;
        }
        Some(decision)
    }
}

/// Codes a decision that is as likely one way as the other.
#[inline(always)]
pub fn code_even(coder: &mut impl Coder, truth: bool) -> Option<bool> {
    coder.code(CERTAIN / 2, truth)
}

/// For small signed numbers.
pub struct NumberModel(Model<1>);

impl NumberModel {
    /// The most bits that a magnitude has.
    const LONGEST: u32 = 8;

    pub fn new() -> Self {
        Self(Model::new(0))
    }

    /// The magnitude's length in unary, its bits below the first, and the sign.
    pub fn code(&mut self, coder: &mut impl Coder, truth: i32) -> Option<i32> {
        let mut length = 0;
        while length < Self::LONGEST
            && self
                .0
                .code(coder, &[length as usize], truth.abs() >> length > 0)?
        {
            length += 1;
        }
        if length == 0 {
            return Some(0);
        }
        let mut magnitude = 1;
        for bit in (0..length - 1).rev() {
            magnitude = 2 * magnitude + i32::from(code_even(coder, truth.abs() >> bit & 1 == 1)?);
        }
        let is_negative = code_even(coder, truth < 0)?;
        Some(if is_negative { -magnitude } else { magnitude })
    }
}
