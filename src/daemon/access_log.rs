//! Formats the access log's events as text or JSON.
//!
//! Every hit writes a line, and tracing-subscriber's general formatters take twice as long.

use std::cell::RefCell;
use std::fmt::{self, Write};
use std::time::{SystemTime, UNIX_EPOCH};

use tracing::field::{Field, Visit};
use tracing::{Event, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::layer::Context;

/// Holds a usual line without growing.
const LINE_CAPACITY: usize = 384;

#[derive(Clone, Copy)]
pub enum LogFormat {
    /// `TIMESTAMP name=value ...`
    Text,
    /// One flat object.
    Json,
}

/// Hands each event to `sink` as one line.
pub struct AccessLayer<F> {
    pub format: LogFormat,
    pub sink: F,
}

impl<S: Subscriber, F: Fn(String) + 'static> Layer<S> for AccessLayer<F> {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut line = LogLine {
            format: self.format,
            text: String::with_capacity(LINE_CAPACITY),
        };
        let (opening, after_timestamp, closing) = match self.format {
            LogFormat::Text => ("", "", "\n"),
            LogFormat::Json => ("{\"timestamp\":\"", "\"", "}\n"),
        };
        line.text.push_str(opening);
        line.timestamp(SystemTime::now());
        line.text.push_str(after_timestamp);
        event.record(&mut line);
        line.text.push_str(closing);
        (self.sink)(line.text);
    }
}

struct LogLine {
    format: LogFormat,
    text: String,
}

impl LogLine {
    fn write(&mut self, text: fmt::Arguments<'_>) {
        let _strings_take_anything = self.text.write_fmt(text);
    }

    /// RFC 3339, in microseconds. Each thread works out the date once a second.
    fn timestamp(&mut self, now: SystemTime) {
        thread_local!(static SECOND: RefCell<(u64, String)> = const { RefCell::new((u64::MAX, String::new())) });
        let elapsed = now.duration_since(UNIX_EPOCH).unwrap_or_default();
        SECOND.with_borrow_mut(|(second, text)| {
            if *second != elapsed.as_secs() {
                *second = elapsed.as_secs();
                *text = humantime::format_rfc3339_seconds(UNIX_EPOCH + elapsed).to_string();
            }
            self.text.push_str(&text[..text.len() - "Z".len()]);
        });
        self.decimals(elapsed.subsec_micros().into(), 1_000_000);
        self.text.push('Z');
    }

    /// The point and the digits of `count` parts in a `whole`, which is a power of ten.
    fn decimals(&mut self, count: u64, whole: u64) {
        self.text.push('.');
        self.text
            .push_str(&itoa::Buffer::new().format(whole + count)[1..]);
    }

    fn start(&mut self, field: &Field) -> &mut String {
        let text = &mut self.text;
        match self.format {
            LogFormat::Text => text.push(' '),
            LogFormat::Json => text.push_str(",\""),
        }
        text.push_str(field.name());
        match self.format {
            LogFormat::Text => text.push('='),
            LogFormat::Json => text.push_str("\":"),
        }
        text
    }
}

impl Visit for LogLine {
    /// Quoted and escaped, so that what a client sent cannot pass for a field or a line.
    fn record_str(&mut self, field: &Field, value: &str) {
        let is_plain = |byte| matches!(byte, b' '..=b'~') && byte != b'"' && byte != b'\\';
        self.start(field);
        match self.format {
            _ if value.bytes().all(is_plain) => {
                self.text.push('"');
                self.text.push_str(value);
                self.text.push('"');
            }
            LogFormat::Text => self.write(format_args!("{value:?}")),
            LogFormat::Json => self.write(format_args!("{}", serde_json::Value::from(value))),
        }
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.start(field)
            .push_str(itoa::Buffer::new().format(value));
    }

    /// To three decimals: the fractions here are milliseconds, measured in microseconds.
    fn record_f64(&mut self, field: &Field, value: f64) {
        let thousandths = (value * 1000.0 + 0.5) as u64;
        self.record_u64(field, thousandths / 1000);
        self.decimals(thousandths % 1000, 1000);
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.start(field)
            .push_str(if value { "true" } else { "false" });
    }

    /// For strata's own values, such as addresses, which text need not quote.
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        match self.format {
            LogFormat::Text => {
                self.start(field);
                self.write(format_args!("{value:?}"));
            }
            LogFormat::Json => self.record_str(field, &format!("{value:?}")),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;
    use std::sync::mpsc;

    use tracing_subscriber::prelude::*;

    use super::*;

    const AGENT: &str = "a\" b=\\\n\u{1b}[2J\u{202e}";

    fn line(format: LogFormat) -> String {
        let (sender, lines) = mpsc::channel();
        let sink = move |line| sender.send(line).unwrap();
        let _guard = tracing::subscriber::set_default(
            tracing_subscriber::registry().with(AccessLayer { format, sink }),
        );
        tracing::info!(
            client = %Ipv4Addr::LOCALHOST,
            method = "GET",
            status = 206_u16,
            size = None::<u64>,
            complete = true,
            ttfb_ms = 1.005,
            user_agent = AGENT,
        );
        lines.try_recv().unwrap()
    }

    #[test]
    fn timestamps_have_six_decimals_and_follow_the_second() {
        for text in [
            "2030-01-31T23:59:59.000042Z",
            "2030-01-31T23:59:59.999999Z",
            "2030-02-01T00:00:00.000000Z",
        ] {
            let mut line = LogLine {
                format: LogFormat::Text,
                text: String::new(),
            };
            line.timestamp(humantime::parse_rfc3339(text).unwrap());
            assert_eq!(line.text, text);
        }
    }

    #[test]
    fn text_escapes_what_a_client_sent() {
        let line = line(LogFormat::Text);
        let (timestamp, fields) = line.split_once(' ').unwrap();
        assert!(humantime::parse_rfc3339(timestamp).is_ok(), "{timestamp}");
        let expected = concat!(
            r#"client=127.0.0.1 method="GET" status=206 complete=true ttfb_ms=1.005 "#,
            r#"user_agent="a\" b=\\\n\u{1b}[2J\u{202e}""#,
            "\n"
        );
        assert_eq!(fields, expected);
    }

    #[test]
    fn json_is_one_flat_object_on_one_line() {
        let line = line(LogFormat::Json);
        assert_eq!(line.find('\n'), Some(line.len() - 1));
        let object: serde_json::Value = serde_json::from_str(&line).unwrap();
        let expected = serde_json::json!({
            "timestamp": object["timestamp"].as_str().unwrap(),
            "client": "127.0.0.1",
            "method": "GET",
            "status": 206,
            "complete": true,
            "ttfb_ms": 1.005,
            "user_agent": AGENT,
        });
        assert_eq!(object, expected);
    }
}
