//! A request as the cache sees it, and the key that it is cached under.

use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::{HeaderMap, Method, StatusCode, header};

use super::rules::storable;
use super::session::SpeculationGuard;
use super::{Cache, OriginSession};
use crate::geometry::Geometry;
use crate::ids::ObjectId;
use crate::media::ContentKind;
use crate::origin::{Claim, ClientRequest, Origin, has_credentials};
use crate::source::{RangeSpec, Reason};
use crate::store::Store;
use crate::target::{path_of, split_query};
use crate::title::{ChangeSigns, Placer};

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
        for parameter in origin.settings.key_parameters(query) {
            text.extend([separator, parameter]);
            separator = "&";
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

/// Smaller blocks and a smaller window than usual, for an object with a low rate.
#[derive(Clone, Copy)]
pub struct FetchSizes {
    pub geometry: Geometry,
    /// In bytes.
    pub window: u64,
}

/// Who wants a request's answer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Initiator {
    Viewer,
    /// strata, in case a viewer will. Its failures are nobody else's.
    Speculation,
    /// strata, for a viewer's request of another URL.
    Strata,
    /// Warming, or a plan.
    Operator,
}

#[derive(Clone)]
pub struct CacheRequest {
    pub origin: Arc<Origin>,
    pub incoming: ClientRequest,
    pub key: CacheKey,
    /// The ranges that will be read. Empty for the whole object.
    pub ranges: Vec<RangeSpec>,
    pub names_manifest: bool,
    pub initiator: Initiator,
    /// That of the viewing that it is for, once it has joined one.
    pub session: OnceLock<Arc<OriginSession>>,
    pub change_signs: ChangeSigns,
    /// How urgent its bytes are, on a link with a rate.
    pub claim: Option<Arc<Claim>>,
    /// Where the object belongs, unless it is a title by itself.
    pub placer: Option<Arc<dyn Placer>>,
    pub fetch_sizes: Option<FetchSizes>,
}

impl CacheRequest {
    pub fn new(origin: Arc<Origin>, incoming: ClientRequest, key: CacheKey) -> Self {
        Self {
            names_manifest: ContentKind::names_manifest(incoming.path()),
            origin,
            incoming,
            key,
            ranges: Vec::new(),
            initiator: Initiator::Strata,
            session: OnceLock::new(),
            change_signs: ChangeSigns::default(),
            claim: None,
            placer: None,
            fetch_sizes: None,
        }
    }

    /// A request by the same viewer for all of another object.
    pub fn for_target(&self, cache: &Cache, method: Method, target: String) -> Self {
        let key = cache.key(&self.origin, &target);
        Self {
            session: self.session.clone(),
            initiator: match self.initiator {
                Initiator::Operator => Initiator::Operator,
                _ => Initiator::Strata,
            },
            ..Self::new(
                self.origin.clone(),
                self.incoming.for_target(method, target),
                key,
            )
        }
    }

    /// The parameters that the origin sees and the key leaves out.
    pub fn ignored_parameters(&self) -> impl Iterator<Item = &str> {
        let parameters = split_query(&self.incoming.target).1.split('&');
        parameters.filter(|own| !own.is_empty() && self.origin.settings.ignores(own))
    }

    /// Whether it has nothing that the origin could tell its sender by, beyond what the key holds.
    pub fn is_anonymous(&self) -> bool {
        !has_credentials(&self.incoming.headers) && self.ignored_parameters().next().is_none()
    }

    /// Whether content may be fetched that its viewer has not asked for.
    pub fn may_speculate(&self) -> bool {
        self.may_ask_ahead() && !self.origin.pacer().quota.is_short()
    }

    /// Whether any request may be made ahead of its viewer.
    pub(super) fn may_ask_ahead(&self) -> bool {
        let (settings, session) = (&self.origin.settings, self.session.get());
        settings.prefetch
            && !self.origin.is_offline()
            && !settings.bypasses(self.incoming.path())
            && session.is_none_or(|session| !session.is_backing_off())
    }

    /// Counts it among its viewing's speculative requests, if it is one.
    pub(super) fn begin_speculation(&self) -> Option<SpeculationGuard> {
        Some(self.speculating_session()?.begin_speculation())
    }

    /// It has failed. If it was speculative, its viewing makes no more such for a while.
    pub(super) fn note_failure(&self) {
        // An outage does not show that the origin minds speculation.
        if !self.origin.is_offline() {
            self.speculating_session()
                .inspect(|session| session.back_off());
        }
    }

    fn speculating_session(&self) -> Option<&Arc<OriginSession>> {
        self.session
            .get()
            .filter(|_| self.initiator == Initiator::Speculation)
    }

    /// The lifetime that the operator has set in place of the origin's, for a reply of this `status`.
    pub(super) fn lifetime_override(&self, status: StatusCode) -> Option<Duration> {
        let lifetime = self.origin.settings.lifetime_for(self.incoming.path());
        lifetime.filter(|_| status == StatusCode::OK)
    }

    /// Whether a `response` to it may be stored, as far as its headers say.
    pub(super) fn may_store(
        &self,
        status: StatusCode,
        response: &HeaderMap,
        ignore_set_cookie: bool,
    ) -> Result<(), Reason> {
        let (asked, settings) = (&self.incoming.headers, &self.origin.settings);
        let kind = ContentKind::of(self.incoming.path(), response);
        // Nobody gets media that was fetched with credentials until the origin lets them have it.
        let is_checked =
            settings.checks_viewers() && (status, kind) == (StatusCode::OK, ContentKind::Media);
        let asked = if is_checked { &HeaderMap::new() } else { asked };
        match storable(asked, status, response, ignore_set_cookie) {
            Err(Reason::NoStore | Reason::Private)
                if kind.is_played() && self.lifetime_override(status).is_some() =>
            {
                storable(
                    asked,
                    status,
                    &without_lifetime(response),
                    ignore_set_cookie,
                )
            }
            verdict => verdict,
        }
    }

    /// Whether it is for all of something that may be text, and so may cross the link compressed.
    pub fn may_want_text(&self) -> bool {
        self.incoming.may_be_for_text() && self.specs() == [RangeSpec::WHOLE]
    }

    pub(super) fn wants_body(&self) -> bool {
        self.incoming.method != Method::HEAD
    }

    pub(super) fn specs(&self) -> &[RangeSpec] {
        // A manifest is read whole, whatever part of it the viewer gets.
        if self.ranges.is_empty() || self.names_manifest {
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

/// `headers` without what they say of caching.
pub(super) fn without_lifetime(headers: &HeaderMap) -> HeaderMap {
    let mut headers = headers.clone();
    for name in [header::CACHE_CONTROL, header::EXPIRES, header::AGE] {
        headers.remove(name);
    }
    headers.remove("surrogate-control");
    headers
}
