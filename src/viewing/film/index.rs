//! What an MP4 file's boxes say of its tracks, read once for all who play it.

use std::ops::Range;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use tokio::task::spawn_blocking;

use super::cues::{self, Cue};
use crate::cache::{ObjectHandle, WatchProgress};
use crate::ids::{ObjectId, Version};
use crate::media::frames::{ElementaryStream, StreamRole};
use crate::media::mp4::{
    BoxHeader, Fragments, Movie, Sample, SeekPoint, TrackFormat, indexed_seek_points,
    listed_seek_points,
};
use crate::media::rtp::Codec;
use crate::source::Source;
use crate::viewing::Denial;

const MAX_BOX_SIZE: u64 = 64 << 20;
const MAX_LEADING_BOXES: usize = 64;
const MAX_STREAMS: usize = 8;

/// Of the tracks that can be sent.
pub struct Index {
    pub streams: Vec<ElementaryStream>,
    pub ids: Vec<u32>,
    /// For each stream, the samples that `moov` itself lists, and the ticks at which they end.
    pub listed: Vec<(Vec<Cue>, u64)>,
    pub duration: Option<f64>,
    /// What the first fragment suggests, for a file that states none.
    pub likely_duration: Option<f64>,
    /// The second at which its fragments begin to count, as those of a recorded live stream do.
    pub start: f64,
    /// With the offset of the first.
    pub fragments: Option<(Fragments, u64)>,
    pub seek_points: Vec<SeekPoint>,
}

/// The indexes in use, within a fixed amount of memory.
pub struct Indexes {
    cache: Cache<(ObjectId, Version), Arc<Index>, Weight>,
    /// The most that one index may have.
    cues: u64,
}

#[derive(Clone)]
struct Weight;

impl<K> Weighter<K, Arc<Index>> for Weight {
    fn weight(&self, _: &K, index: &Arc<Index>) -> u64 {
        let cues: usize = index.listed.iter().map(|(cues, _)| cues.len()).sum();
        (4096 + cues * size_of::<Cue>() + index.seek_points.len() * size_of::<SeekPoint>()) as u64
    }
}

impl Indexes {
    pub fn new(memory: u64) -> Self {
        Self {
            cache: Cache::with_weighter(16, memory, Weight),
            cues: memory / 2 / size_of::<Cue>() as u64,
        }
    }

    pub(super) async fn get(&self, file: &Boxes) -> Result<Arc<Index>, Denial> {
        self.cache
            .get_or_insert_async(&file.found.version_id(), async {
                file.index(self.cues.min(file.length())).await.map(Arc::new)
            })
            .await
    }
}

pub fn unplayable(why: &str) -> Denial {
    Denial::Unplayable(why.into())
}

/// A file's boxes, as one viewer reads them.
pub struct Boxes {
    pub found: ObjectHandle,
    pub watch_progress: Arc<WatchProgress>,
}

impl Boxes {
    pub fn length(&self) -> u64 {
        self.found.length().unwrap_or(0)
    }

    async fn bytes(&self, range: Range<u64>) -> Result<Bytes, Denial> {
        if range.end - range.start > MAX_BOX_SIZE {
            return Err(unplayable("its index is too large"));
        }
        Ok(self.found.bytes_for(&self.watch_progress, range).await?)
    }

    /// The box at `offset`, unless the file ends or is cut off there.
    pub async fn header(&self, offset: u64) -> Result<Option<BoxHeader>, Denial> {
        let left = self.length().saturating_sub(offset);
        Ok(BoxHeader::parse(
            &self
                .bytes(offset..offset + left.min(BoxHeader::MAX_LENGTH))
                .await?,
            left,
        ))
    }

    pub async fn body(&self, offset: u64, header: BoxHeader) -> Result<Bytes, Denial> {
        self.bytes(offset + header.length..offset + header.size)
            .await
    }

    async fn index(&self, most_cues: u64) -> Result<Index, Denial> {
        let mut offset = 0;
        for _ in 0..MAX_LEADING_BOXES {
            let Some(header) = self
                .header(offset)
                .await?
                .filter(|header| offset > 0 || header.can_be_first())
            else {
                break;
            };
            if &header.kind == b"moov" {
                let (body, end) = (self.body(offset, header).await?, offset + header.size);
                let mut index = spawn_blocking(move || Index::of(&Movie(&body), end, most_cues)).await.map_err(|_| unplayable("its index cannot be read"))?.ok_or_else(|| unplayable("it lists more frames than it has bytes, or than rtsp.index_memory holds"))?;
                if index.streams.is_empty() {
                    return Err(unplayable("it has no track of H.264, HEVC, VP9 or AAC"));
                } else if index.fragments.is_some() {
                    self.read_first_fragment(&mut index, end).await?;
                    self.find_seek_points(&mut index, end).await?;
                    index
                        .seek_points
                        .iter_mut()
                        .for_each(|seek_point| seek_point.seconds -= index.start);
                }
                return Ok(index);
            }
            offset += header.size;
        }
        Err(unplayable("it is not a complete MP4 file"))
    }

