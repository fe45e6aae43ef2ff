//! Requests for a part that a manifest has named.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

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
    AdmissionStep, ContentPlace, Meter, PlayRequest, Playable, SessionGuard, part_priority,
};
use crate::source::Source;
use crate::time::Time;
use crate::title::{LONGEST_PART, PartRef};
use crate::viewing::{AdmissionState, Choice, Request};

/// A fetch that is limited to its reader's pace runs this far ahead of that reader.
const FETCH_LEAD: Duration = Duration::from_millis(250);

pub async fn serve(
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
        is_playing && !context.awaits_origin(&session) && part.list.parts().len() > 1;
    if plays_before_fetch {
        play(services, context, &session, part, None).await?;
    } else if !is_playing && session.admission_state() == AdmissionState::Admitted {
        // It may be an index or a first small part, and either way the player waits for it.
        let position = part.time_at(context.request().span(size).start.min(size.unwrap_or(0)));
        context.set_priority(&session, part_priority(part, Time::now() - position));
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
        Fetched::Other(answer) => {
            // A part that may not be cached goes out as it comes in, so its fetch is what is paced.
            if let (Answer::Relayed(reply, _), Some(claim)) = (&answer, &context.request().claim)
                && reply.status.is_success()
                && let Some(pace) = reply.length.and_then(|length| session.pace(length))
            {
                claim.limit_to(pace.rate, 0, Duration::ZERO);
            }
            return Ok(answer);
        }
    };
    if is_playing && !plays_before_fetch {
        play(services, context, &session, part, Some(&object)).await?;
    }
    if let Some(playhead) = session.playhead() {
        session.prefetcher().pin(playhead, part, &object);
    }
    let span = context.request().span(object.length());
    let pace = object
        .length()
        .and_then(|_| session.pace(span.end - span.start));
    if let (Some(pace), Some(claim)) = (pace, &context.request().claim)
        && pace.is_above_target
    {
        claim.limit_to(pace.rate, span.start, FETCH_LEAD);
    }

    session.init_name(|| track.name.clone());
    let cmsd = cmsd::headers(&services.pacer, context, &session, cmsd_of(part));
    let place = place_of(part, is_playing);
    let meter = Meter::new(session, place, pace.map(|pace| pace.rate));
    Ok(Answer::Content(MeteredBody::boxed(object, meter, cmsd)))
}

pub(super) fn cmsd_of(part: &PartRef) -> Cmsd {
    let (medium, duration) = (part.track.medium, part.part().duration());
    Cmsd::media(medium, duration, part.bitrate(), part.list.is_live())
}

pub(super) fn place_of(part: &PartRef, is_playing: bool) -> ContentPlace {
    ContentPlace {
        object: part.part().id,
        medium: part.track.medium,
        time: part.part().time.clone(),
        track_duration: part.list.duration(),
        is_part: true,
        is_last: part.is_last(),
        is_playing,
    }
}

/// Moves the viewing to what the request wants of `part`, and prefetches from there. `object` is the
/// part in the cache, if it has been opened.
async fn play(
    services: &Services,
    context: &RequestContext,
    session: &SessionGuard,
    part: &PartRef,
    object: Option<&ObjectHandle>,
) -> Result<(), RequestError> {
    let (track, cache) = (&part.track, &services.cache);
    demand::note_part(services, context, session, part);
    let size = object.and_then(Source::length).or(part.part().size());
    let request = Request {
        slack: context.slack(),
        ..request_for(
            part,
            rendition_of(part, object),
            &context.request().span(size),
            size,
        )
    };
    let (position, mut admission) = (request.position, AdmissionStep::Skip);
    if track.medium != Medium::Other && services.admission.needs_decision(session) {
        let place = (&request.rendition, position);
        if Box::pin(bitrate::is_need_known(
            cache,
            &session.prefetcher().manifests.requester(context.request()),
            part,
            place,
        ))
        .await
        {
            // A newcomer to a live stream is decided on at its manifest.
            let is_in_mid_title =
                part.index > 0 || part.list.is_live() || context.is_in_mid_title(session, position);
            admission = context.admission_step(is_in_mid_title);
        }
    }
    let play = PlayRequest {
        request,
        lower: Vec::new(),
        choice: Choice::Player,
        admission,
        path: &track.name,
    };
    let playback = services.admission.play(session, play).await?;

    if playback.is_download {
        context.set_priority(session, Priority::Download);
    } else if let Some(playhead) = session.playhead() {
        context.set_priority(session, part_priority(part, playback.epoch));
        let (prefetcher, request) = (session.prefetcher(), context.request());
        let slack = playback.prefetch.as_ref().map(|plan| plan.slack);
        let place = (part, position);
        let is_coming = prefetcher.slide(
            (playhead, request),
            place,
            playback.epoch,
            playback.prefetch,
        );
        if let Some(slack) = slack {
            bitrate::sample_in_background(cache, || prefetcher.manifests.requester(request), track);
            if !is_coming && !slack.is_zero() && object.is_none() {
                Box::pin(prefetcher.await_turn(request, part, slack)).await;
            }
        }
    }
    Ok(())
}

/// The store knows a single file block by block, where the policy knows only its segments.
fn rendition_of(part: &PartRef, object: Option<&ObjectHandle>) -> Playable {
    let file = match object {
        Some(object) if part.list.parts().len() == 1 && !part.list.is_live() => {
            Some(Arc::new(object.detached()))
        }
        _ => None,
    };
    Playable::Parts(part.track.clone(), file)
}

/// What it means to ask for the bytes in `span` of a `part` that has `size`.
pub(super) fn request_for(
    part: &PartRef,
    rendition: Playable,
    span: &Range<u64>,
    size: Option<u64>,
) -> Request<Playable> {
    let position = part.time_at(span.start.min(size.unwrap_or(0)));
    let end = match size {
        Some(size) if span.end < size => part.time_at(span.end),
        _ => part.part().time.end,
    };
    let length = end.saturating_sub(position);
    Request {
        rendition,
        position,
        length: if length <= LONGEST_PART {
            length
        } else {
            Duration::ZERO
        },
        slack: None,
        is_time_shifted: part.is_time_shifted(),
    }
}
