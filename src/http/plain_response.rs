//! Writes the head of the response to a steady hit, with the headers that `content` would give it.

use http::{HeaderMap, HeaderValue, header};

use super::added_headers;
use super::content::CONTENT_MD5;
use super::cors;
use super::handler::add_cache_status;
use crate::gateway::SteadyHit;
use crate::media::cmsd::{Cmsd, LinkHeadroom};
use crate::source::{CacheStatus, Outcome};
use crate::target::path_of;
use crate::time::Time;

/// What the head depends on besides the hit.
pub struct Circumstances<'a> {
    /// This cache's name in `Cache-Status`.
    pub name: &'a str,
    pub is_ranged: bool,
    pub is_last: bool,
    pub cmsd: Option<(Cmsd, LinkHeadroom)>,
    pub now: Time,
}

/// Whether an object with these headers is served in ranges, as most are.
pub fn is_plain(hit: &SteadyHit) -> bool {
    let headers = hit.object.headers();
    headers.final_lines().is_some() || !headers.contains_key(header::CONTENT_ENCODING)
}

pub fn write_head(hit: &SteadyHit, circumstances: &Circumstances<'_>) -> Vec<u8> {
    let mut head = HeadWriter(Vec::with_capacity(768));
    let (range, length) = (&hit.range, hit.object.length);
    if circumstances.is_ranged {
        head.text("HTTP/1.1 206 Partial Content\r\ncontent-range: bytes ");
        head.number(range.start).text("-").number(range.end - 1);
        head.text("/").number(length).text("\r\n");
    } else {
        head.text("HTTP/1.1 200 OK\r\n");
    }
    head.text("content-length: ")
        .number(range.end - range.start);
    head.text("\r\n");
    if circumstances.is_last {
        head.text("connection: close\r\n");
    }

    let (age, ttl) = hit.object.age_and_ttl(circumstances.now);
    let stored = hit.object.headers();
    match stored.final_lines() {
        Some(lines) if !added_headers::has_any(&hit.origin.settings) => {
            head.0.extend_from_slice(lines);
            head.text("accept-ranges: bytes\r\nage: ").number(age);
            head.text("\r\ncache-status: ").text(circumstances.name);
            head.text("; hit; ttl=").number(ttl).text("\r\n");
            if let Some((content, headroom)) = circumstances.cmsd {
                head.text("cmsd-static: ").text(&content.static_value());
                head.text("\r\ncmsd-dynamic: ");
                head.text(&content.dynamic_value(Some(headroom)))
                    .text("\r\n");
                if stored.allows_web_origin() {
                    head.text("access-control-expose-headers: CMSD-Static, CMSD-Dynamic\r\n");
                }
            }
        }
        _ => head.lines(&edited_headers(hit, circumstances, (age, ttl))),
    }
    head.text("\r\n");
    head.0
}

/// The headers where the stored ones do not simply stand beside strata's own.
fn edited_headers(
    hit: &SteadyHit,
    circumstances: &Circumstances<'_>,
    (age, ttl): (u64, i64),
) -> HeaderMap {
    let mut headers = hit.object.headers().to_map();
    headers.insert(header::AGE, age.into());
    headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    if circumstances.is_ranged {
        headers.remove(&CONTENT_MD5);
    }
    if let Some((content, headroom)) = circumstances.cmsd {
        headers.extend(content.headers(Some(headroom)));
    }
    let status = CacheStatus {
        ttl: Some(ttl),
        ..CacheStatus::new(Outcome::Hit)
    };
    added_headers::add(&hit.origin.settings, path_of(&hit.target), &mut headers);
    cors::expose_own(&mut headers, status);
    add_cache_status(&mut headers, status.header_value(circumstances.name));
    headers
}

struct HeadWriter(Vec<u8>);

impl HeadWriter {
    fn text(&mut self, text: &str) -> &mut Self {
        self.0.extend_from_slice(text.as_bytes());
        self
    }

    fn number(&mut self, number: impl itoa::Integer) -> &mut Self {
        self.text(itoa::Buffer::new().format(number))
    }

    fn lines(&mut self, headers: &HeaderMap) {
        for (name, value) in headers {
            self.text(name.as_str()).text(": ");
            self.0.extend_from_slice(value.as_bytes());
            self.text("\r\n");
        }
    }
}
