//! Picks out the HTTP/1.1 requests that are simple enough to be answered without hyper.
//!
//! It refuses nothing: whatever it does not know to be plain, hyper reads from the start.

use std::mem::MaybeUninit;
use std::net::IpAddr;

use super::{HttpConfig, forwarded};
use crate::gateway::PlainRequest;
use crate::source::RangeSpec;
use crate::target::split_query;

/// More than any browser sends.
const MAX_HEADERS: usize = 40;

/// Headers that bring a body, a condition, a cache directive, CMCD, or a risk of a loop.
const NOT_PLAIN: [&str; 8] = [
    "cache-control",
    "cdn-loop",
    "content-length",
    "expect",
    "pragma",
    "transfer-encoding",
    "upgrade",
    "via",
];
const NOT_PLAIN_PREFIXES: [&str; 2] = ["if-", "cmcd-"];

pub struct PlainHead<'a> {
    pub request: PlainRequest<'a>,
    /// The `Range` header as it came.
    pub range: Option<&'a [u8]>,
    /// Whether the client wants the connection closed after the response.
    pub is_last: bool,
    /// In bytes.
    pub length: usize,
}

/// The headers that matter to a plain request. Each may come once.
#[derive(Default)]
struct Fields<'a> {
    host: Option<&'a [u8]>,
    range: Option<&'a [u8]>,
    origin: Option<&'a [u8]>,
    connection: Option<&'a [u8]>,
    user_agent: Option<&'a [u8]>,
    forwarded_for: Option<&'a [u8]>,
    session_id: Option<&'a [u8]>,
}

impl<'a> Fields<'a> {
    fn of(headers: &[httparse::Header<'a>]) -> Option<Self> {
        let mut fields = Self::default();
        for header in headers {
            let is = |name: &str| header.name.eq_ignore_ascii_case(name);
            let starts_with = |prefix: &str| {
                let start = header.name.get(..prefix.len());
                start.is_some_and(|start| start.eq_ignore_ascii_case(prefix))
            };
            let field = match () {
                () if is("host") => &mut fields.host,
                () if is("range") => &mut fields.range,
                () if is("origin") => &mut fields.origin,
                () if is("connection") => &mut fields.connection,
                () if is("user-agent") => &mut fields.user_agent,
                () if is("x-forwarded-for") => &mut fields.forwarded_for,
                () if is("x-playback-session-id") => &mut fields.session_id,
                () if NOT_PLAIN.into_iter().any(is) => return None,
                () if NOT_PLAIN_PREFIXES.into_iter().any(starts_with) => return None,
                () => continue,
            };
            if field.replace(header.value).is_some() {
                return None;
            }
        }
        Some(fields)
    }
}

/// The request at the start of `bytes` from `peer`, if it is complete and plain.
pub fn parse<'a>(bytes: &'a [u8], peer: IpAddr, rules: &HttpConfig) -> Option<PlainHead<'a>> {
    let mut headers = [const { MaybeUninit::uninit() }; MAX_HEADERS];
    let mut head = httparse::Request::new(&mut []);
    let Ok(httparse::Status::Complete(length)) =
        head.parse_with_uninit_headers(bytes, &mut headers)
    else {
        return None;
    };
    let (target, limits) = (head.path?, &rules.limits);
    if (head.method, head.version) != (Some("GET"), Some(1))
        || !is_plain_target(target)
        || target.len() as u64 > limits.url_length.0
        || length as u64 > limits.header_size.0
    {
        return None;
    }
    let fields = Fields::of(head.headers)?;
    let is_last = match fields.connection {
        None => false,
        Some(option) if option.eq_ignore_ascii_case(b"keep-alive") => false,
        Some(option) if option.eq_ignore_ascii_case(b"close") => true,
        Some(_) => return None,
    };
    let range = match fields.range {
        Some(range) if limits.ranges > 0 => Some(RangeSpec::parse_one(range)?),
        Some(_) => return None,
        None => None,
    };
    let web_origin = match fields.origin {
        Some(origin) => Some(ascii(origin)?),
        None => None,
    };
    let hops = fields
        .forwarded_for
        .map(|hops| ascii(hops).unwrap_or_default());
    let request = PlainRequest {
        target,
        host: ascii(fields.host?)?,
        range,
        client: forwarded::behind(peer, hops.into_iter(), &rules.trusted_proxies),
        user_agent: fields.user_agent,
        session_id: fields.session_id,
        web_origin,
    };
    Some(PlainHead {
        request,
        range: fields.range,
        is_last,
        length,
    })
}

fn ascii(value: &[u8]) -> Option<&str> {
    str::from_utf8(value).ok().filter(|text| text.is_ascii())
}

/// Whether it is a path that hyper would pass on as it is, and has no CMCD.
fn is_plain_target(target: &str) -> bool {
    let is_plain =
        |byte| matches!(byte, b'!' | b'$'..=b';' | b'=' | b'?'..=b'_' | b'a'..=b'z' | b'~');
    let query = split_query(target).1;
    target.starts_with('/')
        && target.bytes().all(is_plain)
        && (query.is_empty() || !query.contains("CMCD="))
}
