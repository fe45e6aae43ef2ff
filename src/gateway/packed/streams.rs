//! Serves a stream that is assembled from layers: admission for those that are missing, and then
//! their files.

use std::sync::Arc;

use super::request::PackedRequest;
use crate::gateway::cmsd;
use crate::gateway::error::RequestError;
use crate::gateway::fetch::Answer;
use crate::gateway::metered::MeteredBody;
use crate::layered::AssembledStream;
use crate::media::Medium;
use crate::media::cmsd::Cmsd;
use crate::media::packed::{Assembly, HlsRendition, Mode, QualitySelector};
use crate::sessions::{AdmissionStep, ContentPlace, Meter};
use crate::time::Time;
use crate::units::Rate;
use crate::viewing::Choice;

/// Serves a whole stream, or one part of an HLS rung or audio rendition.
pub async fn serve(
    request: PackedRequest<'_>,
    assembly: Arc<Assembly>,
    selector: QualitySelector,
) -> Result<Answer, RequestError> {
    let PackedRequest {
        services,
        context,
        opened,
        ..
    } = request;
    let Some(session) = request.session else {
        let stream = AssembledStream::new(opened, assembly, Vec::new());
        return Ok(Answer::Content(Box::new(stream)));
    };
    request.name_viewing();
    let (title, packed) = (request.title(), request.title().packed());
    let (wanted, length) = (assembly.cut.files(), assembly.length());
    let chunks = assembly.chunks_in(&context.request().span(Some(length)));
    let position = packed.time(chunks.start);
    let part = assembly.part.map(|(_, part)| part);
    let medium = match assembly.part {
        Some((HlsRendition::Audio(_), _)) => Medium::Audio,
        _ => Medium::Video,
    };
    // Audio lies in the base layer, which the video has reserved. Were it to move the playhead, the
    // viewer would seem to change rungs with every request. Only without video does it stand for
    // that layer.
    let video_epoch = match medium {
        Medium::Audio => session.note_separate_audio(),
        _ => None,
    };
    let is_playing = video_epoch.is_none() && !context.is_probe(session, Some(length));

    let redirect_to = |layers| {
        let lower = match packed.manifest.mode {
            Mode::Fgs | Mode::McFgs => QualitySelector::Rate(packed.rate(layers)),
            _ => QualitySelector::Layers(layers),
        };
        request.redirect(selector, lower)
    };
    if part.is_none() && context.request().span(None).start == 0 {
        let playable = request.playable_layers(wanted).await;
        if playable < wanted {
            return Ok(redirect_to(playable));
        }
    }

    let mut epoch = video_epoch.unwrap_or_else(|| Time::now() - position);
    if is_playing && services.pacer.is_limited() {
        // A whole stream can be redirected to fewer layers. A part cannot.
        let lowest = if part.is_some() { wanted } else { 1 };
        let is_upgrade = part.is_none()
            && session
                .playing_layers()
                .is_some_and(|playing| playing < wanted);
        let step = if is_upgrade {
            AdmissionStep::Upgrade
        } else {
            let is_later_part = part.is_some_and(|part| part > 0);
            context.admission_step(is_later_part || context.is_in_mid_title(session, position))
        };
        let (choice, end) = match part {
            Some(_) => (Choice::Player, packed.time(chunks.end).max(position)),
            None => (Choice::Once, position),
        };
        let place = (lowest..=wanted, position..end);
        let playback = request
            .play(session, place, (choice, step), context.slack())
            .await?;
        let granted = playback.lowered_to.map_or(wanted, |rung| lowest + rung);
        if granted < wanted {
            return Ok(redirect_to(granted));
        }
        epoch = playback.epoch;
    }
    let layers = request.open_layers(session, wanted, &chunks, epoch).await?;
    if is_playing {
        // Only now that the link has taken the layers, as Hartanto et al.'s first heuristic has it.
        for version in title.take_replaced_versions() {
            services.cache.discard(version).await;
        }
    }

    let place = ContentPlace {
        object: context.request().key.id,
        medium,
        time: packed.time(assembly.chunks.start)..packed.time(assembly.chunks.end),
        track_duration: packed.duration(),
        is_part: part.is_some(),
        is_last: assembly.part.is_none_or(|(rendition, part)| {
            !(part + 1..packed.parts()).any(|later| packed.has_part(rendition, later))
        }),
        is_playing,
    };
    let bitrate = Rate::of(length, place.duration());
    let content = Cmsd::media(medium, place.duration(), Some(bitrate), false);
    let cmsd = cmsd::headers(&services.pacer, context, session, content);
    let stream = AssembledStream::new(opened, assembly, layers);
    let span = context.request().span(Some(length));
    let pace = session.pace(span.end - span.start).map(|pace| pace.rate);
    Ok(Answer::Content(MeteredBody::boxed(
        stream,
        Meter::new(session.clone(), place, pace),
        cmsd,
    )))
}
