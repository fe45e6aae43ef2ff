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
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Layer, fmt};

use super::access_log::{AccessLayer, LogFormat};
use crate::config::{AccessLog, LogSettings};
use crate::fatal::exit_on_panic;
use crate::metrics::{ACCESS_LOG, Metrics};

const QUEUED_LINES: usize = 16_384;
const QUEUED_BYTES: usize = 16 << 20;
const FLUSH_PERIOD: Duration = Duration::from_millis(50);
const FINISH_TIMEOUT: Duration = Duration::from_secs(2);

/// Lines on their way to one stream.
struct LogQueue {
    lines: ArrayQueue<Vec<u8>>,
    bytes: AtomicUsize,
    is_closed: AtomicBool,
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
fn escaped(line: Vec<u8>) -> Vec<u8> {
    if line.is_ascii() {
        return line;
    }
    let mut text = String::new();
    for c in String::from_utf8_lossy(&line).chars() {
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

    fn pop(&self) -> Option<Vec<u8>> {
        let line = self.lines.pop()?;
        self.bytes.fetch_sub(line.len(), Relaxed);
        Some(line)
    }

    fn pour_into(&self, stream: impl Write) {
        let mut stream = io::BufWriter::with_capacity(64 * 1024, stream);
        loop {
            let is_last = self.is_closed.load(Relaxed);
            let mut lines = std::iter::from_fn(|| self.pop());
            let _nobody_reads = lines
                .try_for_each(|line| stream.write_all(&escaped(line)))
                .and_then(|()| stream.flush());
            if is_last {
                return;
            }
            thread::park_timeout(FLUSH_PERIOD);
        }
    }
}

/// The queues, each with its thread and the news of that thread's end.
#[derive(Default)]
pub struct Log(Vec<(Arc<LogQueue>, Thread, oneshot::Receiver<()>)>);

impl Log {
    fn queue_for(
        &mut self,
        stream: impl Write + Send + 'static,
        metrics: Arc<Metrics>,
    ) -> io::Result<Arc<LogQueue>> {
        let queue = Arc::new(LogQueue {
            lines: ArrayQueue::new(QUEUED_LINES),
            bytes: AtomicUsize::new(0),
            is_closed: AtomicBool::new(false),
            metrics,
        });
        let (own, (running, ended)) = (queue.clone(), oneshot::channel());
        let writer = thread::Builder::new()
            .name("strata-log".into())
            .spawn(move || {
                exit_on_panic("the log's writer", || own.pour_into(stream));
                drop(running);
            })?;
        self.0.push((queue.clone(), writer.thread().clone(), ended));
        Ok(queue)
    }

    /// Writes what is queued.
    pub async fn finish(self) {
        for (queue, writer, ended) in self.0 {
            queue.is_closed.store(true, Relaxed);
            writer.unpark();
            let _reader_is_stuck = tokio::time::timeout(FINISH_TIMEOUT, ended).await;
        }
    }
}

pub fn start(settings: &LogSettings, metrics: &Arc<Metrics>) -> anyhow::Result<Log> {
    let mut log = Log::default();
    let own = fmt::layer()
        .with_target(false)
        .with_writer(log.queue_for(io::stderr(), metrics.clone())?);
    let own = own.with_filter(Targets::new().with_target("strata", settings.level));
    let format = match settings.access {
        AccessLog::Text => Some(LogFormat::Text),
        AccessLog::Json => Some(LogFormat::Json),
        AccessLog::Off => None,
    };
    let access = format.map(|format| {
        let queue = log.queue_for(io::stdout(), metrics.clone())?;
        let sink = move |line: String| queue.push(line.into());
        let filter = Targets::new().with_target(ACCESS_LOG, Level::INFO);
        io::Result::Ok(AccessLayer { format, sink }.with_filter(filter))
    });
    let access = access.transpose()?;
    tracing::subscriber::set_global_default(tracing_subscriber::registry().with(own).with(access))?;
    Ok(log)
}
