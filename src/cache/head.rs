//! The stored headers of a response, and how a 304 updates them (RFC 9111, sections 3.1 and 3.2).

use std::sync::OnceLock;

use http::header::{self, HeaderName};
use http::{HeaderMap, HeaderValue};
use serde::{Deserialize, Serialize};

use super::CacheKey;
use super::rules::{Freshness, VarySelector, describes_content};
use super::stored_headers::StoredHeaders;
use crate::media::ContentKind;
use crate::time::Time;
use crate::title::ChangeSigns;

/// Headers that describe one message or one viewer, and not the object.
const UNSTORED: [HeaderName; 8] = [
    header::ACCEPT_RANGES,
    header::AGE,
    header::CONTENT_LENGTH,
    header::CONTENT_RANGE,
    header::SET_COOKIE,
    HeaderName::from_static("set-cookie2"),
    HeaderName::from_static("content-digest"),
    HeaderName::from_static("cmsd-dynamic"),
];

/// An object's headers for the viewers of one web origin. The body is shared among all of them.
#[derive(Clone, Serialize, Deserialize)]
pub struct ResponseHead {
    pub headers: StoredHeaders,
    /// The `Origin` of the request that brought them.
    web_origin: Option<String>,
    pub freshness: Freshness,
    /// When this process asked the origin for them.
    #[serde(skip)]
    pub asked_at: Time,
    /// What they and the object's name make it, once a request has asked.
    #[serde(skip)]
    kind: OnceLock<ContentKind>,
}

pub(super) fn web_origin(request: &HeaderMap) -> Option<&str> {
    request
        .get(header::ORIGIN)
        .map(|origin| origin.to_str().unwrap_or("null"))
}

impl ResponseHead {
    pub fn new(
        mut headers: HeaderMap,
        request: &HeaderMap,
        freshness: Freshness,
        asked_at: Time,
    ) -> Self {
        for name in UNSTORED {
            headers.remove(name);
        }
        Self {
            headers: StoredHeaders::new(&headers),
            web_origin: web_origin(request).map(String::from),
            freshness,
            asked_at,
            kind: OnceLock::new(),
        }
    }

    /// `key` is that of its object.
    pub fn kind(&self, key: &CacheKey) -> ContentKind {
        *self
            .kind
            .get_or_init(|| ContentKind::of(key.path(), &self.headers))
    }

    /// When its content was last known to be the origin's.
    pub fn confirmed_at(&self) -> Time {
        self.asked_at.max(self.freshness.born)
    }

    /// Whether there has been a sign since then that it has changed.
    pub fn is_outdated(&self, signs: ChangeSigns) -> bool {
        let confirmed = self.confirmed_at();
        confirmed < signs.listed_at || self.freshness.guessed && confirmed < signs.changed_at
    }

    /// Whether a 304 with these `headers` speaks of no other version (RFC 9111, section 4.3.4).
    pub fn is_confirmed_by(&self, headers: &HeaderMap, trusts_date: bool) -> bool {
        let name = if self.headers.contains_key(header::ETAG) && !trusts_date {
            header::ETAG
        } else {
            header::LAST_MODIFIED
        };
        let opaque = |value: &HeaderValue| {
            let value = value.as_bytes().trim_ascii();
            value.strip_prefix(b"W/").unwrap_or(value).to_vec()
        };
        let named = headers.get(&name).map(opaque);
        named.is_none() || named == self.headers.get(name).map(opaque)
    }

    /// Whether it is for a request with this `Origin`.
    pub fn suits(&self, web_origin: Option<&str>) -> bool {
        let stored = self.web_origin.as_deref().map(str::as_bytes);
        VarySelector::suits_origin(&self.headers, stored, web_origin.map(str::as_bytes))
    }

    pub fn is_for_same_origin(&self, other: &Self) -> bool {
        self.web_origin == other.web_origin
    }

    /// Of the headers that may be personal, has those that an `anonymous` request has got, and no others.
    pub fn complete_from(&mut self, anonymous: &HeaderMap) {
        let mut headers = self.headers.to_map();
        for name in self.headers.keys() {
            if !describes_content(name) && !anonymous.contains_key(name) {
                headers.remove(name);
            }
        }
        for name in anonymous.keys() {
            if !describes_content(name) && !UNSTORED.contains(name) && !headers.contains_key(name) {
                for value in anonymous.get_all(name) {
                    headers.append(name, value.clone());
                }
            }
        }
        self.headers = StoredHeaders::new(&headers);
    }

    /// These headers, overwritten by those of a 304. What identifies the stored bytes stays.
    pub fn updated(&self, reply: &HeaderMap) -> HeaderMap {
        let mut update = reply.clone();
        for name in ["content-encoding", "content-md5", "etag"] {
            update.remove(name);
        }
        let mut headers = self.headers.to_map();
        headers.extend(update);
        headers
    }
}
