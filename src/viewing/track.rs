//! An HLS or DASH rendition: many objects end to end.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::RwLock;

use crate::cache::{Cache, Placement, Placer, Wholeness};
use crate::ids::{ObjectId, TitleId, TrackId};
use crate::link::effective_rate;
use crate::media::{ContentKind, Medium};
use crate::time::Time;
use crate::units::Rate;

/// Lays out a track whose first part has no known length.
const FALLBACK_RATE: Rate = Rate(2_000_000);

/// Players of a live stream keep within this of its end, or within four parts.
const LIVE_EDGE: Duration = Duration::from_secs(30);

pub struct Track {
    pub title: TitleId,
    pub id: TrackId,
    pub medium: Medium,
    /// The manifest that a viewer of it starts from, for people.
    pub name: Arc<str>,
    /// The peak rate that the manifest states.
    pub declared: Option<Rate>,
    /// The audio that is played with it, and whether `declared` counts that in.
    pub companion: Option<(Arc<Track>, bool)>,
    /// The rate at which its parts are laid out for the policy. It never changes.
    pub nominal: Arc<OnceLock<Rate>>,
    pub listing: RwLock<Option<Arc<Listing>>>,
    pub last_used: AtomicU64,
    /// Its parts may not be cached, so each viewer's copy crosses the link.
    pub is_private: Arc<AtomicBool>,
}

/// A track's parts, as one version of a manifest lists them.
pub struct Listing {
    pub is_live: bool,
    /// False for a live template, whose later parts are yet to be made.
    pub lists_only_what_exists: bool,
    pub parts: Vec<Part>,
    /// The effective rate of the parts whose sizes are known, or zero.
    measured: AtomicU64,
    /// Whether that is all of them from the start, as with byte ranges.
    is_measured_in_full: bool,
    sized_parts: AtomicU32,
    loss: f64,
}

pub struct Part {
    pub id: ObjectId,
    pub target: Box<str>,
    pub time: Range<Duration>,
    /// Zero until it is known.
    size: AtomicU64,
    wholeness: Wholeness,
}

impl Part {
    pub fn new(id: ObjectId, target: String, time: Range<Duration>) -> Self {
        Self {
            id,
            target: target.into(),
            time,
            size: AtomicU64::new(0),
            wholeness: Wholeness::default(),
        }
    }

    pub fn duration(&self) -> Duration {
        self.time.end - self.time.start
    }

    pub fn is_whole_in(&self, cache: &Cache) -> bool {
        cache.is_still_whole(self.id, &self.wholeness)
    }

    pub fn size(&self) -> Option<u64> {
        Some(self.size.load(Relaxed)).filter(|size| *size > 0)
    }
}

impl Listing {
    /// `intervals` are the sizes and durations that the manifest itself gives.
    pub fn new(
        kind: ContentKind,
        is_live: bool,
        parts: Vec<Part>,
        intervals: &[(u64, Duration)],
        loss: f64,
    ) -> Self {
        let measured = effective_rate(intervals, loss);
        Self {
            is_live,
            lists_only_what_exists: !is_live || kind == ContentKind::Hls,
            parts,
            measured: AtomicU64::new(measured.unwrap_or_default().0),
            is_measured_in_full: measured.is_some(),
            sized_parts: AtomicU32::new(0),
            loss,
        }
    }

    pub fn duration(&self) -> Duration {
        self.parts
            .last()
            .map_or(Duration::ZERO, |part| part.time.end)
    }

    /// A live track's measure outlasts its listings.
    pub fn inherit(&self, earlier: &Self) {
        let _has_its_own =
            self.measured
                .compare_exchange(0, earlier.measured.load(Relaxed), Relaxed, Relaxed);
    }

    pub fn note_size(&self, index: usize, size: u64) {
        let part = &self.parts[index];
        if part.size().is_some() || part.size.swap(size, Relaxed) > 0 || self.is_measured_in_full {
            return;
        }
        // Measuring takes a pass over all parts, and each further one changes less.
        let count = self.sized_parts.fetch_add(1, Relaxed) + 1;
        if count <= 16 || count.is_multiple_of(count.next_power_of_two() / 16) {
            let sized = self
                .parts
                .iter()
                .filter_map(|part| Some((part.size()?, part.duration())));
            let rate = effective_rate(&sized.collect::<Vec<_>>(), self.loss);
            self.measured.store(rate.unwrap_or_default().0, Relaxed);
        }
    }
}

impl Track {
    /// Makes it one with `twin` for the policy and the link. It keeps a listing of its own.
    pub fn standing_for(self, twin: &Self) -> Self {
        // A media playlist says neither what it holds nor its rate.
        let (medium, declared, companion) = match self.declared {
            Some(_) => (self.medium, self.declared, self.companion),
            None => (twin.medium, twin.declared, twin.companion.clone()),
        };
        Self {
            id: twin.id,
            name: twin.name.clone(),
            nominal: twin.nominal.clone(),
            is_private: twin.is_private.clone(),
            medium,
            declared,
            companion,
            ..self
        }
    }

