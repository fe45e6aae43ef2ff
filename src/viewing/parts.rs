//! Requests for the parts of HLS and DASH tracks.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use http::{Method, header};

use super::cursor::{self, Cursor, Subject};
use super::hints::About;
use super::session::{Attendance, Standing, Viewing};
use super::track::PartRef;
use super::watched::Progress;
use super::{Answer, Denial, Fetched, Viewings, Visit, prefetch};
use crate::cache::{self, ObjectHandle};
use crate::media::Medium;
use crate::origin::Priority;
use crate::source::Source;

/// How many parts are measured to find the rate of a track that declares none.
const SAMPLES: usize = 6;

impl Viewings {
    pub(super) async fn open_part(
        &self,
        visit: &Visit,
        part: &PartRef,
        attendance: Attendance,
    ) -> Result<Answer, Denial> {
        part.track.touch();
        let viewing = &attendance.viewing;
        let is_playing = !visit.is_probe(&attendance, part.part().size());
        let position = part.time_at(
            visit
                .request
                .span(part.part().size())
                .start
                .min(part.part().size().unwrap_or(0)),
        );
        // Until the origin has agreed to this viewer, nothing is reserved or fetched on their word.
        let is_early =
            is_playing && !visit.needs_authorization(&attendance) && part.listing.parts.len() > 1;
        if is_early {
            self.play_part(visit, viewing, part, position, None).await?;
        }
        let fetched = self.fetch(visit, Some(&attendance)).await?;
        if let Some(is_private) = fetched
            .is_private()
            .filter(|now| *now != part.track.is_private.load(Relaxed))
        {
            part.track.is_private.store(is_private, Relaxed);
            viewing.reserve(&mut viewing.state.lock());
        }
        let found = match fetched {
            Fetched::Content(found) => found,
            Fetched::Other(answer) => return Ok(answer),
        };
        if is_playing && !is_early {
            let position = part.time_at(visit.request.span(found.length()).start);
            self.play_part(visit, viewing, part, position, Some(&found))
                .await?;
        }
        self.hold_part(viewing, part, &found);
        viewing
            .state
            .lock()
            .name
            .get_or_insert_with(|| part.track.name.clone());
        let (medium, rate) = (part.track.medium, part.byte_rate());
        let about = About {
            kind: About::kind_of(medium),
            duration: Some(part.part().duration()),
            rate,
            is_live: part.listing.is_live,
        };
        let progress = Progress {
            attendance,
            object: part.part().id,
            medium,
            time: part.part().time.clone(),
            duration: part.listing.duration(),
            is_part: true,
            is_last: part.is_last(),
            is_playing,
        };
        Ok(self.watch(visit, found, progress, Some(about)))
    }

    /// Admits the viewing if need be, moves it to `position` in `part`, and prefetches from there.
    async fn play_part(
        &self,
        visit: &Visit,
        viewing: &Viewing,
        part: &PartRef,
        position: Duration,
        found: Option<&ObjectHandle>,
    ) -> Result<(), Denial> {
        let track = &part.track;
        self.note_demand_for_part(visit, viewing, part);
        let mut cursors = cursor::starting(track, position, visit.hints.slack.unwrap_or_default());
        // The store knows a single file block by block, where the policy knows only its segments.
        let file = found.filter(|_| part.listing.parts.len() == 1 && !part.listing.is_live);
        cursors[0].subject =
            Subject::Parts(track.clone(), file.map(|found| Arc::new(found.detached())));
        if track.medium != Medium::Other && viewing.state.lock().standing == Standing::Unasked {
            Box::pin(self.admit_to_track(visit, viewing, part, &cursors)).await?;
        }
        let own = Cursor {
            is_time_shifted: part.is_time_shifted(),
            ..cursors.remove(0)
        };
        let epoch = viewing.advance(own, cursors, visit.hints.slack.is_some());

        if viewing.state.lock().standing == Standing::Download {
            visit.claim(viewing, Priority::Download);
        } else {
            visit.claim(viewing, prefetch::priority(part, epoch));
            self.prefetch(viewing, &visit.request, part, position, epoch);
        }
        Ok(())
    }

    /// Admits a viewer who starts at `part`, once the track's rate is known.
    pub(super) async fn admit_to_track(
        &self,
        visit: &Visit,
        viewing: &Viewing,
        part: &PartRef,
        cursors: &[Cursor],
    ) -> Result<(), Denial> {
        if !self.pacer.is_limited() {
            return Ok(());
        }
        let is_cached = cursors[0]
            .shares(&self.cache)
            .iter()
            .all(|share| share.missing == 0.0);
        if part.track.rate().is_none() && !is_cached {
            let first = part
                .index
                .min(part.listing.parts.len().saturating_sub(SAMPLES));
            let samples = (first..part.listing.parts.len()).take(SAMPLES);
            join_all(samples.map(|index| self.learn_size(visit, part.at(index)))).await;
        }
        if part.track.rate().is_some() || is_cached {
            self.admit(viewing, &[cursors.to_vec()], &part.track.name)
                .await?;
        }
        Ok(())
    }

    /// Learns a part's size, at the cost of one byte.
    async fn learn_size(&self, visit: &Visit, part: PartRef) {
        let request = Arc::new(self.sibling(&visit.request, &part, Method::HEAD));
        let size = match self.cache.open(&request).await {
            Ok(cache::CacheAnswer::Found(found)) if found.status().is_success() => found.length(),
            Ok(cache::CacheAnswer::Relayed(reply, _)) if reply.status.is_success() => reply
                .headers
                .get(header::CONTENT_LENGTH)
                .and_then(|length| length.to_str().ok()?.parse().ok()),
            _ => None,
        };
        size.into_iter()
            .for_each(|size| part.listing.note_size(part.index, size));
    }
}
