//! A viewer's request, and the headers that carry it to an origin.

use std::net::IpAddr;
use std::sync::LazyLock;

use http::header::{self, HeaderName};
use http::uri::Authority;
use http::{HeaderMap, HeaderValue, Method};

use super::credentials::without_credentials;
use crate::media::ContentKind;
use crate::media::text::{may_name_text, names_text};
use crate::target::path_of;

/// Headers that speak of one connection (RFC 9110, section 7.6.1).
const HOP_BY_HOP: [&str; 9] = [
    "keep-alive",
    "proxy-authenticate",
    "proxy-authentication-info",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

/// Headers that select a part or a state of a resource. The cache chooses those for itself.
const SELECTIVE: [HeaderName; 6] = [
    header::RANGE,
    header::IF_RANGE,
    header::IF_MATCH,
    header::IF_NONE_MATCH,
    header::IF_MODIFIED_SINCE,
    header::IF_UNMODIFIED_SINCE,
];

static CDN_LOOP: HeaderName = HeaderName::from_static("cdn-loop");

/// This process's name in `Via` and `CDN-Loop`. It is unique, so one strata can stand behind another.
static PSEUDONYM: LazyLock<String> = LazyLock::new(|| format!("strata-{:08x}", fastrand::u32(..)));

/// What a viewer asked for.
#[derive(Clone)]
pub struct ClientRequest {
    pub method: Method,
    /// The path and query as the viewer knows them.
    pub target: String,
    pub headers: HeaderMap,
    /// The other end of the connection, which may be a proxy.
    pub peer: IpAddr,
    /// Whether the request came over TLS.
    pub secure: bool,
}

impl ClientRequest {
    pub fn path(&self) -> &str {
        path_of(&self.target)
    }

    pub fn host(&self) -> &str {
        self.headers
            .get(header::HOST)
            .and_then(|host| host.to_str().ok())
            .unwrap_or_default()
    }

    /// The scheme and the host by which the viewer knows strata, or the trusted proxy in front of it.
    pub fn site(&self) -> Option<(&str, &str)> {
        let claimed = |name| {
            let list = self.headers.get(name)?.to_str().ok()?;
            Some(list.split(',').next()?.trim())
        };
        let is_secure = claimed("x-forwarded-proto")
            .map_or(self.secure, |scheme| scheme.eq_ignore_ascii_case("https"));
        let host = claimed("x-forwarded-host").unwrap_or_else(|| self.host());
        let is_valid = host.parse::<Authority>().is_ok() && !host.contains(['@', '&', '\'']);
        is_valid.then_some((if is_secure { "https" } else { "http" }, host))
    }

    /// No other protocol is carried: HTTP/2 inside a tunnel would pass by every access rule.
    pub fn is_websocket(&self) -> bool {
        let protocol = self.headers.get(header::UPGRADE);
        protocol.is_some_and(|own| own.as_bytes().eq_ignore_ascii_case(b"websocket"))
            && self.method == Method::GET
    }

    /// Whether it needs all of something that may be text. ffmpeg asks for everything as `bytes=0-`.
    pub fn may_be_for_text(&self) -> bool {
        match self.headers.get(header::RANGE) {
            _ if self.method != Method::GET => false,
            None => may_name_text(self.path()),
            Some(_) if ContentKind::names_manifest(self.path()) => true,
            Some(range) => range == "bytes=0-" && names_text(self.path()),
        }
    }

    /// A request for `target` from somebody who has no credentials.
    pub fn anonymous(&self, target: &str) -> Self {
        let own = self.for_target(Method::GET, target.into());
        Self {
            headers: without_credentials(&own.headers),
            ..own
        }
    }

    /// A request by the same viewer for all of another object, as any cached copy would serve it.
    pub fn for_target(&self, method: Method, target: String) -> Self {
        let mut headers = self.headers.clone();
        let hints = headers
            .keys()
            .filter(|name| name.as_str().starts_with("cmcd-"))
            .cloned()
            .collect::<Vec<_>>();
        for name in SELECTIVE
            .into_iter()
            .chain(hints)
            .chain([header::CACHE_CONTROL])
        {
            headers.remove(name);
        }
        Self {
            method,
            target,
            headers,
            ..*self
        }
    }

    /// The headers of a request that is passed on as it is.
    pub fn verbatim_headers(&self) -> HeaderMap {
        let mut headers = self.headers.clone();
        remove_hop_by_hop(&mut headers);
        for name in [header::HOST, header::CONTENT_LENGTH, header::EXPECT] {
            headers.remove(name);
        }
        if self.may_be_for_text() {
            headers.remove(header::RANGE);
            offer_gzip(&mut headers, true);
        } else if matches!(self.method, Method::GET | Method::HEAD) {
            offer_gzip(&mut headers, false);
        }
        if let Some((_, host)) = self.site()
            && let Ok(host) = HeaderValue::from_str(host)
        {
            headers.insert("x-forwarded-host", host);
        }
        append(&mut headers, "x-forwarded-for", &self.peer.to_string());
        let scheme = HeaderValue::from_static(if self.secure { "https" } else { "http" });
        headers.entry("x-forwarded-proto").or_insert(scheme);
        headers
    }

    /// The headers of a request for the resource itself, uncompressed, whatever part the viewer wanted.
    pub fn plain_headers(&self) -> HeaderMap {
        let mut headers = self.verbatim_headers();
        for name in SELECTIVE {
            headers.remove(name);
        }
        offer_gzip(&mut headers, false);
        headers
    }
}

/// Only a request for the whole may offer it: ranges of a compressed form could not be combined.
pub fn offer_gzip(headers: &mut HeaderMap, is_offered: bool) {
    let coding = if is_offered { "gzip" } else { "identity" };
    headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static(coding));
}

