//! The order of a group's bits: bitplane by bitplane across all its bands, and within a bitplane
//! first the bits that take away the most error for their cost.

use crate::band::{Band, Cell};
use crate::block::Block;
use crate::coefficients::{CoefficientModels, Visit};
use crate::cpu::Cpu;
use crate::hierarchy::Hierarchy;
use crate::model::{BIT, Model, NumberModel};
use crate::range::Coder;

/// Bit 0 of a coefficient is never sent.
const BITPLANES: std::ops::Range<u32> = 1..15;

#[derive(Clone, Copy)]
enum Pass {
    /// Coefficients next to significant ones, with at least these log-odds.
    Candidates(i32),
    /// Empty blocks beside others that are not, with at least these log-odds.
    LikelyBlocks(i32),
    Refinement,
    /// All other coefficients of blocks that are not empty.
    Rest,
    OtherBlocks,
}

const ORDER: [Pass; 6] = [
    Pass::Candidates(-9 * BIT / 4),
    Pass::Candidates(-17 * BIT / 4),
    Pass::LikelyBlocks(-9 * BIT / 4),
    Pass::Refinement,
    Pass::Rest,
    Pass::OtherBlocks,
];

/// How many passes a whole group has, some of them empty.
pub const PASSES: usize = ORDER.len() * (BITPLANES.end - BITPLANES.start) as usize;

pub struct Bitplanes<'a> {
    hierarchy: Hierarchy,
    /// Three for each frame.
    pub bands: Vec<Band<'a>>,
    /// The coder's position after each pass that it has finished.
    pub pass_ends: Vec<usize>,
    coefficients: CoefficientModels,
    /// Whether an empty block has its first 1 here.
    activation: Model<6>,
}

impl<'a> Bitplanes<'a> {
    pub fn new(bands: Vec<Band<'a>>) -> Self {
        Self {
            hierarchy: Hierarchy {
                frames: bands.len() / 3,
            },
            bands,
            pass_ends: Vec::with_capacity(PASSES),
            coefficients: CoefficientModels::new(),
            activation: Model::new(-4 * BIT),
        }
    }

    /// Codes all bitplanes, or as much as there are bytes for.
    pub fn code(&mut self, cpu: Cpu, coder: &mut impl Coder) -> Option<()> {
        let frames = self.hierarchy.coarse_to_fine();
        let order: Vec<usize> = frames.flat_map(|frame| 3 * frame..3 * frame + 3).collect();
        let (mut model, mut before) = (NumberModel::new(), [9, 7, 7]);
        for band in &order {
            let band = &mut self.bands[*band];
            let before = &mut before[band.plane];
            let sum = *before + model.code(coder, band.bitplanes as i32 - *before)?;
            *before = sum.clamp(0, BITPLANES.end as i32);
            band.bitplanes = *before as u32;
        }
        for bitplane in BITPLANES.rev() {
            for band in &mut self.bands {
                band.blocks.iter_mut().for_each(Block::start_bitplane);
            }
            for pass in ORDER {
                for band in &order {
                    if self.bands[*band].bitplanes > bitplane {
                        cpu.run(
                            #[inline(always)]
                            || self.code_band(coder, *band, bitplane, pass),
                        )?;
                    }
                }
                self.pass_ends.push(coder.position());
            }
        }
        Some(())
    }

    #[inline(always)]
    fn code_band(
        &mut self,
        coder: &mut impl Coder,
        number: usize,
        bitplane: u32,
        pass: Pass,
    ) -> Option<()> {
        let (grid, kin) = (self.bands[number].grid, self.kin(number));
        for row in 0..grid.height {
            for place in (0..grid.width).map(|column| (column, row)) {
                let (band, models) = (&mut self.bands[number], &mut self.coefficients);
                let index = band.index(place);
                let cell = band.cells[index];
                let least = match (pass, cell.block != 0) {
                    (Pass::Candidates(least), true) => {
                        Visit::new(band, place, bitplane).code_candidates(coder, models, least)?;
                        continue;
                    }
                    (Pass::Refinement, true) => {
                        Visit::new(band, place, bitplane).refine(coder, models)?;
                        continue;
                    }
                    (Pass::Rest, true) => {
                        Visit::new(band, place, bitplane).code_rest(coder, models)?;
                        continue;
                    }
                    (Pass::LikelyBlocks(least), false) if count_active(band.beside(index)) > 0 => {
                        least
                    }
                    (Pass::OtherBlocks, false) if u32::from(cell.empty_in) != bitplane => i32::MIN,
                    _ => continue,
                };
                let contexts = self.activation_contexts(number, &kin, place, bitplane);
                if self.activation.log_odds(&contexts) >= least {
                    self.code_empty_block(coder, &contexts, (number, place), bitplane)?;
                }
            }
        }
        Some(())
    }

