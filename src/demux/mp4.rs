//! The frames of an ordinary MP4 file.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};

use super::batches::{Batches, DemuxError, FrameSelection};
use super::file::CachedFile;
use crate::media::frames::{Batch, Frame};
use crate::media::mp4::{Mp4Index, SampleCursor, SampleRef};
use crate::source::{ChunkReader, Error, Source};

const BATCH_SECONDS: f64 = 0.5;
const MAX_BATCH_SIZE: u64 = 64 << 20;

/// A stream's reader passes over the other streams' bytes, unless they are more than this.
const LONGEST_SKIP: u64 = 4 << 20;

pub struct Mp4Demuxer {
    file: CachedFile,
    cursor: SampleCursor,
    /// The samples of the first batch, until that is read.
    first: Option<Vec<(usize, SampleRef)>>,
    /// One for each stream, with the offset that it has come to.
    readers: Vec<Option<(ChunkReader, u64)>>,
    trick_play: Option<f64>,
    /// The time of the last keyframe that trick play has shown.
    shown: f64,
}

impl Mp4Demuxer {
    /// A demuxer at the keyframe where play starts, and that keyframe's time.
    pub async fn seek(
        index: &Arc<Mp4Index>,
        mut file: CachedFile,
        selection: FrameSelection,
    ) -> Result<(Self, f64), DemuxError> {
        let FrameSelection {
            from,
            mut wanted,
            trick_play,
            ..
        } = selection;
        if trick_play.is_some() {
            let lead = index.lead(|stream| wanted[stream]);
            wanted = (0..wanted.len()).map(|stream| stream == lead).collect();
        }
        let (mut cursor, start) = SampleCursor::seek(index, &mut file, &wanted, from).await?;
        let demuxer = Self {
            first: Some(cursor.take(&mut file, BATCH_SECONDS).await?),
            file,
            cursor,
            readers: wanted.iter().map(|_| None).collect(),
            trick_play,
            shown: f64::MIN,
        };
        Ok((demuxer, start))
    }

    /// Where in the file the first batch begins.
    pub fn offset(&self) -> u64 {
        let positions = self
            .first
            .iter()
            .flatten()
            .map(|(_, sample)| sample.position);
        positions.min().unwrap_or(0)
    }

    /// Reads the samples from `media`, which has the same bytes as the file.
    pub fn into_batches(self, media: Box<dyn Source>) -> Batches {
        stream::try_unfold((self, media), async |(mut demuxer, media)| {
            let batch = demuxer.next(&*media).await?;
            Ok(batch.map(|batch| (batch, (demuxer, media))))
        })
        .boxed()
    }

    async fn next(&mut self, media: &dyn Source) -> Result<Option<Batch>, DemuxError> {
        loop {
            let mut samples = match self.first.take() {
                Some(samples) => samples,
                None => self.cursor.take(&mut self.file, BATCH_SECONDS).await?,
            };
            let times = samples.iter().map(|(_, sample)| sample.stamp.decode);
            let Some(start) = times.reduce(f64::min) else {
                return Ok(None);
            };
            if let Some(distance) = self.trick_play {
                let is_due = |(_, sample): &(usize, SampleRef)| {
                    sample.stamp.is_key && sample.stamp.present >= self.shown + distance
                };
                let Some(keyframe) = samples.into_iter().find(is_due) else {
                    continue;
                };
                self.shown = keyframe.1.stamp.present;
                samples = vec![keyframe];
            }
            let size: u64 = samples
                .iter()
                .map(|(_, sample)| u64::from(sample.size))
                .sum();
            if size > MAX_BATCH_SIZE {
                return Err(DemuxError::Unplayable("its frames are too large".into()));
            }
            let mut frames = Vec::with_capacity(samples.len());
            for (stream, sample) in samples {
                frames.push(Frame {
                    stream,
                    stamp: sample.stamp,
                    pieces: vec![self.read_sample(media, stream, sample).await?],
                });
            }
            return Ok(Some(Batch {
                frames,
                seconds: self
                    .cursor
                    .next_time()
                    .map_or(BATCH_SECONDS, |next| next - start),
                layers: 1,
            }));
        }
    }

    async fn read_sample(
        &mut self,
        media: &dyn Source,
        stream: usize,
        sample: SampleRef,
    ) -> Result<Bytes, Error> {
        let (start, end) = (
            sample.position,
            sample.position.saturating_add(sample.size.into()),
        );
        // Reading on to the end has the cache fetch ahead. Trick play wants just the one frame.
        let (mut reader, offset) = match self.readers[stream].take() {
            _ if self.trick_play.is_some() => (ChunkReader::new(media.read(start..end)), start),
            Some((reader, offset)) if offset <= start && start - offset <= LONGEST_SKIP => {
                (reader, offset)
            }
            _ => (ChunkReader::new(media.read(start..u64::MAX)), start),
        };
        reader.skip((start - offset) as usize).await?;
        let bytes = reader.take(sample.size as usize).await?;
        self.readers[stream] = Some((reader, end));
        Ok(bytes)
    }
}
