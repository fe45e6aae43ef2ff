//! The access log's lines, as text or JSON, on their way to its writer.
//!
//! Every hit writes one. `tracing`, or an allocation for each, would take a tenth of its time.

use std::cell::RefCell;
use std::fmt::{self, Write};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::{Mutex, MutexGuard};
use prometheus::IntCounter;

/// Lines are dropped once so many bytes wait in one lane.
const LANE_SIZE: usize = 8 << 20;

#[derive(Clone, Copy)]
pub enum LogFormat {
    /// `TIMESTAMP name=value ...`
    Text,
    /// One flat object.
    Json,
}

/// Each thread writes to a lane of its own, so that none waits for another.
pub struct AccessQueue {
    format: LogFormat,
    lanes: Box<[Mutex<String>]>,
    dropped: IntCounter,
}

/// Unset while the log is off.
static QUEUE: OnceLock<AccessQueue> = OnceLock::new();

/// Queues every line from now on. Only the first call counts.
pub fn start(format: LogFormat, dropped: IntCounter) -> &'static AccessQueue {
    QUEUE.get_or_init(|| AccessQueue::new(format, dropped))
}

/// Logs a line with the fields that `fill` gives it.
pub fn write(fill: impl FnOnce(&mut LogLine<'_>)) {
    if let Some(queue) = QUEUE.get() {
        queue.write(fill);
    }
}

impl AccessQueue {
    fn new(format: LogFormat, dropped: IntCounter) -> Self {
        let threads = thread::available_parallelism().map_or(1, usize::from);
        Self {
            format,
            lanes: (0..threads).map(|_| Mutex::default()).collect(),
            dropped,
        }
    }

    fn write(&self, fill: impl FnOnce(&mut LogLine<'_>)) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static NUMBER: usize = THREADS.fetch_add(1, Relaxed));
        let text = &mut *self.lanes[NUMBER.with(|own| own % self.lanes.len())].lock();
        if text.len() >= LANE_SIZE {
            return self.dropped.inc();
        }
        let format = self.format;
        let (opening, after_timestamp, closing) = match format {
            LogFormat::Text => ("", "", "\n"),
            LogFormat::Json => ("{\"timestamp\":\"", "\"", "}\n"),
        };
        let mut line = LogLine { format, text };
        line.text.push_str(opening);
        line.timestamp(SystemTime::now());
        line.text.push_str(after_timestamp);
        fill(&mut line);
        line.text.push_str(closing);
    }

    /// The lines that have come since the last call, in the order of their times.
    pub fn take(&self) -> String {
        // With all lanes locked at once, no line can be taken before an earlier one.
        let mut lanes: Vec<_> = self.lanes.iter().map(Mutex::lock).collect();
        let take = |lane: &mut MutexGuard<'_, String>| {
            let fresh = String::with_capacity(lane.len().min(LANE_SIZE / 16) / 4 * 5);
            std::mem::replace(&mut **lane, fresh)
        };
        let mut texts: Vec<String> = lanes.iter_mut().map(take).collect();
        drop(lanes);
        texts.retain(|text| !text.is_empty());
        if texts.len() < 2 {
            return texts.pop().unwrap_or_default();
        }
        // Each line starts with its time.
        let mut lines = Vec::from_iter(texts.iter().flat_map(|text| text.split_inclusive('\n')));
        lines.sort();
        lines.concat()
    }
}

pub struct LogLine<'a> {
    format: LogFormat,
    text: &'a mut String,
}

impl LogLine<'_> {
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

    #[inline]
    fn start(&mut self, name: &str) -> &mut String {
        let text = &mut *self.text;
        match self.format {
            LogFormat::Text => text.push(' '),
            LogFormat::Json => text.push_str(",\""),
        }
        text.push_str(name);
        match self.format {
            LogFormat::Text => text.push('='),
            LogFormat::Json => text.push_str("\":"),
        }
        text
    }

    /// Quoted and escaped, so that what a client sent cannot pass for a field or a line.
    #[inline]
    pub fn string(&mut self, name: &str, value: &str) {
        self.start(name);
        self.quote(value);
    }

    fn quote(&mut self, value: &str) {
        // Without an early exit, the loop takes many bytes at a step.
        let is_plain = |byte| (b' '..=b'~').contains(&byte) & (byte != b'"') & (byte != b'\\');
        match self.format {
            _ if value.bytes().fold(true, |all, byte| all & is_plain(byte)) => {
                self.text.push('"');
                self.text.push_str(value);
                self.text.push('"');
            }
            LogFormat::Text => self.write(format_args!("{value:?}")),
            LogFormat::Json => self.write(format_args!("{}", serde_json::Value::from(value))),
        }
    }

    /// For strata's own text, such as an address, which only JSON has to quote.
    #[inline]
    pub fn word(&mut self, name: &str, value: &str) {
        match self.format {
            LogFormat::Text => self.start(name).push_str(value),
            LogFormat::Json => self.string(name, value),
        }
    }

    #[inline]
    pub fn number(&mut self, name: &str, value: u64) {
        self.start(name).push_str(itoa::Buffer::new().format(value));
    }

    /// To three decimals.
    #[inline]
    pub fn milliseconds(&mut self, name: &str, value: Duration) {
        let microseconds = value.as_micros() as u64;
        self.number(name, microseconds / 1000);
        self.decimals(microseconds % 1000, 1000);
    }

    #[inline]
    pub fn flag(&mut self, name: &str, value: bool) {
        self.start(name)
            .push_str(if value { "true" } else { "false" });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const AGENT: &str = "a\" b=\\\n\u{1b}[2J\u{202e}";

    fn line(format: LogFormat) -> String {
        let queue = queue(format);
        queue.write(|line| {
            line.word("client", "127.0.0.1");
            line.string("method", "GET");
            line.number("status", 206);
            line.flag("complete", true);
            line.milliseconds("ttfb_ms", Duration::from_micros(1005));
            line.string("user_agent", AGENT);
        });
        queue.take()
    }

    fn queue(format: LogFormat) -> AccessQueue {
        AccessQueue::new(format, IntCounter::new("dropped", "Lines.").unwrap())
    }

    #[test]
    fn the_lines_of_several_threads_come_out_in_order() {
        let queue = queue(LogFormat::Text);
        for number in 0..6 {
            thread::scope(|scope| _ = scope.spawn(|| queue.write(|line| line.number("n", number))));
        }
        let numbers: String = queue
            .take()
            .lines()
            .map(|line| &line[line.len() - 1..])
            .collect();
        assert_eq!((&*numbers, &*queue.take()), ("012345", ""));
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
                text: &mut String::new(),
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
