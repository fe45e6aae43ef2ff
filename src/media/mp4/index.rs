//! What an MP4 file's boxes say of the tracks that can be streamed from it.

use std::borrow::Cow;
use std::ops::Range;

use bytes::{Buf, Bytes};

use super::fragments::{Fragments, SeekPoint, TrackRun, indexed_seek_points, listed_seek_points};
use super::movie::Movie;
use super::sample_refs::{self, SampleRef};
use super::tracks::Sample;
use super::walk::{BoxWalker, ByteSource, FileBox};
use crate::media::container;
use crate::media::frames::{ElementaryStream, StreamRole};

const MAX_BOX_SIZE: u64 = 64 << 20;
const MAX_LEADING_BOXES: usize = 64;
const MAX_STREAMS: usize = 8;

/// Bounds the log lines and the error that one file can cause.
const MAX_LEFT_OUT: usize = 32;

/// Why a file cannot be streamed.
pub struct Unplayable(pub Cow<'static, str>);

impl Unplayable {
    pub fn because(why: impl Into<Cow<'static, str>>) -> Self {
        Self(why.into())
    }
}

/// A file that is read in order to be streamed.
pub trait StreamedFile: ByteSource<Error: From<Unplayable>> {}

impl<F: ByteSource<Error: From<Unplayable>>> StreamedFile for F {}

pub(super) struct IndexedTrack {
    pub id: u32,
    /// The samples that `moov` itself lists.
    pub samples: Vec<SampleRef>,
    /// The decoding time at which they end.
    pub end_ticks: u64,
}

/// Read once, for all who play the file.
pub struct Mp4Index {
    streams: Vec<ElementaryStream>,
    /// One for each stream.
    pub(super) tracks: Vec<IndexedTrack>,
    left_out: Vec<String>,
    duration: Option<f64>,
    /// What the first fragment suggests, for a file that states no duration.
    likely_duration: Option<f64>,
    /// The second at which its fragments begin to count, as those of a recorded live stream do.
    pub(super) start: f64,
    pub(super) fragments: Option<Fragments>,
    /// The offset after `moov`, where any fragments begin.
    pub(super) moov_end: u64,
    pub(super) seek_points: Vec<SeekPoint>,
}

impl Mp4Index {
    /// Refuses a file with more than `max_samples`.
    pub async fn read<F: StreamedFile>(file: &mut F, max_samples: u64) -> Result<Self, F::Error> {
        let moov = BoxWalker::at(0)
            .find(file, b"moov", MAX_LEADING_BOXES)
            .await?;
        let Some(moov) = moov else {
            let start = file
                .read(0..file.length().min(container::NAMING_LENGTH))
                .await?;
            let why = container::name(&start)
                .map_or("it is not a complete MP4 file".into(), |name| {
                    format!("it is {name}, and the only supported container is MP4")
                });
            return Err(Unplayable::because(why).into());
        };
        let (moov_end, body) = (moov.body.end, read_bounded(file, moov.body).await?);
        let mut index = file
            .compute(move || Self::of(&Movie(&body), moov_end, max_samples))
            .await
            .ok_or(Unplayable::because("its index cannot be read"))?
            .ok_or(Unplayable::because(
                "it lists more frames than it has bytes, or than fit in rtsp.index_memory",
            ))?;
        if index.streams.is_empty() {
            let mut why =
                String::from("it has no track of H.264, HEVC, VP9, AAC, Opus, MP3 or AC-3");
            why.extend(index.left_out.iter().flat_map(|track| ["; ", track]));
            return Err(Unplayable::because(why).into());
        }
        if index.is_fragmented() {
            index.read_first_fragment(file).await?;
            if !index.read_sidx(file).await? {
                index.read_mfra(file).await?;
            }
            for seek_point in &mut index.seek_points {
                seek_point.seconds -= index.start;
            }
        }
        Ok(index)
    }

    pub fn streams(&self) -> &[ElementaryStream] {
        &self.streams
    }

    /// A sentence for each video or audio track that is not among the streams.
    pub fn left_out(&self) -> &[String] {
        &self.left_out
    }

    /// In seconds, if the file states it.
    pub fn duration(&self) -> Option<f64> {
        self.duration
    }

    /// The stated duration, or else a guess.
    pub fn estimated_duration(&self) -> Option<f64> {
        self.duration
            .filter(|seconds| *seconds > 0.0)
            .or(self.likely_duration)
    }

    pub fn is_fragmented(&self) -> bool {
        self.fragments.is_some()
    }

    /// About how much memory it takes.
    pub fn weight(&self) -> u64 {
        let samples: usize = self.tracks.iter().map(|track| track.samples.len()).sum();
        (4096 + samples * size_of::<SampleRef>() + self.seek_points.len() * size_of::<SeekPoint>())
            as u64
    }

    /// The stream at whose keyframes play starts, of those that are wanted.
    pub fn lead(&self, is_wanted: impl Fn(usize) -> bool) -> usize {
        (0..self.streams.len())
            .filter(|stream| is_wanted(*stream))
            .min_by_key(|stream| self.streams[*stream].role != StreamRole::Video)
            .unwrap_or(0)
    }

    pub(super) fn stream_of(&self, run: &TrackRun) -> Option<usize> {
        self.tracks.iter().position(|track| track.id == run.track)
    }

    pub(super) fn timescale(&self, stream: usize) -> f64 {
        f64::from(self.streams[stream].format.timescale)
    }

    /// The samples that a `moof` box lists. `None` if it is malformed.
    pub(super) async fn read_fragment<F: StreamedFile>(
        &self,
        file: &mut F,
        moof: FileBox,
    ) -> Result<Option<Vec<TrackRun>>, F::Error> {
        let body = read_bounded(file, moof.body).await?;
        Ok(self
            .fragments
            .as_ref()
            .and_then(|fragments| fragments.read(&body, moof.offset)))
    }

    fn of(movie: &Movie<'_>, moov_end: u64, max_samples: u64) -> Option<Self> {
        let mut budget = max_samples.checked_sub(movie.sample_count())?;
        let mut index = Self {
            streams: Vec::new(),
            tracks: Vec::new(),
            left_out: Vec::new(),
            duration: movie.duration().map(|duration| duration.as_secs_f64()),
            likely_duration: None,
            start: 0.0,
            fragments: Fragments::of(movie),
            moov_end,
            seek_points: Vec::new(),
        };
        for (number, role, track) in movie.streamable_tracks() {
            let track = track.and_then(|track| match index.streams.len() {
                MAX_STREAMS.. => Err(format!("is beyond the limit of {MAX_STREAMS} tracks")),
                _ => Ok(track),
            });
            let track = match track {
                Ok(track) => track,
                Err(_) if index.left_out.len() == MAX_LEFT_OUT => continue,
                Err(why) => {
                    let medium = role.medium_name();
                    index
                        .left_out
                        .push(format!("{medium} track {number} {why}"));
                    continue;
                }
            };
            let mut end_ticks = 0;
            let mut samples =
                sample_refs::of_samples(&track.format, &track.samples, &mut end_ticks);
            if !index.is_fragmented() {
                samples = sample_refs::apply_edits(&track, &samples, &mut budget)?;
            }
            index.tracks.push(IndexedTrack {
                id: track.id,
                samples,
                end_ticks,
            });
            index.streams.push(ElementaryStream {
                role,
                format: track.format,
            });
        }
        Some(index)
    }

    /// Finds `start` and `likely_duration`, for a file whose samples are all in fragments.
    async fn read_first_fragment<F: StreamedFile>(&mut self, file: &mut F) -> Result<(), F::Error> {
        if self.tracks.iter().any(|track| !track.samples.is_empty()) {
            return Ok(());
        }
        let mut walker = BoxWalker::at(self.moov_end);
        let Some(moof) = walker.find(file, b"moof", MAX_LEADING_BOXES).await? else {
            return Ok(());
        };
        let (mut start, mut seconds, mut bytes) = (f64::MAX, 0.0_f64, 0.0);
        for run in self.read_fragment(file, moof).await?.unwrap_or_default() {
            let sum = |of: fn(&Sample) -> u32| -> f64 {
                run.samples
                    .iter()
                    .map(|(sample, _)| f64::from(of(sample)))
                    .sum()
            };
            bytes += sum(|sample| sample.size);
            if let Some(stream) = self.stream_of(&run) {
                let ticks = run
                    .ticks
                    .unwrap_or(0)
                    .saturating_sub(self.streams[stream].format.edit.skip);
                start = start.min(ticks as f64 / self.timescale(stream));
                seconds = seconds.max(sum(|sample| sample.duration) / self.timescale(stream));
            }
        }
        // Less than a second is the decoder's delay, or one track's lag behind another.
        if (1.0..f64::MAX).contains(&start) {
            self.start = start;
        }
        self.likely_duration =
            Some(file.length() as f64 * seconds / bytes).filter(|seconds| seconds.is_normal());
        Ok(())
    }

    /// Takes seek points from a `sidx` after `moov`, and tells whether they cover the whole file.
    async fn read_sidx<F: StreamedFile>(&mut self, file: &mut F) -> Result<bool, F::Error> {
        let Some(sidx) = BoxWalker::at(self.moov_end).find(file, b"sidx", 1).await? else {
            return Ok(false);
        };
        let body = read_bounded(file, sidx.body.clone()).await?;
        self.seek_points = indexed_seek_points(&body, sidx.body.end).unwrap_or_default();
        match self.seek_points.pop() {
            Some(end) if end.offset > file.length() / 2 && self.seek_points.len() > 1 => {
                self.duration = self.duration.or(Some(end.seconds - self.start));
                Ok(true)
            }
            _ => Ok(false),
        }
    }

    /// Takes seek points from an `mfra` at the file's end. The last of them gives the duration.
    async fn read_mfra<F: StreamedFile>(&mut self, file: &mut F) -> Result<(), F::Error> {
        let length = file.length();
        let tail = file.read(length.saturating_sub(12)..length).await?;
        let size = tail
            .strip_prefix(b"mfro\0\0\0\0")
            .and_then(|mut size| size.try_get_u32().ok());
        let Some(offset) = size.and_then(|size| length.checked_sub(size.into())) else {
            return Ok(());
        };
        let Some(mfra) = BoxWalker::at(offset).find(file, b"mfra", 1).await? else {
            return Ok(());
        };
        let lead = self.lead(|_| true);
        let (track, timescale) = (self.tracks[lead].id, self.streams[lead].format.timescale);
        let body = read_bounded(file, mfra.body).await?;
        self.seek_points = listed_seek_points(&body, track, timescale).unwrap_or_default();

        if self.duration.is_none()
            && let Some(last) = self.seek_points.last()
            && let Some(moof) = BoxWalker::at(last.offset).next(file).await?
        {
            let runs = self.read_fragment(file, moof).await?.unwrap_or_default();
            let end = runs
                .iter()
                .find(|run| run.track == track)
                .and_then(end_ticks);
            self.duration = end.map(|end| end as f64 / f64::from(timescale) - self.start);
        }
        Ok(())
    }
}

fn end_ticks(run: &TrackRun) -> Option<u64> {
    let durations = run
        .samples
        .iter()
        .map(|(sample, _)| u64::from(sample.duration));
    Some(durations.fold(run.ticks?, u64::saturating_add))
}

async fn read_bounded<F: StreamedFile>(file: &mut F, body: Range<u64>) -> Result<Bytes, F::Error> {
    if body.end - body.start > MAX_BOX_SIZE {
        return Err(Unplayable::because("its index is too large").into());
    }
    file.read(body).await
}
