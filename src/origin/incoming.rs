//! A viewer's request, and the headers that carry it to an origin.

use std::net::IpAddr;
use std::sync::LazyLock;

use http::header::{self, HeaderName};
use http::{HeaderMap, HeaderValue, Method};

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

/// This process's name in `Via`. It is unique, so one strata can stand behind another.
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
        if matches!(self.method, Method::GET | Method::HEAD) {
            // Ranges of a compressed form could not be combined or served.
            headers.insert(
                header::ACCEPT_ENCODING,
                HeaderValue::from_static("identity"),
            );
        }
        append(&mut headers, "via", &format!("1.1 {}", *PSEUDONYM));
        append(&mut headers, "x-forwarded-for", &self.peer.to_string());
        let scheme = HeaderValue::from_static(if self.secure { "https" } else { "http" });
        headers.entry("x-forwarded-proto").or_insert(scheme);
        headers
    }

    /// The headers of a request for the resource itself, whatever part the viewer wanted.
    pub fn plain_headers(&self) -> HeaderMap {
        let mut headers = self.verbatim_headers();
        for name in SELECTIVE {
            headers.remove(name);
        }
        headers
    }
}

/// Whether a request has been through this process before.
pub fn has_looped(headers: &HeaderMap) -> bool {
    let mut vias = headers.get_all(header::VIA).iter();
    vias.any(|via| String::from_utf8_lossy(via.as_bytes()).contains(&*PSEUDONYM))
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
