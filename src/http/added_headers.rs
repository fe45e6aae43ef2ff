//! The response headers that the operator has set for an origin or a path.

use http::{HeaderMap, Method, header};

use crate::cache::CacheRequest;

pub fn add(request: &CacheRequest, headers: &mut HeaderMap) {
    let settings = &request.origin.settings;
    if settings.response_headers.is_empty() && settings.paths.is_empty() {
        return;
    }
    for list in settings.response_headers_for(request.incoming.path()) {
        for own in list {
            headers.remove(&own.name);
        }
        for own in list.iter().filter(|own| !own.value.is_empty()) {
            headers.append(&own.name, own.value.clone());
        }
    }
}

/// Whether it is a CORS preflight that strata answers itself. An origin whose CORS headers the
/// operator has to set would refuse it.
pub fn is_own_preflight(request: &CacheRequest) -> bool {
    let incoming = &request.incoming;
    let sets_cors = || {
        let mut headers = HeaderMap::new();
        add(request, &mut headers);
        headers.contains_key(header::ACCESS_CONTROL_ALLOW_ORIGIN)
    };
    incoming.method == Method::OPTIONS
        && incoming
            .headers
            .contains_key(header::ACCESS_CONTROL_REQUEST_METHOD)
        && sets_cors()
}
