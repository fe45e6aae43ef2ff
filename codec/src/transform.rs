//! The spatial transform of a residual, a row of macroblocks at a time.

use crate::cpu::Cpu;
use crate::dct::{self, Matrix};
use crate::lapping::{POST_FILTER, PRE_FILTER};
use crate::picture::{BLOCK, MACROBLOCK, Plane, Residual, Size};

/// Must come before [`Strip::forward`].
pub fn pre_filter(cpu: Cpu, residual: &mut Residual) {
    for plane in residual {
        cpu.run(
            #[inline(always)]
            || PRE_FILTER.apply(plane),
        );
    }
}

/// Must come after [`Strip::inverse`].
pub fn post_filter(cpu: Cpu, plane: &mut Plane<Vec<i16>>) {
    cpu.run(
        #[inline(always)]
        || POST_FILTER.apply(plane),
    );
}

/// The blocks of one plane in a row of macroblocks.
#[derive(Clone, Copy)]
pub struct Strip {
    top: usize,
    /// In blocks: two rows in luma, and one in chroma.
    size: Size,
}

impl Strip {
    /// Those of a residual's `plane`, which has that `size` in samples.
    pub fn all(plane: usize, size: Size) -> impl Iterator<Item = Self> {
        let grid = size.in_units_of(BLOCK);
        let height = if plane == 0 { MACROBLOCK / BLOCK } else { 1 };
        let size = Size { height, ..grid };
        let tops = (0..grid.height).step_by(height);
        tops.map(move |top| Self { top, size })
    }

    /// The column and row of each block in its plane, row by row.
    pub fn places(self) -> impl Iterator<Item = (usize, usize)> {
        let places = self.size.places();
        places.map(move |(column, row)| (column, self.top + row))
    }

    /// The coefficients of each block.
    #[inline(always)]
    pub fn forward(self, samples: &Plane<Vec<i16>>) -> Vec<Matrix> {
        let mut blocks = Vec::with_capacity(self.size.area());
        for place in self.places() {
            blocks.push(dct::forward(&samples.block(place)));
        }
        self.mix_dcs(&mut blocks);
        blocks
    }

    /// Adds the samples that have these coefficients to `out`.
    #[inline(always)]
    pub fn inverse(self, mut blocks: Vec<Matrix>, out: &mut Plane<Vec<i16>>) {
        self.mix_dcs(&mut blocks);
        for ((column, row), block) in self.places().zip(&blocks) {
            let (x, y) = ((column * BLOCK) as i32, (row * BLOCK) as i32);
            out.add(x, y, &dct::inverse(*block));
        }
    }

    /// The Hadamard transform of each macroblock's four luma DCs, which is its own inverse. Where the
    /// residual is smooth, it leaves one large coefficient in place of four. Chroma has no second row.
    fn mix_dcs(self, blocks: &mut [Matrix]) {
        let (upper, lower) = blocks.split_at_mut(self.size.width);
        let (upper, lower) = (upper.as_chunks_mut().0, lower.as_chunks_mut().0);
        for ([first, second], [third, fourth]) in upper.iter_mut().zip(lower) {
            let dcs = [first, second, third, fourth].map(|block| &mut block[0][0]);
            let [a, b, c, d] = [*dcs[0], *dcs[1], *dcs[2], *dcs[3]];
            let sums = [a + b + c + d, a - b + c - d, a + b - c - d, a - b - c + d];
            for (dc, sum) in dcs.into_iter().zip(sums) {
                *dc = sum / 2;
            }
        }
    }
}
