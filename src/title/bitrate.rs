//! What to reserve for a rendition, from what its manifest states and from the sizes of its parts.
//!
//! A manifest's one required figure may be the peak, which is up to twice the mean, or the mean
//! itself. A few consecutive parts cannot tell which, since they may be a quiet scene.

use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use crate::link::{effective_rate, floor_rate};
use crate::units::Rate;

/// A mean bitrate is reserved with this margin, from which the viewer's buffer is built.
const MARGIN: f64 = 1.07;

/// A mean within these shares of the stated bitrate shows that to be a peak. Less is more likely a
/// black opening or a placeholder.
const BELOW_A_PEAK: RangeInclusive<f64> = 0.25..=0.7;

/// The mean of a minute of play may exceed that of its film by this share, and longer ones by less.
const SCENE_SPREAD: f64 = 0.6;
const SCENE: Duration = Duration::from_secs(60);

/// What a manifest states. HLS counts the audio in.
#[derive(Clone, Copy, Debug, Default)]
pub struct StatedBitrate {
    pub bandwidth: Option<Rate>,
    pub average: Option<Rate>,
}

/// What the sizes of some or all parts show.
#[derive(Clone, Copy, Debug)]
pub struct Measurement {
    mean: Rate,
    peak: Rate,
    /// The mean with a margin for its variation.
    floor: Rate,
    seen: Duration,
    /// No long stretch of the track is without a part of known size.
    is_representative: bool,
    is_complete: bool,
}

impl Measurement {
    /// From the sizes and durations of all of a track's fragments.
    pub(super) fn of_all(intervals: &[(u64, Duration)], loss: f64) -> Option<Self> {
        let mut end = Duration::ZERO;
        let parts = intervals.iter().map(|(size, duration)| {
            end += *duration;
            (*size, end - *duration..end)
        });
        let parts: Vec<_> = parts.collect();
        Some(Self {
            is_complete: true,
            ..Self::of_some(&parts, end, loss)?
        })
    }

    /// From the sizes and places of some `parts`, in order, of a track that lasts `duration`.
    pub(super) fn of_some(
        parts: &[(u64, Range<Duration>)],
        duration: Duration,
        loss: f64,
    ) -> Option<Self> {
        let intervals = parts
            .iter()
            .map(|(size, time)| (*size, time.end - time.start));
        let intervals: Vec<_> = intervals.collect();
        let effective = effective_rate(&intervals, loss)?;
        let seen: Duration = intervals.iter().map(|(_, duration)| *duration).sum();
        let plain_mean = Rate::of(intervals.iter().map(|(size, _)| size).sum(), seen);

        // Each part stands for the time until the next, so that a run of them does not outweigh
        // samples from all over the track.
        let (first, last) = (&parts.first()?.1, &parts.last()?.1);
        let (mut bytes, mut peak) = (0, Rate(0));
        let mut longest_gap = first.start.max(duration.saturating_sub(last.end));
        for (index, (size, time)) in parts.iter().enumerate() {
            let next = parts
                .get(index + 1)
                .map_or(time.end, |(_, next)| next.start);
            longest_gap = longest_gap.max(next - time.end);
            if !time.is_empty() {
                let bitrate = Rate::of(*size, time.end - time.start);
                bytes = bitrate.bytes_in(next - time.start).saturating_add(bytes);
                peak = peak.max(bitrate);
            }
        }
        let is_representative = longest_gap <= duration / 4;
        let mean = if is_representative {
            Rate::of(bytes, last.end - first.start)
        } else {
            plain_mean
        };
        Some(Self {
            mean,
            peak,
            floor: mean + (floor_rate(plain_mean, effective) - plain_mean),
            seen,
            is_representative,
            is_complete: false,
        })
    }

    fn share_of(&self, rate: Rate) -> f64 {
        self.mean.0 as f64 / rate.0 as f64
    }
}

