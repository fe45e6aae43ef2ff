//! Filters across the edges of blocks, which turn the DCT into a lapped transform.
//!
//! The decoder's filter spreads each block's coefficients smoothly into its neighbours, so a coarse cut
//! shows no block edges, and a smooth residual takes fewer coefficients. The encoder's does the opposite.
//! See Tran, Liang and Tu, "Lapped transform via time-domain pre- and post-filtering", 2003.

use crate::picture::{BLOCK, Plane};

/// A filter changes this many samples on each side of an edge.
const REACH: usize = BLOCK / 2;

/// For each pair of samples that mirror each other at an edge, from the edge outwards: how much of
/// their difference goes to each sample around the edge, in 4096ths.
pub struct Filter([[i32; BLOCK]; REACH]);

/// Before the DCT.
pub const PRE_FILTER: Filter = Filter::new([
    [-64, -768, 256, 0],
    [1152, -128, -576, 64],
    [512, 896, 64, -192],
    [128, 256, 576, 192],
]);

/// After the inverse DCT.
pub const POST_FILTER: Filter = Filter::new([
    [-333, 695, -13, -21],
    [-1024, -525, 539, 3],
    [20, -815, -333, 170],
    [14, -4, -502, -218],
]);

impl Filter {
    /// From the taps for the samples after the edge. Those before it get the opposite.
    const fn new(after: [[i32; REACH]; REACH]) -> Self {
        let (mut taps, mut at) = ([[0; BLOCK]; REACH], 0);
        while at < REACH * REACH {
            let (pair, distance) = (at / REACH, at % REACH);
            taps[pair][REACH + distance] = after[pair][distance];
            taps[pair][REACH - 1 - distance] = -after[pair][distance];
            at += 1;
        }
        Self(taps)
    }

    /// Filters across the vertical edges within a plane of whole blocks, and then the horizontal ones.
    #[inline(always)]
    pub fn apply(&self, plane: &mut Plane<Vec<i16>>) {
        let width = plane.size.width;
        for row in plane.samples.chunks_exact_mut(width) {
            for line in row[REACH..].as_chunks_mut().0 {
                *line = self.filtered(*line);
            }
        }
        for rows in plane.samples[REACH * width..].chunks_exact_mut(BLOCK * width) {
            for x in (0..width).step_by(BLOCK) {
                self.filter_columns(&mut rows[x..], width);
            }
        }
    }

    /// A line of samples with an edge in its middle.
    #[inline(always)]
    fn filtered(&self, mut line: [i16; BLOCK]) -> [i16; BLOCK] {
        let mut sums = [0; BLOCK];
        for (pair, taps) in self.0.iter().enumerate() {
            let difference = line[REACH + pair].wrapping_sub(line[REACH - 1 - pair]);
            for at in 0..BLOCK {
                sums[at] += i32::from(difference) * taps[at];
            }
        }
        for at in 0..BLOCK {
            line[at] = line[at].wrapping_add(rounded(sums[at]));
        }
        line
    }

    /// The same for a block's worth of columns side by side, in a plane of that `width`.
    #[inline(always)]
    fn filter_columns(&self, samples: &mut [i16], width: usize) {
        let mut differences = [[0; BLOCK]; REACH];
        for (pair, differences) in differences.iter_mut().enumerate() {
            let after = &samples[(REACH + pair) * width..][..BLOCK];
            let before = &samples[(REACH - 1 - pair) * width..][..BLOCK];
            for x in 0..BLOCK {
                differences[x] = after[x].wrapping_sub(before[x]);
            }
        }
        for y in 0..BLOCK {
            let mut sums = [0; BLOCK];
            for (differences, taps) in differences.iter().zip(&self.0) {
                for x in 0..BLOCK {
                    sums[x] += i32::from(differences[x]) * taps[y];
                }
            }
            let row = &mut samples[y * width..][..BLOCK];
            for x in 0..BLOCK {
                row[x] = row[x].wrapping_add(rounded(sums[x]));
            }
        }
    }
}

#[inline(always)]
fn rounded(sum: i32) -> i16 {
    ((sum + (1 << 11)) >> 12) as i16
}
