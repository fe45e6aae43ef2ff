//! Where the bitplanes of each MC-FGS group are cut into slices. Pure.
//!
//! All groups are cut at the same point of the same pass. That gives them about the same quality,
//! and takes fewer bytes for it than equal sizes would.

use strata_codec::{HEADER_LENGTH, PASSES};

/// Where each pass of a group ends, in bytes.
pub type PassEnds = [usize; PASSES];

const MOST_SLICES: usize = 16;

/// The first slice is this share of the base. No stream lies between the two.
const FIRST_SLICE: f64 = 0.06;

/// Each further slice makes the stream at least so many times larger.
const LEAST_GROWTH: f64 = 1.05;

/// A share of the way through a pass.
#[derive(Clone, Copy)]
pub struct CutPoint {
    pass: usize,
    share: f64,
}

impl CutPoint {
    /// How many of a group's bytes lie before it.
    pub fn within(self, ends: &PassEnds) -> usize {
        let start = self
            .pass
            .checked_sub(1)
            .map_or(HEADER_LENGTH, |before| ends[before]);
        start + ((ends[self.pass] - start) as f64 * self.share).ceil() as usize
    }
}

/// The end of each slice, for a `base` of so many bytes. The stream grows by the same factor with
/// each, until the slices have `most` bytes or there are no more. None is empty.
pub fn cut_points(groups: &[PassEnds], base: u64, most: u64) -> Vec<CutPoint> {
    let total =
        |point: CutPoint| groups.iter().map(|ends| point.within(ends)).sum::<usize>() as f64;
    let point_at = |bytes: f64| {
        let whole = |pass| CutPoint { pass, share: 1.0 };
        let pass = (0..PASSES).find(|pass| total(whole(*pass)) >= bytes);
        let pass = pass.unwrap_or(PASSES - 1);
        let (start, end) = (total(CutPoint { pass, share: 0.0 }), total(whole(pass)));
        let share = ((bytes - start) / (end - start).max(1.0)).clamp(0.0, 1.0);
        CutPoint { pass, share }
    };
    let base = base as f64;
    let last = base + total(point_at(most as f64));
    let first = last.min(base * (1.0 + FIRST_SLICE));
    let steps = ((last / first).log(LEAST_GROWTH).ceil() as usize).min(MOST_SLICES - 1);
    let stream = |step| first * (last / first).powf(step as f64 / steps.max(1) as f64);
    let mut points: Vec<_> = (0..=steps)
        .map(|step| point_at(stream(step) - base))
        .collect();
    points.dedup_by(|point, before| total(*point) <= total(*before));
    points
}

#[cfg(test)]
mod tests {
    use std::array;

    use super::*;

    /// Its bytes grow by a fifth with each pass, up to `length`.
    fn group(length: usize) -> PassEnds {
        let end = |pass| length as f64 / 1.2f64.powi((PASSES - 1 - pass) as i32);
        array::from_fn(|pass| (end(pass) as usize).max(HEADER_LENGTH))
    }

    fn totals(groups: &[PassEnds], base: u64, most: u64) -> Vec<usize> {
        let points = cut_points(groups, base, most);
        for ends in groups {
            assert!(points.iter().map(|point| point.within(ends)).is_sorted());
        }
        let total = |point: &CutPoint| groups.iter().map(|ends| point.within(ends)).sum();
        points.iter().map(total).collect()
    }

    #[test]
    fn sixteen_slices_reach_from_just_above_the_base_to_the_most() {
        let totals = totals(
            &[group(900_000), group(40), group(2_000_000)],
            100_000,
            1_100_000,
        );
        assert_eq!(totals.len(), 16);
        assert!(
            totals[0].abs_diff(6000) < 5 && totals[15].abs_diff(1_100_000) < 5,
            "{totals:?}"
        );
        for pair in totals.windows(2) {
            let growth = (100_000 + pair[1]) as f64 / (100_000 + pair[0]) as f64;
            assert!((1.17..1.18).contains(&growth), "{totals:?}");
        }
    }

    #[test]
    fn little_to_add_makes_fewer_slices_and_never_an_empty_one() {
        assert_eq!(totals(&[group(30), group(30)], 100_000, 1_000_000), [60]);
        assert_eq!(totals(&[group(90_000); 2], 100_000, 0), [2 * HEADER_LENGTH]);
        assert_eq!(totals(&[group(90_000)], 100_000, 20_000).len(), 4);
        assert!(totals(&[group(60)], 10, 1000).is_sorted_by(|a, b| a < b));
    }
}
