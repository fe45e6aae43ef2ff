//! Pictures in planar 4:2:0, and reading and writing blocks that reach over their edges.

use std::array;
use std::ops::Deref;

use bytemuck::Pod;

/// Residuals have this many bits below the unit of an 8-bit sample.
pub const FRACTION_BITS: u32 = 4;

/// The side of a macroblock, the unit of motion, in luma samples.
pub const MACROBLOCK: usize = 16;

/// The side of a block, the unit of the transform.
pub const BLOCK: usize = 8;

/// The size of a picture in luma samples.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size {
    /// The samples in a row.
    pub width: usize,
    /// The rows.
    pub height: usize,
}

impl Size {
    /// The bytes of one picture: Y, then Cb, then Cr, with nothing between their rows.
    pub fn picture_length(self) -> usize {
        self.planes().map(Self::area).iter().sum()
    }

    pub(crate) fn area(self) -> usize {
        self.width * self.height
    }

    /// How many squares with this `side` cover it.
    pub(crate) fn in_units_of(self, side: usize) -> Self {
        Self {
            width: self.width.div_ceil(side),
            height: self.height.div_ceil(side),
        }
    }

    pub(crate) fn planes(self) -> [Self; 3] {
        [self, self.in_units_of(2), self.in_units_of(2)]
    }

    /// Rounded up to whole macroblocks.
    pub(crate) fn padded(self) -> Self {
        Self {
            width: self.width.next_multiple_of(MACROBLOCK),
            height: self.height.next_multiple_of(MACROBLOCK),
        }
    }

    /// The column and row of each of its places, row by row.
    pub(crate) fn places(self) -> impl Iterator<Item = (usize, usize)> {
        (0..self.height).flat_map(move |row| (0..self.width).map(move |column| (column, row)))
    }
}

/// A sample of the base, or of a residual.
pub trait Sample: Pod + Default + Into<i32> {
    /// How many of the [`FRACTION_BITS`] it lacks.
    const SHIFT: u32;

    #[inline(always)]
    fn fixed_point(self) -> i32 {
        self.into() << Self::SHIFT
    }
}

impl Sample for u8 {
    const SHIFT: u32 = FRACTION_BITS;
}

impl Sample for i16 {
    const SHIFT: u32 = 0;
}

#[derive(Clone, Copy)]
pub struct Plane<Samples> {
    pub samples: Samples,
    pub size: Size,
}

/// A picture of the base or of the source.
pub type Picture<'a> = [Plane<&'a [u8]>; 3];

/// A difference of pictures, or a temporal band of such. It has whole macroblocks.
pub type Residual = [Plane<Vec<i16>>; 3];

/// The pictures that lie end to end in `bytes`.
pub fn split(bytes: &[u8], size: Size) -> Vec<Picture<'_>> {
    let planes = |mut rest| {
        size.planes().map(|size| {
            let samples;
            (samples, rest) = <[u8]>::split_at(rest, size.area());
            Plane { samples, size }
        })
    };
    bytes
        .chunks_exact(size.picture_length())
        .map(planes)
        .collect()
}

pub fn zero_residual(size: Size) -> Residual {
    size.padded().planes().map(|size| Plane {
        samples: vec![0; size.area()],
        size,
    })
}

impl<T: Sample, Samples: Deref<Target = [T]>> Plane<Samples> {
    /// The nearest row that there is.
    #[inline(always)]
    pub fn row(&self, y: i32) -> &[T] {
        let Size { width, height } = self.size;
        &self.samples[y.clamp(0, height as i32 - 1) as usize * width..][..width]
    }

    /// Where a window at `x` and `y` starts among the samples, if it lies within the plane.
    #[inline(always)]
    pub fn offset_of<const WIDTH: usize, const HEIGHT: usize>(
        &self,
        x: i32,
        y: i32,
    ) -> Option<usize> {
        let (x, y) = (usize::try_from(x).ok()?, usize::try_from(y).ok()?);
        let Size { width, height } = self.size;
        (x + WIDTH <= width && y + HEIGHT <= height).then(|| y * width + x)
    }

    /// The samples from there on.
    #[inline(always)]
    pub fn within<const WIDTH: usize, const HEIGHT: usize>(&self, x: i32, y: i32) -> Option<&[T]> {
        Some(&self.samples[self.offset_of::<WIDTH, HEIGHT>(x, y)?..])
    }

