//! A luma plane of the base, prepared for matching macroblocks at quarter samples.

use crate::cpu::{Cpu, prefetch};
use crate::picture::{MACROBLOCK, Plane, Size};

/// How far a match may lie outside the picture's macroblocks, in samples.
pub const REACH: usize = 24;

/// The reach, and room for the filter's taps.
const BORDER: usize = REACH + 8;

pub type Macroblock = [[u8; MACROBLOCK]; MACROBLOCK];

pub struct Reference {
    /// At whole samples, half a sample to the right, half a sample down, and both.
    phases: [Vec<u8>; 4],
    stride: usize,
    /// Which frame it holds.
    pub frame: Option<usize>,
}

/// H.264's six taps, along samples that are `step` apart. The border's outer samples stay unused.
#[inline(always)]
fn halfway(from: &[u8], step: usize, out: &mut [u8]) {
    let count = from.len() - 5 * step;
    let [a, b, c, d, e, f] = [0, 1, 2, 3, 4, 5].map(|tap| &from[tap * step..][..count]);
    let out = &mut out[2 * step..][..count];
    for at in 0..count {
        let pair = |left: &[u8], right: &[u8]| i16::from(left[at]) + i16::from(right[at]);
        let sum = 20 * pair(c, d) - 5 * pair(b, e) + pair(a, f);
        out[at] = ((sum + 16) >> 5).clamp(0, 255) as u8;
    }
}

impl Reference {
    pub fn new(size: Size) -> Self {
        let Size { width, height } = size.padded();
        let stride = width + 2 * BORDER;
        Self {
            phases: [(); 4].map(|()| vec![0; stride * (height + 2 * BORDER)]),
            stride,
            frame: None,
        }
    }

    #[inline(always)]
    pub fn load(&mut self, frame: usize, luma: Plane<&[u8]>) {
        let [whole, right, down, both] = &mut self.phases;
        for (out, y) in whole.chunks_exact_mut(self.stride).zip(-(BORDER as i32)..) {
            let row = luma.row(y);
            out[..BORDER].fill(row[0]);
            out[BORDER..][..row.len()].copy_from_slice(row);
            out[BORDER + row.len()..].fill(row[row.len() - 1]);
        }
        halfway(whole, 1, right);
        halfway(whole, self.stride, down);
        halfway(right, self.stride, both);
        self.frame = Some(frame);
    }

    /// Does a macroblock's share of prefetching its row.
    #[inline(always)]
    pub fn prefetch(&self, (column, row): (usize, usize)) {
        let index = ((row * MACROBLOCK + BORDER) * self.stride) / size_of::<Macroblock>() + column;
        for phase in &self.phases {
            prefetch(phase, index, size_of::<Macroblock>());
        }
    }

    /// The samples from a position on, which is in half samples.
    #[inline(always)]
    fn at(&self, x: i32, y: i32) -> &[u8] {
        let [column, row] = [x, y].map(|half| ((half >> 1) + BORDER as i32) as usize);
        let phase = &self.phases[(x & 1 | (y & 1) << 1) as usize];
        &phase[row * self.stride + column..][..(MACROBLOCK - 1) * self.stride + MACROBLOCK]
    }

    /// The sum of absolute differences from the macroblock at `x` and `y`, which are in quarter
    /// samples. Between half samples, that is the mean of two of them.
    #[inline(always)]
    pub fn mismatch(&self, cpu: Cpu, macroblock: &Macroblock, x: i32, y: i32) -> u32 {
        let (first, second) = (self.at(x >> 1, y >> 1), self.at((x + 1) >> 1, (y + 1) >> 1));
        if let Some(avx2) = cpu.avx2 {
            return avx2.mismatch(macroblock, [first, second], self.stride);
        }
        let mut mean = [[0; MACROBLOCK]; MACROBLOCK];
        for (row, out) in mean.iter_mut().enumerate() {
            let start = row * self.stride;
            let (first, second) = (
                &first[start..][..MACROBLOCK],
                &second[start..][..MACROBLOCK],
            );
            for at in 0..MACROBLOCK {
                out[at] = ((u16::from(first[at]) + u16::from(second[at]) + 1) >> 1) as u8;
            }
        }
        let pairs = macroblock.as_flattened().iter().zip(mean.as_flattened());
        pairs.map(|(a, b)| u32::from(a.abs_diff(*b))).sum()
    }
}
