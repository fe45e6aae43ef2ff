//! What the named fields of a log line say about a request. Each server has its own names for them.

use std::borrow::Cow;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;

use super::MAX_SIZE;
use crate::source::RangeSpec;

// In each list, the first name that a line has counts. Letter case does not matter.
const TIME: &[&str] = &[
    "msec",
    "timestamp(ms)",
    "timestamp",
    "@timestamp",
    "ts",
    "time_iso8601",
    "time_local",
    "time",
    "prefix_time",
];
const DURATION: &[&str] = &["request_time", "duration", "time-taken"];
const CLIENT: &[&str] = &[
    "client",
    "client_ip",
    "remote_addr",
    "remote_ip",
    "remoteip",
    "c-ip",
    "ip",
];
const USER_AGENT: &[&str] = &[
    "user_agent",
    "http_user_agent",
    "user-agent",
    "useragent",
    "cs(user-agent)",
    "agent",
    "ua",
];
const METHOD: &[&str] = &["method", "request_method", "requestmethod", "cs-method"];
const HOST: &[&str] = &["host", "http_host", "x-host-header", "cs(host)"];
const FULL_URL: &[&str] = &["target", "request_uri", "requesturl"];
const PATH: &[&str] = &["url", "uri", "path", "cs-uri-stem"];
const QUERY: &[&str] = &["args", "query_string", "query", "cs-uri-query"];
const STATUS: &[&str] = &[
    "status",
    "status_code",
    "response_status",
    "response",
    "code",
    "sc-status",
];
const BYTES: &[&str] = &[
    "body_bytes_sent",
    "bytes",
    "bytes_sent",
    "responsesize",
    "sc-bytes",
];
const RANGE: &[&str] = &["range", "http_range"];
const CONTENT_RANGE: &[&str] = &["content-range", "sent_http_content_range", "content_range"];
const CONTENT_LENGTH: &[&str] = &[
    "content-length",
    "sent_http_content_length",
    "sc-content-len",
];

/// A longer duration is in some other unit, and is ignored.
const LONGEST_REQUEST: f64 = 86_400.0;

#[derive(Debug, PartialEq)]
pub struct LoggedRequest {
    /// When it began, in Unix time.
    pub seconds: f64,
    pub client: String,
    pub user_agent: String,
    pub host: Option<String>,
    /// A path with its query string. A forward proxy logs the scheme and the host too.
    pub url: String,
    /// Whether it is a GET that was answered with some of the file.
    pub is_content: bool,
    /// That of the whole file.
    pub size: Option<u64>,
    pub offset: Option<u64>,
    pub length: u64,
}

#[derive(Default)]
pub struct Fields<'a>(Vec<(&'a str, Cow<'a, str>)>);

impl<'a> FromIterator<(&'a str, &'a str)> for Fields<'a> {
    fn from_iter<I: IntoIterator<Item = (&'a str, &'a str)>>(pairs: I) -> Self {
        let pairs = pairs.into_iter();
        Self(pairs.map(|(name, value)| (name, value.into())).collect())
    }
}

impl<'a> Fields<'a> {
    pub fn add(&mut self, name: &'a str, value: impl Into<Cow<'a, str>>) {
        self.0.push((name, value.into()));
    }

    fn values(&self, names: &[&str]) -> impl Iterator<Item = &str> {
        let named = |name: &&str| {
            let mut fields = self.0.iter();
            fields.find(|(own, _)| own.eq_ignore_ascii_case(name))
        };
        names.iter().filter_map(named).map(|(_, value)| &**value)
    }

    /// Logs write `-` or nothing for a value that is absent.
    pub fn get(&self, names: &[&str]) -> Option<&str> {
        self.values(names).find(|value| !matches!(*value, "" | "-"))
    }

    fn number<T: std::str::FromStr>(&self, names: &[&str]) -> Option<T> {
        self.get(names)?.parse().ok()
    }

    /// `None` unless the fields have at least a time, a URL, a status and a count of bytes.
    pub fn request(&self) -> Option<LoggedRequest> {
        let status: u16 = self.number(STATUS)?;
        let (method, url) = self.method_and_url()?;
        // `size` is the whole file's to strata, and the bytes that were sent to Caddy.
        let (sent, size) = match self.values(BYTES).next() {
            Some(sent) => (sent, self.number(&["size"])),
            None => (self.get(&["size"])?, None),
        };
        let sent: u64 = if sent == "-" { 0 } else { sent.parse().ok()? };
        // CloudFront's count includes the headers.
        let content_length = self.number(CONTENT_LENGTH);
        let sent = sent.min(content_length.unwrap_or(u64::MAX));
        let (offset, size) = match status {
            200 => (Some(0), size.or(content_length).or(Some(sent))),
            _ => self.offset_and_size(size),
        };
        if size.max(offset).unwrap_or(0).max(sent) > MAX_SIZE {
            return None;
        }
        // Several ranges come with framing, which is no part of the file.
        let length = sent.min(size.unwrap_or(MAX_SIZE).saturating_sub(offset.unwrap_or(0)));
        Some(LoggedRequest {
            // A line is written when its response ends.
            seconds: self.end_time()? - self.duration(),
            client: self.get(CLIENT).unwrap_or_default().into(),
            user_agent: self.get(USER_AGENT).unwrap_or_default().into(),
            host: self.get(HOST).map(String::from),
            url,
            is_content: method == "GET" && matches!(status, 200 | 206) && length > 0,
            size,
            offset,
            length,
        })
    }

