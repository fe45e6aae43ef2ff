//! Requests for media: a file that is a title by itself, or a part that a manifest has named.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;

use super::context::RequestContext;
use super::error::RequestError;
use super::fetch::{Answer, Fetched, fetch};
use super::metered::MeteredBody;
use super::services::Services;
use super::{bitrate, cmsd, demand};
use crate::cache::ObjectHandle;
use crate::media::Medium;
use crate::media::cmsd::Cmsd;
use crate::origin::Priority;
use crate::sessions::{
    AdmissionState, AdmissionStep, ContentPlace, Meter, PlayRequest, Playable, Playhead,
    SessionGuard, Viewing, part_priority,
};
use crate::source::Source;
use crate::time::Time;
use crate::title::PartRef;
use crate::units::Rate;

pub async fn serve_file(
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
    let is_in_index = placement
        .opening_from
        .is_some_and(|index| index > 0 && offset >= index);
    let rate = timing
        .zip(file.length())
        .map(|(timing, length)| Rate::of(length, timing.duration));

    let is_media = !is_probe && placement.medium != Medium::Other;
    if is_media {
        demand::note_file(services, context, &session, &file);
    }
    if is_budgeted && let Some(rate) = rate {
        let position = (!is_in_index).then(|| rate.time_for(offset));
        let priority = match play_file(services, context, &session, &file, position).await? {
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
    }

    session.init_name(|| file.key().target().into());
    let cmsd = timing.map_or_else(HeaderMap::new, |timing| {
        let content = Cmsd::media(placement.medium, timing.duration, rate, false);
        cmsd::headers(&services.pacer, context, &session, content)
    });
    let duration = timing.map_or(Duration::ZERO, |timing| timing.duration);
    let place = ContentPlace {
        is_playing: !is_probe && !is_in_index,
        ..ContentPlace::whole(id, placement.medium, duration)
    };
    Ok(MeteredBody::boxed(file, Meter::new(session, place), cmsd))
}

/// What a request for a file is to the link.
enum FilePlayback {
    Stream { epoch: Time },
    Index,
    Download,
}

/// Moves the viewing to `position`. Without one the request is for a trailing index, which moves
/// nobody, but shows that a new viewer is about to start.
async fn play_file(
    services: &Services,
    context: &RequestContext,
    viewing: &Viewing,
    file: &ObjectHandle,
    position: Option<Duration>,
) -> Result<FilePlayback, RequestError> {
    if position.is_none() && viewing.has_playhead() {
        return Ok(match viewing.admission_state() {
            AdmissionState::Download => FilePlayback::Download,
            _ => FilePlayback::Index,
        });
    }
    let slack = position.and(context.slack());
    let playable = Playable::File(Arc::new(file.detached()));
    let playhead = Playhead::new(
        playable,
        position.unwrap_or_default(),
        slack.unwrap_or_default(),
    );
    let request = PlayRequest {
        ladder: vec![vec![playhead]],
        admission: AdmissionStep::Admit,
        path: context.incoming().path(),
        has_stated_slack: slack.is_some(),
        is_time_shifted: false,
    };
    let playback = services.admission.play(viewing, request).await?;
    Ok(match position {
        _ if playback.is_download => FilePlayback::Download,
        Some(_) => FilePlayback::Stream {
            epoch: playback.epoch,
        },
        None => FilePlayback::Index,
    })
}

pub async fn serve_part(
    services: &Services,
    context: &RequestContext,
    part: &PartRef,
) -> Result<Answer, RequestError> {
    let (track, size) = (&part.track, part.part().size());
    let session = context.join(&services.sessions, track.title);
    track.touch(Time::roughly_now());
    let is_playing = !context.is_probe(&session, size);
    // Until the origin has accepted this viewer, nothing is reserved or fetched on their word. A
    // track's only part is opened first too, since its own gaps tell what the viewer needs.
    let plays_before_fetch =
        is_playing && !context.needs_authorization(Some(&session)) && part.list.parts().len() > 1;
    if plays_before_fetch {
        let offset = context.request().span(size).start.min(size.unwrap_or(0));
        play_part(services, context, &session, part, offset, None).await?;
    }

    let fetched = fetch(&services.cache, context, Some(&session)).await?;
    if let Some(is_uncacheable) = fetched.is_uncacheable()
        && is_uncacheable != track.is_uncacheable()
    {
        track.set_uncacheable(is_uncacheable);
        session.update_reservation();
    }
    let object = match fetched {
        Fetched::Object(object) => object,
        Fetched::Other(answer) => return Ok(answer),
    };
    if is_playing && !plays_before_fetch {
        let offset = context.request().span(object.length()).start;
        play_part(services, context, &session, part, offset, Some(&object)).await?;
    }
    session.prefetcher().pin(part, &object);

    session.init_name(|| track.name.clone());
    let content = Cmsd::media(
        track.medium,
        part.part().duration(),
        part.bitrate(),
        part.list.is_live(),
    );
    let cmsd = cmsd::headers(&services.pacer, context, &session, content);
    let place = ContentPlace {
        object: part.part().id,
        medium: track.medium,
        time: part.part().time.clone(),
        track_duration: part.list.duration(),
        is_part: true,
        is_last: part.is_last(),
        is_playing,
    };
    Ok(Answer::Content(MeteredBody::boxed(
        object,
        Meter::new(session, place),
        cmsd,
    )))
}

/// Moves the viewing to the byte at `offset` of `part`, and prefetches from there.
async fn play_part(
    services: &Services,
    context: &RequestContext,
    viewing: &Viewing,
    part: &PartRef,
    offset: u64,
    object: Option<&ObjectHandle>,
) -> Result<(), RequestError> {
    let (track, position) = (&part.track, part.time_at(offset));
    demand::note_part(services, context, viewing, part);
    // The store knows a single file block by block, where the policy knows only its segments.
    let file = match object {
        Some(object) if part.list.parts().len() == 1 && !part.list.is_live() => {
            Some(Arc::new(object.detached()))
        }
        _ => None,
    };
    let rung = Playhead::for_track(track, file, position, context.slack().unwrap_or_default());
    let can_admit = track.medium != Medium::Other
        && services.admission.needs_decision(viewing)
        && Box::pin(bitrate::is_need_known(
            &services.cache,
            context.request(),
            part,
            &rung[0],
        ))
        .await;
    let request = PlayRequest {
        ladder: vec![rung],
        admission: if can_admit {
            AdmissionStep::Admit
        } else {
            AdmissionStep::Skip
        },
        path: &track.name,
        has_stated_slack: context.slack().is_some(),
        is_time_shifted: part.is_time_shifted(),
    };
    let playback = services.admission.play(viewing, request).await?;

    if playback.is_download {
        context.set_priority(viewing, Priority::Download);
    } else {
        context.set_priority(viewing, part_priority(part, playback.epoch));
        viewing
            .prefetcher()
            .slide(context.request(), part, position, playback.epoch);
    }
    Ok(())
}
