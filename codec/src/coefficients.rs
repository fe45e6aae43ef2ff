//! Codes one block's bits of one bitplane.

use crate::band::{Band, Cell};
use crate::block::{Block, Levels, members};
use crate::dct::SCAN;
use crate::model::{BIT, Model, code_even};
use crate::range::Coder;

/// Twelve classes, finer for small sums.
const CLASSES: [u8; 256] = {
    const LIMITS: [usize; 11] = [1, 2, 3, 4, 6, 8, 12, 16, 24, 40, 80];
    let (mut table, mut sum, mut class) = ([0; 256], 0, 0);
    while sum < 256 {
        if class < LIMITS.len() && sum == LIMITS[class] {
            class += 1;
        }
        table[sum] = class as u8;
        sum += 1;
    }
    table
};

#[inline(always)]
fn class(sum: u8) -> usize {
    CLASSES[usize::from(sum)].into()
}

pub struct CoefficientModels {
    /// Whether a coefficient next to a significant one has its first 1 here.
    candidate: Model<5>,
    /// Whether any of the undecided ones has.
    any: Model<5>,
    /// Whether this is the first of them that has.
    next: Model<5>,
    /// A bit after the first 1.
    refinement: Model<1>,
}

impl CoefficientModels {
    pub fn new() -> Self {
        Self {
            candidate: Model::new(-3 * BIT),
            any: Model::new(-BIT),
            next: Model::new(-3 * BIT),
            refinement: Model::new(-BIT / 2),
        }
    }
}

/// A block that has significant coefficients, or is about to, with all that helps to code it.
pub struct Visit<'a> {
    block: &'a mut Block,
    truth: &'a Levels,
    cell: Cell,
    kind: usize,
    bitplane: u32,
    /// Those that are significant in one of the four blocks beside it.
    echoed: u64,
    /// For each coefficient, the sum of its magnitudes there, in halves of the bitplane's unit.
    echoes: [u8; 64],
}

impl<'a> Visit<'a> {
    #[inline(always)]
    pub fn new(band: &'a mut Band<'_>, place: (usize, usize), bitplane: u32) -> Self {
        let index = band.index(place);
        let (cell, mut echoed, mut sums) = (band.cells[index], 0, [0u16; 64]);
        for other in band.beside(index) {
            let other = &band.blocks[other.block as usize];
            echoed |= other.significant;
            for (sum, magnitude) in sums.iter_mut().zip(&other.magnitudes) {
                *sum = sum.saturating_add(*magnitude);
            }
        }
        let mut echoes = [0; 64];
        for (echo, sum) in echoes.iter_mut().zip(sums) {
            *echo = (sum >> (bitplane - 1)).min(255) as u8;
        }
        let truth = band.truth.get(place.1 * band.grid.width + place.0);
        Self {
            block: &mut band.blocks[cell.block as usize],
            truth: truth.unwrap_or(&[0; 64]),
            cell,
            kind: band.kind,
            bitplane,
            echoed,
            echoes,
        }
    }

    #[inline(always)]
    fn true_bit(&self, at: usize) -> bool {
        self.truth[at].unsigned_abs() >> self.bitplane & 1 == 1
    }

    #[inline(always)]
    fn energy_class(&self) -> usize {
        class(self.block.energy) * 2 + usize::from(self.kind == 3)
    }

    #[inline(always)]
    fn contexts(&self, at: usize) -> [usize; 5] {
        let (block, cell) = (&*self.block, self.cell);
        [
            self.kind * 64 + at,
            class(block.surroundings[at]) * 12 + class(self.echoes[at]),
            self.energy_class() * 15 + SCAN[at].0 + SCAN[at].1,
            usize::from(block.base[at]) * 16 + self.bitplane as usize,
            usize::from(cell.mismatch * 10 + cell.texture),
        ]
    }

    /// Codes whether a coefficient has its first 1 here, and if so its sign.
    #[inline(always)]
    fn decide(
        &mut self,
        coder: &mut impl Coder,
        model: &mut Model<5>,
        contexts: &[usize; 5],
        at: usize,
    ) -> Option<bool> {
        let is_found = model.code(coder, contexts, self.true_bit(at))?;
        self.block.visited |= 1 << at;
        if is_found {
            let is_negative = code_even(coder, self.truth[at] < 0)?;
            self.block.discover(at, self.bitplane, is_negative);
        }
        Some(is_found)
    }

    /// Codes the coefficients next to significant ones whose log-odds are at least `least`.
    #[inline(always)]
    pub fn code_candidates(
        &mut self,
        coder: &mut impl Coder,
        models: &mut CoefficientModels,
        least: i32,
    ) -> Option<()> {
        let mut ahead = u64::MAX;
        loop {
            let candidates = (self.block.adjacent | self.echoed) & self.block.undecided();
            let Some(at) = members(candidates & ahead).next() else {
                return Some(());
            };
            ahead = u64::MAX << at << 1;
            let contexts = self.contexts(at);
            if models.candidate.log_odds(&contexts) >= least {
                self.decide(coder, &mut models.candidate, &contexts, at)?;
            }
        }
    }

    /// Codes all undecided coefficients. Most are zero, so one decision says whether any is left.
    #[inline(always)]
    pub fn code_rest(
        &mut self,
        coder: &mut impl Coder,
        models: &mut CoefficientModels,
    ) -> Option<()> {
        let mut ones = 0;
        for at in 0..64 {
            ones |= u64::from(self.true_bit(at)) << at;
        }
        let (mut found, mut diagonal) = (0, 0);
        while self.block.undecided() != 0 {
            let (undecided, cell) = (self.block.undecided(), self.cell);
            let count = |set: u64| class((set & undecided).count_ones() as u8);
            let contexts = [
                (found.min(5) * 15 + diagonal) * 4 + self.kind,
                self.energy_class() * 2 + found.min(1),
                (count(self.block.adjacent) * 12 + count(self.echoed)) * 2 + found.min(1),
                usize::from(cell.texture) * 16 + self.bitplane as usize,
                usize::from(cell.importance) * 16 + self.bitplane as usize,
            ];
            let is_new = self.block.significant == 0;
            if !is_new && !models.any.code(coder, &contexts, ones & undecided != 0)? {
                break;
            }
            for at in members(undecided) {
                if self.decide(coder, &mut models.next, &self.contexts(at), at)? {
                    (found, diagonal) = (found + 1, SCAN[at].0 + SCAN[at].1);
                    break;
                }
            }
        }
        self.block.visited |= self.block.undecided();
        Some(())
    }

    /// Codes the next bit of the coefficients that were significant before this bitplane.
    #[inline(always)]
    pub fn refine(&mut self, coder: &mut impl Coder, models: &mut CoefficientModels) -> Option<()> {
        for at in members(self.block.significant & !self.block.visited) {
            let is_second = self.block.magnitudes[at] >> self.bitplane == 3;
            let context = class(self.block.surroundings[at]) * 2 + usize::from(is_second);
            let bit = models
                .refinement
                .code(coder, &[context], self.true_bit(at))?;
            self.block.refine(at, self.bitplane, bit);
        }
        Some(())
    }
}