    /// The samples from `x` and `y` on. Beyond an edge, the edge's own are repeated.
    #[inline(always)]
    pub fn window<const WIDTH: usize, const HEIGHT: usize>(
        &self,
        x: i32,
        y: i32,
    ) -> [[T; WIDTH]; HEIGHT] {
        let mut window = [[T::default(); WIDTH]; HEIGHT];
        if let Some(samples) = self.within::<WIDTH, HEIGHT>(x, y) {
            for (row, out) in window.iter_mut().enumerate() {
                out.copy_from_slice(&samples[row * self.size.width..][..WIDTH]);
            }
        } else {
            self.extend_into(x, y, &mut window);
        }
        window
    }

    /// Fills a [`Self::window`] that reaches over an edge.
    #[inline(always)]
    pub fn extend_into<const WIDTH: usize>(&self, x: i32, y: i32, window: &mut [[T; WIDTH]]) {
        let last = self.size.width as i32 - 1;
        let columns: [_; WIDTH] = array::from_fn(|at| (x + at as i32).clamp(0, last) as usize);
        let is_between_sides = x >= 0 && x + WIDTH as i32 <= last + 1;
        for (out, y) in window.iter_mut().zip(y..) {
            let row = self.row(y);
            if is_between_sides {
                out.copy_from_slice(&row[x as usize..][..WIDTH]);
                continue;
            }
            for (sample, column) in out.iter_mut().zip(&columns) {
                *sample = row[*column];
            }
        }
    }

    /// The block in that column and row of blocks, in fixed point.
    #[inline(always)]
    pub fn block(&self, (column, row): (usize, usize)) -> [[i32; BLOCK]; BLOCK] {
        let window = self.window::<BLOCK, BLOCK>((column * BLOCK) as i32, (row * BLOCK) as i32);
        let mut block = [[0; BLOCK]; BLOCK];
        for (out, sample) in block
            .as_flattened_mut()
            .iter_mut()
            .zip(window.as_flattened())
        {
            *out = sample.fixed_point();
        }
        block
    }
}

impl Plane<Vec<i16>> {
    /// Adds what lies within the plane of a `square` at `x` and `y`. Sums wrap around, so that
    /// adding the opposite always undoes it.
    #[inline(always)]
    pub fn add<const SIDE: usize>(
        &mut self,
        x: i32,
        y: i32,
        square: &[[impl Into<i32> + Copy; SIDE]; SIDE],
    ) {
        let (width, height) = (self.size.width as i32, self.size.height as i32);
        let (left, right) = (x.max(0), (x + SIDE as i32).min(width));
        for (values, y) in square.iter().zip(y..) {
            if y < 0 || y >= height || left >= right {
                continue;
            }
            let row = &mut self.samples[(y * width + left) as usize..][..(right - left) as usize];
            if let Some(whole) = row.first_chunk_mut::<SIDE>() {
                for at in 0..SIDE {
                    whole[at] = whole[at].wrapping_add(values[at].into() as i16);
                }
            } else {
                for (sample, value) in row.iter_mut().zip(&values[(left - x) as usize..]) {
                    *sample = sample.wrapping_add((*value).into() as i16);
                }
            }
        }
    }

    /// Adds `sign` times a plane of a picture, whose edges are repeated as far as needed.
    #[inline(always)]
    pub fn add_plane(&mut self, plane: Plane<&[u8]>, sign: i16) {
        let add = |sum: &mut i16, sample: u8| *sum += sign * sample.fixed_point() as i16;
        for (row, y) in self.samples.chunks_exact_mut(self.size.width).zip(0..) {
            let samples = plane.row(y);
            let (within, beyond) = row.split_at_mut(samples.len());
            for (sum, sample) in within.iter_mut().zip(samples) {
                add(sum, *sample);
            }
            for sum in beyond {
                add(sum, samples[samples.len() - 1]);
            }
        }
    }

    /// Adds itself, rounded, to a plane of a picture with that `width`.
    #[inline(always)]
    pub fn add_to(&self, samples: &mut [u8], width: usize) {
        for (row, y) in samples.chunks_exact_mut(width).zip(0..) {
            for (sample, residual) in row.iter_mut().zip(self.row(y)) {
                let change = residual.saturating_add(1 << (FRACTION_BITS - 1)) >> FRACTION_BITS;
                *sample = (i16::from(*sample) + change).clamp(0, 255) as u8;
            }
        }
    }
}
