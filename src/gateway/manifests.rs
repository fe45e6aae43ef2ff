//! Requests for manifests: strata reads them, admits their viewers, and leaves out the renditions
//! that do not fit.

use std::time::Duration;

use http::{HeaderValue, StatusCode, header};

use super::context::RequestContext;
use super::error::RequestError;
use super::fetch::{Answer, relay};
use super::services::Services;
use super::{bitrate, cmsd};
use crate::cache::ObjectHandle;
use crate::catalog::ManifestText;
use crate::media::cmsd::Cmsd;
use crate::media::manifest::MAX_MANIFEST_SIZE;
use crate::media::{ContentKind, Medium};
use crate::origin::Reply;
use crate::sessions::{Playhead, Viewing};
use crate::source::{CacheStatus, Memory, Source};
use crate::time::Time;
use crate::title::{PartRef, Placement, Presentation};

const MAX_LENGTH: u64 = MAX_MANIFEST_SIZE as u64;

pub async fn serve_cached(
    services: &Services,
    context: &RequestContext,
    object: ObjectHandle,
) -> Result<Answer, RequestError> {
    if object.length() > Some(MAX_LENGTH) {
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
    viewing: &Viewing,
    presentation: &Presentation,
) -> Result<(), RequestError> {
    let rungs: Vec<_> = presentation
        .ladder
        .iter()
        .filter(|rung| rung.track.medium != Medium::Other)
        .collect();
    let mut ladder: Vec<_> = rungs
        .iter()
        .map(|rung| Playhead::for_track(&rung.track, None, Duration::ZERO, Duration::ZERO))
        .collect();
    if let [only] = rungs[..]
        && let Some(list) = only.track.part_list()
        && !list.parts().is_empty()
    {
        let first = PartRef {
            track: only.track.clone(),
            index: if list.is_live() {
                list.parts().len() - 1
            } else {
                0
            },
            list,
        };
        let rung = ladder.remove(0);
        if bitrate::is_need_known(&services.cache, context.request(), &first, &rung[0]).await {
            services
                .admission
                .admit(viewing, rung, &only.track.name)
                .await?;
        }
    } else if rungs.iter().all(|rung| rung.track.rate().is_some()) {
        let renditions: Vec<_> = rungs.iter().map(|rung| rung.rendition).collect();
        let (manifest, path) = (
            (presentation.manifest, &renditions[..]),
            context.incoming().path(),
        );
        services
            .admission
            .admit_to_ladder(viewing, &ladder, manifest, path)
            .await?;
    }
    Ok(())
}
