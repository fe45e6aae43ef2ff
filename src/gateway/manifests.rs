//! Requests for manifests: strata reads them, admits their viewers, and leaves out the renditions
//! that do not fit.

use std::ops::Range;
use std::time::Duration;

use http::{HeaderValue, StatusCode, header};

use super::context::RequestContext;
use super::error::RequestError;
use super::fetch::{Answer, relay};
use super::refile::refile;
use super::services::Services;
use super::{bitrate, cmsd};
use crate::cache::ObjectHandle;
use crate::catalog::ManifestText;
use crate::media::cmsd::Cmsd;
use crate::media::manifest::MAX_MANIFEST_SIZE;
use crate::media::{ContentKind, Medium};
use crate::origin::Reply;
use crate::sessions::{IfFull, Playable, SessionGuard};
use crate::source::{CacheStatus, Memory, Source};
use crate::time::Time;
use crate::title::{ObjectRole, PartRef, Placement, Presentation, Rung};
use crate::viewing::{Applicant, Choice};

const MAX_LENGTH: u64 = MAX_MANIFEST_SIZE as u64;

/// With free room of between so many times a stated bitrate, it is worth finding the true mean. With
/// less, even half of it would not fit. With more, the viewer's own requests will show it in time.
const WORTH_SAMPLING: Range<f64> = 0.4..5.0;

pub async fn serve_cached(
    services: &Services,
    context: &RequestContext,
    object: ObjectHandle,
) -> Result<Answer, RequestError> {
    if object.length() > Some(MAX_LENGTH) {
        crate::notice::warn_once(object.key().path(), "the manifest is too large to be read");
        return Ok(Answer::Content(Box::new(object)));
    }
    let whole = 0..object.length().unwrap_or(MAX_LENGTH + 1);
    let cache_status = object.cache_status(std::slice::from_ref(&whole));
    let _pin = object.pin();
    let bytes = object.bytes(whole).await?;
    if bytes.len() > MAX_MANIFEST_SIZE {
        return Ok(Answer::Content(Box::new(object)));
    }
    let content = Memory {
        status: StatusCode::OK,
        headers: object.headers(),
        bytes,
        cache_status,
    };
    negotiate(services, context, object.kind(), content, Some(&object)).await
}

/// A manifest that may not be cached still says what its parts are.
pub async fn serve_relayed(
    services: &Services,
    context: &RequestContext,
    mut reply: Box<Reply>,
    cache_status: CacheStatus,
) -> Result<Answer, RequestError> {
    if !is_whole(&reply) || !reply.is_framed || reply.length > Some(MAX_LENGTH) {
        return Ok(Answer::Relayed(reply, cache_status));
    }
    let Some(bytes) = reply.body.collect(MAX_MANIFEST_SIZE).await? else {
        return relay(&services.cache, context, None).await;
    };
    let kind = ContentKind::of(context.incoming().path(), &reply.headers);
    let mut headers = reply.headers;
    headers.remove(header::CONTENT_RANGE);
    headers.remove(header::CONTENT_LENGTH);
    let content = Memory {
        status: StatusCode::OK,
        headers,
        bytes,
        cache_status,
    };
    negotiate(services, context, kind, content, None).await
}

fn is_whole(reply: &Reply) -> bool {
    match (reply.status, reply.length) {
        (StatusCode::OK, _) => true,
        (StatusCode::PARTIAL_CONTENT, Some(length)) => {
            let whole = format!("bytes 0-{}/{length}", length.saturating_sub(1));
            reply
                .headers
                .get(header::CONTENT_RANGE)
                .map(HeaderValue::as_bytes)
                == Some(whole.as_bytes())
        }
        _ => false,
    }
}

