//! Tells viewers apart.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::LazyLock;

use http::header;
use percent_encoding::percent_decode_str;

use crate::origin::Ask;

/// Keyed, so that nobody can compute the id of another viewer or of their credentials.
pub static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

/// A player's session id where it sends one, else its address and user agent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ViewerId(pub u64);

impl ViewerId {
    pub fn of(ask: &Ask, client: IpAddr) -> Self {
        let header = |name| ask.headers.get(name).map(http::HeaderValue::as_bytes);
        Self(if let Some(session) = cmcd(ask, "cmcd-session", "sid") {
            HASHER.hash_one(session)
        } else if let Some(session) = header("x-playback-session-id") {
            HASHER.hash_one(session)
        } else {
            HASHER.hash_one((client, header(header::USER_AGENT.as_str())))
        })
    }
}

/// The value of a CMCD key (CTA-5004), from its `header` or from the query.
pub fn cmcd(ask: &Ask, header: &str, key: &str) -> Option<String> {
    let find = |pairs: &str| {
        let mut values = pairs
            .split(',')
            .filter_map(|pair| pair.trim().strip_prefix(key)?.strip_prefix('='));
        values
            .next()
            .map(|value| value.trim_matches('"').to_owned())
    };
    let in_header = ask
        .headers
        .get(header)
        .and_then(|pairs| find(pairs.to_str().ok()?));
    in_header.or_else(|| {
        let mut parameters = ask.target.split_once('?')?.1.split('&');
        let pairs = parameters.find_map(|parameter| parameter.strip_prefix("CMCD="))?;
        find(&percent_decode_str(pairs).decode_utf8_lossy())
    })
}
