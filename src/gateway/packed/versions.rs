//! Answers a request for a quality with the layers or with a version, and serves versions.

use super::request::PackedRequest;
use crate::cache::CacheKey;
use crate::gateway::error::RequestError;
use crate::gateway::fetch::Answer;
use crate::gateway::files;
use crate::layered::PackedError;
use crate::media::packed::QualitySelector;
use crate::origin::Priority;
use crate::policy::quality::{self, Choice, Situation};

/// Redirects to the layers or the version that make this `quality`, which counts from 1.
pub async fn choose(request: PackedRequest<'_>, quality: usize) -> Result<Answer, RequestError> {
    let (title, services) = (request.title(), request.services);
    let (asked, layers) = (
        QualitySelector::Quality(quality),
        title.layers_of_quality(quality)?,
    );
    let versions = &title.packed().manifest.versions;
    let Some(version) = versions.iter().position(|version| version.layers == layers) else {
        return Ok(request.redirect(asked, QualitySelector::Layers(layers)));
    };
    let is_cached = async |key: &CacheKey| !services.cache.cached_ranges(key).await.is_empty();
    let mut situation = Situation {
        has_cached_layers: is_cached(&title.layer_keys()[0]).await,
        has_version: false,
        has_other_version: false,
        is_planned_as_layers: is_planned_as_layers(request),
        was_asked_before: title.was_streamed_uncached(),
        relative_size: title.relative_size(),
    };
    for (index, key) in title.version_keys().iter().enumerate() {
        if is_cached(key).await {
            situation.has_version |= index == version;
            situation.has_other_version |= index != version;
        }
    }
    let choice = quality::choose(services.preference, situation);
    // A HEAD learns what a GET would get, and changes nothing.
    if request.session.is_some() {
        title.note_choice(choice);
    }
    let chosen = match choice {
        Choice::Layers | Choice::LayersInstead => QualitySelector::Layers(layers),
        Choice::Version | Choice::PassingVersion => QualitySelector::Version(version + 1),
    };
    Ok(request.redirect(asked, chosen))
}

/// Serves the version with this `number`, which counts from 1, as a plain file.
pub async fn serve(request: PackedRequest<'_>, number: usize) -> Result<Answer, RequestError> {
    let PackedRequest {
        services,
        context,
        folder,
        ..
    } = request;
    let (title, versions) = (request.title(), &request.title().packed().manifest.versions);
    let version = versions
        .get(number - 1)
        .ok_or_else(|| PackedError::beyond("version", versions.len()))?;
    let is_passing = is_planned_as_layers(request) != Some(false)
        && !quality::keeps_versions(services.preference, title.relative_size());
    let mut file_request = folder.version_request(title, number - 1, is_passing, Priority::Unknown);
    file_request.incoming.method = context.incoming().method.clone();
    file_request.ranges = context.ranges().to_vec();
    let context = context.with_request(file_request);
    let file = folder.open_file(context.request(), &version.file).await?;
    let Some(session) = request.session else {
        return Ok(Answer::Content(Box::new(file)));
    };
    match files::serve(services, &context, file, session.clone()).await {
        // Fewer layers may fit where the version does not.
        Err(RequestError::NoRoom(_)) if services.admission.may_lower() => Ok(request.redirect(
            QualitySelector::Version(number),
            QualitySelector::Layers(version.layers),
        )),
        content => content.map(Answer::Content),
    }
}

fn is_planned_as_layers(request: PackedRequest<'_>) -> Option<bool> {
    request
        .services
        .plan
        .allocation(request.title().id())?
        .prefers_layers()
}