    async fn read_first_fragment(&self, index: &mut Index, mut offset: u64) -> Result<(), Denial> {
        let Some((fragments, _)) = index
            .fragments
            .as_ref()
            .filter(|_| index.listed.iter().all(|(cues, _)| cues.is_empty()))
        else {
            return Ok(());
        };
        for _ in 0..MAX_LEADING_BOXES {
            let Some(header) = self.header(offset).await? else {
                break;
            };
            if &header.kind != b"moof" {
                offset += header.size;
                continue;
            }
            let (mut start, mut seconds, mut bytes) = (f64::MAX, 0.0, 0.0);
            for run in fragments
                .read(&self.body(offset, header).await?, offset)
                .unwrap_or_default()
            {
                let sum = |of: fn(&Sample) -> u32| {
                    run.samples
                        .iter()
                        .map(|(sample, _)| f64::from(of(sample)))
                        .sum::<f64>()
                };
                bytes += sum(|sample| sample.size);
                if let Some(stream) = index.ids.iter().position(|id| *id == run.track) {
                    let TrackFormat {
                        timescale, edit, ..
                    } = index.streams[stream].format;
                    start = start.min(
                        run.ticks.unwrap_or(0).saturating_sub(edit.skip) as f64
                            / f64::from(timescale),
                    );
                    seconds = f64::max(
                        seconds,
                        sum(|sample| sample.duration) / f64::from(timescale),
                    );
                }
            }
            // A little is the decoder's delay, or one track's lag behind another.
            index.start = Some(start)
                .filter(|start| (1.0..f64::MAX).contains(start))
                .unwrap_or(0.0);
            index.likely_duration =
                Some(self.length() as f64 * seconds / bytes).filter(|seconds| seconds.is_normal());
            break;
        }
        Ok(())
    }

    /// From a `sidx` before the fragments or an `mfra` after them, which also give the duration.
    async fn find_seek_points(&self, index: &mut Index, offset: u64) -> Result<(), Denial> {
        if let Some(header) = self
            .header(offset)
            .await?
            .filter(|header| &header.kind == b"sidx")
        {
            index.seek_points =
                indexed_seek_points(&self.body(offset, header).await?, offset + header.size)
                    .unwrap_or_default();
            // An index of just the first fragment says nothing of the whole.
            if let Some(end) = index
                .seek_points
                .pop()
                .filter(|end| end.offset > self.length() / 2 && index.seek_points.len() > 1)
            {
                index.duration = index.duration.or(Some(end.seconds - index.start));
                return Ok(());
            }
        }
        let tail = self
            .bytes(self.length().saturating_sub(12)..self.length())
            .await?;
        let Some(start) = tail
            .strip_prefix(b"mfro\0\0\0\0")
            .and_then(|mut size| self.length().checked_sub(size.try_get_u32().ok()?.into()))
        else {
            return Ok(());
        };
        let Some(header) = self
            .header(start)
            .await?
            .filter(|header| &header.kind == b"mfra")
        else {
            return Ok(());
        };
        let lead = index.lead(|_| true);
        index.seek_points = listed_seek_points(
            &self.body(start, header).await?,
            index.ids[lead],
            index.streams[lead].format.timescale,
        )
        .unwrap_or_default();
        if let Some((last, (fragments, _))) = index
            .seek_points
            .last()
            .zip(index.fragments.as_ref())
            .filter(|_| index.duration.is_none())
            && let Some(header) = self.header(last.offset).await?
        {
            let runs = fragments
                .read(&self.body(last.offset, header).await?, last.offset)
                .unwrap_or_default();
            index.duration = runs
                .iter()
                .find(|run| run.track == index.ids[lead])
                .and_then(|run| {
                    let end = run.samples.iter().fold(run.ticks?, |ticks, (sample, _)| {
                        ticks.saturating_add(sample.duration.into())
                    });
                    Some(end as f64 / f64::from(index.streams[lead].format.timescale) - index.start)
                });
        }
        Ok(())
    }
}

impl Index {
    /// `end` is the offset after `moov`. `None` if there would be more than `most_cues`.
    fn of(movie: &Movie<'_>, end: u64, most_cues: u64) -> Option<Self> {
        let mut budget = most_cues.checked_sub(movie.sample_count())?;
        let (fragments, duration) = (
            Fragments::of(movie).map(|own| (own, end)),
            movie.duration().map(|duration| duration.as_secs_f64()),
        );
        let mut index = Self {
            streams: Vec::new(),
            ids: Vec::new(),
            listed: Vec::new(),
            duration,
            likely_duration: None,
            start: 0.0,
            fragments,
            seek_points: Vec::new(),
        };
        let supported = movie.tracks().filter(|track| {
            Codec::of(&track.format).is_some()
                && (movie.is_fragmented() || !track.samples.is_empty())
        });
        for (role, track) in supported
            .filter_map(|track| Some((StreamRole::of(track.medium)?, track)))
            .take(MAX_STREAMS)
        {
            let mut ticks = 0;
            let mut own = cues::of_samples(&track.format, &track.samples, &mut ticks);
            if index.fragments.is_none() {
                own = cues::edited(&track, &own, &mut budget)?;
            }
            index.streams.push(ElementaryStream {
                role,
                format: track.format,
            });
            index.ids.push(track.id);
            index.listed.push((own, ticks));
        }
        Some(index)
    }

    /// The stream at whose keyframes play starts, of those that are `wanted`.
    pub fn lead(&self, wanted: impl Fn(usize) -> bool) -> usize {
        (0..self.streams.len())
            .filter(|stream| wanted(*stream))
            .min_by_key(|stream| self.streams[*stream].role != StreamRole::Video)
            .unwrap_or(0)
    }
}