    pub fn listing(&self) -> Option<Arc<Listing>> {
        self.listing.read().clone()
    }

    /// Where it lists `object`; of several places, the nearest to `position`.
    pub fn find(self: &Arc<Self>, object: ObjectId, position: Duration) -> Option<PartRef> {
        let listing = self.listing()?;
        let places = listing
            .parts
            .iter()
            .enumerate()
            .filter(|(_, part)| part.id == object);
        let (index, _) = places.min_by_key(|(_, part)| part.time.start.abs_diff(position))?;
        Some(PartRef {
            track: self.clone(),
            listing,
            index,
        })
    }

    pub fn touch(&self) {
        let now = Time::roughly_now().0;
        // Seldom written, so that its viewers do not contend for it.
        if now.saturating_sub(self.last_used.load(Relaxed)) > 100_000 {
            self.last_used.store(now, Relaxed);
        }
    }

    /// The rate to reserve. Parts that have been seen can raise the manifest's word, but only all
    /// of them together can lower it.
    pub fn rate(&self) -> Option<Rate> {
        let listing = self.listing.read();
        let measured = listing
            .as_ref()
            .map(|listing| Rate(listing.measured.load(Relaxed)))
            .filter(|rate| rate.0 > 0);
        if listing
            .as_ref()
            .is_some_and(|listing| listing.is_measured_in_full)
        {
            return measured;
        }
        let included = self
            .companion
            .as_ref()
            .filter(|(_, is_included)| *is_included);
        let audio = included
            .and_then(|(audio, _)| audio.rate())
            .unwrap_or_default();
        self.declared
            .map(|declared| declared - audio)
            .filter(|rate| rate.0 > 0)
            .max(measured)
    }
}

/// One part of a track.
#[derive(Clone)]
pub struct PartRef {
    pub track: Arc<Track>,
    pub listing: Arc<Listing>,
    pub index: usize,
}

impl PartRef {
    pub fn part(&self) -> &Part {
        &self.listing.parts[self.index]
    }

    pub fn at(&self, index: usize) -> Self {
        Self {
            index,
            ..self.clone()
        }
    }

    /// Whether a viewer could take either for the other. A live part moves within its listings.
    pub fn is_at_place_of(&self, other: &Self) -> bool {
        let place = |own: &Self| {
            let index = (!own.listing.is_live).then_some((own.index, own.listing.parts.len()));
            (own.track.title, own.track.id, index)
        };
        place(self) == place(other)
    }

    /// Whether it lies so far back in a live track that its viewer shares no fill with the others.
    /// A live template lists the future too, so where its edge is cannot be told.
    pub fn is_time_shifted(&self) -> bool {
        let (listing, part) = (&self.listing, self.part());
        listing.is_live
            && listing.lists_only_what_exists
            && listing.duration() - part.time.end > LIVE_EDGE.max(4 * part.duration())
    }

    pub fn is_last(&self) -> bool {
        !self.listing.is_live && self.index + 1 == self.listing.parts.len()
    }

    /// The rate at which the part's own bytes are played.
    pub fn byte_rate(&self) -> Option<Rate> {
        let own = self
            .part()
            .size()
            .filter(|_| !self.part().duration().is_zero());
        own.map(|size| Rate::of(size, self.part().duration()))
            .or_else(|| self.track.rate())
    }

    /// The moment of the track that the part's byte at `offset` belongs to.
    pub fn time_at(&self, offset: u64) -> Duration {
        let within = self
            .byte_rate()
            .map_or(Duration::ZERO, |rate| rate.time_for(offset));
        self.part().time.start + within.min(self.part().duration())
    }
}

impl Placer for PartRef {
    fn place(&self, length: Option<u64>) -> Placement {
        let (track, time) = (&self.track, &self.part().time);
        length
            .into_iter()
            .for_each(|length| self.listing.note_size(self.index, length));
        let whole = Placement::whole(track.title, track.id, track.medium);
        if self.listing.is_live {
            // Everyone wants it now and nobody later: it is always admitted, and dropped when unlisted.
            return Placement {
                opening_from: Some(0),
                ..whole
            };
        }
        let nominal = track.nominal.get_or_init(|| {
            track
                .declared
                .or_else(|| self.byte_rate())
                .unwrap_or(FALLBACK_RATE)
        });
        let (start, end) = (nominal.bytes_in(time.start), nominal.bytes_in(time.end));
        Placement {
            offset: start,
            track_length: Some(nominal.bytes_in(self.listing.duration())),
            span: Some(end - start).filter(|span| *span > 0),
            ..whole
        }
    }
}
