//! An origin's refusal as an error, since RTSP cannot relay an HTTP reply.

use http::{Method, StatusCode, header};

use crate::cache::CacheRequest;
use crate::gateway::context::RequestContext;
use crate::gateway::error::RequestError;
use crate::gateway::fetch::{Answer, Fetched, fetch, relay};
use crate::gateway::services::Services;
use crate::layered::PackedFolder;
use crate::media::packed::{MAX_MANIFEST_SIZE, PackedManifest, QualitySelector};
use crate::source;

pub fn refusal(answer: &Answer) -> RequestError {
    if answer.status() != StatusCode::UNAUTHORIZED {
        return source::Error::Status(answer.status()).into();
    }
    let headers = match answer {
        Answer::Content(content) => &content.headers(),
        Answer::Relayed(reply, _) => &reply.headers,
    };
    let challenges = headers.get_all(header::WWW_AUTHENTICATE);
    RequestError::Unauthorized(challenges.iter().cloned().collect())
}

/// An origin may guard a packed title's files and not its manifest. The `error` from such a file has
/// only the status, so the challenge takes another request.
pub async fn with_challenge(
    services: &Services,
    context: &RequestContext,
    folder: &PackedFolder,
    error: RequestError,
) -> RequestError {
    match error {
        RequestError::Source(source::Error::Status(StatusCode::UNAUTHORIZED)) => {
            Box::pin(ask_for_challenge(services, context, folder))
                .await
                .unwrap_or(error)
        }
        _ => error,
    }
}

async fn ask_for_challenge(
    services: &Services,
    context: &RequestContext,
    folder: &PackedFolder,
) -> Option<RequestError> {
    let (cache, request) = (&services.cache, folder.manifest_request());
    let fetched = fetch(cache, &context.with_request(request.clone()), None).await;
    let object = match fetched.ok()? {
        Fetched::Object(object) => object,
        Fetched::Other(answer) => return Some(refusal(&answer)),
    };
    let bytes = object.bytes(0..MAX_MANIFEST_SIZE).await.ok()?;
    let manifest = PackedManifest::parse(&bytes).ok()?;
    let query = folder.onward_query(QualitySelector::Best, None);
    for file in [&manifest.index, &manifest.layers.first()?.file] {
        let target = format!("{}{}{query}", folder.path(), file.name);
        let head = context.with_request(CacheRequest {
            key: cache.key(&request.origin, &target),
            incoming: request.incoming.for_target(Method::HEAD, target),
            ..request.clone()
        });
        let answer = relay(cache, &head, None).await.ok()?;
        if answer.status() == StatusCode::UNAUTHORIZED {
            return Some(refusal(&answer));
        }
    }
    None
}
