//! The frames of an ordinary MP4 file.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};

use super::cues::Cue;
use super::index::{Boxes, Index, unplayable};
use super::spool::Spool;
use super::{Batches, Selection};
use crate::cache::{BufferPin, CacheRequest, ObjectHandle};
use crate::media::frames::{Batch, Frame};
use crate::origin::HEAD_SIZE;
use crate::source::{Error, RangeSpec, Source};
use crate::units::Rate;
use crate::viewing::lane::Lane;
use crate::viewing::session::Attendance;
use crate::viewing::{Answer, Denial, Fetched, Viewings, Visit};

const BATCH_SECONDS: f64 = 0.5;
const MAX_BATCH_SIZE: u64 = 64 << 20;

/// A stream's reader passes over the other streams' bytes, unless they are more than this.
const LONGEST_SKIP: u64 = 4 << 20;

pub struct Plain {
    viewings: Arc<Viewings>,
    visit: Visit,
    found: ObjectHandle,
    _hold: BufferPin,
    pub index: Arc<Index>,
}

fn asking(visit: &Visit, start: u64, end: u64) -> Visit {
    visit.with(CacheRequest {
        ranges: vec![RangeSpec::Span { start, end }],
        ..CacheRequest::clone(&visit.request)
    })
}

impl Plain {
    pub async fn open(
        viewings: &Arc<Viewings>,
        visit: Visit,
    ) -> Result<(Attendance, Self), Denial> {
        let attendance = viewings
            .sessions
            .attend(&visit, visit.request.key.id.into());
        let found = match viewings
            .fetch(&asking(&visit, 0, HEAD_SIZE), Some(&attendance))
            .await?
        {
            Fetched::Content(found) => found,
            Fetched::Other(answer) if answer.status().is_success() => {
                return Err(unplayable("the origin does not let it be cached"));
            }
            Fetched::Other(answer) => return Err(Error::Status(answer.status()).into()),
        };
        let (hold, file) = (
            found.pin(),
            Boxes {
                found,
                watch_progress: attendance.viewing.watch_progress.clone(),
            },
        );
        let index = viewings.indexes.get(&file).await?;
        Ok((
            attendance,
            Self {
                viewings: viewings.clone(),
                visit,
                found: file.found.detached(),
                _hold: hold,
                index,
            },
        ))
    }

    fn seconds(&self) -> Option<f64> {
        self.index
            .duration
            .filter(|seconds| *seconds > 0.0)
            .or(self.index.likely_duration)
    }

    pub fn rate(&self) -> Option<Rate> {
        Some(Rate(
            (self.found.length()? as f64 * 8.0 / self.seconds()?) as u64,
        ))
    }

    pub async fn admit(&self, attendance: &Attendance) -> Result<(), Denial> {
        // A survey finds no duration for a fragmented file that has at most an `mfra`.
        if let Some((seconds, rate)) = self
            .seconds()
            .zip(self.rate())
            .filter(|_| self.index.fragments.is_some() && self.found.timing().is_none())
        {
            let duration = std::time::Duration::try_from_secs_f64(seconds)
                .map_err(|_| unplayable("its duration is impossible"))?;
            self.found.set_timing(crate::media::Timing {
                duration,
                rate,
                is_exact: true,
            });
        }
        self.play_from(attendance, 0).await.map(drop)
    }

    /// Admits the viewing or moves its reservation, as a request for the rest of the file would.
    async fn play_from(
        &self,
        attendance: &Attendance,
        offset: u64,
    ) -> Result<Box<dyn Source>, Denial> {
        match self
            .viewings
            .open_file(
                &asking(&self.visit, offset, u64::MAX),
                self.found.detached(),
                attendance.clone(),
            )
            .await?
        {
            Answer::Content(source) => Ok(source),
            Answer::Relayed(reply, _) => Err(Error::Status(reply.status).into()),
        }
    }

