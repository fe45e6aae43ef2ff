//! Splits a line of any known log format into named fields.
//!
//! Each format is recognised by a landmark inside the line and not by its start, so whatever syslog,
//! the journal or a container runtime has put in front of the line does not matter.

use std::borrow::Cow;

use serde_json::{Map, Value};

use super::fields::{Fields, LoggedRequest};

/// The first columns of a CloudFront log whose `#Fields` line has been removed.
const CLOUDFRONT_COLUMNS: &str = "date time x-edge-location sc-bytes c-ip cs-method cs(Host) \
    cs-uri-stem sc-status cs(Referer) cs(User-Agent) cs-uri-query";

pub struct LineParser {
    /// The names of a CloudFront log's columns, with spaces between.
    columns: String,
}

impl Default for LineParser {
    fn default() -> Self {
        Self {
            columns: CLOUDFRONT_COLUMNS.into(),
        }
    }
}

impl LineParser {
    pub fn parse(&mut self, line: &str) -> Option<LoggedRequest> {
        if let Some(columns) = line.strip_prefix("#Fields:") {
            self.columns = columns.into();
            return None;
        }
        let line = line.trim();
        json(line).or_else(|| self.parse_text(line))
    }

    fn parse_text(&self, line: &str) -> Option<LoggedRequest> {
        let formats = [strata_text, combined, squid];
        let mut requests = formats.iter().filter_map(|split| split(line)?.request());
        requests.next().or_else(|| self.cloudfront(line)?.request())
    }

    fn cloudfront<'a>(&'a self, line: &'a str) -> Option<Fields<'a>> {
        let (before, _) = line.split_once('\t')?;
        let values = line[before.rfind(' ').map_or(0, |at| at + 1)..].split('\t');
        Some(self.columns.split_whitespace().zip(values).collect())
    }
}

/// strata's, nginx's, Caddy's or CloudFront's JSON, or a line of text that Docker or the journal has
/// wrapped in JSON.
fn json(line: &str) -> Option<LoggedRequest> {
    let (prefix, object) = line.split_at(line.find('{')?);
    let object: Map<String, Value> = serde_json::from_str(object).ok()?;
    let mut fields = Fields::default();
    flatten(&object, &mut fields);
    // Caddy's console format has the time in front of the JSON.
    fields.add("prefix_time", prefix.split('\t').next().unwrap_or_default());
    fields.request().or_else(|| {
        let wrapped = fields.get(&["log", "message"])?;
        LineParser::default().parse(wrapped)
    })
}

/// What a line of JSON lacks to be a request, and nginx's name for that.
pub fn missing_in_json(line: &str) -> Option<(&'static str, &'static str)> {
    let object = serde_json::from_str(&line[line.find('{')?..]).ok()?;
    let mut fields = Fields::default();
    flatten(&object, &mut fields);
    fields.missing()
}

/// Nested fields come last, so that a header cannot pass for a field of the same name.
fn flatten<'a>(object: &'a Map<String, Value>, fields: &mut Fields<'a>) {
    for (name, value) in object {
        // Caddy lists the values of a header.
        match value.get(0).unwrap_or(value) {
            Value::String(text) => fields.add(name, text.as_str()),
            Value::Number(number) => fields.add(name, Cow::Owned(number.to_string())),
            _ => {}
        }
    }
    for nested in object.values().filter_map(Value::as_object) {
        flatten(nested, fields);
    }
}

/// What stands between the quotes that `text` starts with, escapes and all, and what follows.
fn quoted(text: &str) -> Option<(&str, &str)> {
    let inner = text.trim_start().strip_prefix('"')?;
    let mut bytes = inner.bytes().enumerate();
    loop {
        match bytes.next()? {
            (end, b'"') => return Some((&inner[..end], &inner[end + 1..])),
            (_, b'\\') => _ = bytes.next(),
            _ => {}
        }
    }
}

/// `2026-10-10T13:55:36.000000Z client=::1 method="GET" …`
fn strata_text(line: &str) -> Option<Fields<'_>> {
    let (before, mut rest) = line.split_at(line.find(" client=")?);
    let mut fields = Fields::from_iter([("timestamp", before.rsplit(' ').next()?)]);
    while let Some((name, after)) = rest.trim_start().split_once('=') {
        let value;
        (value, rest) = quoted(after)
            .or_else(|| after.split_once(' '))
            .unwrap_or((after, ""));
        fields.add(name, value);
    }
    Some(fields)
}

/// `ADDRESS - USER [10/Oct/2026:13:55:36 +0200] "GET /a HTTP/1.1" STATUS BYTES "REFERER" "AGENT"`,
/// and the range if it is logged after that.
fn combined(line: &str) -> Option<Fields<'_>> {
    let end_of_time = line.find("] \"")?;
    let (before, time) = line[..end_of_time].rsplit_once('[')?;
    let (request, rest) = quoted(&line[end_of_time + 1..])?;
    let mut rest = rest.trim_start().splitn(3, ' ');
    let (status, bytes) = (rest.next()?, rest.next()?);
    let (user_agent, rest) = rest
        .next()
        .and_then(|rest| quoted(quoted(rest)?.1))
        .unwrap_or_default();
    let range = rest.find("bytes=").map_or("", |at| &rest[at..]);
    Some(Fields::from_iter([
        ("client", before.split_whitespace().rev().take(3).last()?),
        ("time", time),
        ("request", request),
        ("status", status),
        ("bytes", bytes),
        ("user_agent", user_agent),
        ("range", range.split(['"', ' ']).next()?),
    ]))
}

/// `1760104536.123 MILLISECONDS ADDRESS TCP_MISS/200 BYTES GET URL …`, which Traffic Server writes too.
fn squid(line: &str) -> Option<Fields<'_>> {
    let words = Vec::from_iter(line.split_ascii_whitespace());
    words.array_windows().find_map(|words| {
        let [time, duration, client, result, bytes, method, url] = *words;
        let (outcome, status) = result.split_once('/')?;
        let is_outcome = outcome
            .bytes()
            .all(|byte| matches!(byte, b'A'..=b'Z' | b'_'));
        (is_outcome && status.len() == 3).then(|| {
            Fields::from_iter([
                ("time", time),
                ("duration_ms", duration),
                ("client", client),
                ("status", status),
                ("bytes", bytes),
                ("method", method),
                ("url", url),
            ])
        })
    })
}
