//! What is known of whom an object may be served to. It is stored with the object.

use http::{HeaderMap, HeaderValue, StatusCode, header};
use serde::{Deserialize, Serialize};

use super::CacheRequest;
use super::head::ResponseHead;
use super::rules::{Audience, digest};
use crate::media::text::is_text;
use crate::media::{ContentKind, Medium};

/// Anything this short that is not named as audio or video may be a decryption key.
const LONGEST_KEY: u64 = 64;

#[derive(Clone, Serialize, Deserialize)]
pub struct Sharing {
    pub audience: Audience,
    /// See [`is_document`].
    pub is_document: bool,
    /// A digest of the target that brought a document, where the key leaves parameters out.
    query: Option<String>,
    /// The scheme and host that a document was asked under, unless it has turned out not to name it.
    site: Option<(String, String)>,
    /// A digest of a document's bytes, where its origin has `access_grace`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub body_digest: Option<u64>,
}

/// Whether a response is of a kind that origins write for each request, and may put a token or a host
/// into, whatever its validators say: text, an error, a redirect, or what may be a key.
pub fn is_document(
    path: &str,
    status: StatusCode,
    headers: &HeaderMap,
    length: Option<u64>,
) -> bool {
    let declared = headers
        .get(header::CONTENT_TYPE)
        .map_or(&[][..], HeaderValue::as_bytes);
    let is_played = declared.starts_with(b"video/") || declared.starts_with(b"audio/");
    let is_key = length.map_or(!is_played, |length| length <= LONGEST_KEY)
        && Medium::of_path(path) == Medium::Other
        && !path.contains(".strata/");
    let is_media = ContentKind::of(path, headers) == ContentKind::Media;
    status != StatusCode::OK || is_key || !is_media && is_text(path, headers)
}

fn query_digest(request: &CacheRequest) -> Option<String> {
    let leaves_out = !request.origin.settings.ignore_query.is_empty();
    leaves_out.then(|| digest(request.incoming.target.as_bytes()))
}

impl Sharing {
    pub fn new(audience: Audience, is_document: bool, request: &CacheRequest) -> Self {
        let site = request.incoming.site().filter(|_| is_document);
        Self {
            audience,
            is_document,
            query: query_digest(request).filter(|_| is_document),
            site: site.map(|(scheme, host)| (scheme.into(), host.into())),
            body_digest: None,
        }
    }

    /// For an object that was stored with no record of who fetched it. A stated lifetime is the
    /// origin's leave to share it, and a guessed one is not.
    pub fn unrecorded(is_document: bool, heads: &[ResponseHead]) -> Self {
        let is_stated = heads.iter().all(|head| !head.freshness.guessed);
        let latest = heads.iter().map(|head| head.freshness.born).max();
        let public = latest.filter(|_| is_stated).map(Audience::Everyone);
        Self {
            audience: public.unwrap_or(Audience::Untested),
            is_document,
            query: None,
            site: None,
            body_digest: None,
        }
    }

    /// Whether it is a document that may hold the parameters or the host of another request.
    pub fn is_written_for_another(&self, request: &CacheRequest) -> bool {
        let is_other_site =
            |(scheme, host): &(String, String)| request.incoming.site() != Some((scheme, host));
        self.is_document
            && (self.query != query_digest(request)
                || self.site.as_ref().is_some_and(is_other_site))
    }

    /// Whether `bytes` of it name the host that it was asked under, with whatever port.
    pub fn names_site(&self, bytes: &[u8]) -> bool {
        self.site.as_ref().is_some_and(|(_, host)| {
            let port = host.rsplit_once(':').filter(|_| !host.ends_with(']'));
            let name = port.map_or(&**host, |(name, _)| name).to_ascii_lowercase();
            memchr::memmem::find(&bytes.to_ascii_lowercase(), name.as_bytes()).is_some()
        })
    }

    /// All of it has been seen, and is the same under any host.
    pub fn release_site(&mut self) -> bool {
        self.site.take().is_some()
    }
}
