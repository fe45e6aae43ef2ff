//! Finds out what the origin lets a web page read, for a response that strata makes up itself.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderName, header};
use tokio::time::timeout;

use super::context::RequestContext;
use super::packed::PackedTarget;
use super::services::Services;
use crate::media::packed::split_target;

/// The headers by which the Fetch standard decides whether a page may read a response.
const GRANT: [HeaderName; 3] = [
    header::ACCESS_CONTROL_ALLOW_ORIGIN,
    header::ACCESS_CONTROL_ALLOW_CREDENTIALS,
    header::VARY,
];

/// A slow origin delays a refusal no longer than this. The refusal then grants nothing.
const ORIGIN_TIMEOUT: Duration = Duration::from_secs(2);

pub async fn grant(services: &Services, context: &RequestContext) -> HeaderMap {
    let mut grant = HeaderMap::new();
    if !context.incoming().headers.contains_key(header::ORIGIN) {
        return grant;
    }
    // The origin has no such URL as a packed title's stream, whose headers are its manifest's.
    let request = match split_target(&context.incoming().target) {
        Some((path, _, query)) => {
            let target = PackedTarget::new(services, context, path, query);
            Arc::new(target.folder().manifest_request())
        }
        None => context.request().clone(),
    };
    if let Ok(Ok(headers)) = timeout(ORIGIN_TIMEOUT, services.cache.headers_for(&request)).await {
        for name in GRANT {
            for value in headers.get_all(&name) {
                grant.append(&name, value.clone());
            }
        }
    }
    grant
}
