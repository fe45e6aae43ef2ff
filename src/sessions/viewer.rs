//! Tells viewers apart.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::LazyLock;

use http::{HeaderMap, HeaderName, HeaderValue, header};

use crate::media::cmcd::Cmcd;

static PLAYBACK_SESSION: HeaderName = HeaderName::from_static("x-playback-session-id");

/// Keyed, so that nobody can compute the id of another viewer.
static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ViewerKey(u64);

#[derive(Clone, Copy, Debug)]
pub struct ViewerId {
    /// A hash of the address and the user agent.
    pub(super) device: ViewerKey,
    /// A hash of the player's session id where it sends one, and else the same as `device`.
    pub(super) key: ViewerKey,
}

impl ViewerId {
    pub fn of(headers: &HeaderMap, cmcd: &Cmcd, client: IpAddr) -> Self {
        let stated = cmcd.session.as_ref().map(String::as_bytes);
        let stated = stated.or(headers.get(&PLAYBACK_SESSION).map(HeaderValue::as_bytes));
        let user_agent = headers.get(header::USER_AGENT).map(HeaderValue::as_bytes);
        Self::new(client, user_agent, stated)
    }

    pub fn new(client: IpAddr, user_agent: Option<&[u8]>, session_id: Option<&[u8]>) -> Self {
        let device = ViewerKey(HASHER.hash_one((client, user_agent)));
        Self {
            device,
            key: session_id.map_or(device, |session| ViewerKey(HASHER.hash_one(session))),
        }
    }
}