impl StatedBitrate {
    /// Without the `audio` that is counted in.
    pub(super) fn less(self, audio: Rate) -> Self {
        let less = |rate: Option<Rate>| Some(rate? - audio).filter(|rate| rate.0 > 0);
        Self {
            bandwidth: less(self.bandwidth),
            average: less(self.average),
        }
    }

    pub(super) fn to_reserve(self, measured: Option<&Measurement>) -> Option<Rate> {
        let Some(stated) = self.average.or(self.bandwidth) else {
            return measured.map(|measured| measured.floor);
        };
        let is_mean = self
            .average
            .is_some_and(|mean| Some(mean) != self.bandwidth)
            || measured.is_some_and(|measured| measured.peak > stated.scaled(MARGIN));
        let assumed = if is_mean {
            stated.scaled(MARGIN)
        } else {
            stated
        };
        let Some(measured) = measured else {
            return Some(assumed);
        };
        let share = measured.share_of(stated);
        let spread = SCENE_SPREAD * SCENE.div_duration_f64(measured.seen).sqrt().min(1.0);
        Some(if measured.is_complete {
            measured.floor
        } else if share > 1.0 + spread {
            measured.floor.max(assumed)
        } else if measured.is_representative && BELOW_A_PEAK.contains(&share) {
            measured.floor.max(measured.mean.scaled(MARGIN))
        } else {
            assumed
        })
    }

    /// Whether parts from all over the track might show that less needs to be reserved.
    pub(super) fn may_be_peak(self, measured: Option<&Measurement>) -> bool {
        self.average.is_none()
            && self.bandwidth.is_some()
            && measured.is_none_or(|measured| !measured.is_representative)
    }

    /// Whether the parts seen so far suggest that they would.
    pub(super) fn seems_peak(self, measured: &Measurement) -> bool {
        let is_below = |stated| BELOW_A_PEAK.contains(&measured.share_of(stated));
        self.may_be_peak(Some(measured)) && self.bandwidth.is_some_and(is_below)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of a track of ten minutes, the parts of 3 s at these indexes, each with its kbit/s.
    fn reserved(average: Option<u64>, parts: impl IntoIterator<Item = (u64, u64)>) -> u64 {
        let second = Duration::from_secs;
        let part =
            |(index, rate): (u64, u64)| (rate * 375, second(3 * index)..second(3 * index + 3));
        let parts: Vec<_> = parts.into_iter().map(part).collect();
        let stated = StatedBitrate {
            bandwidth: Some(Rate(4_000_000)),
            average: average.map(|rate| Rate(rate * 1000)),
        };
        let measured = Measurement::of_some(&parts, second(600), 1e-6);
        stated.to_reserve(measured.as_ref()).unwrap().0 / 1000
    }

    #[test]
    fn a_stated_mean_gets_a_margin_and_a_peak_none() {
        assert_eq!(reserved(Some(2000), []), 2140);
        assert_eq!(reserved(None, []), 4000);
        assert_eq!(reserved(None, [(0, 3000), (1, 5000)]), 4280);
    }

    #[test]
    fn only_parts_from_all_over_the_track_lower_it() {
        assert_eq!(reserved(None, (0..30).map(|index| (index, 2000))), 4000);
        assert_eq!(reserved(None, (0..8).map(|at| (12 + 25 * at, 2000))), 2140);
        let quiet_opening = (0..10).map(|index| (index, 1000));
        let samples = (0..8).map(|at| (12 + 25 * at, 4000));
        assert_eq!(reserved(None, quiet_opening.chain(samples)), 4000);
    }

    #[test]
    fn parts_far_above_what_is_stated_raise_it() {
        assert_eq!(reserved(Some(2000), [(0, 3000)]), 2140);
        assert_eq!(reserved(Some(2000), [(0, 4000)]), 4000);
        assert_eq!(reserved(Some(2000), (0..120).map(|at| (at, 3000))), 3000);
    }
}
