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

/// A viewer's way through a track since they last started, jumped or ran dry.
struct Run {
    medium: Medium,
    began: Time,
    start: Mark,
    end: Mark,
    /// That of the latest object, if its place told.
    rate: Option<Rate>,
}

/// Its `position` is known only where the run has a rate.
#[derive(Clone, Copy)]
struct Mark {
    position: Duration,
    offset: u64,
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
    /// The latest run of the most telling medium: video, or else audio.
    run: Option<Run>,
    /// It takes a packed title's audio apart from the video. No playhead tells when that has ended.
    has_separate_audio: bool,
    /// Whether its latest video, and its latest audio, stopped short of their tracks' ends.
    is_video_unfinished: bool,
    is_audio_unfinished: bool,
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

    pub fn note_separate_audio(&mut self) {
        self.has_separate_audio = true;
    }

    /// Whether separate audio, or the video that goes with it, has yet to reach its end.
    pub fn awaits_other_track(&self) -> bool {
        self.has_separate_audio && (self.is_video_unfinished || self.is_audio_unfinished)
    }

    /// Whether it has had only what no player plays, such as a script.
    pub fn is_not_media(&self) -> bool {
        self.run
            .as_ref()
            .is_some_and(|run| run.medium == Medium::Other)
    }

    /// Where a viewer without a playhead has got to, and about how much of that is still unplayed.
    pub fn progress(&self, now: Time) -> Option<(PlayheadSnapshot, Duration)> {
        let run = self.run.as_ref()?;
        let rate = run.rate.or_else(|| self.pins.first()?.bitrate())?;
        let [start, position] = [run.start, run.end].map(|mark| match run.rate {
            Some(_) => mark.position,
            None => rate.time_for(mark.offset),
        });
        let playhead = PlayheadSnapshot {
            medium: run.medium,
            rate: Some(rate),
            position,
        };
        Some((playhead, run.began + position.saturating_sub(start) - now))
    }

    /// Extends the run by what lies between two `marks` of the content at `place`, or begins another.
    fn follow(&mut self, place: &ContentPlace, [start, end]: [Mark; 2], length: Option<u64>) {
        let rank = |medium| [Medium::Video, Medium::Audio].map(|own| own == medium);
        let (now, medium) = (Time::roughly_now(), place.medium);
        let rate = length
            .filter(|_| !place.time.is_empty())
            .map(|length| Rate::of(length, place.duration()));
        let goes_on = |run: &Run| {
            let is_next = if place.is_part {
                run.end.position.abs_diff(start.position) <= place.duration()
            } else {
                run.end.offset == start.offset
            };
            let buffered_until = run.began + end.position.saturating_sub(run.start.position);
            run.medium == medium && is_next && (rate.is_none() || now <= buffered_until)
        };
        match &mut self.run {
            Some(run) if rank(run.medium) > rank(medium) || place.is_part && rate.is_none() => {}
            Some(run) if goes_on(run) => (run.end, run.rate) = (end, rate),
            run => {
                *run = Some(Run {
                    medium,
                    began: now,
                    start,
                    end,
                    rate,
                })
            }
        }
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
        let share_at = |offset: u64| {
            length.map_or(0.0, |length| {
                offset as f64 / length.max(offset).max(1) as f64
            })
        };
        let marks = [bytes.start, bytes.end].map(|offset| Mark {
            position: place.time.start + place.duration().mul_f64(share_at(offset)),
            offset,
        });
        self.follow(place, marks, length);
        let (share, position) = (share_at(bytes.end), marks[1].position);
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
        match place.medium {
            Medium::Video => self.is_video_unfinished = !is_end,
            Medium::Audio => self.is_audio_unfinished = !is_end,
            Medium::Other => {}
        }
        (position, is_end)
    }
}
