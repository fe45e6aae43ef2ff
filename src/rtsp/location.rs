//! The URLs of titles and tracks: how they are read, written and logged.

use std::net::IpAddr;

use http::uri::PathAndQuery;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use quick_cache::sync::Cache;

use crate::media::packed::folder_as_stream;
use crate::target::path_of;

const SCHEME: &str = "rtsp://";

/// What leads from a title's path to one of its tracks.
const TRACK: &str = "/track=";

/// What players leave unescaped, and HTTP does not allow.
const UNSAFE: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

/// What separates the fields of `RTP-Info` (RFC 2326, section 12.33), and what else a player's URL
/// parser may stop at.
const DELIMITERS: &AsciiSet = &UNSAFE
    .add(b',')
    .add(b';')
    .add(b'\'')
    .add(b'\\')
    .add(b'^')
    .add(b'|')
    .add(b'{')
    .add(b'}')
    .add(b'[')
    .add(b']');

/// A spelling is needed from a DESCRIBE to its last SETUP.
const REMEMBERED_SPELLINGS: usize = 1024;

/// Where a title is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Location {
    /// With any port, and without any user name and password.
    pub host: String,
    pub target: String,
}

/// The host and what follows it, if `url` has the form `rtsp://[USERINFO@]HOST[:PORT][/…]`.
fn split_host(url: &str) -> Option<(&str, &str)> {
    let (scheme, rest) = url.split_at_checked(SCHEME.len())?;
    let (authority, target) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    let host = authority.rsplit('@').next()?;
    // A password with an unescaped slash would otherwise pass for a port.
    let port = host.rsplit(']').next()?.split_once(':');
    let is_host = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~%:[]".contains(&byte);
    (scheme.eq_ignore_ascii_case(SCHEME)
        && host.bytes().all(is_host)
        && port.is_none_or(|(_, port)| port.bytes().all(|byte| byte.is_ascii_digit())))
    .then_some((host, target))
}

/// A request's URL for the log. Of a malformed one, all before the last `@` may be a password.
pub fn without_userinfo(url: &str) -> String {
    match split_host(url) {
        Some((host, target)) => format!("{SCHEME}{host}{target}"),
        None => url.rsplit('@').next().unwrap_or_default().into(),
    }
}

impl Location {
    /// With the track, if the URL names one.
    pub(super) fn parse(url: &str) -> Option<(Self, Option<usize>)> {
        let (host, target) = split_host(url)?;
        let target = target.split('#').next()?;
        let (mut target, mut track) = (utf8_percent_encode(target, UNSAFE).to_string(), None);
        // Some clients put the track after the query.
        if let Some(at) = target.rfind(TRACK) {
            let end = target[at..]
                .find('?')
                .map_or(target.len(), |length| at + length);
            track = target[at + TRACK.len()..end].parse().ok();
            track.inspect(|_| target.replace_range(at..end, ""));
        }
        let (path, query) = target.split_at(path_of(&target).len());
        let path = path.get(1..).unwrap_or_default().trim_end_matches('/');
        let target = folder_as_stream(&format!("/{path}{query}"));
        PathAndQuery::try_from(&target).ok()?;
        let host = host.into();
        Some((Self { host, target }, track))
    }

    /// A track's URL is escaped for `RTP-Info`. The SDP has the same text, since players match the
    /// two as strings.
    pub fn url(&self, track: Option<usize>) -> String {
        let Some(track) = track else {
            return format!("{SCHEME}{}{}", self.host, self.target);
        };
        let target = self.escaped_target();
        let (path, query) = target.split_at(path_of(&target).len());
        format!("{SCHEME}{}{path}{TRACK}{track}{query}", self.host)
    }

    /// Whether the two have the same path and query, but for what [`Self::url`] escapes.
    pub fn has_target_of(&self, other: &Self) -> bool {
        self.escaped_target() == other.escaped_target()
    }

    fn escaped_target(&self) -> String {
        utf8_percent_encode(&self.target, DELIMITERS).to_string()
    }
}

/// How each client wrote the targets that its track URLs escape.
///
/// `a,b` and `a%2Cb` have different cache keys and signatures, and an escaped URL does not tell
/// which it came from. This outlasts a connection, since a player may reconnect before its SETUP.
pub struct Spellings(Cache<(IpAddr, String), String>);

impl Default for Spellings {
    fn default() -> Self {
        Self(Cache::new(REMEMBERED_SPELLINGS))
    }
}

impl Spellings {
    pub fn remember(&self, client: IpAddr, location: &Location) {
        let key = (client, location.escaped_target());
        if key.1 == location.target {
            self.0.remove(&key);
        } else {
            self.0.insert(key, location.target.clone());
        }
    }

    pub fn restore(&self, client: IpAddr, location: &mut Location) {
        if let Some(target) = self.0.get(&(client, location.target.clone())) {
            location.target = target;
        }
    }
}
