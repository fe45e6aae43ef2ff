//! Requests for a file that is a title by itself.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;

use super::context::RequestContext;
use super::error::RequestError;
use super::metered::MeteredBody;
use super::services::Services;
use super::{cmsd, demand, notices};
use crate::cache::ObjectHandle;
use crate::media::cmsd::Cmsd;
use crate::media::{Medium, Timing};
use crate::origin::Priority;
use crate::sessions::{ContentPlace, Meter, PlayRequest, Playable, SessionGuard};
use crate::source::Source;
use crate::time::Time;
use crate::title::Placement;
use crate::units::Rate;
use crate::viewing::{AdmissionState, Choice, Request};

pub async fn serve(
    services: &Services,
    context: &RequestContext,
    file: ObjectHandle,
    session: SessionGuard,
) -> Result<Box<dyn Source>, RequestError> {
    let is_probe = context.is_probe(&session, file.length());
    let is_budgeted = !is_probe && services.pacer.is_limited();
    // Admission has to wait for the file's bitrate. Otherwise that is found out beside the request.
    if is_budgeted && file.timing().is_none() {
        services.prober.probe_with_fetches(&file).await;
    } else {
        services.prober.probe_in_background(&file);
    }
    let (id, placement, timing) = (file.key().id, file.placement(), file.timing());
    if placement.title != id.into() {
        // A part that its manifest no longer lists, for a player that has the former manifest.
        services
            .sessions
            .keep_alive(context.requester().viewer, placement.title);
    }
    let offset = context.request().span(file.length()).start;
    let is_in_index = is_in_index(&placement, offset);
    let rate = timing
        .zip(file.length())
        .map(|(timing, length)| Rate::of(length, timing.duration));

    let is_media = !is_probe && placement.medium != Medium::Other;
    if is_media {
        demand::note_file(services, context, &session, &file);
    }
    if is_budgeted && let Some((rate, timing)) = rate.zip(timing) {
        let position = (!is_in_index).then(|| rate.time_for(offset));
        let playback = play(services, context, &session, (&file, timing), position).await?;
        let priority = match playback {
            FilePlayback::Download => Priority::Download,
            FilePlayback::Stream { epoch } => Priority::Stream {
                epoch,
                rate,
                medium: placement.medium,
            },
            // An index is due now, wherever in the file it lies.
            FilePlayback::Index => Priority::Stream {
                epoch: Time::now() - rate.time_for(offset),
                rate,
                medium: placement.medium,
            },
        };
        context.set_priority(&session, priority);
    } else if is_media {
        context.set_priority(&session, Priority::Download);
        if is_budgeted {
            session.play_untimed(&file);
            notices::note_untimed(&file);
        }
    }

    session.init_name(|| file.key().target().into());
    let cmsd = match timing.zip(file.length()) {
        Some((timing, length)) => {
            let content = cmsd_of(placement.medium, timing, length);
            cmsd::headers(&services.pacer, context, &session, content)
        }
        None => HeaderMap::new(),
    };
    let duration = timing.map_or(Duration::ZERO, |timing| timing.duration);
    let place = ContentPlace {
        is_playing: !is_probe && !is_in_index,
        ..ContentPlace::whole(id, placement.medium, duration)
    };
    Ok(MeteredBody::boxed(
        file,
        Meter::new(session, place, None),
        cmsd,
    ))
}

/// Whether the byte at `offset` is of an index at the file's end.
pub(super) fn is_in_index(placement: &Placement, offset: u64) -> bool {
    let index = placement.opening_from;
    index.is_some_and(|index| index > 0 && offset >= index)
}

pub(super) fn cmsd_of(medium: Medium, timing: Timing, length: u64) -> Cmsd {
    let rate = Rate::of(length, timing.duration);
    Cmsd::media(medium, timing.duration, Some(rate), false)
}

/// What a request for a file is to the link.
enum FilePlayback {
    Stream { epoch: Time },
    Index,
    Download,
}

/// Moves the viewing to `position`. Without one the request is for a trailing index, which moves
/// nobody, but shows that a new viewer is about to start.
async fn play(
    services: &Services,
    context: &RequestContext,
    viewing: &SessionGuard,
    (file, timing): (&ObjectHandle, Timing),
    position: Option<Duration>,
) -> Result<FilePlayback, RequestError> {
    if position.is_none() && viewing.has_playhead() {
        return Ok(match viewing.admission_state() {
            AdmissionState::Download => FilePlayback::Download,
            _ => FilePlayback::Index,
        });
    }
    let start = position.unwrap_or_default();
    if position == Some(Duration::ZERO) {
        viewing.note_opened();
    }
    let play = PlayRequest {
        request: Request {
            slack: position.and(context.slack()),
            ..Request::at(Playable::File(Arc::new(file.detached()), timing), start)
        },
        lower: Vec::new(),
        choice: Choice::Once,
        admission: context.admission_step(context.is_in_mid_title(viewing, start)),
        path: context.incoming().path(),
    };
    let playback = services.admission.play(viewing, play).await?;
    Ok(match position {
        _ if playback.is_download => FilePlayback::Download,
        Some(_) => FilePlayback::Stream {
            epoch: playback.epoch,
        },
        None => FilePlayback::Index,
    })
}
