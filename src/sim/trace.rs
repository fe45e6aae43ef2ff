//! Makes a workload of recorded traffic: a trace in CSV, or an access log.

use std::collections::HashMap;
use std::time::Duration;

use super::logs;
use super::workload::{START, SimRequest, SimTitle, Workload};
use crate::config::decode_text;
use crate::media::Medium;
use crate::sheet::{self, Row, Sheet};
use crate::units::Rate;

/// Replaying takes time in proportion to a title's size, so there is a limit: 1 TiB.
pub const MAX_SIZE: u64 = 1 << 40;

/// One recorded request.
pub struct TraceRecord {
    /// Since any one moment.
    pub seconds: f64,
    pub viewer: Option<String>,
    pub title: String,
    pub medium: Medium,
    /// These two are unknown in some logs.
    pub size: Option<u64>,
    pub offset: Option<u64>,
    pub length: u64,
    pub rate: Option<Rate>,
}

/// The workload, and what the user should know about how it was read.
pub fn read(bytes: &[u8]) -> Result<(Workload, Vec<String>), sheet::Error> {
    let (accesses, remarks) = match logs::read(&decode_text(bytes)) {
        Some(log) => log,
        None => (read_csv(bytes)?, Vec::new()),
    };
    if accesses.is_empty() {
        return Err(sheet::Error::Empty);
    }
    Ok((workload(accesses), remarks))
}

fn read_csv(bytes: &[u8]) -> Result<Vec<TraceRecord>, sheet::Error> {
    let sheet = Sheet::new(
        bytes,
        &["time", "title", "size", "offset", "length"],
        &["viewer", "rate"],
        &["viewer", "title"],
    )?;
    let read = |row: Row<'_>| {
        let (title, size, offset, length) = (
            row.text("title")?,
            row.whole("size")?,
            row.whole("offset")?,
            row.whole("length")?,
        );
        if size > MAX_SIZE {
            return Err(row.fault("size", "is more than 1 TiB"));
        } else if offset + length > size {
            return Err(row.fault(
                "length",
                format!("from offset {offset} goes beyond the title's size of {size}"),
            ));
        }
        Ok(TraceRecord {
            seconds: row.number("time")?,
            viewer: row.text("viewer").ok().map(str::to_owned),
            title: title.into(),
            // A name need not be a file's.
            medium: Medium::of(title, &http::HeaderMap::new()),
            size: Some(size),
            offset: Some(offset),
            length,
            rate: row
                .optional("rate", Row::rate)?
                .map(|rate| Rate(rate as u64)),
        })
    };
    sheet.rows().map(|row| read(row?)).collect()
}

fn number(names: &mut HashMap<String, u32>, name: String) -> u32 {
    let next = names.len() as u32;
    *names.entry(name).or_insert(next)
}

fn workload(mut accesses: Vec<TraceRecord>) -> Workload {
    accesses.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
    let mut sizes = HashMap::<String, u64>::new();
    for (access, size) in accesses
        .iter()
        .filter_map(|access| Some((access, access.size?)))
    {
        sizes
            .entry(access.title.clone())
            .and_modify(|known| *known = size.max(*known))
            .or_insert(size);
    }
    let (mut workload, first) = (Workload::default(), accesses[0].seconds);
    let (mut titles, mut viewers, mut positions) = (HashMap::new(), HashMap::new(), HashMap::new());
    for access in accesses {
        let size = sizes.get(&access.title).copied();
        let (title, viewer) = (
            number(&mut titles, access.title),
            access.viewer.map(|viewer| number(&mut viewers, viewer)),
        );
        if title as usize == workload.titles.len() {
            workload
                .titles
                .push(SimTitle::plain(size.unwrap_or(0), Rate(0), access.medium));
        }
        // A range whose place is not logged goes on from where that viewer stopped, if it fits.
        let (position, since) = positions
            .entry((viewer, title))
            .or_insert((0, access.seconds));
        let reads_on = access.seconds - *since < logs::LONGEST_PAUSE
            && *position + access.length <= size.unwrap_or(MAX_SIZE);
        let start = access
            .offset
            .unwrap_or(if reads_on { *position } else { 0 });
        (*position, *since) = (start + access.length, access.seconds);

        let track = &mut workload.titles[title as usize].layers[0];
        (track.size, track.rate) = (
            track.size.max(*position),
            track.rate.max(access.rate.unwrap_or_default()),
        );
        let duration = if track.rate > Rate(0) {
            track.rate.time_for(access.length)
        } else {
            Duration::ZERO
        };
        let time = START + Duration::from_secs_f64((access.seconds - first).min(1e12));
        workload.requests.push(SimRequest {
            time,
            viewer,
            title,
            layers: 1,
            bytes: start..*position,
            duration,
        });
    }
    workload
}
