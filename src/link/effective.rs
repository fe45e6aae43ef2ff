//! The effective bandwidth of a stream whose rate varies (Kangasharju et al., section 2.1).

use std::time::Duration;

use super::{DEEPEST_BUFFER, WINDOW};
use crate::units::Rate;

/// Bursts are looked for over so many consecutive intervals.
const SCALES: [usize; 4] = [1, 2, 4, 8];

/// The rate to reserve so that a stream outruns its read-ahead with a probability of at most
/// `loss`. It lies between the mean and the peak, and the rates of several streams add up.
///
/// `intervals` are the stream's consecutive sizes in bytes, with their durations. For the bytes
/// `X` that fall in a time `t` it is `ln E[exp(sX)] / st`, where `s = -ln(loss) / buffer`,
/// and the buffer is one read-ahead window.
pub fn effective_rate(intervals: &[(u64, Duration)], loss: f64) -> Option<Rate> {
    let intervals: Vec<(f64, f64)> = intervals
        .iter()
        .map(|(bytes, time)| (*bytes as f64, time.as_secs_f64()))
        .collect();
    let sum = |intervals: &[(f64, f64)]| {
        intervals
            .iter()
            .fold((0.0, 0.0), |(bytes, time), (b, t)| (bytes + b, time + t))
    };
    let (bytes, time) = sum(&intervals);
    if bytes <= 0.0 || time <= 0.0 {
        return None;
    }
    let mean = bytes / time;
    let s = -loss.clamp(1e-30, 0.5).ln() / (mean * WINDOW.as_secs_f64());
    let at_scale = |scale: usize| {
        // Measured as the excess over the mean, so that uneven durations add no false variance.
        let runs: Vec<(f64, f64)> = intervals.chunks(scale).map(sum).collect();
        let excesses = || runs.iter().map(|(bytes, time)| s * (bytes - mean * time));
        let largest = excesses().fold(f64::MIN, f64::max);
        let spread = excesses()
            .map(|excess| (excess - largest).exp())
            .sum::<f64>()
            / runs.len() as f64;
        mean + (largest + spread.ln()) / (s * time / runs.len() as f64)
    };
    let rate = SCALES.into_iter().map(at_scale).fold(mean, f64::max);
    Some(Rate((rate * 8.0).round() as u64))
}

/// What to reserve for a stream with this `mean` and this `effective` bitrate. The margin above the
/// mean falls in proportion to the buffer, and strata can keep a deeper one than [`WINDOW`].
pub fn floor_rate(mean: Rate, effective: Rate) -> Rate {
    let margin = (effective - mean).scaled(WINDOW.div_duration_f64(DEEPEST_BUFFER));
    mean.min(effective) + margin
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rate(sizes: impl Iterator<Item = u64>, loss: f64) -> u64 {
        let intervals: Vec<_> = sizes.map(|size| (size, Duration::from_secs(1))).collect();
        effective_rate(&intervals, loss).unwrap().0
    }

    #[test]
    fn a_constant_stream_needs_its_mean() {
        assert_eq!(rate([250_000; 61].into_iter(), 1e-6), 2_000_000);
    }

    #[test]
    fn a_varying_stream_needs_more_the_less_it_may_lose() {
        let scenes = || {
            (0..320).map(|second| {
                if second / 16 % 4 == 0 {
                    500_000
                } else {
                    100_000
                }
            })
        };
        let (lax, strict) = (rate(scenes(), 1e-1), rate(scenes(), 1e-6));
        assert!(
            1_600_000 < lax && lax < strict && strict < 4_000_000,
            "{lax} {strict}"
        );
    }
}
