//! A viewing of a file whose bitrate was unknown when its response began.

use std::sync::Arc;
use std::time::Duration;

use super::playable::Playable;
use crate::cache::ObjectHandle;
use crate::media::Timing;
use crate::source::Source;
use crate::time::Time;
use crate::units::Rate;
use crate::viewing::{Consumption, Request};

pub struct UntimedFile {
    file: Arc<ObjectHandle>,
    consumption: Consumption,
    /// How far the viewer has read, if they have read anything since the last request was taken.
    offset: Option<u64>,
    /// The duration by the first bitrate that was found. It stays, so that positions do.
    duration: Option<Duration>,
}

impl UntimedFile {
    pub fn new(file: ObjectHandle) -> Self {
        Self {
            file: Arc::new(file),
            consumption: Consumption::default(),
            offset: None,
            duration: None,
        }
    }

    pub fn file(&self) -> &Arc<ObjectHandle> {
        &self.file
    }

    pub fn note_waiting(&mut self, now: Time) {
        self.consumption.note_waiting(now);
    }

    /// `count` bytes have gone to the viewer, who is now at `offset`.
    pub fn note_delivered(&mut self, count: u64, offset: u64, now: Time) {
        self.consumption.note_delivered(count, now);
        self.offset = Some(offset);
    }

    /// Where the viewer has got to, once the file or their consumption gives a bitrate.
    pub fn take_request(&mut self) -> Option<Request<Playable>> {
        let length = self.file.length()?;
        let timing = self.file.timing().or_else(|| {
            let rate = self.consumption.rate()?;
            Some(Timing {
                duration: *self.duration.get_or_insert(rate.time_for(length)),
                rate,
                is_exact: false,
            })
        })?;
        let position = Rate::of(length, timing.duration).time_for(self.offset.take()?);
        let playable = Playable::File(self.file.clone(), timing);
        Some(Request::at(playable, position))
    }
}
