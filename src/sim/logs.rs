//! Reads access logs: strata's own, as text or JSON, and nginx's combined format.

use std::time::UNIX_EPOCH;

use serde_json::{Map, Value};

use super::trace::{MAX_SIZE, TraceRecord};
use crate::media::Medium;
use crate::target::path_of;

/// After so many seconds, a viewer's range with no logged place is taken to start the title anew.
pub const LONGEST_PAUSE: f64 = 1800.0;

/// A text is a log if one of its first lines is a log's.
const LINES_TRIED: usize = 50;

/// What both formats have.
struct LoggedRequest {
    seconds: f64,
    viewer: String,
    method: String,
    target: String,
    status: u64,
    bytes: u64,
    size: Option<u64>,
    range: Option<String>,
}

/// The successful GETs, and remarks on the rest. `None` if the text is no log.
pub fn read(text: &str) -> Option<(Vec<TraceRecord>, Vec<String>)> {
    let lines = || {
        (1..)
            .zip(text.lines())
            .filter(|(_, line)| !line.trim().is_empty())
    };
    let parse = |line: &str| {
        strata(line.trim())
            .or_else(|| nginx(line.trim()))
            .filter(|line| line.bytes.max(line.size.unwrap_or(0)) <= MAX_SIZE)
    };
    lines()
        .take(LINES_TRIED)
        .find_map(|(_, line)| parse(line))?;

    let (mut accesses, mut unreadable, mut others) = (Vec::new(), Vec::<u64>::new(), 0);
    for (number, line) in lines() {
        match parse(line) {
            Some(line)
                if line.method == "GET" && matches!(line.status, 200 | 206) && line.bytes > 0 =>
            {
                accesses.push(line.into_access())
            }
            Some(_) => others += 1,
            None => unreadable.push(number),
        }
    }
    let unplaced = accesses
        .iter()
        .filter(|access| access.offset.is_none())
        .count();
    let remarks = [
        unreadable.first().map(|first| format!("lines that could not be read: {}, the first of them line {first}", unreadable.len())),
        (others > 0).then(|| format!("requests left out, as no successful GET of content: {others}")),
        (unplaced > 0).then(|| format!("ranges with no logged offset, each taken to go on from its viewer's last: {unplaced}")),
    ];
    Some((accesses, remarks.into_iter().flatten().collect()))
}

impl LoggedRequest {
    fn into_access(self) -> TraceRecord {
        let first = self.range.as_deref().and_then(|range| {
            range
                .strip_prefix("bytes=")?
                .split(',')
                .next()?
                .trim()
                .split_once('-')
        });
        let offset = match (self.status, first) {
            (200, _) => Some(0),
            (_, Some(("", suffix))) => self
                .size
                .zip(suffix.parse().ok())
                .map(|(size, suffix)| size.saturating_sub(suffix)),
            (_, first) => first
                .and_then(|(start, _)| start.parse().ok())
                .filter(|start| *start <= MAX_SIZE),
        };
        let size = self.size.or((self.status == 200).then_some(self.bytes));
        // Several ranges come with framing, which is no part of the title.
        let length = self
            .bytes
            .min(size.map_or(u64::MAX, |size| size.saturating_sub(offset.unwrap_or(0))));
        let medium = Medium::of_path(path_of(&self.target));
        TraceRecord {
            seconds: self.seconds,
            viewer: Some(self.viewer),
            title: self.target,
            medium,
            size,
            offset,
            length,
            rate: None,
        }
    }
}

fn seconds(rfc3339: &str) -> Option<f64> {
    Some(
        humantime::parse_rfc3339(rfc3339)
            .ok()?
            .duration_since(UNIX_EPOCH)
            .ok()?
            .as_secs_f64(),
    )
}

