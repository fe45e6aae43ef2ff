//! The frames of a packed title. The base layer is waited for; an upper layer only until its batch
//! is due, and what could not come by then is not asked for (Yu et al., section IV.A.1).

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::batches::{Batches, DemuxError, FrameSelection};
use crate::cache::{ObjectHandle, ReadMode, WatchProgress};
use crate::media::frames::{Batch, ElementaryStream, StreamRole};
use crate::media::packed::{Mode, PackedTitle};
use crate::source::{ChunkReader, Chunks, Error};
use crate::time::Time;

/// Upper layers are fetched about so many seconds at a time, once fewer than half as many are available.
const SECONDS_AHEAD: f64 = 8.0;

/// How long the first batch waits for its upper layers.
const START_TIMEOUT: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(10);

/// How many layers the viewer's share of the link carries at the moment, if not all.
pub type LayerLimit = Box<dyn Fn() -> Option<usize> + Send + Sync>;

struct LayerFile {
    object: ObjectHandle,
    /// At most one, which ends with the demuxer.
    fetches: JoinSet<Result<(), Error>>,
    /// How long the last fetch took to bring its first chunk.
    delay: Arc<Mutex<Duration>>,
}

pub struct LayerDemuxer {
    title: Arc<PackedTitle>,
    streams: Vec<ElementaryStream>,
    selection: FrameSelection,
    progress: Arc<WatchProgress>,
    limit: LayerLimit,
    /// Reads on, and so has the cache fetch ahead. Trick play has none.
    base: Option<ChunkReader>,
    layers: Vec<LayerFile>,
    chunk: usize,
    /// The time of the keyframe at which play starts.
    start: f64,
    /// The time of the last keyframe that trick play has shown.
    shown: f64,
}

impl LayerDemuxer {
    /// The last chunk that begins with a keyframe no later than `from`, and that keyframe's time.
    pub fn start_for(title: &PackedTitle, from: f64) -> (usize, f64) {
        let (chunk, time) = (0..title.chunks())
            .filter_map(|chunk| Some((chunk, title.key_time(chunk)?)))
            .take_while(|(_, time)| *time <= from + 1e-3)
            .last()
            .unwrap_or_default();
        (chunk, time.max(0.0))
    }

    /// `base` is the first of `layers`, from the start's chunk on.
    pub fn new(
        title: Arc<PackedTitle>,
        streams: Vec<ElementaryStream>,
        selection: FrameSelection,
        (layers, base): (Vec<ObjectHandle>, Chunks),
        progress: Arc<WatchProgress>,
        limit: LayerLimit,
    ) -> Self {
        let (chunk, start) = Self::start_for(&title, selection.from);
        let layers = layers.into_iter().map(|object| LayerFile {
            object,
            fetches: JoinSet::new(),
            delay: Arc::default(),
        });
        Self {
            base: selection
                .trick_play
                .is_none()
                .then(|| ChunkReader::new(base)),
            layers: layers.collect(),
            title,
            streams,
            selection,
            progress,
            limit,
            chunk,
            start,
            shown: f64::MIN,
        }
    }

    pub fn into_batches(self) -> Batches {
        stream::try_unfold(self, async |mut demuxer| {
            Ok(demuxer.next().await?.map(|batch| (batch, demuxer)))
        })
        .boxed()
    }

    async fn next(&mut self) -> Result<Option<Batch>, DemuxError> {
        let trick_play = self.selection.trick_play;
        let is_shown = |chunk: &usize| match trick_play {
            Some(distance) => self
                .title
                .key_time(*chunk)
                .is_some_and(|time| time >= self.shown + distance),
            None => true,
        };
        let Some(chunk) = (self.chunk..self.title.chunks()).find(is_shown) else {
            return Ok(None);
        };
        self.chunk = chunk + 1;
        let layers = self.read_layers(chunk).await?;
        let mut batch = self.title.batch(&self.streams, chunk, layers);
        let is_video = |stream: usize| self.streams[stream].role == StreamRole::Video;
        batch.frames.retain(|frame| {
            // What follows a keyframe but is shown before it depends on the frames before that.
            let is_decodable =
                self.start == 0.0 || frame.stamp.present >= self.start || !is_video(frame.stream);
            self.selection.wanted[frame.stream] && is_decodable
        });
        if trick_play.is_some() {
            batch
                .frames
                .retain(|frame| frame.stamp.is_key && is_video(frame.stream));
            self.shown = self.title.key_time(chunk).unwrap_or(self.shown);
        }
        Ok(Some(batch))
    }