    #[inline(always)]
    fn code_empty_block(
        &mut self,
        coder: &mut impl Coder,
        contexts: &[usize; 6],
        (band, place): (usize, (usize, usize)),
        bitplane: u32,
    ) -> Option<()> {
        let band = &mut self.bands[band];
        let bits = band
            .truth(place)
            .iter()
            .fold(0, |bits, level| bits | level.unsigned_abs());
        if self
            .activation
            .code(coder, contexts, bits >> bitplane != 0)?
        {
            band.activate(place, bitplane);
            return Visit::new(band, place, bitplane).code_rest(coder, &mut self.coefficients);
        }
        let index = band.index(place);
        band.cells[index].empty_in = bitplane as u8;
        Some(())
    }

    fn kin(&self, number: usize) -> Kin {
        let (frame, plane) = (number / 3, number % 3);
        let band_of = |frame: Option<usize>| Some(3 * frame? + plane);
        let level = self.hierarchy.level(frame);
        Kin {
            references: self.hierarchy.references(frame).map(band_of),
            sibling: band_of(level.and_then(|level| frame.checked_sub(2 << level))),
        }
    }

    #[inline(always)]
    fn activation_contexts(
        &self,
        number: usize,
        kin: &Kin,
        place: (usize, usize),
        bitplane: u32,
    ) -> [usize; 6] {
        let (band, bitplane) = (&self.bands[number], bitplane as usize);
        let index = band.index(place);
        // 0 for an empty block, 1 if its first 1 is in this bitplane, and so on up to `most`.
        let age = |cell: Cell, most| {
            (usize::from(cell.first_bitplane) + 1)
                .saturating_sub(bitplane)
                .min(most)
                * usize::from(cell.block != 0)
        };
        let age_in =
            |band: Option<usize>, most| band.map(|band| age(self.bands[band].cells[index], most));
        let beside: usize = band.beside(index).iter().map(|cell| age(*cell, 2)).sum();
        let [earlier, later] = kin.references;
        let references = age_in(earlier, 3).unwrap_or(0) + age_in(later, 3).unwrap_or(0);
        let sibling = age_in(kin.sibling, 2).map_or(0, |age| age + 1);
        let mut other_planes = 0;
        if band.plane > 0 {
            let luma = &self.bands[number - band.plane];
            let under = [(0, 0), (1, 0), (0, 1), (1, 1)]
                .map(|(x, y)| luma.cells[luma.index((2 * place.0 + x, 2 * place.1 + y))]);
            other_planes = 1 + count_active(under);
        }
        if band.plane == 2 {
            other_planes += 5 + 5 * age(self.bands[number - 1].cells[index], 1);
        }
        let cell = band.cells[index];
        [
            beside * 5 + count_active(band.diagonal(index)),
            (references * 4 + sibling) * 2 + band.plane.min(1),
            other_planes * 8 + (band.bitplanes as usize - bitplane).min(7),
            usize::from(cell.texture) * 16 + bitplane,
            usize::from(cell.mismatch) * 16 + bitplane,
            usize::from(cell.importance) * 16 + bitplane,
        ]
    }
}

/// The bands of other frames whose blocks say something about a band's own.
struct Kin {
    references: [Option<usize>; 2],
    /// Of the frame before it on its level.
    sibling: Option<usize>,
}

#[inline(always)]
fn count_active(cells: [Cell; 4]) -> usize {
    cells.iter().map(|cell| usize::from(cell.block != 0)).sum()
}
