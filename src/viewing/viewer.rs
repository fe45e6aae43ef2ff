//! Tells viewers apart.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::LazyLock;

use http::{HeaderMap, HeaderName, HeaderValue, header};

use super::hints::Hints;

static PLAYBACK_SESSION: HeaderName = HeaderName::from_static("x-playback-session-id");

/// Keyed, so that nobody can compute the id of another viewer or of their credentials.
pub static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

/// A player's session id where it sends one, else its address and user agent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ViewerId(pub u64);

impl ViewerId {
    pub fn of(headers: &HeaderMap, hints: &Hints, client: IpAddr) -> Self {
        let session = hints.session.as_ref().map(String::as_bytes);
        Self(
            match session.or(headers.get(&PLAYBACK_SESSION).map(HeaderValue::as_bytes)) {
                Some(session) => HASHER.hash_one(session),
                None => HASHER.hash_one((client, headers.get(header::USER_AGENT))),
            },
        )
    }
}
