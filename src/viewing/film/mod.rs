//! A title as frames, for a listener that sends it at its own pace. It is one viewing, with the
//! same cache, access rules and admission as any other.

mod cues;
mod index;
mod plain;
mod spool;

use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::BoxStream;
use parking_lot::Mutex;

use super::packed::Layered;
use super::session::Attendance;
use super::{Denial, Viewings, Visit};
use crate::media::frames::{Batch, ElementaryStream};
use crate::media::packed::{Mode, split_target};
use crate::time::Time;
use crate::units::Rate;
use plain::Plain;

pub use index::Indexes;

pub type Batches = BoxStream<'static, Result<Batch, Denial>>;

pub struct Film {
    pub streams: Vec<ElementaryStream>,
    /// In seconds. A fragmented file may not tell.
    pub duration: Option<f64>,
    pub mode: Option<Mode>,
    /// The mean rate of each layer that the viewer may have, where it is known.
    pub rates: Vec<Rate>,
    attendance: Attendance,
    reel: Reel,
}

enum Reel {
    Plain(Plain),
    Layered(Layered),
}

/// What to read of a film.
#[derive(Clone)]
pub struct Selection {
    pub from: f64,
    /// For each stream.
    pub wanted: Vec<bool>,
    /// Only keyframes of video, at least so many seconds apart.
    pub trick_play: Option<f64>,
    pub steering: Arc<Mutex<Steering>>,
}

/// What the sender asks of the next batch.
#[derive(Clone, Copy)]
pub struct Steering {
    pub layers: usize,
    /// When it has to be there, once the clock runs. Upper layers are not waited for beyond that.
    pub due: Option<Time>,
}

impl Viewings {
    /// Reads a title's index. Nothing is reserved until [`Film::admit`]. Only with `bitplanes` does
    /// an FGS title have more than its base layer.
    pub async fn open_film(
        self: &Arc<Self>,
        visit: Visit,
        bitplanes: bool,
    ) -> Result<Film, Denial> {
        let (attendance, reel) = if split_target(&visit.ask().target).is_some() {
            Layered::open(self, visit, bitplanes)
                .await
                .map(|(attendance, own)| (attendance, Reel::Layered(own)))?
        } else {
            Plain::open(self, visit)
                .await
                .map(|(attendance, own)| (attendance, Reel::Plain(own)))?
        };
        let (streams, duration, mode, rates) = match &reel {
            Reel::Plain(own) => (
                own.index.streams.clone(),
                own.index.duration,
                None,
                own.rate().into_iter().collect(),
            ),
            Reel::Layered(own) => (
                own.streams(),
                Some(own.title().duration().as_secs_f64()),
                Some(own.title().manifest.mode),
                own.rates(),
            ),
        };
        Ok(Film {
            streams,
            duration,
            mode,
            rates,
            attendance,
            reel,
        })
    }
}

impl Film {
    /// Reserves the link for the most layers that fit it, and the viewer's own `bandwidth`.
    pub async fn admit(&mut self, bandwidth: Option<Rate>) -> Result<(), Denial> {
        if let Some((bandwidth, least)) = bandwidth
            .zip(self.rates.first().copied())
            .filter(|(bandwidth, least)| least > bandwidth)
        {
            return Err(Denial::TooNarrow { bandwidth, least });
        }
        match &mut self.reel {
            Reel::Plain(own) => own.admit(&self.attendance).await,
            Reel::Layered(own) => {
                own.admit(&self.attendance, bandwidth).await?;
                self.rates = own.rates();
                Ok(())
            }
        }
    }

    /// Play has come to the end, and needs nothing from the link until the next [`Self::read`].
    pub fn rest(&self) {
        let viewing = &self.attendance.viewing;
        let mut state = viewing.state.lock();
        state
            .cursors
            .iter_mut()
            .for_each(|cursor| cursor.is_done = true);
        viewing.reserve(&mut state);
        state.cursors.clear();
    }

    /// Play goes on from `position` after a pause, and so falls behind those whose fills it shared.
    pub fn resume(&self, position: f64) {
        let viewing = &self.attendance.viewing;
        let epoch = Time::now() - Duration::try_from_secs_f64(position).unwrap_or_default();
        let mut state = viewing.state.lock();
        state
            .cursors
            .iter_mut()
            .for_each(|cursor| cursor.epoch = epoch);
        viewing.reserve(&mut state);
    }

    /// Where play starts, which is at a keyframe, and the frames from there on.
    pub async fn read(&self, selection: Selection) -> Result<(f64, Batches), Denial> {
        match &self.reel {
            Reel::Plain(own) => own.read(&self.attendance, selection).await,
            Reel::Layered(own) => {
                own.read(&self.attendance, selection, self.streams.clone())
                    .await
            }
        }
    }
}

impl Drop for Film {
    /// No later request could continue the viewing, so its reservation ends now.
    fn drop(&mut self) {
        self.attendance.finish();
    }
}
