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

use super::assembled::layer_range;
use super::folder::{Folder, Opened};
use super::{Packed, Session};
use crate::cache::{ObjectHandle, ReadMode, WatchProgress};
use crate::media::Medium;
use crate::media::frames::{Batch, ElementaryStream, StreamRole};
use crate::media::packed::{Mode, PackedResource, PackedTitle, QualitySelector, split_target};
use crate::source::Error;
use crate::time::Time;
use crate::units::Rate;
use crate::viewing::film::{Batches, Selection};
use crate::viewing::lane::Lane;
use crate::viewing::session::Attendance;
use crate::viewing::watched::Progress;
use crate::viewing::{Denial, Viewings, Visit};

/// Upper layers are fetched so many chunks at a time, once fewer than half as many are at hand.
const CHUNKS_AHEAD: usize = 16;

/// How long the first batch waits for its upper layers.
const START_TIMEOUT: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(10);

pub struct Layered {
    viewings: Arc<Viewings>,
    visit: Visit,
    opened: Opened,
    /// How many layers the viewer may have.
    layers: usize,
}

fn folder<'a>(
    viewings: &'a Arc<Viewings>,
    visit: &'a Visit,
) -> Result<(Folder<'a>, QualitySelector), Denial> {
    let (path, _, query) = split_target(&visit.ask().target)
        .filter(|(_, name, _)| *name == PackedResource::Stream)
        .ok_or_else(|| {
            Denial::Unplayable(format!(
                "of a packed title, only {} is a stream",
                PackedResource::Stream
            ))
        })?;
    Ok((
        Folder::new(viewings, visit, path, query),
        QualitySelector::parse(query).map_err(Denial::BadWish)?,
    ))
}

impl Layered {
    pub async fn open(
        viewings: &Arc<Viewings>,
        visit: Visit,
        bitplanes: bool,
    ) -> Result<(Attendance, Self), Denial> {
        let (folder, selector) = folder(viewings, &visit)?;
        if matches!(selector, QualitySelector::Version(_)) {
            return Err(Denial::BadWish(
                "versions are for HTTP; ask for layers, a rate or a quality".into(),
            ));
        }
        let manifest = folder.manifest_visit();
        let attendance = viewings
            .sessions
            .attend(&visit, manifest.request.key.id.into());
        let opened = folder
            .open(&manifest, Some(&attendance))
            .await?
            .map_err(|refusal| Error::Status(refusal.status()))?;
        let is_base_alone = opened.packed.title.manifest.mode == Mode::Fgs && !bitplanes;
        let selector = opened.packed.cut(selector).map(|_| {
            if is_base_alone {
                QualitySelector::Layers(1)
            } else {
                selector
            }
        })?;
        let session = Session {
            folder: &folder,
            opened,
            attendance: Some(attendance.clone()),
        }
        .named();
        let layers = session
            .opened
            .packed
            .cut(
                session
                    .note_selector(PackedResource::Stream, selector)
                    .unwrap_or(selector),
            )?
            .layers;
        let opened = session.opened;
        Ok((
            attendance,
            Self {
                viewings: viewings.clone(),
                visit,
                opened,
                layers,
            },
        ))
    }

    pub fn title(&self) -> &PackedTitle {
        &self.opened.packed.title
    }

    pub fn streams(&self) -> Vec<ElementaryStream> {
        self.title().streams(self.layers)
    }

    pub fn rates(&self) -> Vec<Rate> {
        (0..self.layers)
            .map(|layer| self.opened.packed.mean_rate(layer))
            .collect()
    }

    fn session<'a>(&self, folder: &'a Folder<'a>, attendance: &Attendance) -> Session<'a> {
        Session {
            folder,
            opened: self.opened.duplicate(),
            attendance: Some(attendance.clone()),
        }
    }

