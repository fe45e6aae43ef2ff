//! Reads the samples of an MC-FGS stream from an MP4 that strata has assembled, in one pass.

use std::io::{self, Read};

use anyhow::{Context, ensure};

use super::receiver::{Arrival, Delivery};
use crate::media::frames::{ElementaryStream, Stamp, StreamRole};
use crate::media::mp4::{Movie, Mp4Track};

const MAX_HEADER_SIZE: u64 = 256 << 20;
const MAX_SAMPLES: u64 = 20_000_000;
const MAX_SAMPLE_SIZE: u32 = 64 << 20;

const CUT_OFF: &str = "the stream is truncated";

/// A track, and its next sample's number and decoding time.
struct Cursor {
    track: Mp4Track,
    next: usize,
    ticks: u64,
}

impl Cursor {
    fn stamp(&self) -> Option<Stamp> {
        let (sample, _) = self.track.samples.get(self.next)?;
        Some(Stamp::new(
            &self.track.format,
            self.ticks,
            sample.offset,
            sample.is_key,
        ))
    }
}

/// Delivers its samples one by one, in the order of the file.
pub struct StoredStream<R> {
    /// The video, its bitplanes, and any default audio.
    pub streams: Vec<ElementaryStream>,
    cursors: Vec<Cursor>,
    input: R,
    position: u64,
}

impl<R: Read> StoredStream<R> {
    pub fn open(input: R) -> anyhow::Result<Self> {
        let mut stored = Self {
            streams: Vec::new(),
            cursors: Vec::new(),
            input,
            position: 0,
        };
        let moov = stored.read_moov()?;
        ensure!(
            Movie(&moov).sample_count() <= MAX_SAMPLES,
            "the stream has too many samples"
        );
        for track in Movie(&moov).tracks() {
            let role = match track.format.group_version() {
                Some(_) => Some(StreamRole::Bitplanes),
                None => StreamRole::of(track.medium),
            };
            // The default of each kind comes first.
            let is_first = |role: &StreamRole| stored.streams.iter().all(|own| own.role != *role);
            if let Some(role) = role.filter(is_first) {
                let format = track.format.clone();
                stored.streams.push(ElementaryStream { role, format });
                stored.cursors.push(Cursor {
                    track,
                    next: 0,
                    ticks: 0,
                });
            }
        }
        Ok(stored)
    }

    fn read_moov(&mut self) -> anyhow::Result<Vec<u8>> {
        loop {
            let header = self.read(self.position, 8)?;
            let size = header
                .first_chunk()
                .map_or(0, |size| u32::from_be_bytes(*size));
            ensure!(
                size >= 8 && self.position + u64::from(size) <= MAX_HEADER_SIZE,
                "the stream's index is damaged, or not at its start"
            );
            let body = self.read(self.position, size - 8)?;
            if header.ends_with(b"moov") {
                return Ok(body);
            }
        }
    }

    fn read(&mut self, offset: u64, size: u32) -> anyhow::Result<Vec<u8>> {
        let gap = offset
            .checked_sub(self.position)
            .context("the stream's samples overlap")?;
        let mut bytes = Vec::new();
        io::copy(&mut self.input.by_ref().take(gap), &mut io::sink())?;
        self.input
            .by_ref()
            .take(size.into())
            .read_to_end(&mut bytes)?;
        ensure!(bytes.len() == size as usize, CUT_OFF);
        self.position = offset.saturating_add(size.into());
        Ok(bytes)
    }

    fn deliver(&mut self, stream: usize, stamp: Stamp) -> anyhow::Result<Delivery> {
        let cursor = &mut self.cursors[stream];
        let (number, (sample, offset)) = (cursor.next as u32, cursor.track.samples[cursor.next]);
        (cursor.next, cursor.ticks) = (cursor.next + 1, cursor.ticks + u64::from(sample.duration));
        ensure!(
            sample.size <= MAX_SAMPLE_SIZE,
            "the stream has a sample that is too large"
        );
        let arrival = Arrival {
            stream,
            number,
            stamp,
            bytes: self.read(offset, sample.size)?,
            is_whole: true,
        };
        let coming = self.cursors.iter().filter_map(Cursor::stamp);
        Ok(Delivery {
            arrivals: vec![arrival],
            settled: coming.map(|stamp| stamp.decode).fold(f64::MAX, f64::min),
        })
    }
}

impl<R: Read> Iterator for StoredStream<R> {
    type Item = anyhow::Result<Delivery>;

    fn next(&mut self) -> Option<Self::Item> {
        let next = self
            .cursors
            .iter()
            .enumerate()
            .filter_map(|(stream, cursor)| {
                Some((
                    cursor.track.samples.get(cursor.next)?.1,
                    stream,
                    cursor.stamp()?,
                ))
            });
        let (_, stream, stamp) = next.min_by_key(|(offset, _, _)| *offset)?;
        let delivery = self.deliver(stream, stamp);
        if delivery.is_err() {
            self.cursors.clear();
        }
        Some(delivery)
    }
}
