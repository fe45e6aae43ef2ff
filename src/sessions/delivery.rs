//! What one viewing has been sent so far.

use std::ops::Range;
use std::time::Duration;

use crate::cache::{BufferPin, ObjectHandle};
use crate::ids::ObjectId;
use crate::media::Medium;
use crate::title::LONGEST_PART;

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
        self.bytes += bytes.end - bytes.start;
        self.stopped_at = Some((place.object, bytes.end));
        let share = length.map_or(0.0, |length| {
            bytes.end as f64 / length.max(bytes.end).max(1) as f64
        });
        let position = place.time.start + place.duration().mul_f64(share);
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
