//! Decodes a group, or as much of it as there is.

use crate::band::Band;
use crate::bitplanes::Bitplanes;
use crate::cpu::Cpu;
use crate::dct::SCAN;
use crate::lifting;
use crate::motion::{Motion, SCALE_ONE};
use crate::picture::{Picture, Plane, Residual, zero_residual};
use crate::prediction::{Gains, Predictor, base_difference};
use crate::range::Decoder;
use crate::transform::{self, Strip};

/// What to add to each picture of the `base`.
pub fn decode(cpu: Cpu, base: &[Picture<'_>], mut coder: Decoder<'_>) -> Vec<Residual> {
    let (motion, size) = (Motion::of(cpu, base), base[0][0].size);
    let bands = (0..3 * base.len()).map(|band| (band / 3, band % 3));
    let bands =
        bands.map(|(frame, plane)| Band::new(cpu, &motion, (frame, plane), base[frame][plane]));
    let (mut gains, mut bitplanes) = (Gains::default(), Bitplanes::new(bands.collect()));
    let _was_cut = gains
        .code(&mut coder)
        .and_then(|()| bitplanes.code(cpu, &mut coder));

    let (mut residuals, mut difference) = (Vec::new(), zero_residual(size));
    // Each band is dropped once it has become samples, so that the two are not held at once.
    for band in bitplanes.bands {
        if band.plane == 0 {
            base_difference(cpu, &motion, base, band.frame, &mut difference);
            residuals.push(zero_residual(size));
        }
        let predictor = gains.predictor(band.kind);
        let out = &mut residuals[band.frame][band.plane];
        cpu.run(
            #[inline(always)]
            || reconstruct(&motion, &band, &difference[band.plane], &predictor, out),
        );
        transform::post_filter(cpu, out);
    }
    lifting::synthesise(cpu, &motion, &mut residuals);
    residuals
}

#[inline(always)]
fn reconstruct(
    motion: &Motion,
    band: &Band<'_>,
    base_difference: &Plane<Vec<i16>>,
    predictor: &Predictor,
    out: &mut Plane<Vec<i16>>,
) {
    for strip in Strip::all(band.plane, out.size) {
        let mut blocks = strip.forward(base_difference);
        for (place, coefficients) in strip.places().zip(&mut blocks) {
            *coefficients = predictor.predict(*coefficients);
            let block = &band.blocks[band.cells[band.index(place)].block as usize];
            if block.significant != 0 {
                let scale = motion.at(band.frame, band.plane, place).scale();
                for (at, estimate) in block.estimates() {
                    let (row, column) = SCAN[at];
                    coefficients[row][column] += estimate * SCALE_ONE / scale;
                }
            }
        }
        strip.inverse(blocks, out);
    }
}
