//! Moves a plane along motion vectors, macroblock by macroblock, and adds it to another.

use std::array;
use std::ops::Deref;

use crate::cpu::{Cpu, prefetch};
use crate::interpolate::Interpolation;
use crate::picture::{Plane, Sample, Size};
use crate::search::Vector;

/// For each eighth of a sample, the weights of the samples from one before to two after, in 64ths.
const TAPS: [[i32; 4]; 8] = [
    [0, 64, 0, 0],
    [-5, 62, 8, -1],
    [-7, 56, 18, -3],
    [-8, 48, 29, -5],
    [-7, 39, 39, -7],
    [-5, 29, 48, -8],
    [-3, 18, 56, -7],
    [-1, 8, 62, -5],
];

/// Windows are in 16ths.
const FULL: i32 = 16;

/// Which way the samples go along a macroblock's vector.
#[derive(Clone, Copy)]
pub enum Direction {
    /// From where the vector points, to the macroblock.
    Predict,
    /// From the macroblock, to where the vector points.
    Update,
}

/// Adds `from` to `to`. For each macroblock of the `grid`, `ties` has a vector and a signed weight
/// in 256ths.
pub fn compensate<T: Sample>(
    cpu: Cpu,
    from: &[Plane<impl Deref<Target = [T]>>; 3],
    to: &mut [Plane<Vec<i16>>; 3],
    (grid, direction): (Size, Direction),
    ties: impl Iterator<Item = (Vector, i32)>,
) {
    cpu.run(
        #[inline(always)]
        || {
            for ((column, row), (vector, weight)) in grid.places().zip(ties) {
                let below = (row + 2) * grid.width + column;
                for (plane, area) in [16 * 16, 8 * 8, 8 * 8].into_iter().enumerate() {
                    prefetch(&from[plane].samples, below, area);
                    prefetch(&to[plane].samples, below, area);
                }
                if weight == 0 {
                    continue;
                }
                // Luma windows overlap by half a macroblock, which hides the edges between them.
                let corner = [16 * column as i32 - 4, 16 * row as i32 - 4];
                let window = [taper(column, grid.width), taper(row, grid.height)];
                let path = Path::new(corner, [2 * vector.x, 2 * vector.y], direction);
                path.carry::<24, 27, _>(cpu, &from[0], &mut to[0], &window, weight);

                let corner = [8 * column as i32, 8 * row as i32];
                let path = Path::new(corner, [vector.x, vector.y], direction);
                for plane in 1..3 {
                    path.carry::<8, 11, _>(
                        cpu,
                        &from[plane],
                        &mut to[plane],
                        &[[FULL; 8]; 2],
                        weight,
                    );
                }
            }
        },
    );
}

/// The luma window of one of `count` macroblocks in a line. It falls off where there is a neighbour.
#[inline(always)]
fn taper(index: usize, count: usize) -> [i32; 24] {
    let mut window = [FULL; 24];
    for (at, slope) in (0..8).zip((1..).step_by(2)) {
        if index > 0 {
            window[at] = slope;
        }
        if index + 1 < count {
            window[23 - at] = slope;
        }
    }
    window
}

/// Where a square of samples is read, in eighths of a sample, and where it goes, in whole ones.
struct Path {
    from: [i32; 2],
    to: [i32; 2],
}

impl Path {
    #[inline(always)]
    fn new(corner: [i32; 2], eighths: [i32; 2], direction: Direction) -> Self {
        match direction {
            Direction::Predict => Self {
                from: array::from_fn(|axis| 8 * corner[axis] + eighths[axis]),
                to: corner,
            },
            Direction::Update => Self {
                from: array::from_fn(|axis| 8 * corner[axis] - (eighths[axis] & 7)),
                to: array::from_fn(|axis| corner[axis] + (eighths[axis] >> 3)),
            },
        }
    }

    /// `READ` is `SIDE` + 3, for the taps.
    #[inline(always)]
    fn carry<const SIDE: usize, const READ: usize, T: Sample>(
        &self,
        cpu: Cpu,
        from: &Plane<impl Deref<Target = [T]>>,
        to: &mut Plane<Vec<i16>>,
        [across, down]: &[[i32; SIDE]; 2],
        weight: i32,
    ) {
        let [x, y] = self.from;
        let (left, top, copy) = ((x >> 3) - 1, (y >> 3) - 1, &mut None);
        let (samples, stride) = match from.within::<READ, READ>(left, top) {
            Some(samples) => (samples, from.size.width),
            None => (
                copy.insert(from.window::<READ, READ>(left, top))
                    .as_flattened(),
                READ,
            ),
        };
        let mut rows = [0; SIDE];
        for (out, down) in rows.iter_mut().zip(down) {
            *out = weight.abs() * down / 4;
        }
        let filter = Interpolation {
            horizontal: TAPS[(x & 7) as usize],
            vertical: TAPS[(y & 7) as usize],
            columns: across,
            rows: &rows,
            is_negative: weight < 0,
        };
        if let Some(start) = to.offset_of::<SIDE, SIDE>(self.to[0], self.to[1]) {
            return filter.add(
                cpu,
                (samples, stride),
                (&mut to.samples[start..], to.size.width),
            );
        }
        let mut square = [[0; SIDE]; SIDE];
        filter.add(cpu, (samples, stride), (square.as_flattened_mut(), SIDE));
        to.add(self.to[0], self.to[1], &square);
    }
}
