//! Predicts a temporal band from the base itself.
//!
//! Where the base differs from its own motion-compensated references, part of that is coding noise,
//! which the residual has with the opposite sign. So each DCT coefficient of that difference, times a
//! gain, is a guess at the band's coefficient. The encoder fits the gains to each group.

use std::array;

use crate::compensate::{Direction, compensate};
use crate::cpu::Cpu;
use crate::dct::Matrix;
use crate::hierarchy::Hierarchy;
use crate::model::NumberModel;
use crate::motion::{Motion, ONE};
use crate::picture::{FRACTION_BITS, Picture, Residual};
use crate::range::Coder;
use crate::transform;

/// A gain depends on the kind of band, on the frequency, and on the coefficient's magnitude.
const KINDS: usize = 4;
const FREQUENCIES: usize = 5;
const MAGNITUDES: usize = 6;

type Table<T> = [[[T; MAGNITUDES]; FREQUENCIES]; KINDS];

/// Gains are in 16ths.
const GAIN_BITS: u32 = 4;
const GREATEST_GAIN: i32 = 64;

/// Draws gains towards zero where few coefficients speak for them.
const CAUTION: i64 = 128_000;

/// If the references weigh less than this together, they are left as they are.
const LEAST_TRUST: u32 = 52;

/// Luma of the finest level, of the other levels and of the root, and then all chroma.
pub fn band_kind(hierarchy: Hierarchy, frame: usize, plane: usize) -> usize {
    match hierarchy.level(frame) {
        _ if plane > 0 => 3,
        Some(level) => usize::from(level > 0),
        None => 2,
    }
}

/// Of a coefficient, counted row by row.
fn frequency(at: usize) -> usize {
    (at / 8 + at % 8).div_ceil(2).min(FREQUENCIES - 1)
}

/// The least coefficient of a class of magnitudes above the first.
const fn threshold(magnitude: usize) -> i32 {
    1 << (magnitude as u32 + FRACTION_BITS)
}

/// Writes a frame of the base, less its prediction from the base, to `out`, and pre-filters it.
pub fn base_difference(
    cpu: Cpu,
    motion: &Motion,
    base: &[Picture<'_>],
    frame: usize,
    out: &mut Residual,
) {
    for (out, plane) in out.iter_mut().zip(base[frame]) {
        out.samples.fill(0);
        cpu.run(
            #[inline(always)]
            || out.add_plane(plane, 1),
        );
    }
    for (side, reference) in motion.hierarchy.sides(frame) {
        // Weights that add up to less than one would leave some of the picture itself.
        let ties = motion.frames[frame].iter().map(|macroblock| {
            let [earlier, later] = macroblock.links.map(|link| link.predict);
            let weights = match earlier + later {
                ..LEAST_TRUST => [earlier, later],
                sum => [earlier * ONE / sum, ONE - earlier * ONE / sum],
            };
            (macroblock.links[side].vector, -(weights[side] as i32))
        });
        compensate(
            cpu,
            &base[reference],
            out,
            (motion.grid, Direction::Predict),
            ties,
        );
    }
    transform::pre_filter(cpu, out);
}

#[derive(Default)]
pub struct Gains(Table<i32>);

impl Gains {
    /// Each is coded as its difference from that of the frequency below. A decoder that runs out of
    /// bytes leaves the rest at zero.
    pub fn code(&mut self, coder: &mut impl Coder) -> Option<()> {
        let mut model = NumberModel::new();
        for kind in self.0.iter_mut().rev() {
            let mut below = [0; MAGNITUDES];
            for gains in kind {
                for (gain, below) in gains.iter_mut().zip(below) {
                    let sum = below + model.code(coder, *gain - below)?;
                    *gain = sum.clamp(-GREATEST_GAIN, GREATEST_GAIN);
                }
                below = *gains;
            }
        }
        Some(())
    }

    pub fn predictor(&self, kind: usize) -> Predictor {
        Predictor(array::from_fn(|magnitude| {
            array::from_fn(|at| self.0[kind][frequency(at)][magnitude])
        }))
    }
}

/// The gains of one kind of band, by magnitude and coefficient.
pub struct Predictor([[i32; 64]; MAGNITUDES]);

impl Predictor {
    /// From the coefficients of a block of the [`base_difference`].
    #[inline(always)]
    pub fn predict(&self, mut block: Matrix) -> Matrix {
        for (at, coefficient) in block.as_flattened_mut().iter_mut().enumerate() {
            let mut gain = self.0[0][at];
            for magnitude in 1..MAGNITUDES {
                let (is_reached, own) = (
                    coefficient.abs() >= threshold(magnitude),
                    self.0[magnitude][at],
                );
                gain = if is_reached { own } else { gain };
            }
            *coefficient = (*coefficient * gain + (1 << (GAIN_BITS - 1))) >> GAIN_BITS;
        }
        block
    }
}

/// The encoder's sums for a least-squares fit: of products, and of squares.
#[derive(Default)]
pub struct GainFit(Table<(i64, i64)>);

impl GainFit {
    /// Takes the coefficients of a block of the [`base_difference`], and of the band.
    #[inline(always)]
    pub fn add(&mut self, kind: usize, base: &Matrix, band: &Matrix, importance: u32) {
        let pairs = base.as_flattened().iter().zip(band.as_flattened());
        for (at, (base, band)) in pairs.enumerate() {
            let magnitude = (base.unsigned_abs() >> FRACTION_BITS | 1).ilog2() as usize;
            let (products, squares) =
                &mut self.0[kind][frequency(at)][magnitude.min(MAGNITUDES - 1)];
            let weighted = i64::from(*base) * i64::from(importance) / i64::from(ONE);
            *products = products.saturating_add(weighted * i64::from(*band));
            *squares = squares.saturating_add(weighted * i64::from(*base));
        }
    }

    pub fn solve(&self) -> Gains {
        let gain = |(products, squares): (i64, i64)| {
            let halves = (i128::from(products) << (GAIN_BITS + 1))
                .div_euclid(i128::from(squares) + i128::from(CAUTION));
            ((halves + 1) >> 1).clamp((-GREATEST_GAIN).into(), GREATEST_GAIN.into()) as i32
        };
        Gains(self.0.map(|kind| kind.map(|sums| sums.map(gain))))
    }
}
