//! The response headers that the operator has set for an origin or a path, and strata's hint.

use http::{HeaderMap, Method, header};

use crate::cache::CacheRequest;
use crate::config::OriginSettings;
use crate::media::packed::{QualitySelector, split_target};

pub fn has_any(settings: &OriginSettings) -> bool {
    let mut tables = settings.paths.iter();
    !settings.response_headers.is_empty() || tables.any(|own| !own.response_headers.is_empty())
}

pub fn add(settings: &OriginSettings, path: &str, headers: &mut HeaderMap) {
    if !has_any(settings) {
        return;
    }
    for list in settings.response_headers_for(path) {
        for own in list {
            headers.remove(&own.name);
        }
        for own in list.iter().filter(|own| !own.value.is_empty()) {
            headers.append(&own.name, own.value.clone());
        }
    }
}

/// Names the parameter that the URL of a packed title seems to misspell.
pub fn add_hint(target: &str, headers: &mut HeaderMap) {
    let hint = split_target(target).and_then(|(.., query)| QualitySelector::hint(query));
    if let Some(hint) = hint.and_then(|hint| hint.parse().ok()) {
        headers.insert("strata-hint", hint);
    }
}

/// Whether it is a CORS preflight that strata answers itself. An origin whose CORS headers the
/// operator has to set would refuse it.
pub fn is_own_preflight(request: &CacheRequest) -> bool {
    let incoming = &request.incoming;
    incoming.method == Method::OPTIONS
        && incoming
            .headers
            .contains_key(header::ACCESS_CONTROL_REQUEST_METHOD)
        && request.origin.settings.sets_cors(incoming.path())
}