    pub async fn admit(
        &mut self,
        attendance: &Attendance,
        bandwidth: Option<Rate>,
    ) -> Result<(), Denial> {
        let (folder, _) = folder(&self.viewings, &self.visit)?;
        let session = self.session(&folder, attendance);
        let wanted = bandwidth.map_or(self.layers, |rate| {
            self.title().cut_to_rate(rate).layers.min(self.layers)
        });
        let mut ladder = session.ladder(1..=wanted, Duration::ZERO).await;
        let rung = session
            .negotiate(&attendance.viewing, &ladder, false)
            .await?;
        attendance
            .viewing
            .advance(ladder.swap_remove(rung).remove(0), [], false);
        self.layers = rung + 1;
        Ok(())
    }

    pub async fn read(
        &self,
        attendance: &Attendance,
        selection: Selection,
        streams: Vec<ElementaryStream>,
    ) -> Result<(f64, Batches), Denial> {
        let (packed, title, viewing) = (
            self.opened.packed.clone(),
            self.title(),
            &attendance.viewing,
        );
        let keys = (0..title.chunks()).filter_map(|chunk| Some((chunk, title.key_time(chunk)?)));
        let (chunk, start) = keys
            .take_while(|(_, time)| *time <= selection.from + 1e-3)
            .last()
            .unwrap_or_default();
        let (folder, _) = folder(&self.viewings, &self.visit)?;
        let session = self.session(&folder, attendance);
        let cursor = session
            .ladder(self.layers..=self.layers, title.time(chunk))
            .await
            .remove(0)
            .remove(0);
        let (epoch, first) = (viewing.advance(cursor, [], true), chunk..chunk + 1);
        let files = try_join_all(
            (0..self.layers).map(|layer| session.open_layer(viewing, layer, &first, epoch)),
        )
        .await?;

        let (object, duration) = (files[0].key().id, title.duration());
        let progress = Arc::new(Progress {
            attendance: attendance.clone(),
            object,
            medium: Medium::Video,
            time: Duration::ZERO..duration,
            duration,
            is_part: false,
            is_last: true,
            is_playing: true,
        });
        let base = layer_range(&packed, 0, &(chunk..title.chunks()));
        progress.start_read(&files, base.start);
        let chunks = files[0].read_as(
            base.clone(),
            ReadMode::Viewer {
                prefetch_end: 0,
                window: 0,
                watch_progress: Some(viewing.watch_progress.clone()),
            },
        );
        let base = selection
            .trick_play
            .is_none()
            .then(|| Lane::new(progress.follow(chunks, base.start, Some(base.end))));
        let layers = files
            .into_iter()
            .map(|file| Layer {
                file: Arc::new(file),
                fetches: JoinSet::new(),
                delay: Arc::default(),
            })
            .collect();
        let reader = Reader {
            packed,
            streams,
            selection,
            watch_progress: viewing.watch_progress.clone(),
            base,
            layers,
            chunk,
            start: start.max(0.0),
            shown: f64::MIN,
        };
        Ok((
            reader.start,
            stream::try_unfold(reader, async |mut reader| {
                Ok(reader.next().await?.map(|batch| (batch, reader)))
            })
            .boxed(),
        ))
    }
}

struct Layer {
    file: Arc<ObjectHandle>,
    /// At most one, which ends with the reader.
    fetches: JoinSet<Result<(), Error>>,
    /// How long the last fetch took to bring its first chunk.
    delay: Arc<Mutex<Duration>>,
}

struct Reader {
    packed: Arc<Packed>,
    streams: Vec<ElementaryStream>,
    selection: Selection,
    watch_progress: Arc<WatchProgress>,
    /// Reads on, and so has the cache fetch ahead. Trick play has none.
    base: Option<Lane>,
    layers: Vec<Layer>,
    chunk: usize,
    start: f64,
    /// The time of the last keyframe that trick play has shown.
    shown: f64,
}

impl Reader {
    fn range(&self, layer: usize, chunk: usize, count: usize) -> Range<u64> {
        let last = self.packed.title.chunks();
        layer_range(
            &self.packed,
            layer,
            &(chunk.min(last)..(chunk + count).min(last)),
        )
    }

