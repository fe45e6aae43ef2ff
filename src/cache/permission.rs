//! Decides whether a request may have a cached object, or the origin has to say.
//!
//! What was fetched with credentials is shared freely only once the origin has said that it may be, or
//! has given the same to an anonymous request. Until then each viewing is checked with the origin.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::{HeaderValue, StatusCode, header};

use super::CacheRequest;
use super::head::ResponseHead;
use super::object::Object;
use super::rules::Audience;
use crate::config::Access;
use crate::media::Medium;
use crate::origin::credentials_digest;
use crate::time::Time;

/// A response that is fresh for no longer than this serves all who bring the credentials that fetched
/// it. An anonymous request for it would cost as much as it could save.
pub(super) const SHORT_LIFETIME: Duration = Duration::from_secs(30);

/// Up to this length, a document costs little more than a conditional request for it.
const SHORT_DOCUMENT: u64 = 16 * 1024;

static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Permission {
    Granted,
    /// Granted if an anonymous request turns out to get the same object.
    NeedsProbe,
    /// Granted if the origin answers this very request with the same object.
    NeedsCheck,
    /// The object may have been written for somebody else, so the request needs a copy of its own.
    Denied,
}

impl Permission {
    /// What is left of it where no probe of `object` is made, or one has told nothing.
    pub fn without_probe(self, object: &Object, head: &ResponseHead) -> Self {
        if self == Self::NeedsProbe {
            object.way_in(head)
        } else {
            self
        }
    }
}

impl CacheRequest {
    /// A digest of the target and the headers that the origin could tell its sender by.
    pub(super) fn credentials(&self) -> u64 {
        credentials_digest(&self.incoming.target, &self.incoming.headers)
    }

    /// The address that the origin could tell its sender by.
    pub(super) fn address(&self) -> (IpAddr, Option<&HeaderValue>) {
        let incoming = &self.incoming;
        (incoming.peer, incoming.headers.get("x-forwarded-for"))
    }

    /// Stands for the origin's leave for this sender, at this address, to read `object`.
    fn grant_digest(&self, object: &Object) -> u64 {
        let stored = &object.stored;
        HASHER.hash_one((
            self.credentials(),
            self.address(),
            stored.id,
            stored.version,
        ))
    }

    /// The origin has just answered this request with `object`.
    pub(super) fn note_granted(&self, object: &Object) {
        object.fetched_with.store(self.credentials(), Relaxed);
        let is_checked = self.origin.settings.checks_viewers();
        if let Some(session) = self.session.get().filter(|_| is_checked) {
            session.grant(self.grant_digest(object));
        }
    }

    fn is_granted(&self, object: &Object) -> bool {
        let session = self.session.get();
        session.is_some_and(|session| session.is_granted(self.grant_digest(object)))
    }

    /// Tells the viewing that its `object` is for members only.
    pub(super) fn note_guarded(&self, object: &Object) {
        if let Some(session) = self.session.get()
            && object.placement().medium != Medium::Other
        {
            session.note_guarded();
        }
    }

    pub(super) fn is_in_guarded_title(&self) -> bool {
        self.session
            .get()
            .is_some_and(|session| session.is_guarded())
    }
}

impl Object {
    /// Whether only its bytes, and not its validators, can show that another reply is the same.
    pub(super) fn is_compared_whole(&self, head: &ResponseHead) -> bool {
        self.sharing.read().is_document
            && (head.kind(&self.key).is_manifest()
                || self.length().is_none_or(|length| length <= SHORT_DOCUMENT)
                || !head.headers.contains_key(header::ETAG))
    }

    /// How a request that has no leave yet can get it from the origin.
    fn way_in(&self, head: &ResponseHead) -> Permission {
        if self.is_compared_whole(head) {
            Permission::Denied
        } else {
            Permission::NeedsCheck
        }
    }

    /// Whether an origin would give members something else under its URL: a page or an error, and
    /// not what a player reads.
    pub(super) fn may_be_for_strangers(&self, head: &ResponseHead) -> bool {
        let is_page = self.sharing.read().is_document && !head.kind(&self.key).is_played();
        is_page || self.status != StatusCode::OK
    }

    /// Whether it may be a login page or a guard's 404. That strangers get it too would show only that
    /// it was fetched with the wrong credentials.
    fn may_be_refusal(&self, head: &ResponseHead) -> bool {
        let declared = head.headers.get(header::CONTENT_TYPE);
        let is_html = declared.is_some_and(|own| own.as_bytes().starts_with(b"text/html"));
        let is_file = head.headers.contains_key(header::LAST_MODIFIED);
        self.may_be_for_strangers(head) && (is_html || !is_file)
    }

    pub(super) fn permission(&self, head: &ResponseHead, request: &CacheRequest) -> Permission {
        let audience = {
            let sharing = self.sharing.read();
            if sharing.is_written_for_another(request) {
                return Permission::Denied;
            }
            sharing.audience
        };
        match request.origin.settings.effective_access() {
            Access::Open | Access::Signed => Permission::Granted,
            Access::Origin if request.is_granted(self) => Permission::Granted,
            Access::Origin => self.way_in(head),
            Access::Auto => {
                let audience = audience.at(Time::roughly_now(), &head.freshness);
                self.permission_by(audience, head, request)
            }
        }
    }

    /// Whether a request that has permission keeps it past the object's lifetime. One that has it only
    /// because its credentials have just fetched the object does not.
    pub(super) fn is_permitted_stale(&self, head: &ResponseHead, request: &CacheRequest) -> bool {
        request.origin.settings.effective_access() != Access::Auto
            || self.is_given_to_strangers(head)
            || request.is_granted(self)
    }

    /// Whether anybody could have it by leaving their credentials out.
    pub(super) fn is_open_to(&self, head: &ResponseHead, request: &CacheRequest) -> bool {
        request.origin.settings.effective_access() == Access::Auto
            && self.is_given_to_strangers(head)
            && self.has_span(request)
            && !self.sharing.read().is_written_for_another(request)
    }

    fn is_given_to_strangers(&self, head: &ResponseHead) -> bool {
        let audience = self.audience().at(Time::now(), &head.freshness);
        matches!(audience, Audience::Everyone(_) | Audience::Anonymous(_))
    }

    fn permission_by(
        &self,
        audience: Audience,
        head: &ResponseHead,
        request: &CacheRequest,
    ) -> Permission {
        let is_just_accepted = || {
            let is_brief = head.freshness.lifetime() <= SHORT_LIFETIME || self.is_streaming();
            is_brief && self.fetched_with.load(Relaxed) == request.credentials()
        };
        match audience {
            Audience::Everyone(_) => Permission::Granted,
            Audience::Anonymous(_) if request.is_anonymous() => Permission::Granted,
            Audience::Anonymous(_) if self.may_be_for_strangers(head) => Permission::Denied,
            Audience::Anonymous(_) if self.has_span(request) => Permission::Granted,
            // What credentials fetch must not join a preview that strangers may read.
            Audience::Anonymous(_) => Permission::NeedsProbe,
            _ if request.is_granted(self) || is_just_accepted() => Permission::Granted,
            Audience::Untested | Audience::Invited(_)
                if !request.is_in_guarded_title() && !self.may_be_refusal(head) =>
            {
                Permission::NeedsProbe
            }
            Audience::Untested | Audience::Invited(_) | Audience::Members => {
                request.note_guarded(self);
                self.way_in(head)
            }
        }
    }
}