    pub async fn read(
        &self,
        attendance: &Attendance,
        mut selection: Selection,
    ) -> Result<(f64, Batches), Denial> {
        let lead = self.index.lead(|stream| selection.wanted[stream]);
        if selection.trick_play.is_some() {
            selection.wanted = (0..selection.wanted.len())
                .map(|stream| stream == lead)
                .collect();
        }
        let file = Boxes {
            found: self.found.detached(),
            watch_progress: attendance.viewing.watch_progress.clone(),
        };
        let (mut spool, start) =
            Spool::seek(self.index.clone(), file, &selection.wanted, selection.from).await?;
        let first = spool.take(BATCH_SECONDS).await?;
        let source = self
            .play_from(
                attendance,
                first.iter().map(|(_, cue)| cue.position).min().unwrap_or(0),
            )
            .await?;
        let lanes = selection.wanted.iter().map(|_| None).collect();
        let reader = Reader {
            source,
            spool,
            next: Some(first),
            lanes,
            trick_play: selection.trick_play,
            shown: f64::MIN,
        };
        Ok((
            start,
            stream::try_unfold(reader, async |mut reader| {
                Ok(reader.next().await?.map(|batch| (batch, reader)))
            })
            .boxed(),
        ))
    }
}

struct Reader {
    source: Box<dyn Source>,
    spool: Spool,
    next: Option<Vec<(usize, Cue)>>,
    /// For each stream, with the offset that it has come to.
    lanes: Vec<Option<(Lane, u64)>>,
    trick_play: Option<f64>,
    /// The time of the last keyframe that trick play has shown.
    shown: f64,
}

impl Reader {
    async fn next(&mut self) -> Result<Option<Batch>, Denial> {
        loop {
            let mut cues = match self.next.take() {
                Some(cues) => cues,
                None => self.spool.take(BATCH_SECONDS).await?,
            };
            let Some(start) = cues
                .iter()
                .map(|(_, cue)| cue.stamp.decode)
                .reduce(f64::min)
            else {
                return Ok(None);
            };
            if let Some(distance) = self.trick_play {
                cues = cues
                    .into_iter()
                    .filter(|(_, cue)| {
                        cue.stamp.is_key && cue.stamp.present >= self.shown + distance
                    })
                    .take(1)
                    .collect();
                let Some((_, key)) = cues.first() else {
                    continue;
                };
                self.shown = key.stamp.present;
            }
            if cues.iter().map(|(_, cue)| u64::from(cue.size)).sum::<u64>() > MAX_BATCH_SIZE {
                return Err(unplayable("its frames are too large"));
            }
            let mut frames = Vec::with_capacity(cues.len());
            for (stream, cue) in cues {
                frames.push(Frame {
                    stream,
                    stamp: cue.stamp,
                    pieces: vec![self.sample(stream, cue).await?],
                });
            }
            return Ok(Some(Batch {
                frames,
                seconds: self
                    .spool
                    .front()
                    .map_or(BATCH_SECONDS, |next| next - start),
                layers: 1,
            }));
        }
    }

    async fn sample(&mut self, stream: usize, cue: Cue) -> Result<Bytes, Error> {
        let end = cue.position.saturating_add(cue.size.into());
        let near = self.lanes[stream].take().filter(|(_, at)| {
            self.trick_play.is_none()
                && cue
                    .position
                    .checked_sub(*at)
                    .is_some_and(|gap| gap <= LONGEST_SKIP)
        });
        // Reading on to the end has the cache fetch ahead. Trick play wants just the one frame.
        let (mut lane, at) = near.unwrap_or_else(|| {
            (
                Lane::new(self.source.read(
                    cue.position..if self.trick_play.is_some() {
                        end
                    } else {
                        u64::MAX
                    },
                )),
                cue.position,
            )
        });
        lane.skip((cue.position - at) as usize).await?;
        let bytes = lane.take(cue.size as usize).await?;
        self.lanes[stream] = Some((lane, end));
        Ok(bytes)
    }
}
