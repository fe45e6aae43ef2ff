//! The request headers by which an origin might decide who is asking.
//!
//! A server may take its token from a header of any name, so every header counts but those that are
//! known to say nothing of a person's rights.

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use http::{HeaderMap, HeaderName};

/// Keyed, so that nobody can compute the digest of another viewer's credentials.
static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

/// `Referer` and `Origin` count, since protection against hotlinking goes by them.
fn is_credential(name: &HeaderName) -> bool {
    let name = name.as_str();
    let is_harmless = matches!(
        name,
        "accept"
            | "accept-charset"
            | "accept-encoding"
            | "accept-language"
            | "cache-control"
            | "cdn-loop"
            | "content-length"
            | "dnt"
            | "forwarded"
            | "host"
            | "icy-metadata"
            | "if-match"
            | "if-modified-since"
            | "if-none-match"
            | "if-range"
            | "if-unmodified-since"
            | "keep-alive"
            | "pragma"
            | "priority"
            | "range"
            | "save-data"
            | "sec-gpc"
            | "te"
            | "upgrade-insecure-requests"
            | "user-agent"
            | "via"
            | "x-forwarded-for"
            | "x-forwarded-host"
            | "x-forwarded-port"
            | "x-forwarded-proto"
            | "x-playback-session-id"
            | "x-real-ip"
    );
    let mut harmless_families = ["cmcd-", "sec-ch-", "sec-fetch-"].into_iter();
    !is_harmless && !harmless_families.any(|family| name.starts_with(family))
}

pub fn has_credentials(headers: &HeaderMap) -> bool {
    headers.keys().any(is_credential)
}

pub fn without_credentials(headers: &HeaderMap) -> HeaderMap {
    let harmless = headers.iter().filter(|(name, _)| !is_credential(name));
    harmless
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect()
}

/// The credentials themselves, in a fixed order.
pub fn credential_lines(headers: &HeaderMap) -> Vec<(&str, &[u8])> {
    let own = headers.iter().filter(|(name, _)| is_credential(name));
    let mut lines = Vec::from_iter(own.map(|(name, value)| (name.as_str(), value.as_bytes())));
    lines.sort_unstable();
    lines
}

/// The same for all requests with this `target` and these credentials, in whatever order.
pub fn credentials_digest(target: &str, headers: &HeaderMap) -> u64 {
    headers
        .iter()
        .filter(|(name, _)| is_credential(name))
        .map(|header| HASHER.hash_one(header))
        .fold(HASHER.hash_one(target), u64::wrapping_add)
}
