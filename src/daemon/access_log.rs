//! Formats the access log's events as text or JSON.
//!
//! Every hit writes a line, and tracing-subscriber's general formatters take twice as long.

use std::fmt::{self, Write};
use std::time::SystemTime;

use tracing::field::{Field, Visit};
use tracing::{Event, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::layer::Context;

/// Holds a usual line without growing.
const LINE_CAPACITY: usize = 384;

#[derive(Clone, Copy)]
pub enum Format {
    /// `TIMESTAMP name=value ...`
    Text,
    /// One flat object.
    Json,
}

/// Hands each event to `sink` as one line.
pub struct AccessLayer<F> {
    pub format: Format,
    pub sink: F,
}

impl<S: Subscriber, F: Fn(String) + 'static> Layer<S> for AccessLayer<F> {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut line = Line {
            format: self.format,
            text: String::with_capacity(LINE_CAPACITY),
        };
        let (opening, after_timestamp, closing) = match self.format {
            Format::Text => ("", "", "\n"),
            Format::Json => ("{\"timestamp\":\"", "\"", "}\n"),
        };
        let timestamp = humantime::format_rfc3339_micros(SystemTime::now());
        line.write(format_args!("{opening}{timestamp}{after_timestamp}"));
        event.record(&mut line);
        line.text.push_str(closing);
        (self.sink)(line.text);
    }
}

struct Line {
    format: Format,
    text: String,
}

impl Line {
    fn write(&mut self, text: fmt::Arguments<'_>) {
        let _strings_take_anything = self.text.write_fmt(text);
    }

    fn start(&mut self, field: &Field) -> &mut String {
        self.text.extend(match self.format {
            Format::Text => [" ", field.name(), "="],
            Format::Json => [",\"", field.name(), "\":"],
        });
        &mut self.text
    }
}

impl Visit for Line {
    /// Quoted and escaped, so that what a client sent cannot pass for a field or a line.
    fn record_str(&mut self, field: &Field, value: &str) {
        let is_plain = |byte| matches!(byte, b' '..=b'~') && byte != b'"' && byte != b'\\';
        self.start(field);
        match self.format {
            _ if value.bytes().all(is_plain) => self.text.extend(["\"", value, "\""]),
            Format::Text => self.write(format_args!("{value:?}")),
            Format::Json => self.write(format_args!("{}", serde_json::Value::from(value))),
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
        let mut digits = itoa::Buffer::new();
        let padded = &digits.format(1000 + thousandths % 1000)[1..];
        self.text.extend([".", padded]);
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.start(field)
            .push_str(if value { "true" } else { "false" });
    }

    /// For strata's own values, such as addresses, which text need not quote.
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        match self.format {
            Format::Text => {
                self.start(field);
                self.write(format_args!("{value:?}"));
            }
            Format::Json => self.record_str(field, &format!("{value:?}")),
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

    fn line(format: Format) -> String {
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
    fn text_escapes_what_a_client_sent() {
        let line = line(Format::Text);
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
        let line = line(Format::Json);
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
