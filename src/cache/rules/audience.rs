//! Whom an origin is known to give an object to.

use http::{HeaderMap, HeaderName, header};
use serde::{Deserialize, Serialize};

use super::{Directives, Freshness};
use crate::media::text::is_text;
use crate::media::{ContentKind, has_extension};
use crate::time::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Audience {
    /// At this time the origin said that it may be shared, or gave it to an anonymous request.
    Everyone(Time),
    /// Up to this time only anonymous requests have fetched it. It may be just what strangers get:
    /// the preview of a film, a login page, or a 404.
    Anonymous(Time),
    /// At this time credentials fetched it as text with a lifetime. That is leave to share it, unless its
    /// body turns out to be a playlist or a key.
    Invited(Time),
    /// It was fetched with credentials, which may or may not have mattered.
    Untested,
    /// An anonymous request does not get it.
    Members,
}

impl Audience {
    /// What is known `now` of a response with this `freshness`. Evidence lasts for one lifetime, so a
    /// film that is made private does not stay public because its members keep revalidating it.
    pub fn at(self, now: Time, freshness: &Freshness) -> Self {
        match self {
            Self::Everyone(seen) | Self::Anonymous(seen)
                if seen + freshness.lifetime() < now.min(freshness.expires) =>
            {
                Self::Untested
            }
            known => known,
        }
    }

    /// What is known after another reply of the same version has shown `news`.
    pub fn after(self, news: Self) -> Self {
        match (self, news) {
            (_, Self::Everyone(seen))
            | (Self::Everyone(_), Self::Anonymous(seen) | Self::Invited(seen)) => {
                Self::Everyone(seen)
            }
            (Self::Anonymous(_), Self::Anonymous(seen)) => Self::Anonymous(seen),
            (known, _) => known,
        }
    }
}

/// Whether a response says that anybody may have it.
pub fn is_declared_public(headers: &HeaderMap) -> bool {
    let directives = Directives::of_response(headers);
    !directives.private && (directives.public || directives.s_maxage.is_some())
}

/// Whether a response's lifetime is leave to share it, as RFC 9111 has it. Servers put one on all their
/// media, keys and signed redirects, whatever guards them, so it counts only for other text.
pub fn is_invited(path: &str, headers: &HeaderMap, freshness: &Freshness) -> bool {
    let is_untyped = !headers.contains_key(header::CONTENT_TYPE);
    !freshness.guessed
        && (is_text(path, headers) || is_untyped)
        && !ContentKind::of(path, headers).is_played()
        && !has_extension(path, &["ass", "key", "srt", "ssa", "ttml"])
        && !headers.contains_key(header::LOCATION)
}

/// Whether the `start` of a body that passes for text is that of a key, a manifest or media.
pub fn is_played_text(start: &[u8]) -> bool {
    let head = &start[..start.len().min(1024)];
    let has = |mark: &[u8]| memchr::memmem::find(head, mark).is_some();
    matches!(start.len(), 16 | 32) || has(b"#EXTM3U") || has(b"<MPD") || has(b"\0")
}

/// Whether a response header is known to describe the content, or how to handle it. Any other may
/// speak of the viewer, as a user's name or a renewed token does.
pub fn describes_content(name: &HeaderName) -> bool {
    const NAMES: [&str; 19] = [
        "accept-ranges",
        "age",
        "cache-control",
        "cache-status",
        "date",
        "etag",
        "expires",
        "last-modified",
        "location",
        "referrer-policy",
        "server",
        "strict-transport-security",
        "surrogate-control",
        "timing-allow-origin",
        "vary",
        "via",
        "x-content-duration",
        "x-content-type-options",
        "x-frame-options",
    ];
    const FAMILIES: [&str; 5] = [
        "access-control-",
        "cmsd-",
        "content-",
        "cross-origin-",
        "icy-",
    ];
    let name = name.as_str();
    NAMES.contains(&name)
        || name != "content-location" && FAMILIES.iter().any(|family| name.starts_with(family))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use http::StatusCode;

    use super::super::Lifetimes;
    use super::*;

    #[test]
    fn evidence_outlasts_its_own_response_but_not_a_later_one() {
        let at = |seconds| Time(0) + Duration::from_secs(seconds);
        let received = |time| {
            let lifetimes = Lifetimes {
                media: Duration::from_secs(100),
                error: Duration::ZERO,
                stale_if_error: None,
            };
            let (headers, kind) = (HeaderMap::new(), ContentKind::Media);
            Freshness::new(StatusCode::OK, &headers, kind, (time, time), lifetimes)
        };
        let public = Audience::Everyone(at(1000));

        assert_eq!(public.at(at(5000), &received(at(1000))), public);
        assert_eq!(public.at(at(1090), &received(at(1050))), public);
        assert_eq!(public.at(at(1110), &received(at(1050))), Audience::Untested);
    }
}
