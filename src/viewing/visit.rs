//! A request that has been routed and may proceed.

use std::net::IpAddr;
use std::sync::Arc;

use super::catalog::Role;
use super::hints::Hints;
use super::session::{Attendance, Viewing};
use super::viewer::ViewerId;
use super::{Denial, Viewings, access};
use crate::cache::CacheRequest;
use crate::media::{ContentKind, Medium};
use crate::origin::{Claim, ClientRequest, Priority};
use crate::source::RangeSpec;
use crate::time::Time;

/// A viewing that asks for no more than this reserves nothing.
const PROBE_SIZE: u64 = 64 * 1024;

#[derive(Clone)]
pub struct Visit {
    pub(super) request: Arc<CacheRequest>,
    pub(super) viewer: ViewerId,
    pub(super) client: IpAddr,
    pub(super) hints: Hints,
    /// What a manifest has said that the object is.
    pub(super) role: Option<Role>,
    /// The link's token as a parameter, if it came in the query.
    pub(super) token_parameter: Option<String>,
}

impl Viewings {
    /// Routes a request from `client`, and applies its origin's access rule.
    pub fn visit(
        &self,
        mut incoming: ClientRequest,
        client: IpAddr,
        ranges: Vec<RangeSpec>,
    ) -> Result<Visit, Denial> {
        let hints = Hints::of(&incoming);
        let token_parameter = access::token_parameter(&incoming.target);
        let token = access::clean_target(&mut incoming.target)?;
        let origins = self.origins.load();
        let origin = origins
            .route(incoming.host(), incoming.path())
            .ok_or(Denial::NoOrigin)?;
        access::check_link(&origin.settings, &incoming.target, token.as_deref())
            .map_err(Denial::Link)?;
        self.route(incoming, client, ranges, hints, None)
            .map(|visit| Visit {
                token_parameter,
                ..visit
            })
    }

    /// Routes a request that needs no link, on the given `priority` or else on those for its name.
    pub(super) fn route(
        &self,
        incoming: ClientRequest,
        client: IpAddr,
        ranges: Vec<RangeSpec>,
        hints: Hints,
        priority: Option<Priority>,
    ) -> Result<Visit, Denial> {
        let origins = self.origins.load();
        let origin = origins
            .route(incoming.host(), incoming.path())
            .ok_or(Denial::NoOrigin)?;
        if !origin.allows(&incoming.method, incoming.path()) {
            return Err(Denial::NotAllowed);
        }
        let key = self.cache.key(origin, &incoming.target);
        let viewer = ViewerId::of(&incoming.headers, &hints, client);
        let role = self
            .catalog
            .role_for(key.id, |latest| self.sessions.own_place(viewer, latest));
        let priority =
            || priority.unwrap_or_else(|| self.first_priority(incoming.path(), role.as_ref()));
        let claim = self
            .pacer
            .is_limited()
            .then(|| Claim::new(self.sessions.next_id(), priority()));
        let placer = role.as_ref().map(Role::placer);
        let request = CacheRequest {
            ranges,
            claim,
            placer,
            ..CacheRequest::new(origin.clone(), incoming, key)
        };
        Ok(Visit {
            request: Arc::new(request),
            viewer,
            client,
            hints,
            role,
            token_parameter: None,
        })
    }

    /// How an object is fetched until more is known of it.
    fn first_priority(&self, path: &str, role: Option<&Role>) -> Priority {
        match role {
            Some(Role::Playlist(_) | Role::Header(_)) => Priority::Small(Time::now()),
            _ if ContentKind::names_manifest(path) => Priority::Small(Time::now()),
            None if Medium::of_path(path) == Medium::Other => {
                Priority::Small(Time::now() + self.settings.text_delay)
            }
            _ => Priority::Unknown,
        }
    }
}

impl Visit {
    /// The same request for the whole content.
    pub fn without_ranges(&self) -> Self {
        self.with(CacheRequest {
            ranges: Vec::new(),
            ..CacheRequest::clone(&self.request)
        })
    }

    /// The same viewer's visit, for another `request`.
    pub(super) fn with(&self, request: CacheRequest) -> Self {
        Self {
            request: Arc::new(request),
            ..self.clone()
        }
    }

    pub fn ask(&self) -> &ClientRequest {
        &self.request.incoming
    }

    pub fn ranges(&self) -> &[RangeSpec] {
        &self.request.ranges
    }

    pub(super) fn credentials(&self) -> Option<u64> {
        access::credentials(&self.request)
    }

    pub(super) fn needs_authorization(&self, attendance: &Attendance) -> bool {
        self.credentials()
            .is_some_and(|credentials| !attendance.has_authorization(credentials))
    }

    /// Whether the viewing, with this request, has asked for no more than a look at the title.
    pub(super) fn is_probe(&self, attendance: &Attendance, length: Option<u64>) -> bool {
        let asked = self
            .ranges()
            .iter()
            .filter_map(|spec| match (spec, length) {
                // An open range asks for all there is, however little that may be.
                (RangeSpec::Span { end: u64::MAX, .. }, _) => Some(PROBE_SIZE + 1),
                (spec, length) => spec
                    .resolve(length.unwrap_or(u64::MAX))
                    .map(|range| range.end - range.start),
            });
        let delivered = attendance.viewing.state.lock().delivered;
        !self.ranges().is_empty() && asked.fold(delivered, u64::saturating_add) <= PROBE_SIZE
    }

    /// Changes how the scheduler treats this request's bytes.
    pub(super) fn claim(&self, viewing: &Viewing, priority: Priority) {
        self.request
            .claim
            .iter()
            .for_each(|claim| claim.set(viewing.id, priority));
    }
}
