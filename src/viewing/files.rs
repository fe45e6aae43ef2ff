//! Requests for an object that no manifest has named: a title by itself.

use std::sync::Arc;
use std::time::Duration;

use super::cursor::{Cursor, Subject};
use super::hints::About;
use super::session::{Attendance, Standing};
use super::watched::Progress;
use super::{Answer, Denial, Viewings, Visit, survey};
use crate::cache::ObjectHandle;
use crate::media::Medium;
use crate::origin::Priority;
use crate::source::Source;
use crate::time::Time;
use crate::units::Rate;

impl Viewings {
    pub(super) async fn open_file(
        &self,
        visit: &Visit,
        found: ObjectHandle,
        attendance: Attendance,
    ) -> Result<Answer, Denial> {
        let is_probe = visit.is_probe(&attendance, found.length());
        if found.is_survey_open() {
            Box::pin(self.survey(&found, !is_probe)).await;
        }
        let (placement, timing) = (found.placement(), found.timing());
        if placement.title != found.key().id.into() {
            // A part that its manifest no longer lists, for a player that has the former manifest.
            self.sessions.prolong(visit.viewer, placement.title);
        }
        let offset = visit.request.span(found.length()).start;
        let is_playing = !is_probe
            && placement
                .opening_from
                .is_none_or(|index| index == 0 || offset < index);
        let rate = timing
            .zip(found.length())
            .map(|(timing, length)| Rate::of(length, timing.duration));

        let viewing = &attendance.viewing;
        if !is_probe && placement.medium != Medium::Other {
            self.note_demand_for_file(visit, viewing, &found);
        }
        match rate.filter(|_| self.pacer.is_limited() && !is_probe) {
            Some(rate) => {
                let position = rate.time_for(if is_playing { offset } else { 0 });
                let slack = visit.hints.slack.filter(|_| is_playing);
                let cursor = Cursor::new(
                    Subject::File(Arc::new(found.detached())),
                    position,
                    slack.unwrap_or_default(),
                );
                let is_new = viewing.state.lock().cursors.is_empty();
                if is_new {
                    Box::pin(self.admit(viewing, &[vec![cursor.clone()]], visit.ask().path()))
                        .await?;
                }
                // An index is due now, wherever in the file it lies.
                let due_now = Time::now() - rate.time_for(offset);
                let playing =
                    (is_playing || is_new).then(|| viewing.advance(cursor, [], slack.is_some()));
                let epoch = playing.filter(|_| is_playing).unwrap_or(due_now);
                let is_download = viewing.state.lock().standing == Standing::Download;
                visit.claim(
                    viewing,
                    if is_download {
                        Priority::Download
                    } else {
                        Priority::Stream {
                            epoch,
                            rate,
                            medium: placement.medium,
                        }
                    },
                );
            }
            None if placement.medium != Medium::Other && !is_probe => {
                visit.claim(viewing, Priority::Download)
            }
            None => {}
        }
        let about = timing.map(|timing| About {
            kind: About::kind_of(placement.medium),
            duration: Some(timing.duration),
            rate,
            is_live: false,
        });
        let progress = Progress {
            attendance,
            object: found.key().id,
            medium: placement.medium,
            time: Duration::ZERO..timing.map_or(Duration::ZERO, |timing| timing.duration),
            duration: timing.map_or(Duration::ZERO, |timing| timing.duration),
            is_part: false,
            is_last: true,
            is_playing,
        };
        Ok(self.watch(visit, found, progress, about))
    }

    /// A decision on admission has to wait for the survey. Otherwise it runs beside the request,
    /// on whatever that brings in.
    async fn survey(&self, found: &ObjectHandle, is_deciding: bool) {
        let loss = self.settings.loss.0;
        if !survey::is_worthwhile(found) {
            found.close_survey();
        } else if is_deciding && self.pacer.is_limited() && found.timing().is_none() {
            survey::survey(found, true, loss).await;
        } else {
            self.survey_aside(found);
        }
    }

    pub(super) fn survey_aside(&self, found: &ObjectHandle) {
        if found.take_survey_turn() {
            let (found, loss) = (found.detached(), self.settings.loss.0);
            self.runtime
                .spawn(async move { survey::survey(&found, false, loss).await });
        }
    }
}
