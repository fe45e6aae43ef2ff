//! An object that is being read as part of a viewing.

use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::{Stream, StreamExt};
use http::{HeaderMap, StatusCode};

use super::session::Attendance;
use super::track::PartRef;
use crate::cache::{Found, Manner};
use crate::geometry::segment_blocks;
use crate::ids::ObjectId;
use crate::link::WINDOW;
use crate::media::Medium;
use crate::metrics::Metrics;
use crate::source::{CacheStatus, Chunk, Chunks, Error, Source};
use crate::units::Rate;

/// An object's place in its viewing.
pub struct Progress {
    pub attendance: Attendance,
    pub object: ObjectId,
    pub medium: Medium,
    /// The part that it is, unless it is a title by itself.
    pub part: Option<PartRef>,
    /// The rate at which its bytes are played.
    pub rate: Option<Rate>,
    /// Whether reading it moves the viewer along the track, unlike a look at an index.
    pub is_playing: bool,
}

impl Progress {
    /// `bytes` of an object of `length` bytes have gone to the viewer. The last byte ends a track
    /// of which half has been read; before that, it is a player looking for an index.
    fn note(&self, bytes: &Range<u64>, length: Option<u64>) {
        let viewing = &self.attendance.viewing;
        let mut state = viewing.state.lock();
        state.delivered += bytes.end - bytes.start;
        state.position = Some((self.object, bytes.end));
        let is_done = length == Some(bytes.end)
            && state.delivered >= bytes.end / 2
            && self.part.as_ref().is_none_or(PartRef::is_last);
        let position = match &self.part {
            Some(part) => part.time_at(bytes.end),
            None => self
                .rate
                .map_or(Duration::ZERO, |rate| rate.time_for(bytes.end)),
        };
        let own = state
            .cursors
            .iter_mut()
            .find(|cursor| cursor.subject.medium() == self.medium);
        if let Some(cursor) = own.filter(|_| self.is_playing || is_done) {
            (cursor.position, cursor.is_done) = (position, is_done);
        }
        if is_done {
            viewing.reserve(&mut state);
        }
        // Subtitles are read far ahead or not at all, and say nothing of the end.
        let mut tracks = state
            .cursors
            .iter()
            .filter(|cursor| cursor.subject.medium() != Medium::Other);
        let is_finished = is_done
            && tracks.all(|cursor| cursor.is_done)
            && (self.part.is_none() || self.medium != Medium::Other);
        drop(state);
        if is_finished {
            self.attendance.finish();
        }
    }
}

pub struct Watched {
    pub found: Found,
    pub progress: Arc<Progress>,
    /// Headers for this viewer.
    pub advice: HeaderMap,
    pub metrics: Arc<Metrics>,
}

impl Watched {
    /// Tells whether a read from `offset` goes on where the viewing's last one stopped.
    fn start_read(&self, offset: u64) -> bool {
        let mut state = self.progress.attendance.viewing.state.lock();
        if !std::mem::replace(&mut state.has_started, true) {
            self.metrics.viewings.inc();
            self.metrics
                .delayed_starts
                .inc_by((!self.found.has_opening()).into());
        }
        if state
            .hold
            .as_ref()
            .is_none_or(|hold| !hold.is_on(&self.found))
        {
            state.hold = Some(self.found.hold());
        }
        // Sound and picture may take turns, each reading on in a file of its own.
        state.position == Some((self.progress.object, offset))
            || self.progress.part.is_some() && self.progress.is_playing
    }
}

impl Source for Watched {
    fn status(&self) -> StatusCode {
        self.found.status()
    }

    fn headers(&self) -> HeaderMap {
        let mut headers = self.found.headers();
        headers.extend(self.advice.clone());
        headers
    }

    fn length(&self) -> Option<u64> {
        self.found.length()
    }

    fn cache_status(&self, ranges: &[Range<u64>]) -> CacheStatus {
        self.found.cache_status(ranges)
    }

    /// A viewer who reads on from where they stopped gets the next segment prefetched, or the next
    /// seconds of play, as far as the window reaches. One who seeks gets only what they ask for.
    fn read(&self, range: Range<u64>) -> Chunks {
        let geometry = self.found.geometry();
        let window = self.progress.rate.map_or(0, |rate| rate.bytes_in(WINDOW));
        let mut prefetch_end = 0;
        if self.start_read(range.start) {
            let next = geometry
                .block(range.end.saturating_sub(1))
                .segment()
                .saturating_add(1);
            prefetch_end = geometry
                .offset(segment_blocks(next).end)
                .max(range.end.saturating_add(window));
        }
        Box::pin(Delivery {
            position: range.start,
            length: self.length(),
            chunks: self.found.read_as(
                range,
                Manner::Viewer {
                    prefetch_end,
                    window,
                },
            ),
            progress: self.progress.clone(),
        })
    }
}

/// Tells a viewing of the bytes that pass.
struct Delivery {
    chunks: Chunks,
    position: u64,
    length: Option<u64>,
    progress: Arc<Progress>,
}

impl Stream for Delivery {
    type Item = Result<Chunk, Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let next = ready!(self.chunks.poll_next_unpin(cx));
        let start = self.position;
        match &next {
            Some(Ok(chunk)) => self.position += chunk.len() as u64,
            None if self.length.is_none() => self.length = Some(start),
            _ => return Poll::Ready(next),
        }
        self.progress.note(&(start..self.position), self.length);
        Poll::Ready(next)
    }
}
