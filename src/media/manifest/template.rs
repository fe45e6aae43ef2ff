//! The small languages inside a DASH manifest: URL templates, durations and dates.

use std::fmt::Write;
use std::time::{Duration, UNIX_EPOCH};

use crate::time::Time;

const MAX_WIDTH: usize = 32;
const MAX_LENGTH: usize = 8 * 1024;

/// What the identifiers of a template stand for.
#[derive(Clone, Copy)]
pub struct Values<'a> {
    pub id: &'a str,
    pub bandwidth: u64,
    pub number: u64,
    pub time: u64,
}

/// ISO/IEC 23009-1, section 5.3.9.4.4.
pub fn expand(template: &str, values: Values<'_>) -> Option<String> {
    let mut url = String::new();
    for (index, piece) in template.split('$').enumerate() {
        let (name, format) = piece.split_once('%').unwrap_or((piece, "01d"));
        let mut number = |number: u64| {
            let width: usize = format
                .strip_suffix('d')?
                .parse()
                .ok()
                .filter(|width| *width <= MAX_WIDTH)?;
            write!(url, "{number:0width$}").ok()
        };
        match name {
            _ if index % 2 == 0 => url.push_str(piece),
            "" => url.push('$'),
            "RepresentationID" => url.push_str(values.id),
            "Bandwidth" => number(values.bandwidth)?,
            "Number" => number(values.number)?,
            "Time" => number(values.time)?,
            _ => return None,
        }
        (url.len() <= MAX_LENGTH).then_some(())?;
    }
    Some(url)
}

/// An `xs:duration`, such as `PT1H2M3.5S`.
pub fn duration(text: &str) -> Option<Duration> {
    const DAY: f64 = 86_400.0;
    let text = text.trim().strip_prefix('P')?;
    let (date, time) = text.split_once('T').unwrap_or((text, ""));
    let sum = |text: &str, units: [(char, f64); 3]| {
        let priority = text.split_inclusive(char::is_alphabetic).map(|term| {
            units.iter().find_map(|(unit, seconds)| {
                Some(term.strip_suffix(*unit)?.parse::<f64>().ok()? * seconds)
            })
        });
        priority.sum::<Option<f64>>()
    };
    let seconds = sum(date, [('Y', 365.0 * DAY), ('M', 30.0 * DAY), ('D', DAY)])?
        + sum(time, [('H', 3600.0), ('M', 60.0), ('S', 1.0)])?;
    Duration::try_from_secs_f64(seconds)
        .ok()
        .filter(|duration| duration.as_secs() < 1 << 32)
}

/// An `xs:dateTime` in UTC.
pub fn date(text: &str) -> Option<Time> {
    let date = humantime::parse_rfc3339_weak(text.trim().trim_end_matches("+00:00")).ok()?;
    Some(Time(0) + date.duration_since(UNIX_EPOCH).ok()?)
}
