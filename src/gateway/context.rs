//! A request that has been routed and may proceed.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::header;

use crate::cache::CacheRequest;
use crate::config::Access;
use crate::ids::TitleId;
use crate::media::cmcd::Cmcd;
use crate::origin::{ClientRequest, Priority};
use crate::sessions::{AdmissionStep, SessionGuard, Sessions, ViewerId, Viewing};
use crate::source::RangeSpec;
use crate::title::ObjectRole;
use crate::viewing::Player;

/// A viewing that asks for no more than this reserves nothing.
pub(super) const PROBE_SIZE: u64 = 64 * 1024;

/// A player reads its index and this much at most before its first picture.
const OPENING: Duration = Duration::from_secs(10);

const LONGEST_USER_AGENT: usize = 200;

/// Who sent a request, and what they said of themselves.
#[derive(Clone)]
pub(super) struct Requester {
    pub viewer: ViewerId,
    /// The address behind any trusted proxies.
    pub address: IpAddr,
    pub cmcd: Cmcd,
    /// The parameter with a signed link's token, if that came in the query.
    pub token_parameter: Option<String>,
    /// The start of the path, if the token came there.
    pub token_prefix: String,
}

#[derive(Clone)]
pub struct RequestContext {
    request: Arc<CacheRequest>,
    requester: Requester,
    role: Option<ObjectRole>,
}

impl RequestContext {
    pub(super) fn new(
        request: CacheRequest,
        requester: Requester,
        role: Option<ObjectRole>,
    ) -> Self {
        Self {
            request: Arc::new(request),
            requester,
            role,
        }
    }

    pub fn request(&self) -> &Arc<CacheRequest> {
        &self.request
    }

    pub fn incoming(&self) -> &ClientRequest {
        &self.request.incoming
    }

    pub fn ranges(&self) -> &[RangeSpec] {
        &self.request.ranges
    }

    /// What a manifest has said that the object is.
    pub fn role(&self) -> Option<&ObjectRole> {
        self.role.as_ref()
    }

    /// The same request for other `ranges`. None means the whole content.
    pub fn with_ranges(&self, ranges: Vec<RangeSpec>) -> Self {
        self.with_request(CacheRequest {
            ranges,
            ..CacheRequest::clone(&self.request)
        })
    }

    /// Another `request` on behalf of the same viewer.
    pub(super) fn with_request(&self, request: CacheRequest) -> Self {
        Self::new(request, self.requester.clone(), self.role.clone())
    }

    pub(super) fn requester(&self) -> &Requester {
        &self.requester
    }

    /// How long the player has said that it can wait.
    pub(super) fn slack(&self) -> Option<Duration> {
        self.requester.cmcd.slack
    }

    /// Adds the request to its viewer's viewing of `title`.
    pub(super) fn join(&self, sessions: &Arc<Sessions>, title: TitleId) -> SessionGuard {
        let session = sessions.join(self.requester.viewer, self.requester.address, title);
        self.attach_to(&session);
        session.user_agent.get_or_init(|| {
            let agent = self.incoming().headers.get(header::USER_AGENT);
            let agent = agent.and_then(|own| own.to_str().ok()).unwrap_or_default();
            agent[..agent.len().min(LONGEST_USER_AGENT)].into()
        });
        session
    }

    /// Lets the request go by what the origin has allowed its `viewing`, and add to that.
    pub(super) fn attach_to(&self, viewing: &Viewing) {
        self.request
            .session
            .get_or_init(|| viewing.origin_session().clone());
    }

    /// Whether the origin judges every viewer, and has yet to accept this one.
    pub(super) fn awaits_origin(&self, viewing: &Viewing) -> bool {
        self.request.origin.settings.effective_access() == Access::Origin
            && !viewing.origin_session().has_grants()
    }

    /// Whether the viewing, with this request, has asked for no more than a look at the title.
    pub(super) fn is_probe(&self, viewing: &Viewing, length: Option<u64>) -> bool {
        if self.ranges().is_empty() {
            return false;
        }
        let sizes = self.ranges().iter().map(|spec| match spec {
            // An open range asks for all there is, however little that may be.
            RangeSpec::Span { end: u64::MAX, .. } => u64::MAX,
            _ => spec
                .resolve(length.unwrap_or(u64::MAX))
                .map_or(0, |range| range.end - range.start),
        });
        sizes.fold(viewing.delivered_bytes(), u64::saturating_add) <= PROBE_SIZE
    }

    /// Whether a request for `position` of a file comes from somebody who has begun to watch it. A
    /// newcomer starts with its first bytes.
    pub(super) fn is_in_mid_title(&self, viewing: &Viewing, position: Duration) -> bool {
        let skips_start = || self.request.span(None).start >= PROBE_SIZE;
        position >= OPENING
            || !position.is_zero() && skips_start() && viewing.delivered_bytes() == 0
    }

    pub(super) fn player(&self) -> Player {
        Player::of(&self.incoming().headers, self.requester.cmcd.is_present)
    }

    /// What to ask of the link for this viewer, should their viewing be undecided.
    pub(super) fn admission_step(&self, is_in_mid_title: bool) -> AdmissionStep {
        if is_in_mid_title {
            AdmissionStep::Resume(self.player())
        } else {
            AdmissionStep::Admit(self.player())
        }
    }

    /// Changes how the link's scheduler treats this request's bytes.
    pub(super) fn set_priority(&self, viewing: &Viewing, priority: Priority) {
        if let Some(claim) = &self.request.claim {
            claim.set(viewing.id(), priority);
        }
    }
}