/// What stands between the quotes that `text` starts with, escapes and all, and what follows.
fn quoted(text: &str) -> Option<(&str, &str)> {
    let (inner, mut is_escaped) = (text.trim_start().strip_prefix('"')?, false);
    let end = inner.bytes().position(|byte| {
        !std::mem::replace(&mut is_escaped, false) && {
            is_escaped = byte == b'\\';
            byte == b'"'
        }
    })?;
    Some((&inner[..end], &inner[end + 1..]))
}

fn strata(line: &str) -> Option<LoggedRequest> {
    let fields: Map<String, Value> = if line.starts_with('{') {
        serde_json::from_str(line).ok()?
    } else {
        text_fields(line)?
    };
    let text = |name: &str| fields.get(name)?.as_str();
    let number = |name: &str| fields.get(name)?.as_f64();
    Some(LoggedRequest {
        // A line is written when its response ends.
        seconds: seconds(text("timestamp")?)? - number("duration_ms").unwrap_or(0.0) / 1000.0,
        viewer: format!(
            "{} {}",
            text("client")?,
            text("user_agent").unwrap_or_default()
        ),
        method: text("method")?.into(),
        target: text("target")?.into(),
        status: number("status")? as u64,
        bytes: number("bytes")? as u64,
        size: number("size").map(|size| size as u64),
        range: text("range").map(str::to_owned),
    })
}

fn text_fields(line: &str) -> Option<Map<String, Value>> {
    let (timestamp, mut rest) = line
        .split_once(" client=")
        .map(|(before, _)| (before, &line[before.len()..]))?;
    // A journal puts words of its own before the line.
    let mut fields = Map::from_iter([("timestamp".into(), timestamp.rsplit(' ').next()?.into())]);
    while let Some((name, after)) = rest.trim_start().split_once('=') {
        let (bare, after_bare) = after.split_once(' ').unwrap_or((after, ""));
        let (value, after) = quoted(after).map_or_else(
            || {
                (
                    bare.parse::<f64>().map_or(bare.into(), Value::from),
                    after_bare,
                )
            },
            |(text, after)| (text.into(), after),
        );
        fields.insert(name.into(), value);
        rest = after;
    }
    Some(fields)
}

/// `ADDRESS - USER [10/Oct/2026:13:55:36 +0200] "GET /a HTTP/1.1" STATUS BYTES "REFERER" "AGENT"`,
/// and the range if it is logged after that.
fn nginx(line: &str) -> Option<LoggedRequest> {
    let (client, rest) = line.split_once(' ')?;
    let (time, rest) = rest.split_once('[')?.1.split_once(']')?;
    let (request, rest) = quoted(rest)?;
    let (mut request, mut numbers) = (request.split(' '), rest.trim_start().splitn(3, ' '));
    let (status, bytes) = (
        numbers.next()?.parse().ok()?,
        numbers.next()?.parse().unwrap_or(0),
    );
    let (agent, rest) = numbers
        .next()
        .and_then(|rest| quoted(quoted(rest)?.1))
        .unwrap_or_default();
    Some(LoggedRequest {
        seconds: local_time(time)?,
        viewer: format!("{client} {agent}"),
        method: request.next()?.into(),
        target: request.next().unwrap_or_default().into(),
        status,
        bytes,
        size: None,
        range: rest
            .find("bytes=")
            .and_then(|at| rest[at..].split('"').next())
            .map(str::to_owned),
    })
}

fn local_time(text: &str) -> Option<f64> {
    const MONTHS: [&str; 12] = [
        "Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec",
    ];
    let ((date, clock), zone) = text
        .split_once(' ')
        .and_then(|(time, zone)| Some((time.split_once(':')?, zone.parse::<i16>().ok()?)))?;
    let [day, month, year] = date.split('/').collect::<Vec<_>>()[..] else {
        return None;
    };
    let month = MONTHS.iter().position(|name| *name == month)? + 1;
    Some(
        seconds(&format!("{year}-{month:02}-{day}T{clock}Z"))?
            - f64::from(zone / 100 * 60 + zone % 100) * 60.0,
    )
}
