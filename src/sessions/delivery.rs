//! What one viewing has been sent so far.

use std::ops::Range;
use std::time::Duration;

use super::snapshot::PlayheadSnapshot;
use crate::cache::{BufferPin, ObjectHandle};
use crate::ids::ObjectId;
use crate::media::Medium;
use crate::time::Time;
use crate::title::LONGEST_PART;
use crate::units::Rate;

/// The place of a response's content in its track.
pub struct ContentPlace {
    pub object: ObjectId,
    pub medium: Medium,
    /// The stretch of the track that it holds; empty where that is unknown.
    pub time: Range<Duration>,
    /// The length of the whole track; zero where that is unknown.
    pub track_duration: Duration,
    /// Whether it is one of several that make up the track.
    pub is_part: bool,
    /// Whether the track ends with it.
    pub is_last: bool,
    /// Whether reading it moves the viewer along the track, unlike a look at an index.
    pub is_playing: bool,
}

impl ContentPlace {
    /// The place of an object that is a whole track.
    pub fn whole(object: ObjectId, medium: Medium, duration: Duration) -> Self {
        Self {
            object,
            medium,
            time: Duration::ZERO..duration,
            track_duration: duration,
            is_part: false,
            is_last: true,
            is_playing: true,
        }
    }

    /// Whether it is a part that is short enough for players to fetch in one request.
    pub fn is_whole_part(&self) -> bool {
        self.is_part && self.duration() <= LONGEST_PART
    }

    pub fn duration(&self) -> Duration {
        self.time.end.saturating_sub(self.time.start)
    }
}

#[derive(Default)]
pub struct Delivery {
    has_started: bool,
    bytes: u64,
    /// The largest share of any track that the viewer has got to.
    furthest: f64,
    /// The object and the offset at which the latest read stopped.
    stopped_at: Option<(ObjectId, u64)>,
    /// Keep the blocks of the latest read's objects in memory between requests.
    pins: Vec<BufferPin>,
    /// What the latest bytes were: their medium, and their bitrate and position if their place told.
    latest: Option<(Medium, Option<(Rate, Duration)>)>,
    /// When the viewer last started or jumped, and how many bytes they had had by then.
    jump: (Time, u64),
}

impl Delivery {
    /// Whether any track has been read.
    pub fn has_started(&self) -> bool {
        self.has_started
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn furthest(&self) -> f64 {
        self.furthest
    }

    /// Whether it has had only what no player plays, such as a script.
    pub fn is_not_media(&self) -> bool {
        matches!(self.latest, Some((Medium::Other, _)))
    }

    /// Where a viewer without a playhead has got to, and about how much of that is still unplayed.
    pub fn progress(&self, now: Time) -> Option<(PlayheadSnapshot, Duration)> {
        let ((medium, known), (_, offset)) = (self.latest?, self.stopped_at?);
        let (rate, position) = known.or_else(|| {
            let rate = self.pins.first()?.bitrate()?;
            Some((rate, rate.time_for(offset)))
        })?;
        let (jumped_at, bytes_before) = self.jump;
        let buffer = jumped_at + rate.time_for(self.bytes - bytes_before) - now;
        let rate = Some(rate);
        Some((
            PlayheadSnapshot {
                medium,
                rate,
                position,
            },
            buffer,
        ))
    }

    /// A read from `offset` begins, which draws on `objects`. Tells whether it is sequential.
    pub fn start_read(
        &mut self,
        place: &ContentPlace,
        objects: &[ObjectHandle],
        offset: u64,
    ) -> bool {
        self.has_started = true;
        let is_pinned = self.pins.len() == objects.len()
            && self
                .pins
                .iter()
                .zip(objects)
                .all(|(pin, object)| pin.is_on(object));
        if !is_pinned {
            self.pins = objects.iter().map(ObjectHandle::pin).collect();
        }
        // Audio and video may take turns, each reading on in a file of its own.
        self.stopped_at == Some((place.object, offset)) || place.is_part && place.is_playing
    }

    /// Counts `bytes` of content of `length` bytes. Returns the viewer's position in the track, and
    /// whether that is its end.
    pub fn add(
        &mut self,
        place: &ContentPlace,
        bytes: &Range<u64>,
        length: Option<u64>,
    ) -> (Duration, bool) {
        if self.bytes == 0 || !place.is_part && self.stopped_at != Some((place.object, bytes.start))
        {
            self.jump = (Time::roughly_now(), self.bytes);
        }
        self.bytes += bytes.end - bytes.start;
        self.stopped_at = Some((place.object, bytes.end));
        let share = length.map_or(0.0, |length| {
            bytes.end as f64 / length.max(bytes.end).max(1) as f64
        });
        let position = place.time.start + place.duration().mul_f64(share);
        let timed = length.filter(|_| !place.time.is_empty());
        self.latest = Some((
            place.medium,
            timed.map(|length| (Rate::of(length, place.duration()), position)),
        ));
        if place.is_playing {
            let reached = if place.track_duration.is_zero() {
                share
            } else {
                position.div_duration_f64(place.track_duration)
            };
            self.furthest = self.furthest.max(reached);
        }
        // Before half has been read, whoever takes the last byte is only looking for an index.
        let is_end = place.is_last && length == Some(bytes.end) && self.bytes >= bytes.end / 2;
        (position, is_end)
    }
}
