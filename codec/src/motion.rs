//! How far each macroblock trusts its references, and how much it matters to the whole group.
//! All of it follows from the decoded base.

use crate::cpu::Cpu;
use crate::hierarchy::Hierarchy;
use crate::picture::{MACROBLOCK, Picture, Size};
use crate::search::{Matches, SPAN, Vector, macroblock_at, search};

/// Weights and importances are in units of 1/`ONE`.
pub const ONE: u32 = 256;

/// A scale is twice the root of the importance.
pub const SCALE_ONE: i32 = 32;

/// This is added to each mismatch when two references are compared. It is 2 for each sample.
const NOISE: u64 = 512;

/// A macroblock whose best mismatch is this is predicted by half.
const HALF_TRUST: u64 = 7 * 256;

/// A lower weight is not worth its time.
const LEAST_WEIGHT: u32 = 16;

/// The share of a macroblock's importance that goes on to what predicts it.
const INHERITED: u64 = 218;

const GREATEST_UPDATE: u32 = 179;
const LEAST_KEPT: u32 = 77;
const GREATEST_IMPORTANCE: u32 = 64 * ONE;

/// A macroblock's tie to one reference.
#[derive(Clone, Copy, Default)]
pub struct Link {
    pub vector: Vector,
    /// The reference's weight in the prediction.
    pub predict: u32,
    /// The weight with which the prediction's error goes back into the reference.
    pub update: u32,
}

#[derive(Clone, Copy)]
pub struct MacroblockMotion {
    /// To the earlier and the later reference.
    pub links: [Link; 2],
    /// The lesser of the two. The root has none.
    pub mismatch: Option<u32>,
    /// About how many frames an error in it would show in.
    pub importance: u32,
}

impl MacroblockMotion {
    /// What its coefficients are multiplied by, in units of 1/[`SCALE_ONE`], so that an error weighs
    /// the same in all.
    pub fn scale(&self) -> i32 {
        (self.importance * 16).isqrt() as i32
    }
}

pub struct Motion {
    pub hierarchy: Hierarchy,
    /// The columns and rows of macroblocks.
    pub grid: Size,
    pub frames: Vec<Vec<MacroblockMotion>>,
}

impl Motion {
    pub fn of(cpu: Cpu, base: &[Picture<'_>]) -> Self {
        let grid = base[0][0].size.in_units_of(MACROBLOCK);
        let unlinked = MacroblockMotion {
            links: Default::default(),
            mismatch: None,
            importance: ONE,
        };
        let hierarchy = Hierarchy { frames: base.len() };
        let mut motion = Self {
            hierarchy,
            grid,
            frames: vec![vec![unlinked; grid.area()]; base.len()],
        };
        let matches = search(cpu, base);
        for level in 0..hierarchy.levels() {
            for frame in hierarchy.frames_at(level) {
                motion.weigh_predictions(frame, &matches[frame]);
            }
            for frame in hierarchy.frames_at(level) {
                motion.weigh_updates(frame);
            }
        }
        motion
    }

    /// Of the macroblock that holds a block of a plane.
    pub fn at(&self, frame: usize, plane: usize, block: (usize, usize)) -> &MacroblockMotion {
        let shift = usize::from(plane == 0);
        &self.frames[frame][(block.1 >> shift) * self.grid.width + (block.0 >> shift)]
    }

    fn weigh_predictions(&mut self, frame: usize, matches: &Matches) {
        for (index, (column, row)) in self.grid.places().enumerate() {
            let found = [0, 1].map(|side| matches[side].get(index));
            let least = found.iter().flatten().map(|found| found.mismatch).min();
            let doubt = u64::from(least.unwrap_or(0)).pow(2);
            let trust = u64::from(ONE) * HALF_TRUST.pow(2) / (HALF_TRUST.pow(2) + doubt);
            let variance =
                |side: usize| found[side].map(|found| (u64::from(found.mismatch) + NOISE).pow(2));
            self.frames[frame][index].mismatch = least;
            for (side, reference) in self.hierarchy.sides(frame) {
                let weight = match (variance(side), variance(1 - side)) {
                    (Some(own), Some(other)) => trust * other / (own + other),
                    _ => trust,
                };
                if weight < u64::from(LEAST_WEIGHT) {
                    continue;
                }
                let (own, vector) = (&mut self.frames[frame][index], matches[side][index].vector);
                own.links[side] = Link {
                    vector,
                    predict: weight as u32,
                    update: 0,
                };
                let gain = INHERITED * weight * trust * u64::from(own.importance);
                let corner = (
                    column as i32 * SPAN + vector.x,
                    row as i32 * SPAN + vector.y,
                );
                self.raise_importance(reference, corner, (gain / u64::from(ONE).pow(3)) as u32);
            }
        }
    }

    /// Shares `gain` among the macroblocks that a match with this corner overlaps.
    fn raise_importance(&mut self, frame: usize, (x, y): (i32, i32), gain: u32) {
        let overlaps = |at: i32, count: usize| {
            let (first, beyond) = (at.div_euclid(SPAN), at.rem_euclid(SPAN));
            [(first, SPAN - beyond), (first + 1, beyond)]
                .into_iter()
                .filter(move |(index, _)| (0..count as i32).contains(index))
        };
        for (row, height) in overlaps(y, self.grid.height) {
            for (column, width) in overlaps(x, self.grid.width) {
                let own = &mut self.frames[frame][row as usize * self.grid.width + column as usize];
                let share = gain * (width * height) as u32 / (SPAN * SPAN) as u32;
                own.importance = (own.importance + share).min(GREATEST_IMPORTANCE);
            }
        }
    }

    fn weigh_updates(&mut self, frame: usize) {
        for (index, (column, row)) in self.grid.places().enumerate() {
            let (mut own, mut kept) = (self.frames[frame][index], ONE);
            for (side, reference) in self.hierarchy.sides(frame) {
                let link = &mut own.links[side];
                let x = column as i32 * SPAN + SPAN / 2 + link.vector.x;
                let y = row as i32 * SPAN + SPAN / 2 + link.vector.y;
                let theirs = self.frames[reference][macroblock_at(self.grid, x, y)].importance;
                link.update = (link.predict * own.importance / theirs).min(GREATEST_UPDATE);
                kept -= link.update * link.predict / ONE;
            }
            own.importance = own.importance * kept.max(LEAST_KEPT) / ONE;
            self.frames[frame][index] = own;
        }
    }
}
