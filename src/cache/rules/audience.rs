//! Whom an origin is known to give an object to.

use http::HeaderMap;
use serde::{Deserialize, Serialize};

use super::{Directives, Freshness};
use crate::media::ContentKind;
use crate::time::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Audience {
    /// At this time the origin said that it may be shared, or gave it to an anonymous request.
    Everyone(Time),
    /// Up to this time only anonymous requests have fetched it. It may be just what strangers get:
    /// the preview of a film, a login page, or a 404.
    Anonymous(Time),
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
            (_, Self::Everyone(seen)) | (Self::Everyone(_), Self::Anonymous(seen)) => {
                Self::Everyone(seen)
            }
            (Self::Anonymous(_), Self::Anonymous(seen)) => Self::Anonymous(seen),
            (known, _) => known,
        }
    }
}

/// Whether a response says that anybody may have it. A lifetime says so by RFC 9111, but servers put
/// one on all their media files, whatever guards them.
pub fn allows_sharing(headers: &HeaderMap, kind: ContentKind, freshness: &Freshness) -> bool {
    let directives = Directives::of_response(headers);
    let is_declared = directives.public || directives.s_maxage.is_some();
    !directives.private && (is_declared || !kind.is_played() && !freshness.guessed)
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
                stale_if_error: Duration::ZERO,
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
