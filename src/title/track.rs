//! An HLS or DASH rendition, and references to its parts.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwapOption;

use super::bitrate::{Measurement, StatedBitrate};
use super::changes::ChangeSigns;
use super::parts::{LONGEST_PART, Part, PartList};
use super::placement::{Placement, Placer};
use crate::ids::{ObjectId, TitleId, TrackId};
use crate::media::Medium;
use crate::media::manifest::{Codecs, Rendition};
use crate::time::Time;
use crate::units::Rate;

/// Lays out a track that declares no bitrate and whose first part has no known length.
const FALLBACK_RATE: Rate = Rate(2_000_000);

/// Players of a live stream keep within this of its end, or within four parts.
const LIVE_EDGE: Duration = Duration::from_secs(30);

const UNSET: u64 = u64::MAX;

/// The audio that is played along with a video track.
#[derive(Clone)]
pub(super) struct Companion {
    pub track: Arc<Track>,
    /// Whether the video's declared bitrate counts it in, as HLS does.
    pub is_included: bool,
}

pub struct Track {
    pub title: TitleId,
    pub id: TrackId,
    pub medium: Medium,
    /// The manifest that its viewers start from, for reports.
    pub name: Arc<str>,
    pub stated: StatedBitrate,
    pub codecs: Codecs,
    /// The rungs of the last manifest that had it as one of several.
    ladder: ArcSwapOption<Vec<Weak<Self>>>,
    companion: Option<Companion>,
    parts: ArcSwapOption<PartList>,
    last_used: AtomicU64,
    /// These three are shared with its aliases.
    changed_at: Arc<AtomicU64>,
    nominal: Arc<AtomicU64>,
    is_uncacheable: Arc<AtomicBool>,
}

impl Track {
    pub(super) fn new(
        (title, id): (TitleId, TrackId),
        rendition: &Rendition,
        name: Arc<str>,
        companion: Option<Companion>,
    ) -> Self {
        Self {
            title,
            id,
            medium: rendition.medium,
            name,
            stated: StatedBitrate {
                bandwidth: rendition.bandwidth,
                average: rendition.average_bandwidth,
            },
            codecs: rendition.codecs,
            ladder: ArcSwapOption::empty(),
            companion,
            parts: ArcSwapOption::empty(),
            last_used: AtomicU64::new(0),
            changed_at: Arc::default(),
            nominal: Arc::new(AtomicU64::new(UNSET)),
            is_uncacheable: Arc::default(),
        }
    }

    /// Makes the policy and the link take it for `original`. Its own part list will follow that one's.
    pub(super) fn into_alias_of(mut self, original: &Self) -> Self {
        // A media playlist states neither its medium nor its bitrate.
        if self.stated.bandwidth.is_none() {
            self.medium = original.medium;
            self.stated = original.stated;
            self.codecs = original.codecs;
            self.companion = original.companion.clone();
        }
        Self {
            id: original.id,
            name: original.name.clone(),
            parts: ArcSwapOption::new(original.part_list()),
            changed_at: original.changed_at.clone(),
            nominal: original.nominal.clone(),
            is_uncacheable: original.is_uncacheable.clone(),
            ..self
        }
    }

    /// The audio that is played along with it.
    pub fn companion(&self) -> Option<&Arc<Self>> {
        self.companion.as_ref().map(|companion| &companion.track)
    }

    /// The rungs that a player of it can switch among, from the lowest up. None if it is no rung.
    pub fn ladder(&self) -> Vec<Arc<Self>> {
        let ladder = self.ladder.load();
        let rungs = ladder.iter().flat_map(|rungs| rungs.iter());
        rungs.filter_map(Weak::upgrade).collect()
    }

    pub(super) fn set_ladder(&self, ladder: Arc<Vec<Weak<Self>>>) {
        self.ladder.store(Some(ladder));
    }

    pub fn is_live(&self) -> bool {
        self.parts
            .load()
            .as_ref()
            .is_some_and(|list| list.is_live())
    }

    /// `None` until its media playlist has been seen.
    pub fn part_list(&self) -> Option<Arc<PartList>> {
        self.parts.load_full()
    }

