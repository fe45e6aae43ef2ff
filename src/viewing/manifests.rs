//! Requests for manifests: strata reads them, admits their viewers, and leaves out the renditions
//! that do not fit.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, StatusCode, header};

use super::catalog::{Document, Text};
use super::cursor::{self, Cursor};
use super::hints::About;
use super::session::{Attendance, Standing};
use super::track::PartRef;
use super::{Answer, Denial, Viewings, Visit};
use crate::cache::{ObjectHandle, Placement};
use crate::media::manifest::MAX_MANIFEST_SIZE;
use crate::media::{ContentKind, Medium};
use crate::origin::Reply;
use crate::source::{CacheStatus, Memory, Source};

impl Viewings {
    pub(super) async fn open_manifest(
        self: &Arc<Self>,
        visit: &Visit,
        kind: ContentKind,
        found: ObjectHandle,
    ) -> Result<Answer, Denial> {
        let limit = MAX_MANIFEST_SIZE as u64;
        if found.length().is_some_and(|length| length > limit) {
            return Ok(Answer::Content(Box::new(found)));
        }
        let whole = 0..found.length().unwrap_or(limit + 1);
        let cache_status = found.cache_status(std::slice::from_ref(&whole));
        let _hold = found.pin();
        let bytes = found.bytes(whole).await?;
        if bytes.len() > MAX_MANIFEST_SIZE {
            return Ok(Answer::Content(Box::new(found)));
        }
        let content = Memory {
            status: StatusCode::OK,
            headers: found.headers(),
            bytes,
            cache_status,
        };
        self.negotiate(visit, kind, content, Some(&found)).await
    }

    /// A manifest that may not be cached still says what its parts are.
    pub(super) async fn open_relayed_manifest(
        self: &Arc<Self>,
        visit: &Visit,
        kind: ContentKind,
        mut reply: Box<Reply>,
        cache_status: CacheStatus,
    ) -> Result<Answer, Denial> {
        let whole = reply
            .length
            .map(|length| format!("bytes 0-{}/{length}", length.saturating_sub(1)));
        let named = reply
            .headers
            .get(header::CONTENT_RANGE)
            .map(HeaderValue::as_bytes);
        let is_whole = reply.status == StatusCode::OK
            || reply.status == StatusCode::PARTIAL_CONTENT
                && whole.is_some()
                && named == whole.as_ref().map(String::as_bytes);
        if !is_whole
            || !reply.is_framed
            || reply
                .length
                .is_some_and(|length| length > MAX_MANIFEST_SIZE as u64)
        {
            return Ok(Answer::Relayed(reply, cache_status));
        }
        let Some(bytes) = reply.body.collect(MAX_MANIFEST_SIZE).await? else {
            return self.relay(visit, None).await;
        };
        let mut headers = reply.headers;
        headers.remove(header::CONTENT_RANGE);
        headers.remove(header::CONTENT_LENGTH);
        self.negotiate(
            visit,
            kind,
            Memory {
                status: StatusCode::OK,
                headers,
                bytes,
                cache_status,
            },
            None,
        )
        .await
    }

    async fn negotiate(
        self: &Arc<Self>,
        visit: &Visit,
        kind: ContentKind,
        mut content: Memory,
        found: Option<&ObjectHandle>,
    ) -> Result<Answer, Denial> {
        let Some(document) = self
            .understand(visit, kind, &content.bytes, found.is_some())
            .await
        else {
            return Ok(Answer::Content(Box::new(content)));
        };
        found
            .into_iter()
            .for_each(|found| found.place(Placement::preamble(document.title)));
        document.tracks.iter().for_each(|track| track.touch());
        let attendance = self.sessions.attend(visit, document.title);
        visit
            .credentials()
            .into_iter()
            .for_each(|credentials| attendance.note_authorization(credentials));
        let hidden = self
            .admit_to_document(visit, &attendance, &document)
            .await?;
        attendance.note_offer(&document.tracks);
        if !hidden.is_empty() {
            content.bytes = document
                .spans
                .without(&content.bytes, |rendition| hidden.contains(&rendition))
                .into();
            mark_as_personal(&mut content.headers);
        }
        let about = About {
            kind: 'm',
            is_live: document.is_live,
            ..About::default()
        };
        content
            .headers
            .extend(self.advice(visit, &attendance.viewing, Some(about)));
        Ok(Answer::Content(Box::new(content)))
    }

    pub(super) async fn understand(
        self: &Arc<Self>,
        visit: &Visit,
        kind: ContentKind,
        bytes: &Bytes,
        is_storable: bool,
    ) -> Option<Arc<Document>> {
        let request = &visit.request;
        // The same live MPD lists other parts as time passes.
        let is_current = |known: &Arc<Document>| !(known.is_live && kind == ContentKind::Dash);
        if let Some(known) = self.catalog.known(request.key.id, bytes).filter(is_current) {
            return Some(known);
        }
        let (origin, key, host) = (
            request.origin.clone(),
            request.key.clone(),
            request.incoming.host().into(),
        );
        let (viewings, text) = (
            self.clone(),
            Text {
                origin,
                key,
                host,
                kind,
                bytes: bytes.clone(),
                is_storable,
            },
        );
        tokio::task::spawn_blocking(move || viewings.learn(&text))
            .await
            .ok()?
    }

    /// Returns the renditions that this viewing is not to see. They stay the same while it lasts.
    async fn admit_to_document(
        &self,
        visit: &Visit,
        attendance: &Attendance,
        document: &Document,
    ) -> Result<Vec<usize>, Denial> {
        let (viewing, id) = (&attendance.viewing, document.text.key.id);
        let rungs: Vec<_> = document
            .ladder
            .iter()
            .filter(|rung| rung.track.medium != Medium::Other)
            .collect();
        let ladder: Vec<Vec<Cursor>> = rungs
            .iter()
            .map(|rung| cursor::starting(&rung.track, Default::default(), Default::default()))
            .collect();
        let is_due = viewing.state.lock().standing == Standing::Unasked;
        if let [only] = rungs[..]
            && let Some(listing) = only
                .track
                .listing()
                .filter(|listing| is_due && !listing.parts.is_empty())
        {
            let index = if listing.is_live {
                listing.parts.len() - 1
            } else {
                0
            };
            self.admit_to_track(
                visit,
                viewing,
                &PartRef {
                    track: only.track.clone(),
                    listing,
                    index,
                },
                &ladder[0],
            )
            .await?;
        } else if is_due
            && rungs.iter().all(|rung| rung.track.rate().is_some())
            && let Some(fits) = self.admit(viewing, &ladder, visit.ask().path()).await?
        {
            viewing.aim_at_best(&ladder, &fits);
            let hidden = rungs
                .iter()
                .zip(fits)
                .filter(|(_, fits)| !fits)
                .map(|(rung, _)| rung.rendition);
            viewing.state.lock().standing = Standing::Admitted(Some((id, hidden.collect())));
        }
        Ok(viewing.state.lock().standing.hidden(id))
    }
}

/// An edited manifest is for one viewer at one moment, and must not pass for the origin's.
pub(super) fn mark_as_personal(headers: &mut HeaderMap) {
    for name in [
        "etag",
        "last-modified",
        "expires",
        "age",
        "content-md5",
        "repr-digest",
        "surrogate-control",
        "cdn-cache-control",
    ] {
        headers.remove(name);
    }
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
}
