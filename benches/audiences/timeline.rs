//! Writes what happened in a run as JSON lines in order of time, for debugging admission.
//!
//! Every line has `row`, `seed`, `cache`, `at` (seconds from the start) and one of these as `kind`:
//! `viewer`, `request`, `result`, `link` or `strata`.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use crate::audience::Visit;
use crate::ladder::Ladder;
use crate::peer::Peer;
use crate::pictures::rung_of;
use crate::playback::{self, Playback};
use crate::players::Log;

/// Seconds between two states of a viewer, a link or strata.
pub const INTERVAL: f64 = 2.0;

pub struct Event {
    pub at: f64,
    pub kind: &'static str,
    /// An object.
    pub fields: Value,
}

pub struct Timeline(Option<BufWriter<File>>);

impl Timeline {
    /// Without a path, it writes nothing.
    pub fn create(path: Option<&Path>) -> Result<Self> {
        let Some(path) = path else {
            return Ok(Self(None));
        };
        let file = File::create(path).with_context(|| format!("creating {}", path.display()))?;
        Ok(Self(Some(BufWriter::new(file))))
    }

    pub fn write(
        &mut self,
        row: &str,
        seed: u64,
        cache: Peer,
        mut events: Vec<Event>,
    ) -> Result<()> {
        let Some(file) = &mut self.0 else {
            return Ok(());
        };
        events.sort_by(|a, b| a.at.total_cmp(&b.at));
        for Event {
            at,
            kind,
            mut fields,
        } in events
        {
            fields["row"] = row.into();
            fields["seed"] = seed.into();
            fields["cache"] = cache.to_string().into();
            fields["at"] = at.into();
            fields["kind"] = kind.into();
            round_numbers(&mut fields);
            writeln!(file, "{fields}")?;
        }
        Ok(file.flush()?)
    }
}

/// One viewer's states, requests and result.
pub fn viewer_events(visit: &Visit, log: &Log, ladder: &Ladder) -> Vec<Event> {
    let mut events = Vec::new();
    let mut add = |at, kind, mut fields: Value| {
        fields["viewer"] = visit.number.into();
        fields["player"] = json!(visit.player);
        events.push(Event { at, kind, fields });
    };

    let mut due = 0.0;
    for (index, reading) in log.readings.iter().enumerate() {
        if reading.at < due {
            continue;
        }
        due = ((reading.at / INTERVAL).floor() + 1.0) * INTERVAL;
        let state = json!({
            "rung": rung_of(reading.height),
            "bitrate": playback::bitrate(reading, visit.player, ladder),
            "played": reading.played,
            "buffer": reading.buffer,
            "stall": playback::stall(&log.readings[..=index]),
        });
        add(reading.at, "viewer", state);
    }
    for request in &log.requests {
        add(request.at, "request", json!(request));
    }
    let result = json!({
        "title": visit.title,
        "arrived": log.arrived,
        "outcome": playback::outcome(log),
        "error": log.error,
        "playback": Playback::of(log, visit.player, ladder),
    });
    let end = log.readings.last().map_or(log.arrived, |last| last.at);
    add(end, "result", result);
    events
}

/// To three places, which is a millisecond.
fn round_numbers(value: &mut Value) {
    if let Value::Object(fields) = value {
        fields.values_mut().for_each(round_numbers);
    } else if value.is_f64()
        && let Some(number) = value.as_f64()
    {
        *value = ((number * 1e3).round() / 1e3).into();
    }
}