    /// A live track keeps its measured bitrate from one list to the next.
    pub(super) fn set_part_list(&self, list: &Arc<PartList>) {
        if let Some(earlier) = self.parts.load().as_ref() {
            list.inherit(earlier);
        }
        self.parts.store(Some(list.clone()));
    }

    /// The bitrate at which its parts are laid out for the policy. Once set, it never changes.
    pub fn nominal_rate(&self) -> Option<Rate> {
        let rate = self.nominal.load(Relaxed);
        (rate != UNSET).then_some(Rate(rate))
    }

    /// Sets the nominal bitrate unless there is one, and returns the one that holds.
    pub fn init_nominal_rate(&self, rate: Rate) -> Rate {
        match self
            .nominal
            .compare_exchange(UNSET, rate.0, Relaxed, Relaxed)
        {
            Ok(_) => rate,
            Err(earlier) => Rate(earlier),
        }
    }

    /// Whether the origin forbids caching its parts, so that each viewer's copy crosses the link.
    pub fn is_uncacheable(&self) -> bool {
        self.is_uncacheable.load(Relaxed)
    }

    pub fn set_uncacheable(&self, is_uncacheable: bool) {
        self.is_uncacheable.store(is_uncacheable, Relaxed);
    }

    /// When it was last seen to have changed at the origin.
    pub fn changed_at(&self) -> Time {
        Time(self.changed_at.load(Relaxed))
    }

    pub fn note_change(&self, time: Time) {
        self.changed_at.fetch_max(time.0, Relaxed);
    }

    pub fn last_used(&self) -> Time {
        Time(self.last_used.load(Relaxed))
    }

    pub fn set_last_used(&self, time: Time) {
        self.last_used.store(time.0, Relaxed);
    }

    /// Notes a use, but at most ten times a second, so that viewers do not contend for the write.
    pub fn touch(&self, now: Time) {
        if now - self.last_used() > Duration::from_millis(100) {
            self.set_last_used(now);
        }
    }

    /// Where it lists the part `object`; of several places, the nearest to `position`.
    pub fn find(self: &Arc<Self>, object: ObjectId, position: Duration) -> Option<PartRef> {
        let list = self.part_list()?;
        let (index, _) = list
            .parts()
            .iter()
            .enumerate()
            .filter(|(_, part)| part.id == object)
            .min_by_key(|(_, part)| part.time.start.abs_diff(position))?;
        Some(PartRef {
            track: self.clone(),
            list,
            index,
        })
    }

    /// The bitrate to reserve for it, without its audio.
    pub fn rate(&self) -> Option<Rate> {
        self.own_stated().to_reserve(self.measured().as_ref())
    }

    /// The bitrate that players go by.
    pub fn advertised_rate(&self) -> Rate {
        let stated = self.stated.average.or(self.stated.bandwidth);
        stated.or_else(|| self.rate()).unwrap_or_default()
    }

    /// The highest bitrate that its manifest states, with its audio.
    pub fn stated_peak(&self) -> Rate {
        let audio = match &self.companion {
            Some(audio) if !audio.is_included => audio.track.stated_peak(),
            _ => Rate(0),
        };
        self.stated.bandwidth.unwrap_or_default() + audio
    }

    /// Whether the sizes of parts from all over it might show that it needs less than is stated.
    pub fn may_be_overstated(&self) -> bool {
        let list = self.parts.load();
        let can_sample = |list: &Arc<PartList>| !list.is_sampled() && !list.is_live();
        list.as_ref().is_none_or(can_sample) && self.stated.may_be_peak(self.measured().as_ref())
    }

    /// Whether the parts seen so far suggest that they would.
    pub fn seems_overstated(&self) -> bool {
        let seems_peak = |measured| self.own_stated().seems_peak(&measured);
        self.may_be_overstated() && self.measured().is_some_and(seems_peak)
    }

    fn measured(&self) -> Option<Measurement> {
        self.parts.load().as_ref()?.measured()
    }

    fn own_stated(&self) -> StatedBitrate {
        match &self.companion {
            Some(audio) if audio.is_included => {
                self.stated.less(audio.track.rate().unwrap_or_default())
            }
            _ => self.stated,
        }
    }
}

