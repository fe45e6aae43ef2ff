//! What is noted of each request: metrics, the access log, and its connection's timeouts.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::request::Parts;
use http::{HeaderValue, Method, StatusCode, Uri, Version, header};

use super::connection::HttpConnection;
use crate::access_log;
use crate::failures::Failure;
use crate::named::Named;
use crate::source::{Error, Outcome};
use crate::time::Time;

/// The status logged for a client that left before it had a response, as nginx has it.
const CLIENT_LEFT: u16 = 499;

pub struct RequestRecord {
    pub connection: Arc<HttpConnection>,
    client: IpAddr,
    method: Method,
    uri: Uri,
    version: Version,
    range: Option<HeaderValue>,
    user_agent: Option<HeaderValue>,
    arrived: Time,
    first_byte: Duration,
    response: Option<(StatusCode, Outcome, Option<u64>)>,
    failure: Option<Failure>,
    bytes: u64,
    is_waiting: bool,
    pub is_complete: bool,
}

impl RequestRecord {
    pub fn new(connection: Arc<HttpConnection>, client: IpAddr, request: &Parts) -> Self {
        connection.note_request();
        connection.waiting.fetch_add(1, Relaxed);
        Self {
            connection,
            client,
            method: request.method.clone(),
            uri: request.uri.clone(),
            version: request.version,
            range: request.headers.get(header::RANGE).cloned(),
            user_agent: request.headers.get(header::USER_AGENT).cloned(),
            arrived: Time::now(),
            first_byte: Duration::ZERO,
            response: None,
            failure: None,
            bytes: 0,
            is_waiting: true,
            is_complete: false,
        }
    }

    /// `size` is the length of the whole content.
    pub fn note_response(&mut self, status: StatusCode, outcome: Outcome, size: Option<u64>) {
        self.first_byte = Time::now() - self.arrived;
        self.response = Some((status, outcome, size));
        self.set_waiting(false);
        let metrics = &self.connection.server.metrics;
        metrics.requests.of(outcome).inc();
        metrics.first_byte.observe(self.first_byte.as_secs_f64());
    }

    pub fn note_failure(&mut self, failure: Option<Failure>) {
        if let Some(failure) = failure {
            let gateway = &self.connection.server.gateway;
            gateway.note_failure(self.client, self.uri.path(), &failure);
            self.failure = Some(failure);
        }
    }

    pub fn note_bytes(&mut self, count: u64) {
        self.bytes += count;
        self.connection.note_progress();
        if let Some((_, outcome, _)) = self.response {
            self.connection
                .server
                .metrics
                .response_bytes
                .of(outcome)
                .inc_by(count);
        }
    }

    pub fn note_cut(&mut self, error: &Error, has_length: bool) {
        // It has no chunks, so a body without a length ends with the connection.
        if self.version == Version::HTTP_10 && !has_length {
            self.connection.must_reset.store(true, Relaxed);
        }
        self.connection.server.metrics.cut_responses.inc();
        self.note_failure(error.failure());
        tracing::warn!(
            "aborted the response for {:?} after {} bytes: {error}",
            self.uri.path(),
            self.bytes
        );
    }

    /// Time spent waiting for strata is not held against the client. To be told the same again is
    /// no progress: the connection's own timer has its body polled.
    pub fn set_waiting(&mut self, is_waiting: bool) {
        match (
            std::mem::replace(&mut self.is_waiting, is_waiting),
            is_waiting,
        ) {
            (false, true) => _ = self.connection.waiting.fetch_add(1, Relaxed),
            (true, false) => {
                self.connection.note_progress();
                self.connection.waiting.fetch_sub(1, Relaxed);
            }
            _ => {}
        }
    }
}

impl Drop for RequestRecord {
    fn drop(&mut self) {
        self.set_waiting(false);
        self.connection.note_progress();
        self.connection.responses.fetch_sub(1, Relaxed);
        let (status, outcome, size) = match self.response {
            Some((status, outcome, size)) => (status.as_u16(), outcome, size),
            None => (CLIENT_LEFT, Outcome::Error, None),
        };
        let entry = LogEntry {
            client: self.client,
            method: self.method.as_str(),
            target: self.uri.path_and_query().map_or("", |own| own.as_str()),
            range: self.range.as_ref().map(HeaderValue::as_bytes),
            status,
            outcome,
            bytes: self.bytes,
            size,
            is_complete: self.is_complete,
            arrived: self.arrived,
            first_byte: self.first_byte,
            user_agent: self.user_agent.as_ref().map(HeaderValue::as_bytes),
            failure: self.failure.as_ref(),
        };
        entry.write(&self.connection);
    }
}

/// A line of the access log.
pub struct LogEntry<'a> {
    pub client: IpAddr,
    pub method: &'a str,
    pub target: &'a str,
    pub range: Option<&'a [u8]>,
    pub status: u16,
    pub outcome: Outcome,
    pub bytes: u64,
    /// The length of the whole content.
    pub size: Option<u64>,
    pub is_complete: bool,
    pub arrived: Time,
    pub first_byte: Duration,
    pub user_agent: Option<&'a [u8]>,
    pub failure: Option<&'a Failure>,
}

impl LogEntry<'_> {
    pub fn write(&self, connection: &HttpConnection) {
        access_log::write(|line| {
            if self.client == connection.peer {
                line.word("client", &connection.peer_text);
            } else {
                line.word("client", &self.client.to_string());
            }
            line.string("method", self.method);
            line.string("target", self.target);
            line.string("range", &text(self.range));
            line.number("status", self.status.into());
            line.string("outcome", self.outcome.name());
            line.number("bytes", self.bytes);
            if let Some(size) = self.size {
                line.number("size", size);
            }
            line.flag("complete", self.is_complete);
            line.milliseconds("ttfb_ms", self.first_byte);
            line.milliseconds("duration_ms", Time::now() - self.arrived);
            line.string("user_agent", &text(self.user_agent));
            if let Some(failure) = self.failure {
                failure.write(line);
            }
        });
    }
}

fn text(value: Option<&[u8]>) -> Cow<'_, str> {
    let bytes = value.unwrap_or_default();
    str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::from)
}
