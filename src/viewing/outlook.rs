//! What playing one rendition from one place would take from the link.

use std::ops::Range;
use std::time::Duration;

use crate::ids::{TitleId, TrackId};
use crate::link::{DEEPEST_BUFFER, Need, Run, WINDOW, missing_share};
use crate::media::Medium;
use crate::media::manifest::Codecs;
use crate::time::Time;
use crate::units::Rate;

/// A follower may lack this much of what its leader has read, since memory holds that for it.
const RUN_SLACK: Duration = Duration::from_secs(10);

/// Viewers whose clocks are this close read the same fills.
const IN_STEP: Duration = Duration::from_secs(4);

/// A rung's share of the link pays for its gaps within this much play.
const NEAR: Duration = DEEPEST_BUFFER.saturating_add(Duration::from_secs(30));

/// One quality of a title: an HLS or DASH rendition, a file, or so many layers.
pub trait Rendition: Clone {
    /// Tells it from the title's other renditions.
    fn id(&self) -> TrackId;

    fn medium(&self) -> Medium;

    /// The bitrate that a player compares its throughput with.
    fn bitrate(&self) -> Rate;

    fn codecs(&self) -> Codecs {
        Codecs::default()
    }

    fn is_live(&self) -> bool {
        false
    }

    /// The audio that is played along with it, if that is a rendition of its own.
    fn audio(&self) -> Option<Self> {
        None
    }
}

/// The cache, as far as a viewing's decisions depend on it.
pub trait CacheView<R> {
    /// The tracks that `rendition` reads. Gaps before `position` may be left out.
    fn tracks(&self, rendition: &R, position: Duration) -> Vec<TrackState>;
}

pub struct TrackState {
    pub title: TitleId,
    pub track: TrackId,
    /// What to reserve if nothing of it were cached; `None` while that is unknown.
    pub rate: Option<Rate>,
    /// What the cache lacks, in order.
    pub gaps: Vec<Range<Duration>>,
    pub sharing: Sharing,
}

impl TrackState {
    /// The gaps of a track of which nothing is known to be cached.
    pub fn all_missing() -> Vec<Range<Duration>> {
        Vec::from_iter(Some(Duration::ZERO..Duration::from_secs(u32::MAX.into())))
    }
}

/// Which viewers of a track can use the same transfers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    /// Those with no gap between them.
    ThroughCache,
    /// Those at the edge of a live track, and others who are in step.
    Live,
    /// Those who are at one place at one time, as in the papers.
    InStep,
    /// None, since the origin forbids caching.
    Never,
}

/// Where a viewer is.
#[derive(Clone, Copy)]
pub struct Place {
    /// How far they have read.
    pub position: Duration,
    /// When the track's start was or would have been played.
    pub epoch: Time,
    /// They are far behind the edge of a live track.
    pub is_time_shifted: bool,
}

struct TrackOutlook {
    need: Need,
    sharing: Sharing,
    full_rate: Rate,
    /// Whether any gap is within [`NEAR`].
    is_needed_soon: bool,
}

pub struct Outlook {
    tracks: Vec<TrackOutlook>,
    /// Where its first gap is. [`Duration::MAX`] if it has none.
    pub cached_until: Duration,
    pub has_rates: bool,
}

impl Outlook {
    pub fn of<R>(rendition: &R, place: Place, cache: &impl CacheView<R>) -> Self {
        let mut outlook = Self {
            tracks: Vec::new(),
            cached_until: Duration::MAX,
            has_rates: true,
        };
        for state in cache.tracks(rendition, place.position) {
            let ahead = state.gaps.iter().find(|gap| gap.end > place.position);
            let cached_until = ahead.map_or(Duration::MAX, |gap| gap.start.max(place.position));
            let gaps = state.gaps.iter();
            let gaps = gaps.map(|gap| micros(gap.start)..micros(gap.end));
            let share = missing_share(gaps, micros(place.position), micros(WINDOW));
            let full_rate = state.rate.unwrap_or_default();
            outlook.cached_until = outlook.cached_until.min(cached_until);
            outlook.has_rates &= state.rate.is_some() || ahead.is_none();
            outlook.tracks.push(TrackOutlook {
                need: Need {
                    title: state.title,
                    track: state.track,
                    run: run(state.sharing, place, cached_until),
                    rate: full_rate.scaled(share),
                },
                sharing: state.sharing,
                full_rate,
                is_needed_soon: cached_until - place.position < NEAR,
            });
        }
        outlook
    }

    /// What it needs until the title ends.
    pub fn rate(&self) -> Rate {
        self.tracks.iter().map(|track| track.need.rate).sum()
    }

    /// Each track's need, and its rate if nothing were cached. The viewer can get as far as `reach`
    /// on some rung without the link, and so follows anybody who is up to there.
    pub fn needs(&self, reach: Duration) -> impl Iterator<Item = (Need, Rate)> {
        self.tracks.iter().map(move |track| {
            let mut need = track.need;
            if let (Some(run), Sharing::ThroughCache) = (&mut need.run, track.sharing) {
                run.end = run.end.max(reach.saturating_add(RUN_SLACK));
            }
            (need, track.full_rate)
        })
    }

    /// What it needs over the next minute or so, times `factor`.
    pub fn needs_soon(&self, factor: f64) -> impl Iterator<Item = Need> {
        let tracks = self.tracks.iter();
        let needed = tracks.filter(|track| track.is_needed_soon && track.need.rate > Rate(0));
        needed.map(move |track| Need {
            rate: track.need.rate.scaled(factor),
            ..track.need
        })
    }
}

fn micros(time: Duration) -> u64 {
    u64::try_from(time.as_micros()).unwrap_or(u64::MAX)
}

fn run(sharing: Sharing, place: Place, cached_until: Duration) -> Option<Run> {
    let (start, end) = match sharing {
        Sharing::Never => return None,
        Sharing::ThroughCache => (place.position, cached_until.saturating_add(RUN_SLACK)),
        // A place in a live list means nothing, since the list slides.
        Sharing::Live if !place.is_time_shifted => (Duration::MAX, Duration::MAX),
        Sharing::Live | Sharing::InStep => {
            let clock = place.epoch - Time(0);
            (clock, clock + IN_STEP)
        }
    };
    Some(Run { start, end })
}