/// One part of a track.
#[derive(Clone)]
pub struct PartRef {
    pub track: Arc<Track>,
    pub list: Arc<PartList>,
    pub index: usize,
}

impl PartRef {
    pub fn part(&self) -> &Part {
        &self.list.parts()[self.index]
    }

    /// Its target, unless that has parameters from a manifest that may have been one viewer's.
    pub fn shared_target(&self) -> Option<&str> {
        let target = &*self.part().target;
        (!self.list.is_personal() || !target.contains('?')).then_some(target)
    }

    pub fn change_signs(&self) -> ChangeSigns {
        ChangeSigns {
            listed_at: self.part().listed_at,
            changed_at: self.track.changed_at(),
        }
    }

    /// The parts after it in its list.
    pub fn following(&self) -> &[Part] {
        &self.list.parts()[self.index + 1..]
    }

    /// Another part of the same list.
    pub fn at(&self, index: usize) -> Self {
        Self {
            index,
            ..self.clone()
        }
    }

    /// Whether a viewer could take either for the other. A live part moves within its lists.
    pub fn is_at_place_of(&self, other: &Self) -> bool {
        let place = |own: &Self| {
            let index = (!own.list.is_live()).then_some((own.index, own.list.parts().len()));
            (own.track.title, own.track.id, index)
        };
        place(self) == place(other)
    }

    /// Whether it lies so far back in a live track that its viewer shares no fill with the others.
    /// A live template lists the future too, so its edge is unknown.
    pub fn is_time_shifted(&self) -> bool {
        let (list, part) = (&self.list, self.part());
        list.is_live()
            && !list.lists_future_parts()
            && list.duration() - part.time.end > LIVE_EDGE.max(4 * part.duration())
    }

    pub fn is_last(&self) -> bool {
        !self.list.is_live() && self.index + 1 == self.list.parts().len()
    }

    /// The part's own bitrate if its size is known, and else the track's.
    pub fn bitrate(&self) -> Option<Rate> {
        let duration = self.part().duration();
        match self.part().size() {
            Some(size) if !duration.is_zero() => Some(Rate::of(size, duration)),
            _ => self.track.rate(),
        }
    }

    /// The moment of the track that the part's byte at `offset` belongs to.
    pub fn time_at(&self, offset: u64) -> Duration {
        let within = self
            .bitrate()
            .map_or(Duration::ZERO, |rate| rate.time_for(offset));
        self.part().time.start + within.min(self.part().duration())
    }
}

impl Placer for PartRef {
    /// A part that has been replaced is seldom the only one.
    fn note_replaced(&self, confirmed: Time, now: Time) {
        if !self.list.is_live() && confirmed >= self.track.changed_at() {
            self.track.note_change(now);
        }
    }

    fn expected_length(&self) -> Option<u64> {
        Some(self.bitrate()?.bytes_in(self.part().duration()))
    }

    fn is_short_part(&self) -> bool {
        let is_one_of_many = self.list.parts().len() > 1 || self.list.is_live();
        is_one_of_many && self.part().duration() <= LONGEST_PART
    }

    fn place(&self, length: Option<u64>) -> Placement {
        let (track, time) = (&self.track, &self.part().time);
        if let Some(length) = length {
            self.list.note_size(self.index, length);
        }
        let whole = Placement::whole(track.title, track.id, track.medium);
        if self.list.is_live() && !self.list.is_event() {
            // Everyone wants it now and nobody later: it is always admitted, and dropped when unlisted.
            return Placement {
                opening_from: Some(0),
                ..whole
            };
        }
        let nominal = track.nominal_rate().unwrap_or_else(|| {
            let known = track.stated.bandwidth.or_else(|| self.bitrate());
            track.init_nominal_rate(known.unwrap_or(FALLBACK_RATE))
        });
        let (start, end) = (nominal.bytes_in(time.start), nominal.bytes_in(time.end));
        Placement {
            offset: start,
            track_length: Some(nominal.bytes_in(self.list.duration())),
            span: Some(end - start).filter(|span| *span > 0),
            ..whole
        }
    }
}
