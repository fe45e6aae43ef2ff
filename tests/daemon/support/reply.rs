//! What a correct origin answers (RFC 9110), as a value that a script may spoil before it is sent.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use bytes::Bytes;

use super::message::Headers;

/// A request as the origin received it.
#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    pub target: String,
    pub headers: Headers,
    pub body: Bytes,
}

impl Request {
    pub fn path(&self) -> &str {
        self.target
            .split_once('?')
            .map_or(&self.target, |(path, _)| path)
    }

    pub fn parameter(&self, name: &str) -> Option<&str> {
        let mut parameters = self.target.split_once('?')?.1.split('&');
        parameters.find_map(|own| own.strip_prefix(name)?.strip_prefix('='))
    }

    /// The bytes that a single `Range` asks of a file of `length`; empty if none of them exist.
    pub fn range(&self, length: usize) -> Option<Range<usize>> {
        let (first, last) = self
            .headers
            .get("range")?
            .strip_prefix("bytes=")?
            .split_once('-')?;
        Some(match (first, last) {
            ("", count) => length.saturating_sub(count.parse().ok()?)..length,
            (first, "") => first.parse().ok()?..length,
            (first, last) => first.parse().ok()?..length.min(last.parse::<usize>().ok()? + 1),
        })
    }
}

/// One version of a file on the origin.
pub struct File {
    pub bytes: Bytes,
    pub headers: Headers,
}

impl File {
    /// A later `version` has another ETag and a later date.
    pub fn new(bytes: Bytes, version: u64) -> Self {
        let modified = SystemTime::UNIX_EPOCH + Duration::from_secs(1_600_000_000 + version);
        let mut headers = Headers::default();
        headers.set("Content-Type", "video/mp4");
        headers.set("Accept-Ranges", "bytes");
        headers.set("ETag", format!("\"v{version}\""));
        headers.set("Last-Modified", httpdate::fmt_http_date(modified));
        Self { bytes, headers }
    }

    pub fn answer(&self, request: &Request) -> Reply {
        let length = self.bytes.len();
        let is_current = |validator| {
            ["etag", "last-modified"]
                .iter()
                .any(|name| self.headers.get(name) == Some(validator))
        };
        let asked = |name| request.headers.get(name);
        let unchanged = asked("if-none-match").or(asked("if-modified-since"));
        if unchanged.is_some_and(is_current) {
            let mut reply = self.reply(304, 0..0);
            reply.headers.remove("Content-Length");
            return reply;
        }
        match request
            .range(length)
            .filter(|_| asked("if-range").is_none_or(is_current))
        {
            None => self.reply(200, 0..length),
            Some(range) if range.is_empty() => {
                let mut reply = self.reply(416, 0..0);
                reply
                    .headers
                    .set("Content-Range", format!("bytes */{length}"));
                reply
            }
            Some(range) => {
                let label = format!("bytes {}-{}/{length}", range.start, range.end - 1);
                let mut reply = self.reply(206, range);
                reply.headers.set("Content-Range", label);
                reply
            }
        }
    }

    fn reply(&self, status: u16, range: Range<usize>) -> Reply {
        let offset = range.start;
        Reply {
            offset,
            ..Reply::with_headers(status, self.headers.clone(), self.bytes.slice(range))
        }
    }
}

/// Sent exactly as it stands: nothing keeps the fields true to the body.
pub struct Reply {
    pub status: u16,
    pub headers: Headers,
    pub body: Bytes,
    /// Where in its file the body starts, in bytes.
    pub offset: usize,
}

impl Reply {
    pub fn new(status: u16, body: impl Into<Bytes>) -> Self {
        Self::with_headers(status, Headers::default(), body.into())
    }

    pub fn redirect(location: &str) -> Self {
        let mut reply = Self::new(302, "");
        reply.headers.set("Location", location);
        reply
    }

    /// The part of its file that the body is.
    pub fn range(&self) -> Range<usize> {
        self.offset..self.offset + self.body.len()
    }

    fn with_headers(status: u16, mut headers: Headers, body: Bytes) -> Self {
        headers.set("Date", httpdate::fmt_http_date(SystemTime::now()));
        headers.set("Content-Length", body.len());
        Self {
            status,
            headers,
            body,
            offset: 0,
        }
    }
}