    /// One chunk of as many layers as the sender wants, and as come in time.
    async fn read_layers(&mut self, chunk: usize) -> Result<Vec<Bytes>, Error> {
        let target = *self.selection.target.lock();
        let mut wanted = target.layers.clamp(1, self.layers.len());
        if self.base.is_none() {
            // A keyframe of a temporal or FGS title is whole in its base layer.
            if self.title.manifest.mode != Mode::Spatial {
                wanted = 1;
            }
            return try_join_all((0..wanted).map(|layer| self.read(layer, chunk))).await;
        }
        let due = target.due.unwrap_or(Time::now() + START_TIMEOUT);
        // Beyond the limit, a layer is sent only where it is here already.
        let fetched = wanted.min((self.limit)().unwrap_or(wanted));
        for layer in 1..fetched {
            self.fetch_ahead(layer, chunk, due);
        }
        let (mut layers, size) = (Vec::with_capacity(wanted), self.range(0, chunk, 1).count());
        if let Some(base) = &mut self.base {
            layers.push(base.take(size).await?);
        }
        for layer in 1..wanted {
            while layer < fetched && self.is_missing(layer, chunk) && Time::now() < due {
                sleep(POLL).await;
            }
            if self.is_missing(layer, chunk) {
                break;
            }
            layers.push(self.read(layer, chunk).await?);
        }
        Ok(layers)
    }

    /// Fetches a layer from the first chunk that can still come in time. `chunk` is `due`.
    fn fetch_ahead(&mut self, layer: usize, chunk: usize, due: Time) {
        while self.layers[layer].fetches.try_join_next().is_some() {}
        let (file, title) = (&self.layers[layer], &self.title);
        if !file.fetches.is_empty() {
            return;
        }
        let chunks_per_second = title.chunks() as f64 / title.duration().as_secs_f64();
        let ahead = ((SECONDS_AHEAD * chunks_per_second).ceil() as usize).clamp(4, 16);
        let arrival = Time::now() + *file.delay.lock();
        let first = (chunk..title.chunks())
            .filter(|later| due + title.time(*later).saturating_sub(title.time(chunk)) >= arrival)
            .take(ahead / 2)
            .find(|later| self.is_missing(layer, *later));
        let Some(first) = first else {
            return;
        };
        let first_size = self.range(layer, first, 1).count();
        let mut chunks = file
            .object
            .read_as(self.range(layer, first, ahead), ReadMode::Internal);
        let (delay, began) = (file.delay.clone(), Time::now());
        self.layers[layer].fetches.spawn(async move {
            let mut arrived = 0;
            while let Some(bytes) = chunks.try_next().await? {
                if arrived < first_size {
                    *delay.lock() = Time::now() - began;
                }
                arrived += bytes.len();
            }
            Ok(())
        });
    }

    /// The bytes of a layer's file that `count` chunks take.
    fn range(&self, layer: usize, chunk: usize, count: usize) -> Range<u64> {
        let last = self.title.chunks();
        self.title
            .layer_range(layer, &(chunk.min(last)..(chunk + count).min(last)))
    }

    fn is_missing(&self, layer: usize, chunk: usize) -> bool {
        let range = self.range(layer, chunk, 1);
        !range.is_empty() && !self.layers[layer].object.is_available(&range)
    }

    fn read(
        &self,
        layer: usize,
        chunk: usize,
    ) -> impl Future<Output = Result<Bytes, Error>> + use<> {
        self.layers[layer]
            .object
            .bytes_for(&self.progress, self.range(layer, chunk, 1))
    }
}
