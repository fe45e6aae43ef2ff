//! What a sender asks of a demuxer, and what it gets.

use std::borrow::Cow;
use std::sync::Arc;

use futures_util::stream::BoxStream;
use parking_lot::Mutex;

use crate::media::frames::Batch;
use crate::media::mp4::Unplayable;
use crate::source;
use crate::time::Time;

pub type Batches = BoxStream<'static, Result<Batch, DemuxError>>;

#[derive(Debug, thiserror::Error)]
pub enum DemuxError {
    #[error("this cannot be streamed: {0}")]
    Unplayable(Cow<'static, str>),
    #[error(transparent)]
    Source(#[from] source::Error),
}

impl From<Unplayable> for DemuxError {
    fn from(Unplayable(why): Unplayable) -> Self {
        Self::Unplayable(why)
    }
}

/// Which frames of a title to read.
#[derive(Clone)]
pub struct FrameSelection {
    /// In seconds.
    pub from: f64,
    /// For each elementary stream.
    pub wanted: Vec<bool>,
    /// Only keyframes of video, at least so many seconds apart.
    pub trick_play: Option<f64>,
    /// The sender changes this as it goes.
    pub target: Arc<Mutex<BatchTarget>>,
}

/// What the sender asks of the next batch.
#[derive(Clone, Copy)]
pub struct BatchTarget {
    pub layers: usize,
    /// When it has to be there, once the clock runs. Upper layers are not waited for beyond that.
    pub due: Option<Time>,
}
