//! Gathers a trace's requests, and turns them into requests for titles.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::time::Duration;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::MAX_SIZE;
use super::files::{FileTable, TraceFile};
use super::renditions::{self, FilePlace, SizedFile};
use super::spool::{Record, Spool};
use crate::sim::workload::{Requests, START, SimRequest, SimTitle, Workload};
use crate::units::Rate;

/// After this many microseconds, a viewer's range with no offset is taken to start the file again.
const LONGEST_PAUSE: i64 = 1_800_000_000;

/// One line of a log or a trace.
pub struct TraceRequest<'a> {
    /// Since any one moment.
    pub seconds: f64,
    /// An address and a user agent, or a name.
    pub viewer: Option<[&'a str; 2]>,
    pub file: u32,
    /// These two are unknown in some logs.
    pub size: Option<u64>,
    pub offset: Option<u64>,
    pub length: u64,
}

#[derive(Default)]
pub struct Recorder {
    pub files: FileTable,
    spool: Spool,
}

impl Recorder {
    pub fn record(&mut self, request: &TraceRequest<'_>) -> io::Result<()> {
        let file = &mut self.files.files[request.file as usize];
        file.size = file.size.max(request.size);
        file.note_response(request.length);
        file.lacks_offsets |= request.offset.is_none();
        let hash = |[first, second]: [&str; 2]| {
            xxh3_64_with_seed(second.as_bytes(), xxh3_64(first.as_bytes()))
        };
        self.spool.push(Record {
            // The simulator's clock has room for 30,000 years.
            microseconds: (request.seconds.clamp(-1e12, 1e12) * 1e6).round() as i64,
            viewer: request.viewer.map(hash),
            file: request.file,
            offset: request.offset,
            length: request.length,
        })
    }

    /// `None` if there is no request.
    pub fn finish(self) -> io::Result<Option<Workload>> {
        let (Self { files, mut spool }, mut times) = (self, None);
        let files = files.into_files();
        spool.sort();
        let limits = Vec::from_iter(files.iter().map(guessing_limit));

        // Titles are numbered by their first requests, so the order of the logs does not matter.
        let (mut sizes, mut order) = (vec![None; files.len()], Vec::new());
        play_with_offsets(&spool, &limits, |record, bytes| {
            let size = &mut sizes[record.file as usize];
            if size.is_none() {
                order.push(record.file as usize);
            }
            *size = (*size).max(Some(bytes.end));
            let (_, last) = times.get_or_insert((record.microseconds, 0));
            *last = record.microseconds;
        })?;
        let Some((first, last)) = times else {
            return Ok(None);
        };
        let (titles, places) =
            renditions::group(&Vec::from_iter(order.iter().map(|&number| SizedFile {
                file: &files[number],
                number,
                size: sizes[number].max(files[number].size).unwrap_or(0),
            })));
        let recording = Recording {
            spool,
            limits,
            places,
            times: first..last,
        };
        Ok(Some(Workload {
            titles,
            requests: Requests::Recorded(recording),
        }))
    }
}

/// How far a guessed range may reach in a file. `None` if nothing has to be guessed.
fn guessing_limit(file: &TraceFile) -> Option<u64> {
    file.lacks_offsets
        .then(|| file.likely_size().unwrap_or(MAX_SIZE))
}

/// A range with no offset continues where its viewer stopped, if it fits in the file.
fn play_with_offsets(
    spool: &Spool,
    limits: &[Option<u64>],
    mut visit: impl FnMut(Record, Range<u64>),
) -> io::Result<()> {
    let (mut stops, mut swept_at) = (HashMap::<_, (u64, i64)>::new(), i64::MIN);
    spool.play(|record| {
        let (mut start, now) = (record.offset.unwrap_or(0), record.microseconds);
        if let Some(limit) = limits[record.file as usize] {
            if swept_at < now - LONGEST_PAUSE {
                stops.retain(|_, (_, since)| now - *since < LONGEST_PAUSE);
                swept_at = now;
            }
            let (stop, since) = stops
                .entry((record.viewer, record.file))
                .or_insert((0, now));
            let continues = now - *since < LONGEST_PAUSE && *stop + record.length <= limit;
            if record.offset.is_none() && continues {
                start = *stop;
            }
            (*stop, *since) = (start + record.length, now);
        }
        visit(record, start..start + record.length);
    })
}

/// The requests of a trace, ready to be replayed.
pub struct Recording {
    spool: Spool,
    /// These two are by the number of the file.
    limits: Vec<Option<u64>>,
    places: Vec<FilePlace>,
    /// From the first request to the last, in microseconds.
    times: Range<i64>,
}

impl Recording {
    pub fn count(&self) -> usize {
        self.spool.len()
    }

    pub fn duration(&self) -> Duration {
        self.since_start(self.times.end)
    }

    fn since_start(&self, microseconds: i64) -> Duration {
        Duration::from_micros(microseconds.abs_diff(self.times.start))
    }

    pub fn play(&self, titles: &[SimTitle], mut visit: impl FnMut(&SimRequest)) -> io::Result<()> {
        play_with_offsets(&self.spool, &self.limits, |record, bytes| {
            let FilePlace { title, offset } = self.places[record.file as usize];
            let duration = match titles[title as usize].layers[0].rate {
                Rate(0) => Duration::ZERO,
                rate => rate.time_for(record.length),
            };
            visit(&SimRequest {
                time: START + self.since_start(record.microseconds),
                viewer: record.viewer,
                title,
                layers: 1,
                bytes: offset + bytes.start..offset + bytes.end,
                duration,
            });
        })
    }
}
