//! Requests for what strata makes of a packed title: streams, an HLS ladder, and a description.

mod documents;
mod request;
mod streams;
mod versions;

use std::sync::Arc;
use std::time::Duration;

use http::Method;

use super::context::RequestContext;
use super::error::RequestError;
use super::fetch::Answer;
use super::services::Services;
use crate::cache::CacheRequest;
use crate::layered::LayeredTitle;
use crate::media::packed::{HlsRendition, PackedResource, QualitySelector, split_target};
use crate::notice::warn_once;
use crate::origin::Priority;
use crate::time::Time;

use request::OpenOutcome;

pub use request::{PackedRequest, PackedTarget};

/// A fault that took longer to show is an origin that is too slow, and is not waited for twice.
const RETRY_WITHIN: Duration = Duration::from_secs(10);

/// The quality that a packed title's URL asks for. A misspelt parameter is logged, as players show
/// no headers.
pub fn parse_selector(path: &str, query: &str) -> Result<QualitySelector, RequestError> {
    if let Some(hint) = QualitySelector::hint(query) {
        warn_once(path, hint);
    }
    QualitySelector::parse(query).map_err(RequestError::BadSelector)
}

pub async fn serve(
    services: &Services,
    context: &RequestContext,
    (path, resource, query): (&str, PackedResource, &str),
) -> Result<Answer, RequestError> {
    let selector = parse_selector(path, query)?;
    let target = PackedTarget::new(services, context, path, query);
    // Only a GET of media is part of a viewing.
    let is_viewing = context.incoming().method == Method::GET && resource != PackedResource::Info;
    let session = is_viewing.then(|| context.join(&services.sessions, target.title_id()));
    let attempt = async || match target.open(services, session.as_deref()).await? {
        OpenOutcome::Title(opened) => {
            let request = PackedRequest::new(services, context, &target, &opened, session.as_ref());
            answer(request, resource, selector).await
        }
        OpenOutcome::Refused(answer) => Ok(answer),
    };
    let began = Time::now();
    let answer = attempt().await;
    // The title may have been packed anew or repaired since its manifest was cached.
    if matches!(answer, Err(RequestError::Damaged(_)))
        && Time::now() - began < RETRY_WITHIN
        && services
            .cache
            .discard_if_older(target.manifest_key(), Duration::from_secs(1))
            .await
    {
        return attempt().await;
    }
    answer
}

async fn answer(
    request: PackedRequest<'_>,
    resource: PackedResource,
    selector: QualitySelector,
) -> Result<Answer, RequestError> {
    let (title, packed) = (request.title(), request.title().packed());
    let earlier_redirect = request
        .session
        .and_then(|session| session.redirect_for(selector));
    if let Some(capped) = request.note_demand(resource, selector) {
        return Ok(request.redirect(selector, capped));
    }
    let content = match (resource, selector) {
        (PackedResource::Stream, _) if let Some(target) = earlier_redirect => {
            return Ok(request.redirect(selector, target));
        }
        (PackedResource::Stream, QualitySelector::Quality(quality)) => {
            return versions::choose(request, quality).await;
        }
        (PackedResource::Stream, QualitySelector::Version(number)) => {
            return Box::pin(versions::serve(request, number)).await;
        }
        (PackedResource::Stream, _) => {
            let assembly = request
                .services
                .library
                .assembly(title, title.cut(selector)?)
                .await?;
            return streams::serve(request, assembly, selector).await;
        }
        (PackedResource::Part(rendition, part), _) if packed.has_part(rendition, part) => {
            let HlsRendition::Subtitles(track) = rendition else {
                let assembly = Arc::new(packed.assemble_part(rendition, part));
                return streams::serve(request, assembly, selector).await;
            };
            request
                .opened
                .generated(rendition.content_type(), packed.subtitle_part(track))
        }
        (PackedResource::Master, _) => documents::master_playlist(request).await?,
        (PackedResource::Playlist(rendition), _) if packed.has_rendition(rendition) => {
            documents::media_playlist(request, rendition).await?
        }
        (
            PackedResource::Initialization(
                rendition @ (HlsRendition::Rung(_) | HlsRendition::Audio(_)),
            ),
            _,
        ) if packed.has_rendition(rendition) => request
            .opened
            .generated(rendition.content_type(), packed.initialization(rendition)),
        (PackedResource::Info, _) => documents::info(request).await,
        _ => {
            return Err(RequestError::NoSuchStream(
                "this title has no such rendition or media segment".into(),
            ));
        }
    };
    request.name_viewing();
    Ok(Answer::Content(Box::new(content)))
}

/// The requests that fetch a packed title's files, with what the link has to spare.
pub struct PackedFiles {
    pub title: Arc<LayeredTitle>,
    /// As many layers as the URL asks for.
    pub layers: Vec<Arc<CacheRequest>>,
    pub versions: Vec<Arc<CacheRequest>>,
}

pub async fn files(
    services: &Services,
    context: &RequestContext,
) -> Result<Option<PackedFiles>, RequestError> {
    let Some((path, _, query)) = split_target(&context.incoming().target) else {
        return Ok(None);
    };
    let target = PackedTarget::new(services, context, path, query);
    let title = target
        .open(services, None)
        .await?
        .into_title()?
        .title()
        .clone();
    let selector = parse_selector(path, query)?;
    let layer = |layer| {
        target
            .folder()
            .layer_request(&title, layer, Priority::Warming)
    };
    let version = |version| {
        target
            .folder()
            .version_request(&title, version, false, Priority::Warming)
    };
    Ok(Some(PackedFiles {
        layers: (0..title.cut(selector)?.files())
            .map(layer)
            .map(Arc::new)
            .collect(),
        versions: (0..title.version_keys().len())
            .map(version)
            .map(Arc::new)
            .collect(),
        title,
    }))
}
