//! What is known so far of the coefficients of one block. They are numbered in coding order, and a
//! set of them is a mask with a bit for each.

use crate::dct::{self, Matrix, SCAN};
use crate::picture::FRACTION_BITS;

/// A block's quantized coefficients, in coding order.
pub type Levels = [i16; 64];

/// For each coefficient, how much it says about each other one, and the set of those that touch it.
static INFLUENCE: [([u8; 64], u64); 64] = {
    let (mut table, mut pair) = ([([0; 64], 0); 64], 0);
    while pair < 64 * 64 {
        let (own, other) = (pair / 64, pair % 64);
        let down = SCAN[own].0.abs_diff(SCAN[other].0);
        let across = SCAN[own].1.abs_diff(SCAN[other].1);
        let weight = match (down, across) {
            (0, 1) | (1, 0) => 3,
            (1, 1) => 2,
            (0, 2) | (2, 0) => 1,
            _ => 0,
        };
        table[own].0[other] = weight;
        table[own].1 |= ((weight > 1) as u64) << other;
        pair += 1;
    }
    table
};

/// The members of a set, in coding order.
#[inline(always)]
pub fn members(mut set: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let first = (set != 0).then(|| set.trailing_zeros() as usize);
        set &= set.wrapping_sub(1);
        first
    })
}

/// How many bits a number has, up to `most`.
#[inline(always)]
pub fn bit_length(number: u32, most: usize) -> usize {
    ((u32::BITS - number.leading_zeros()) as usize).min(most)
}

#[derive(Clone)]
pub struct Block {
    /// Those that are known not to be zero.
    pub significant: u64,
    /// Those that touch a significant one.
    pub adjacent: u64,
    /// Those whose bit in the current bitplane is known.
    pub visited: u64,
    negative: u64,
    /// The sum of the magnitudes, in units of the current bitplane.
    pub energy: u8,
    /// The same for each coefficient's surroundings, weighted by [`INFLUENCE`].
    pub surroundings: [u8; 64],
    /// A class for the magnitude of the base's own coefficient.
    pub base: [u8; 64],
    /// The bits that are known, and then a 1, which makes it the middle of what is possible.
    pub magnitudes: [u16; 64],
}

impl Block {
    pub const EMPTY: Self = Self {
        significant: 0,
        adjacent: 0,
        visited: 0,
        negative: 0,
        energy: 0,
        surroundings: [0; 64],
        base: [0; 64],
        magnitudes: [0; 64],
    };

    /// Over these samples of the base.
    #[inline(always)]
    pub fn over(base: &Matrix) -> Self {
        let (coefficients, mut block) = (dct::forward(base), Self::EMPTY);
        for (class, (row, column)) in block.base.iter_mut().zip(SCAN).skip(1) {
            let magnitude = (coefficients[row][column].unsigned_abs() * 3 / 4) >> FRACTION_BITS;
            *class = 1 + bit_length(magnitude, 6) as u8;
        }
        block
    }

    pub fn start_bitplane(&mut self) {
        self.visited = 0;
        self.energy = self.energy.saturating_mul(2);
        for sum in &mut self.surroundings {
            *sum = sum.saturating_add(*sum);
        }
    }

    /// Those that are zero as far as is known, and may turn out otherwise in this bitplane.
    pub fn undecided(&self) -> u64 {
        !(self.significant | self.visited)
    }

    /// A coefficient's first 1 is in this `bitplane`.
    #[inline(always)]
    pub fn discover(&mut self, at: usize, bitplane: u32, is_negative: bool) {
        self.significant |= 1 << at;
        self.negative |= u64::from(is_negative) << at;
        self.adjacent |= INFLUENCE[at].1;
        self.refine(at, bitplane, true);
    }

    #[inline(always)]
    pub fn refine(&mut self, at: usize, bitplane: u32, bit: bool) {
        let known = self.magnitudes[at] & !(1 << bitplane) | u16::from(bit) << bitplane;
        self.magnitudes[at] = known | 1 << (bitplane - 1);
        if bit {
            self.energy = self.energy.saturating_add(1);
            for (sum, weight) in self.surroundings.iter_mut().zip(INFLUENCE[at].0) {
                *sum = sum.saturating_add(weight);
            }
        }
    }

    /// The best guess at each significant coefficient, in fixed point. Small values are the more
    /// likely, so it lies below the middle, most of all while only the first bit is known.
    #[inline(always)]
    pub fn estimates(&self) -> impl Iterator<Item = (usize, i32)> {
        members(self.significant).map(|at| {
            let middle = i32::from(self.magnitudes[at]);
            let half = 1 << middle.trailing_zeros();
            let sixteenths = if middle == 3 * half { 4 } else { 2 };
            let estimate = (middle << FRACTION_BITS) - sixteenths * half;
            let is_negative = self.negative >> at & 1 == 1;
            (at, if is_negative { -estimate } else { estimate })
        })
    }
}
