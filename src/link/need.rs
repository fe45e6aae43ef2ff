//! What a viewing needs from the link, given what is cached and what others will fetch.

use std::ops::Range;
use std::time::Duration;

use crate::ids::{TitleId, TrackId};
use crate::units::Rate;

/// How much play is read ahead of a viewer of a file whose bitrate is known.
pub const WINDOW: Duration = Duration::from_secs(10);

/// Spare capacity fetches no further ahead of a viewer's picture than this.
pub const DEEPEST_BUFFER: Duration = Duration::from_secs(60);

/// A viewing that needs less than this share of its rate from the link counts as partly cached.
const PARTLY_CACHED: f64 = 0.8;

/// The stretch of a track from a viewer to the next byte that they lack. Viewers whose runs overlap
/// lack the same byte, however far apart they are, so one transfer serves both.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Run {
    pub start: Duration,
    pub end: Duration,
}

/// What a viewing needs from the link for one track.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Need {
    pub title: TitleId,
    pub track: TrackId,
    /// `None` if nobody else could use its fills.
    pub run: Option<Run>,
    pub rate: Rate,
}

impl Need {
    pub(super) fn shares_with(&self, other: &Self) -> bool {
        let Some((own, others)) = self.run.zip(other.run) else {
            return false;
        };
        (self.title, self.track) == (other.title, other.track)
            && own.start <= others.end
            && others.start <= own.end
    }
}

/// One quality in which a title could be played.
#[derive(Clone, Debug, Default)]
pub struct Offer {
    pub needs: Vec<Need>,
    /// The cache supplies a good part of it, which entitles it to the trunk.
    pub is_partly_cached: bool,
}

impl Offer {
    /// From each track's need, and its rate if nothing were cached.
    pub fn new(tracks: impl IntoIterator<Item = (Need, Rate)>) -> Self {
        let (mut needs, full_rates): (Vec<Need>, Vec<Rate>) = tracks.into_iter().unzip();
        needs.retain(|need| need.rate > Rate(0));
        let needed: Rate = needs.iter().map(|need| need.rate).sum();
        Self {
            needs,
            is_partly_cached: needed < full_rates.into_iter().sum::<Rate>().scaled(PARTLY_CACHED),
        }
    }

    pub fn rate(&self) -> Rate {
        self.needs.iter().map(|need| need.rate).sum()
    }
}

/// The share of the track's rate that brings each of the `missing` ranges in time, for a viewer
/// at `position`. A gap can be started on early, but by no more than what is cached before it, nor
/// than half of the `window`. All are in one unit, and the ranges are in order.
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
