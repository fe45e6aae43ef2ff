//! Learns an MP4 or MOV file's duration, its rate, and the place of its `moov`.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use http::header;

use crate::cache::{ObjectHandle, Placement};
use crate::link::effective_rate;
use crate::media::mp4::{BoxHeader, Movie, indexed_intervals};
use crate::media::{ContentKind, Medium, Timing, has_extension};
use crate::source::Source;
use crate::units::Rate;

const MAX_BOXES: usize = 32;
const MAX_MOOV_SIZE: u64 = 64 << 20;

/// How much is asked of the origin to see one box's header, since its body is often wanted next.
const GLANCE: u64 = 8 * 1024;

/// The largest box that is fetched just to decide on a viewer. Beyond it, the mean rate times
/// [`GUESSED_BURSTINESS`] stands in until the player has brought the box into the cache.
const MAX_PEEK: u64 = 128 * 1024;
const GUESSED_BURSTINESS: f64 = 1.25;

/// Whether an object could be an MP4 file.
pub fn is_worthwhile(found: &ObjectHandle) -> bool {
    let path = found.key().path();
    let is_unnamed = ContentKind::of_path(path) == ContentKind::Other
        && found.placement().medium != Medium::Other;
    let is_named = has_extension(path, &["mp4", "m4v", "m4a", "mov", "3gp"]);
    (is_named || is_unnamed)
        && found.length().is_some()
        && !found.headers().contains_key(header::CONTENT_ENCODING)
}

/// Why a survey stopped.
enum Halt {
    /// The bytes that it needs next are not here yet.
    Later,
    /// There is nothing more to learn.
    Never,
}

struct Survey<'a> {
    found: &'a ObjectHandle,
    length: u64,
    may_fetch: bool,
    /// The bytes last fetched, and their offset.
    fetched: (u64, Bytes),
}

/// Records with the object what can be learned of it: from what is at hand, or with `may_fetch`
/// from a few small requests. `loss` bounds the chance that its rate is exceeded.
pub async fn survey(found: &ObjectHandle, may_fetch: bool, loss: f64) {
    let mut survey = Survey {
        found,
        length: found.length().unwrap_or(0),
        may_fetch,
        fetched: (0, Bytes::new()),
    };
    if !matches!(survey.run(loss).await, Err(Halt::Later)) {
        found.close_survey();
    }
}

impl Survey<'_> {
    async fn run(&mut self, loss: f64) -> Result<(), Halt> {
        let mut offset = 0;
        // Once `moov` has announced fragments: the duration, if it states one.
        let mut fragmented: Option<Option<Duration>> = None;
        for _ in 0..MAX_BOXES {
            let bytes = self
                .read(offset..self.length.min(offset + BoxHeader::MAX_LENGTH))
                .await?;
            let header = BoxHeader::parse(&bytes, self.length - offset)
                .filter(|header| offset > 0 || header.can_be_first());
            let Some(header) = header else { break };
            let body = offset + header.length..offset + header.size;
            match &header.kind {
                b"mdat" | b"moof" if fragmented.is_some() => break,
                b"moof" => return Err(Halt::Never),
                b"mdat" if body.end < self.length && self.length - body.end <= MAX_MOOV_SIZE => {
                    self.found.place(Placement {
                        opening_from: Some(body.end),
                        ..self.found.placement()
                    });
                }
                b"moov" if header.size <= MAX_MOOV_SIZE => {
                    match self.read_moov(body.clone(), loss).await? {
                        Some(duration) => fragmented = Some(duration),
                        None => return Ok(()),
                    }
                }
                b"sidx" if fragmented.is_some() && header.size <= MAX_PEEK => {
                    let intervals =
                        indexed_intervals(&self.read(body.clone()).await?).unwrap_or_default();
                    // An index of just the first fragment says nothing of the whole.
                    if intervals.iter().map(|(bytes, _)| bytes).sum::<u64>() >= self.length / 2 {
                        return self.record(&intervals, 0, loss);
                    }
                }
                _ => {}
            }
            offset = body.end;
        }

        self.guess(fragmented.flatten().ok_or(Halt::Never)?, true);
        Ok(())
    }

    /// Records the timing of a plain movie. For a fragmented one, returns the duration if stated.
    async fn read_moov(
        &mut self,
        body: Range<u64>,
        loss: f64,
    ) -> Result<Option<Option<Duration>>, Halt> {
        let size = body.end - body.start;
        if size > MAX_PEEK && !self.found.is_available(&body) {
            let beginning = self.read(body.start..body.start + 1024).await?;
            self.guess(Movie(&beginning).duration().ok_or(Halt::Later)?, false);
            return Err(Halt::Later);
        }
        let moov = self.read(body).await?;
        let read = move || {
            let movie = Movie(&moov);
            (
                movie.is_audio_only(),
                movie.is_fragmented(),
                movie.duration(),
                movie.intervals(),
            )
        };
        let (is_audio, is_fragmented, duration, intervals) = tokio::task::spawn_blocking(read)
            .await
            .map_err(|_| Halt::Never)?;
        if is_audio {
            self.found.place(Placement {
                medium: Medium::Audio,
                ..self.found.placement()
            });
        }
        if is_fragmented {
            return Ok(Some(duration));
        }
        if self
            .record(&intervals.unwrap_or_default(), size, loss)
            .is_err()
        {
            self.guess(duration.ok_or(Halt::Never)?, true);
        }
        Ok(None)
    }

    /// What the file holds beyond the `intervals` and its `index` crosses the link along with them.
    fn record(&self, intervals: &[(u64, Duration)], index: u64, loss: f64) -> Result<(), Halt> {
        let listed: u64 = intervals.iter().map(|(bytes, _)| bytes).sum();
        let rate = effective_rate(intervals, loss)
            .ok_or(Halt::Never)?
            .scaled((self.length - index) as f64 / listed as f64);
        let duration = intervals.iter().map(|(_, duration)| *duration).sum();
        self.found.set_timing(Timing {
            duration,
            rate,
            is_exact: true,
        });
        Ok(())
    }

    /// With `is_final`, no sample sizes will ever say more.
    fn guess(&self, duration: Duration, is_final: bool) {
        let rate =
            Rate::of(self.length, duration).scaled(if is_final { 1.0 } else { GUESSED_BURSTINESS });
        self.found.set_timing(Timing {
            duration,
            rate,
            is_exact: is_final,
        });
    }

    async fn read(&mut self, range: Range<u64>) -> Result<Bytes, Halt> {
        if range.is_empty() {
            return Ok(Bytes::new());
        } else if self.found.is_available(&range) {
            return self.found.bytes(range).await.map_err(|_| Halt::Later);
        }
        let (start, bytes) = &self.fetched;
        if range.start < *start || range.end > start + bytes.len() as u64 {
            self.may_fetch.then_some(()).ok_or(Halt::Later)?;
            let wider = range.start..range.end.max(range.start + GLANCE).min(self.length);
            self.fetched = (
                range.start,
                self.found.peek(wider).await.ok_or(Halt::Later)?,
            );
        }
        let (start, bytes) = &self.fetched;
        Ok(bytes.slice((range.start - start) as usize..(range.end - start) as usize))
    }
}