/// Names this process in a request. By default nginx compresses nothing for a request with `Via`, so
/// one that offers a coding has `CDN-Loop` instead (RFC 8586).
pub(super) fn add_hop(headers: &mut HeaderMap) {
    if headers
        .get(header::ACCEPT_ENCODING)
        .is_some_and(|own| own != "identity")
    {
        append(headers, "cdn-loop", &PSEUDONYM);
    } else {
        append(headers, "via", &format!("1.1 {}", *PSEUDONYM));
    }
}

/// Whether a request has been through this process before.
pub fn has_looped(headers: &HeaderMap) -> bool {
    let mut hops = headers
        .get_all(header::VIA)
        .iter()
        .chain(headers.get_all(&CDN_LOOP));
    hops.any(|hop| String::from_utf8_lossy(hop.as_bytes()).contains(&*PSEUDONYM))
}

/// Removes `Connection` and the headers that it names.
pub fn remove_connection_options(headers: &mut HeaderMap) {
    let lists: Vec<_> = headers
        .get_all(header::CONNECTION)
        .iter()
        .cloned()
        .collect();
    for list in &lists {
        for name in String::from_utf8_lossy(list.as_bytes()).split(',') {
            headers.remove(name.trim());
        }
        headers.remove(header::CONNECTION);
    }
}

pub(super) fn remove_hop_by_hop(headers: &mut HeaderMap) {
    remove_connection_options(headers);
    for name in HOP_BY_HOP {
        headers.remove(name);
    }
}

/// Adds a member to a list header, keeping it on one line.
pub(super) fn append(headers: &mut HeaderMap, name: &'static str, member: &str) {
    let mut members: Vec<&[u8]> = headers
        .get_all(name)
        .iter()
        .map(HeaderValue::as_bytes)
        .collect();
    members.push(member.as_bytes());
    if let Ok(list) = HeaderValue::from_bytes(&members.join(&b", "[..])) {
        headers.insert(name, list);
    }
}
