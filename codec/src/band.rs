//! One plane of one temporal band, as a grid of blocks with what is known of each.

use crate::block::{Block, Levels, bit_length};
use crate::cpu::Cpu;
use crate::motion::{Motion, ONE};
use crate::picture::{BLOCK, Plane, Size};
use crate::prediction::band_kind;

/// A place in the grid. Its classes are contexts for the models.
#[derive(Clone, Copy, Default)]
pub struct Cell {
    /// Where its block is among the band's. A block of zeros has none, and points at an empty one.
    pub block: u32,
    /// The bitplane of its first 1, or 0.
    pub first_bitplane: u8,
    /// The last bitplane in which it was found to be all zeros, or 0.
    pub empty_in: u8,
    /// How busy the base is here, from 0 to 9.
    pub texture: u8,
    /// How badly it is predicted, from 0 to 9.
    pub mismatch: u8,
    /// From 0 to 11.
    pub importance: u8,
}

pub struct Band<'a> {
    pub frame: usize,
    pub plane: usize,
    pub kind: usize,
    /// The columns and rows of blocks.
    pub grid: Size,
    /// How many bits its greatest coefficient has.
    pub bitplanes: u32,
    /// With a border of empty ones, so that each has all its neighbours.
    pub cells: Vec<Cell>,
    pub blocks: Vec<Block>,
    /// Row by row. Only the encoder has them.
    pub truth: Vec<Levels>,
    pub base: Plane<&'a [u8]>,
}

/// The sum of the differences between samples that touch.
#[inline(always)]
fn texture(base: Plane<&[u8]>, (column, row): (usize, usize)) -> u32 {
    let (x, y) = ((column * BLOCK) as i32, (row * BLOCK) as i32);
    let here = base.window::<BLOCK, BLOCK>(x, y);
    let distance = |other: [[u8; BLOCK]; BLOCK]| {
        let pairs = here.as_flattened().iter().zip(other.as_flattened());
        pairs.map(|(a, b)| u32::from(a.abs_diff(*b))).sum::<u32>()
    };
    distance(base.window(x + 1, y)) + distance(base.window(x, y + 1))
}

impl<'a> Band<'a> {
    pub fn new(
        cpu: Cpu,
        motion: &Motion,
        (frame, plane): (usize, usize),
        base: Plane<&'a [u8]>,
    ) -> Self {
        let across = if plane == 0 { 2 } else { 1 };
        let grid = Size {
            width: across * motion.grid.width,
            height: across * motion.grid.height,
        };
        let mut band = Self {
            frame,
            plane,
            kind: band_kind(motion.hierarchy, frame, plane),
            grid,
            bitplanes: 0,
            cells: vec![Cell::default(); (grid.width + 2) * (grid.height + 2)],
            blocks: vec![Block::EMPTY],
            truth: Vec::new(),
            base,
        };
        cpu.run(
            #[inline(always)]
            || {
                for place in grid.places() {
                    let (macroblock, index) = (motion.at(frame, plane, place), band.index(place));
                    let mismatch = macroblock.mismatch.map(|sum| bit_length(sum >> 4, 8));
                    let importance = (2 * macroblock.importance).pow(2) / ONE.pow(2);
                    band.cells[index] = Cell {
                        texture: bit_length(texture(base, place) >> 3, 9) as u8,
                        mismatch: mismatch.unwrap_or(9) as u8,
                        importance: bit_length(importance, 11) as u8,
                        ..Cell::default()
                    };
                }
            },
        );
        band
    }

    /// Where a column and row is among the cells.
    #[inline(always)]
    pub fn index(&self, (column, row): (usize, usize)) -> usize {
        (row + 1) * (self.grid.width + 2) + column + 1
    }

    /// The cells to the left and right of one, and above and below it.
    #[inline(always)]
    pub fn beside(&self, index: usize) -> [Cell; 4] {
        let stride = self.grid.width + 2;
        let cells = &self.cells;
        [
            cells[index - 1],
            cells[index + 1],
            cells[index - stride],
            cells[index + stride],
        ]
    }

    /// The cells at the corners of one.
    #[inline(always)]
    pub fn diagonal(&self, index: usize) -> [Cell; 4] {
        let (above, below) = (index - self.grid.width - 2, index + self.grid.width + 2);
        let cells = &self.cells;
        [
            cells[above - 1],
            cells[above + 1],
            cells[below - 1],
            cells[below + 1],
        ]
    }

    /// All zeros for the decoder, which does not look at them.
    #[inline(always)]
    pub fn truth(&self, (column, row): (usize, usize)) -> &Levels {
        self.truth
            .get(row * self.grid.width + column)
            .unwrap_or(&[0; 64])
    }

    /// Gives a cell a block of its own, since it has a 1 in this `bitplane`.
    #[inline(always)]
    pub fn activate(&mut self, place: (usize, usize), bitplane: u32) {
        let index = self.index(place);
        self.cells[index].block = self.blocks.len() as u32;
        self.cells[index].first_bitplane = bitplane as u8;
        self.blocks.push(Block::over(&self.base.block(place)));
    }
}
