//! A request as the cache sees it, and the key that it is cached under.

use std::ops::Range;
use std::sync::Arc;

use http::Method;

use crate::geometry::Geometry;
use crate::ids::ObjectId;
use crate::origin::{Claim, ClientRequest, Origin};
use crate::source::RangeSpec;
use crate::store::Store;
use crate::target::{path_of, split_query};
use crate::title::Placer;

/// An origin's scope, a target, and for a variant its name, with spaces between.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CacheKey {
    pub id: ObjectId,
    text: String,
}

impl CacheKey {
    pub(super) fn new(store: &Store, origin: &Origin, target: &str) -> Self {
        let (path, query) = split_query(target);
        let mut text = String::with_capacity(origin.scope.len() + 1 + target.len());
        text.extend([&origin.scope, " ", path]);
        let mut separator = "?";
        // A bucket never sees the query.
        let query = if origin.settings.s3_region.is_some() {
            ""
        } else {
            query
        };
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            if !is_ignored(parameter, &origin.settings.ignore_query) {
                text.extend([separator, parameter]);
                separator = "&";
            }
        }
        Self::from_text(store, text)
    }

    pub(super) fn from_text(store: &Store, text: String) -> Self {
        Self {
            id: store.id(&text),
            text,
        }
    }

    pub(super) fn text(&self) -> &str {
        &self.text
    }

    pub fn scope(&self) -> &str {
        self.text.split(' ').next().unwrap_or_default()
    }

    /// The host that selects its origin, if one does.
    pub fn host(&self) -> Option<&str> {
        self.scope()
            .split('|')
            .nth(2)
            .filter(|host| !host.is_empty())
    }

    /// The viewer's path and query, without the parameters that are left out of keys.
    pub fn target(&self) -> &str {
        self.text.split(' ').nth(1).unwrap_or_default()
    }

    pub fn path(&self) -> &str {
        path_of(self.target())
    }
}

fn is_ignored(parameter: &str, patterns: &[String]) -> bool {
    let name = parameter.split('=').next().unwrap_or_default();
    patterns
        .iter()
        .any(|pattern| match pattern.strip_suffix('*') {
            Some(prefix) => name.starts_with(prefix),
            None => name == pattern,
        })
}

/// Smaller blocks and a smaller window than usual, for an object with a low rate.
#[derive(Clone, Copy)]
pub struct FetchSizes {
    pub geometry: Geometry,
    /// In bytes.
    pub window: u64,
}

#[derive(Clone)]
pub struct CacheRequest {
    pub origin: Arc<Origin>,
    pub incoming: ClientRequest,
    pub key: CacheKey,
    /// The ranges that will be read. Empty for the whole object.
    pub ranges: Vec<RangeSpec>,
    /// The origin has to see this very request and authorize it, whatever is cached.
    pub needs_authorization: bool,
    /// How urgent its bytes are, on a link with a rate.
    pub claim: Option<Arc<Claim>>,
    /// Where the object belongs, unless it is a title by itself.
    pub placer: Option<Arc<dyn Placer>>,
    pub fetch_sizes: Option<FetchSizes>,
}

impl CacheRequest {
    pub fn new(origin: Arc<Origin>, incoming: ClientRequest, key: CacheKey) -> Self {
        Self {
            origin,
            incoming,
            key,
            ranges: Vec::new(),
            needs_authorization: false,
            claim: None,
            placer: None,
            fetch_sizes: None,
        }
    }

    pub(super) fn wants_body(&self) -> bool {
        self.incoming.method != Method::HEAD
    }

    pub(super) fn specs(&self) -> &[RangeSpec] {
        if self.ranges.is_empty() {
            &[RangeSpec::WHOLE]
        } else {
            &self.ranges
        }
    }

    /// The smallest range that covers all that will be read from an object of `length` bytes.
    pub fn span(&self, length: Option<u64>) -> Range<u64> {
        if !self.wants_body() {
            return 0..0;
        }
        let specs = self.specs().iter();
        let ranges = specs.filter_map(|spec| spec.resolve(length.unwrap_or(u64::MAX)));
        ranges
            .reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))
            .unwrap_or(0..0)
    }
}
