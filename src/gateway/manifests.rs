//! Requests for manifests: strata reads them, admits their viewers, and leaves out the renditions
//! that do not fit.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderValue, StatusCode, header};

use super::context::RequestContext;
use super::error::RequestError;
use super::fetch::{Answer, decompress, relay, weaken_etag};
use super::refile::refile;
use super::services::Services;
use super::{bitrate, cmsd, offline};
use crate::cache::ObjectHandle;
use crate::catalog::{ManifestText, Provenance, note_unreadable};
use crate::media::cmsd::Cmsd;
use crate::media::manifest::{MAX_MANIFEST_SIZE, Unreadable, map_links};
use crate::media::{ContentKind, Medium};
use crate::origin::Reply;
use crate::sessions::{IfFull, PartRequester, Playable, SessionGuard};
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
    let whole = 0..object.length().unwrap_or(MAX_LENGTH + 1);
    let cache_status = object.cache_status(std::slice::from_ref(&whole));
    let _pin = object.pin();
    let bytes = match object.length() {
        Some(length) if length > MAX_LENGTH => None,
        _ => Some(object.bytes(whole).await?),
    };
    let Some(bytes) = bytes.filter(|bytes| bytes.len() <= MAX_MANIFEST_SIZE) else {
        note_unreadable(object.key().path(), Unreadable::TooLarge);
        return Ok(Answer::Content(Box::new(object)));
    };
    let provenance = Provenance::of_cached(context.request(), &object);
    let text = (services.catalog).text_of(context.request(), (object.kind(), bytes), provenance);
    negotiate(
        services,
        context,
        text,
        (object.headers(), cache_status),
        Some(&object),
    )
    .await
}

/// A manifest that may not be cached still says what its parts are.
pub async fn serve_relayed(
    services: &Services,
    context: &RequestContext,
    mut reply: Box<Reply>,
    cache_status: CacheStatus,
) -> Result<Answer, RequestError> {
    let (request, path) = (context.request(), context.incoming().path());
    if !is_whole(&reply) {
        return Ok(Answer::Relayed(reply, cache_status));
    } else if reply.length > Some(MAX_LENGTH) {
        note_unreadable(path, Unreadable::TooLarge);
        return Ok(Answer::Relayed(reply, cache_status));
    }
    decompress(&mut reply);
    let Some(bytes) = reply.body.collect(MAX_MANIFEST_SIZE).await? else {
        note_unreadable(path, Unreadable::TooLarge);
        return relay(&services.cache, context, None).await;
    };
    let content = (ContentKind::of(path, &reply.headers), bytes);
    let text =
        (services.catalog).text_of(request, content, Provenance::of_relayed(request, &reply));
    let mut headers = reply.headers;
    headers.remove(header::CONTENT_RANGE);
    headers.remove(header::CONTENT_LENGTH);
    negotiate(services, context, text, (headers, cache_status), None).await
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
    text: ManifestText,
    (headers, cache_status): (HeaderMap, CacheStatus),
    object: Option<&ObjectHandle>,
) -> Result<Answer, RequestError> {
    let (kind, is_rewritten) = (text.kind, text.is_rewritten);
    let mut content = Memory {
        status: StatusCode::OK,
        headers,
        bytes: text.bytes.clone(),
        cache_status,
    };
    if let Some(presentation) = services.catalog.ingest(text).await {
        offer(services, context, &presentation, &mut content, object).await?;
    }
    if is_rewritten || !context.requester().token_prefix.is_empty() {
        complete_links(context, kind, &mut content);
    }
    Ok(Answer::Content(Box::new(content)))
}

/// Gives the paths in a manifest the viewer's name for strata, as not every player resolves a path
/// where the origin had a URL, and the token of their signed folder.
fn complete_links(context: &RequestContext, kind: ContentKind, content: &mut Memory) {
    let site = context.incoming().site();
    let site = site.map_or(String::new(), |(scheme, host)| format!("{scheme}://{host}"));
    let token = &context.requester().token_prefix;
    let complete = |link: &str| {
        let is_path = link.starts_with('/') && !link.starts_with("//");
        is_path.then(|| format!("{site}{token}{link}"))
    };
    if let Some(bytes) = map_links(kind, &content.bytes, complete) {
        content.bytes = bytes.into();
        weaken_etag(&mut content.headers);
        for name in ["content-md5", "repr-digest"] {
            content.headers.remove(name);
        }
    }
}

/// Admits the viewer of `presentation`, and takes what is not for them out of its `content`.
async fn offer(
    services: &Services,
    context: &RequestContext,
    presentation: &Arc<Presentation>,
    content: &mut Memory,
    object: Option<&ObjectHandle>,
) -> Result<(), RequestError> {
    if let Some(object) = object {
        object.place(Placement::preamble(presentation.title));
    }
    presentation.touch(Time::roughly_now());
    let session = context.join(&services.sessions, presentation.title);
    session.prefetcher().manifests.add(presentation);
    if context.role().is_none() && !presentation.is_live {
        session.note_opened();
    }
    let mut hidden = offline::missing_renditions(services, context.request(), presentation).await;
    if services.admission.needs_decision(&session) {
        admit(services, context, &session, presentation, &hidden).await?;
    }
    session.note_manifest(&presentation.tracks);

    // What the link had room for may be just what is not cached.
    let for_lack_of_room = session.hidden_renditions(presentation.manifest);
    let is_left = |rung: &Rung| {
        !hidden.contains(&rung.rendition) && !for_lack_of_room.contains(&rung.rendition)
    };
    if presentation.ladder.iter().any(is_left) {
        hidden.extend(for_lack_of_room);
    }
    if !hidden.is_empty() {
        let is_hidden = |rendition| hidden.contains(&rendition);
        content.bytes = presentation.spans.without(&content.bytes, is_hidden).into();
        content.mark_as_personal();
    }
    let cmsd = Cmsd::manifest(presentation.is_live);
    content
        .headers
        .extend(cmsd::headers(&services.pacer, context, &session, cmsd));
    Ok(())
}

/// Admits the viewing if the manifest says enough for that. If not, its first part will.
async fn admit(
    services: &Services,
    context: &RequestContext,
    session: &SessionGuard,
    presentation: &Arc<Presentation>,
    missing: &[usize],
) -> Result<(), RequestError> {
    let requester = PartRequester {
        request: context.request().clone(),
        manifest: Some(presentation.clone()),
    };
    let rungs: Vec<&Rung> = presentation
        .ladder
        .iter()
        .filter(|rung| rung.track.medium != Medium::Other && !missing.contains(&rung.rendition))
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
        if !bitrate::is_need_known(&services.cache, &requester, &first, place).await {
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
        bitrate::sample_rung(services, requester, floor).await;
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
