//! An object that is being read as part of a viewing.

use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::{Stream, StreamExt};
use http::{HeaderMap, StatusCode};

use super::session::Attendance;

use crate::cache::{ObjectHandle, ReadMode};
use crate::geometry::segment_blocks;
use crate::ids::ObjectId;
use crate::link::WINDOW;
use crate::media::Medium;

use crate::source::{CacheStatus, Chunk, Chunks, Error, Source};
use crate::units::Rate;

/// An object's place in its viewing.
pub struct Progress {
    pub attendance: Attendance,
    pub object: ObjectId,
    pub medium: Medium,
    /// The stretch of its track that it holds; empty where that is unknown.
    pub time: Range<Duration>,
    /// The length of the whole track; zero where that is unknown.
    pub duration: Duration,
    /// Whether it is one of several that make up the track, and whether the track ends with it.
    pub is_part: bool,
    pub is_last: bool,
    /// Whether reading it moves the viewer along the track, unlike a look at an index.
    pub is_playing: bool,
}

impl Progress {
    /// A read from `offset` begins, which draws on `objects`. Tells whether it goes on where the
    /// viewing's last one stopped.
    pub fn start_read(&self, objects: &[ObjectHandle], offset: u64) -> bool {
        let mut state = self.attendance.viewing.state.lock();
        if !std::mem::replace(&mut state.has_started, true) {
            self.attendance
                .count_start(objects.iter().all(ObjectHandle::has_opening));
        }
        if state.holds.len() != objects.len()
            || state
                .holds
                .iter()
                .zip(objects)
                .any(|(hold, found)| !hold.is_on(found))
        {
            state.holds = objects.iter().map(ObjectHandle::pin).collect();
        }
        // Audio and picture may take turns, each reading on in a file of its own.
        state.position == Some((self.object, offset)) || self.is_part && self.is_playing
    }

    /// Tells the viewing of `chunks` as they pass. They start at `position` of `length` bytes.
    pub fn follow(self: &Arc<Self>, chunks: Chunks, position: u64, length: Option<u64>) -> Chunks {
        Box::pin(Delivery {
            chunks,
            position,
            length,
            progress: self.clone(),
        })
    }

    /// `bytes` of an object of `length` bytes have gone to the viewer. The last byte ends a track
    /// of which half has been read; before that, it is a player looking for an index.
    fn note(&self, bytes: &Range<u64>, length: Option<u64>) {
        let viewing = &self.attendance.viewing;
        let mut state = viewing.state.lock();
        state.delivered += bytes.end - bytes.start;
        state.position = Some((self.object, bytes.end));
        let is_done = length == Some(bytes.end) && state.delivered >= bytes.end / 2 && self.is_last;
        let share = length.map_or(0.0, |length| {
            bytes.end as f64 / length.max(bytes.end).max(1) as f64
        });
        let position =
            self.time.start + self.time.end.saturating_sub(self.time.start).mul_f64(share);
        if self.is_playing {
            let reached = if self.duration.is_zero() {
                share
            } else {
                position.div_duration_f64(self.duration)
            };
            state.furthest = state.furthest.max(reached);
        }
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
            && (!self.is_part || self.medium != Medium::Other);
        drop(state);
        if is_finished {
            self.attendance.finish();
        }
    }
}

pub struct Watched {
    pub found: ObjectHandle,
    pub progress: Arc<Progress>,
    /// Headers for this viewer.
    pub advice: HeaderMap,
}

impl Source for Watched {
    fn status(&self) -> StatusCode {
        self.found.status()
    }

    fn headers(&self) -> HeaderMap {
        let mut headers = self.found.headers();
        if !self.advice.is_empty() {
            headers.extend(self.advice.clone());
        }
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
        let duration = self
            .progress
            .time
            .end
            .saturating_sub(self.progress.time.start);
        let window = self
            .length()
            .filter(|_| !duration.is_zero())
            .map_or(0, |length| Rate::of(length, duration).bytes_in(WINDOW));
        let mut prefetch_end = 0;
        if self
            .progress
            .start_read(std::slice::from_ref(&self.found), range.start)
        {
            let next = geometry
                .block(range.end.saturating_sub(1))
                .segment()
                .saturating_add(1);
            prefetch_end = geometry
                .offset(segment_blocks(next).end)
                .max(range.end.saturating_add(window));
        }
        let start = range.start;
        self.progress.follow(
            self.found.read_as(
                range,
                ReadMode::Viewer {
                    prefetch_end,
                    window,
                    watch_progress: Some(self.progress.attendance.viewing.watch_progress.clone()),
                },
            ),
            start,
            self.length(),
        )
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