    /// The first thing that a request needs and the fields lack, and nginx's name for it.
    pub fn missing(&self) -> Option<(&'static str, &'static str)> {
        let needs = [
            (self.end_time().is_some(), "time", "time_iso8601"),
            (self.method_and_url().is_some(), "URL", "request_uri"),
            (self.number::<u16>(STATUS).is_some(), "status", "status"),
            (
                self.get(BYTES).or(self.get(&["size"])).is_some(),
                "byte count",
                "body_bytes_sent",
            ),
        ];
        let (_, what, name) = needs.into_iter().find(|(is_there, ..)| !is_there)?;
        Some((what, name))
    }

    fn method_and_url(&self) -> Option<(&str, String)> {
        let request_line = self.values(&["request"]).next();
        let (line_method, line_url) = request_line
            .map(|line| {
                let mut words = line.split(' ');
                (words.next().unwrap_or(""), words.next().unwrap_or(""))
            })
            .unzip();
        let method = self.get(METHOD).or(line_method).unwrap_or("GET");
        if let Some(url) = self
            .get(FULL_URL)
            .or(line_url.filter(|url| !url.is_empty()))
        {
            return Some((method, url.into()));
        }
        // A server logs a malformed request too.
        let path = self.get(PATH).or(line_url)?;
        let url = match self.get(QUERY).filter(|_| !path.contains('?')) {
            Some(query) => format!("{path}?{query}"),
            None => path.into(),
        };
        Some((method, url))
    }

    /// Those of a 206, from the response's headers or else the request's.
    fn offset_and_size(&self, size: Option<u64>) -> (Option<u64>, Option<u64>) {
        let stated = self.get(CONTENT_RANGE).and_then(|range| {
            let (start, rest) = range.strip_prefix("bytes ")?.split_once('-')?;
            Some((start.parse().ok()?, rest.split_once('/')?.1.parse().ok()))
        });
        if let Some((start, total)) = stated {
            return (Some(start), total.or(size));
        }
        let ranges = self
            .get(RANGE)
            .and_then(|own| RangeSpec::parse_all(own.as_bytes()));
        let asked = ranges.and_then(|ranges| match *ranges.first()? {
            RangeSpec::Span { start, .. } => Some(start),
            suffix => Some(suffix.resolve(size?)?.start),
        });
        (self.number(&["sc-range-start"]).or(asked), size)
    }

    fn end_time(&self) -> Option<f64> {
        self.values(TIME).find_map(parse_time).or_else(|| {
            let (date, time) = (self.get(&["date"])?, self.get(&["time"])?);
            parse_time(&format!("{date} {time}"))
        })
    }

    fn duration(&self) -> f64 {
        let milliseconds = self.number::<f64>(&["duration_ms"]);
        let seconds = milliseconds
            .map(|own| own / 1000.0)
            .or(self.number(DURATION));
        seconds
            .filter(|seconds| (0.0..LONGEST_REQUEST).contains(seconds))
            .unwrap_or(0.0)
    }
}

/// Unix time in seconds. A time without a zone is taken as UTC.
fn parse_time(text: &str) -> Option<f64> {
    /// The year 5138. A larger number counts thousandths, millionths or billionths of a second.
    const LATEST: f64 = 1e11;
    if let Ok(number) = text.parse::<f64>() {
        let mut readings = [1.0, 1e3, 1e6, 1e9].into_iter().map(|unit| number / unit);
        return readings.find(|seconds| (0.0..LATEST).contains(seconds));
    }
    let without_zone = || {
        let time: DateTime = text.replace('/', "-").parse().ok()?;
        TimeZone::UTC.to_timestamp(time).ok()
    };
    let time = match text.as_bytes().get(2)? {
        b'/' => Timestamp::strptime("%d/%b/%Y:%H:%M:%S %z", text).ok()?,
        _ => text.parse().ok().or_else(without_zone)?,
    };
    Some(time.as_microsecond() as f64 / 1e6)
}