    fn read(
        &self,
        layer: usize,
        chunk: usize,
    ) -> impl Future<Output = Result<Bytes, Error>> + use<> {
        self.layers[layer]
            .file
            .bytes_for(&self.watch_progress, self.range(layer, chunk, 1))
    }

    async fn next(&mut self) -> Result<Option<Batch>, Denial> {
        let (packed, trick_play, steering) = (
            self.packed.clone(),
            self.selection.trick_play,
            *self.selection.steering.lock(),
        );
        let is_shown = |chunk: &usize| {
            trick_play.is_none_or(|distance| {
                packed
                    .title
                    .key_time(*chunk)
                    .is_some_and(|time| time >= self.shown + distance)
            })
        };
        let Some(chunk) = (self.chunk..packed.title.chunks()).find(is_shown) else {
            return Ok(None);
        };
        self.chunk = chunk + 1;
        // A keyframe of a temporal or FGS title is whole in its base layer.
        let wanted = if trick_play.is_some() && packed.title.manifest.mode != Mode::Spatial {
            1
        } else {
            steering.layers.clamp(1, self.layers.len())
        };
        let due = steering.due.unwrap_or(Time::now() + START_TIMEOUT);
        for layer in (1..wanted).filter(|_| trick_play.is_none()) {
            self.fetch_ahead(layer, chunk, due);
        }
        let size = self.range(0, chunk, 1).count();
        let mut layers = match &mut self.base {
            Some(lane) => vec![lane.take(size).await?],
            None => try_join_all((0..wanted).map(|layer| self.read(layer, chunk))).await?,
        };
        for layer in layers.len()..wanted {
            let (file, range) = (self.layers[layer].file.clone(), self.range(layer, chunk, 1));
            let is_available = || range.is_empty() || file.is_available(&range);
            while !is_available() && Time::now() < due {
                sleep(POLL).await;
            }
            if !is_available() {
                break;
            }
            layers.push(self.read(layer, chunk).await?);
        }
        let mut batch = packed.title.batch(&self.streams, chunk, layers);
        let is_video = |stream: usize| self.streams[stream].role == StreamRole::Video;
        // What follows a keyframe but is shown before it needs the frames before that.
        batch.frames.retain(|frame| {
            self.selection.wanted[frame.stream]
                && (self.start == 0.0
                    || frame.stamp.present >= self.start
                    || !is_video(frame.stream))
        });
        if trick_play.is_some() {
            batch
                .frames
                .retain(|frame| frame.stamp.is_key && is_video(frame.stream));
            self.shown = packed.title.key_time(chunk).unwrap_or(self.shown);
        }
        Ok(Some(batch))
    }

    /// Fetches a layer from the first chunk that can still come in time. `chunk` is `due`.
    fn fetch_ahead(&mut self, layer: usize, chunk: usize, due: Time) {
        while self.layers[layer].fetches.try_join_next().is_some() {}
        let (own, title) = (&self.layers[layer], &self.packed.title);
        let arrival = Time::now() + *own.delay.lock();
        let is_in_time =
            |later: &usize| due + title.time(*later).saturating_sub(title.time(chunk)) >= arrival;
        let is_missing = |later: &usize| {
            Some(self.range(layer, *later, 1))
                .is_some_and(|range| !range.is_empty() && !own.file.is_available(&range))
        };
        let first = (chunk..title.chunks())
            .filter(is_in_time)
            .take(CHUNKS_AHEAD / 2)
            .find(is_missing);
        let Some(first) = first.filter(|_| own.fetches.is_empty()) else {
            return;
        };
        let (range, size) = (
            self.range(layer, first, CHUNKS_AHEAD),
            self.range(layer, first, 1).count(),
        );
        let (mut chunks, delay, began) = (
            own.file.read_as(range, ReadMode::Internal),
            own.delay.clone(),
            Time::now(),
        );
        self.layers[layer].fetches.spawn(async move {
            let mut arrived = 0;
            while let Some(bytes) = chunks.try_next().await? {
                if arrived < size {
                    *delay.lock() = Time::now() - began;
                }
                arrived += bytes.len();
            }
            Ok(())
        });
    }
}
