//! Reads an access log, and counts the lines that it leaves out.

use std::io;

use super::fields::LoggedRequest;
use super::formats::LineParser;
use super::keys::CacheKeys;
use super::recording::{Recorder, TraceRequest};
use crate::text::Lines;

/// A text is a log if one of so many first lines is a log's. A journal has other lines between them.
const LINES_TRIED: usize = 1000;

#[derive(Default)]
pub struct LogCounts {
    unreadable: u64,
    /// Where the first unreadable line is.
    first_unreadable: Option<String>,
    unsuccessful: u64,
    uncached: u64,
    without_offset: u64,
    /// The names of the gzip files that end too soon.
    truncated: Vec<String>,
}

/// A log that has just been rotated has no lines, or only comments.
pub fn is_log(preview: &str) -> bool {
    let mut parser = LineParser::default();
    let mut lines = preview.lines().take(LINES_TRIED);
    preview.lines().all(is_blank_or_comment) || lines.any(|line| parser.parse(line).is_some())
}

fn is_blank_or_comment(line: &str) -> bool {
    line.trim().is_empty() || line.starts_with('#')
}

pub fn read(
    name: &str,
    mut lines: Lines<'_>,
    keys: &CacheKeys,
    recorder: &mut Recorder,
    counts: &mut LogCounts,
) -> io::Result<()> {
    let mut parser = LineParser::default();
    while let Some(line) = lines.next_line()? {
        match parser.parse(line) {
            Some(request) if request.is_content => record(&request, keys, recorder, counts)?,
            Some(_) => counts.unsuccessful += 1,
            None if is_blank_or_comment(line) => {}
            None => {
                counts.unreadable += 1;
                let place = || format!("line {} of {name}", lines.number());
                counts.first_unreadable.get_or_insert_with(place);
            }
        }
    }
    if lines.is_truncated() {
        counts.truncated.push(name.into());
    }
    Ok(())
}

fn record(
    request: &LoggedRequest,
    keys: &CacheKeys,
    recorder: &mut Recorder,
    counts: &mut LogCounts,
) -> io::Result<()> {
    let Some(key) = keys.key(request.host.as_deref(), &request.url) else {
        counts.uncached += 1;
        return Ok(());
    };
    counts.without_offset += u64::from(request.offset.is_none());
    let request = TraceRequest {
        seconds: request.seconds,
        viewer: Some([&request.client, &request.user_agent]),
        file: recorder.files.at(&key, request.length),
        size: request.size,
        offset: request.offset,
        length: request.length,
    };
    recorder.record(&request)
}

impl LogCounts {
    pub fn remarks(&self) -> Vec<String> {
        let first = self.first_unreadable.as_deref().unwrap_or_default();
        let unreadable = format!("lines that could not be read, starting with {first}");
        let counts = [
            (self.unreadable, &*unreadable),
            (
                self.unsuccessful,
                "requests left out because they are not successful GETs",
            ),
            (
                self.uncached,
                "requests left out because they bypass the cache",
            ),
            (
                self.without_offset,
                "range requests whose offsets had to be guessed, which makes the figures rough (in nginx, log \"$http_range\")",
            ),
        ];
        let counts = counts.into_iter().filter(|(count, _)| *count > 0);
        let truncated = self.truncated.iter();
        counts
            .map(|(count, what)| format!("{what}: {count}"))
            .chain(truncated.map(|name| format!("{name} is truncated, so only its start was read")))
            .collect()
    }
}