/// `object` is the manifest in the cache, if it may be there.
async fn negotiate(
    services: &Services,
    context: &RequestContext,
    kind: ContentKind,
    mut content: Memory,
    object: Option<&ObjectHandle>,
) -> Result<Answer, RequestError> {
    let text = ManifestText::new(
        context.request(),
        kind,
        content.bytes.clone(),
        object.is_some(),
    );
    let Some(presentation) = services.catalog.ingest(text).await else {
        return Ok(Answer::Content(Box::new(content)));
    };
    if let Some(object) = object {
        object.place(Placement::preamble(presentation.title));
    }
    presentation.touch(Time::roughly_now());
    let session = context.join(&services.sessions, presentation.title);
    context.note_authorized(&session);
    if context.role().is_none() && !presentation.is_live {
        session.note_opened();
    }
    if services.admission.needs_decision(&session) {
        admit(services, context, &session, &presentation).await?;
    }
    session.note_manifest(&presentation.tracks);

    let hidden = session.hidden_renditions(presentation.manifest);
    if !hidden.is_empty() {
        let is_hidden = |rendition| hidden.contains(&rendition);
        content.bytes = presentation.spans.without(&content.bytes, is_hidden).into();
        content.mark_as_personal();
    }
    let cmsd = Cmsd::manifest(presentation.is_live);
    content
        .headers
        .extend(cmsd::headers(&services.pacer, context, &session, cmsd));
    Ok(Answer::Content(Box::new(content)))
}

/// Admits the viewing if the manifest says enough for that. If not, its first part will.
async fn admit(
    services: &Services,
    context: &RequestContext,
    session: &SessionGuard,
    presentation: &Presentation,
) -> Result<(), RequestError> {
    let rungs: Vec<&Rung> = presentation
        .ladder
        .iter()
        .filter(|rung| rung.track.medium != Medium::Other)
        .collect();
    let applicant = Applicant {
        ladder: Vec::from_iter(rungs.iter().map(|rung| Playable::of_track(&rung.track))),
        choice: Choice::Player,
        player: context.player(),
        position: Duration::ZERO,
        is_time_shifted: false,
    };
    refile(&services.cache, context.request(), &rungs).await;
    let (admission, mut path) = (&services.admission, context.incoming().path());
    if let [only] = rungs[..]
        && let Some(list) = only.track.part_list()
        && let Some(last) = list.parts().len().checked_sub(1)
    {
        let first = PartRef {
            track: only.track.clone(),
            index: if list.is_live() { last } else { 0 },
            list,
        };
        let place = (&applicant.ladder[0], Duration::ZERO);
        if !bitrate::is_need_known(&services.cache, context.request(), &first, place).await {
            return Ok(());
        }
        path = &only.track.name;
    } else if rungs.is_empty() || rungs.iter().any(|rung| rung.track.rate().is_none()) {
        return Ok(());
    }

    let floor = &rungs[if admission.may_lower() {
        0
    } else {
        rungs.len() - 1
    }]
    .track;
    if floor.may_be_overstated()
        && let Some((need, room)) = admission.need_and_room(session, &applicant)
        && WORTH_SAMPLING.contains(&(room.0 as f64 / need.0 as f64))
    {
        bitrate::sample_rung(services, context.request(), presentation, floor).await;
    }
    let renditions: Vec<_> = rungs.iter().map(|rung| rung.rendition).collect();
    let (if_full, manifest) = (
        if_full(context, presentation),
        Some((presentation.manifest, &renditions[..])),
    );
    admission
        .admit(session, applicant, if_full, path, manifest)
        .await?;
    Ok(())
}

/// Some manifests are also fetched in the middle of a title, by a viewer whose viewing has been lost.
fn if_full(context: &RequestContext, presentation: &Presentation) -> IfFull {
    let incoming = context.incoming();
    let has_seen_it = incoming.target.contains("_HLS_")
        || incoming.headers.contains_key(header::IF_NONE_MATCH)
        || incoming.headers.contains_key(header::IF_MODIFIED_SINCE);
    let is_playing = context.slack().is_some_and(|slack| !slack.is_zero());
    if is_playing || presentation.is_live && has_seen_it {
        IfFull::Resume
    } else if matches!(context.role(), Some(ObjectRole::Playlist(_))) {
        // A newcomer would have come through its master.
        IfFull::Postpone
    } else {
        IfFull::Refuse
    }
}
