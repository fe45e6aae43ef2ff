//! Encodes a group.

use crate::band::Band;
use crate::bitplanes::{Bitplanes, PASSES};
use crate::block::{Levels, bit_length};
use crate::cpu::Cpu;
use crate::dct::SCAN;
use crate::lifting;
use crate::motion::{Motion, SCALE_ONE};
use crate::picture::{FRACTION_BITS, Picture, Plane, Residual, zero_residual};
use crate::prediction::{GainFit, Gains, Predictor, band_kind, base_difference};
use crate::range::Encoder;
use crate::transform::{self, Strip};

/// The bytes of a group. Any prefix of them decodes.
pub struct Encoded {
    /// Starting with the checksum of the base.
    pub bytes: Vec<u8>,
    /// How many of them reach to the end of each pass. Groups that are cut after the same pass have
    /// errors of the same weight left, which is the best use of their bytes together.
    pub pass_ends: [usize; PASSES],
}

pub fn encode(
    cpu: Cpu,
    source: &[Picture<'_>],
    base: &[Picture<'_>],
    mut coder: Encoder,
) -> Encoded {
    let (motion, size) = (Motion::of(cpu, base), base[0][0].size);
    let mut residuals = vec![zero_residual(size); base.len()];
    for (frame, residual) in residuals.iter_mut().enumerate() {
        for (plane, residual) in residual.iter_mut().enumerate() {
            residual.add_plane(source[frame][plane], 1);
            residual.add_plane(base[frame][plane], -1);
        }
    }
    lifting::analyse(cpu, &motion, &mut residuals);
    for residual in &mut residuals {
        transform::pre_filter(cpu, residual);
    }
    let mut gains = fit_gains(cpu, &motion, base, &residuals);

    let (mut bands, mut difference) = (Vec::new(), zero_residual(size));
    for (frame, residual) in residuals.into_iter().enumerate() {
        base_difference(cpu, &motion, base, frame, &mut difference);
        for plane in 0..3 {
            let mut band = Band::new(cpu, &motion, (frame, plane), base[frame][plane]);
            let predictor = gains.predictor(band.kind);
            band.truth = cpu.run(
                #[inline(always)]
                || {
                    quantize(
                        &motion,
                        &band,
                        &residual[plane],
                        &difference[plane],
                        &predictor,
                    )
                },
            );
            let levels = band.truth.as_flattened().iter();
            let bits = levels.fold(0, |bits, level| bits | level.unsigned_abs());
            band.bitplanes = bit_length(bits.into(), 15) as u32;
            bands.push(band);
        }
    }

    let mut bitplanes = Bitplanes::new(bands);
    let _reached_the_limit = gains
        .code(&mut coder)
        .and_then(|()| bitplanes.code(cpu, &mut coder));
    let bytes = coder.finish();
    let mut pass_ends = [bytes.len(); PASSES];
    for (end, position) in pass_ends[..PASSES - 1].iter_mut().zip(bitplanes.pass_ends) {
        *end = position.min(bytes.len());
    }
    Encoded { bytes, pass_ends }
}

fn fit_gains(cpu: Cpu, motion: &Motion, base: &[Picture<'_>], bands: &[Residual]) -> Gains {
    let (mut fit, mut difference) = (GainFit::default(), zero_residual(base[0][0].size));
    for (frame, band) in bands.iter().enumerate() {
        base_difference(cpu, motion, base, frame, &mut difference);
        for (plane, (band, difference)) in band.iter().zip(&difference).enumerate() {
            let kind = band_kind(motion.hierarchy, frame, plane);
            cpu.run(
                #[inline(always)]
                || {
                    for strip in Strip::all(plane, band.size) {
                        let (base, band) = (strip.forward(difference), strip.forward(band));
                        for (at, place) in strip.places().enumerate() {
                            let importance = motion.at(frame, plane, place).importance;
                            fit.add(kind, &base[at], &band[at], importance);
                        }
                    }
                },
            );
        }
    }
    fit.solve()
}

/// The coefficients of a band's `samples`, less their prediction and scaled by their importance.
#[inline(always)]
fn quantize(
    motion: &Motion,
    band: &Band<'_>,
    samples: &Plane<Vec<i16>>,
    base_difference: &Plane<Vec<i16>>,
    predictor: &Predictor,
) -> Vec<Levels> {
    let mut blocks = Vec::with_capacity(band.grid.area());
    for strip in Strip::all(band.plane, samples.size) {
        let (base, own) = (strip.forward(base_difference), strip.forward(samples));
        for (at, place) in strip.places().enumerate() {
            let (mut block, predicted) = (own[at], predictor.predict(base[at]));
            let scale = motion.at(band.frame, band.plane, place).scale();
            let coefficients = block.as_flattened_mut().iter_mut();
            for (coefficient, predicted) in coefficients.zip(predicted.as_flattened()) {
                let level = (*coefficient - predicted) * scale / (SCALE_ONE << FRACTION_BITS);
                *coefficient = level.clamp((-i16::MAX).into(), i16::MAX.into());
            }
            blocks.push(SCAN.map(|(row, column)| block[row][column] as i16));
        }
    }
    blocks
}
