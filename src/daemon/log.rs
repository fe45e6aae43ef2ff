//! strata's own log on standard error, and the access log on standard output.
//!
//! Lines are queued and written by a thread, so a slow reader of either never holds up a request.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::{self, Thread};
use std::time::Duration;

use crossbeam_queue::ArrayQueue;
use tokio::sync::oneshot;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Layer, fmt};

use crate::access_log::{self, LogFormat};
use crate::config::{AccessLog, LogSettings};
use crate::fatal::exit_on_panic;
use crate::metrics::Metrics;

const QUEUED_LINES: usize = 16_384;
const QUEUED_BYTES: usize = 16 << 20;
const FLUSH_PERIOD: Duration = Duration::from_millis(50);
const FINISH_TIMEOUT: Duration = Duration::from_secs(2);

/// strata's own lines on their way to standard error.
struct LogQueue {
    lines: ArrayQueue<Vec<u8>>,
    bytes: AtomicUsize,
    metrics: Arc<Metrics>,
}

impl Write for &LogQueue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.push(line.into());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// JSON may hold characters that end a line, command a terminal or reorder text. Here they become
/// escapes, which mean the same to a JSON reader.
fn escaped(lines: Vec<u8>) -> Vec<u8> {
    if lines.is_ascii() {
        return lines;
    }
    let mut text = String::new();
    for c in String::from_utf8_lossy(&lines).chars() {
        match u32::from(c) {
            code @ (0x80..=0x9f | 0x2028..=0x202e | 0x2066..=0x2069) => {
                text += &format!("\\u{code:04x}");
            }
            _ => text.push(c),
        }
    }
    text.into()
}

impl LogQueue {
    fn push(&self, line: Vec<u8>) {
        let length = line.len();
        if self.bytes.fetch_add(length, Relaxed) > QUEUED_BYTES || self.lines.push(line).is_err() {
            self.bytes.fetch_sub(length, Relaxed);
            self.metrics.dropped_log_lines.inc();
        }
    }

    /// The lines that have come since the last call.
    fn take(&self) -> Vec<u8> {
        let lines = std::iter::from_fn(|| self.lines.pop()).take(QUEUED_LINES);
        let text = Vec::from_iter(lines).concat();
        self.bytes.fetch_sub(text.len(), Relaxed);
        text
    }
}

/// The threads that write, each with the news of its end.
#[derive(Default)]
pub struct Log {
    is_closed: Arc<AtomicBool>,
    writers: Vec<(Thread, oneshot::Receiver<()>)>,
}

impl Log {
    /// Has a thread write whatever lines `take` gives it to `stream`.
    fn pour(
        &mut self,
        take: impl Fn() -> Vec<u8> + Send + 'static,
        mut stream: impl Write + Send + 'static,
    ) -> io::Result<()> {
        let (is_closed, (running, ended)) = (self.is_closed.clone(), oneshot::channel());
        let pour = move || {
            loop {
                let is_last = is_closed.load(Relaxed);
                let _nobody_reads = stream.write_all(&escaped(take()));
                if is_last {
                    return;
                }
                thread::park_timeout(FLUSH_PERIOD);
            }
        };
        let writer = thread::Builder::new()
            .name("strata-log".into())
            .spawn(move || {
                exit_on_panic("the log's writer", pour);
                drop(running);
            })?;
        self.writers.push((writer.thread().clone(), ended));
        Ok(())
    }

    /// Writes what is queued.
    pub async fn finish(self) {
        self.is_closed.store(true, Relaxed);
        for (writer, ended) in self.writers {
            writer.unpark();
            let _reader_is_stuck = tokio::time::timeout(FINISH_TIMEOUT, ended).await;
        }
    }
}

pub fn start(settings: &LogSettings, metrics: &Arc<Metrics>) -> anyhow::Result<Log> {
    let mut log = Log::default();
    let queue = Arc::new(LogQueue {
        lines: ArrayQueue::new(QUEUED_LINES),
        bytes: AtomicUsize::new(0),
        metrics: metrics.clone(),
    });
    let own = fmt::layer().with_target(false).with_writer(queue.clone());
    log.pour(move || queue.take(), io::stderr())?;
    let own = own.with_filter(Targets::new().with_target("strata", settings.level));
    let format = match settings.access {
        AccessLog::Text => Some(LogFormat::Text),
        AccessLog::Json => Some(LogFormat::Json),
        AccessLog::Off => None,
    };
    if let Some(format) = format {
        let queue = access_log::start(format, metrics.dropped_log_lines.clone());
        log.pour(|| queue.take().into(), io::stdout())?;
    }
    tracing::subscriber::set_global_default(tracing_subscriber::registry().with(own))?;
    Ok(log)
}
