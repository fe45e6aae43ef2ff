//! How much of a track's rate a viewing needs from the link, given what is cached.

use std::ops::Range;
use std::time::Duration;

/// How much play is read ahead of a viewer whose rate is known.
pub const WINDOW: Duration = Duration::from_secs(10);

/// The share of the track's rate that brings each of the `missing` byte ranges in time, for a viewer
/// at `position`. A gap can be started on early, but by no more than the cached bytes before it, nor
/// than half of the `window`, which is in bytes. The ranges are in order.
pub fn missing_share(
    missing: impl IntoIterator<Item = Range<u64>>,
    position: u64,
    window: u64,
) -> f64 {
    let mut previous_end = position;
    let ahead = missing
        .into_iter()
        .filter(|gap| gap.end > position.max(gap.start));
    let shares = ahead.map(|gap| {
        let start = gap.start.max(position);
        let lead = start
            .saturating_sub(std::mem::replace(&mut previous_end, gap.end))
            .min(window / 2);
        (gap.end - start) as f64 / (gap.end - start + lead) as f64
    });
    shares.fold(0.0, f64::max)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_lies_ahead_and_is_missing_counts() {
        assert_eq!(missing_share([0..10, 20..50], 50, 100), 0.0);
        assert_eq!(missing_share([0..10, 20..50], 30, 100), 1.0);
        assert_eq!(missing_share([0..10, 40..50], 10, 100), 0.25);
        assert_eq!(missing_share([0..0, 900..950], 0, 100), 0.5);
    }
}
