//! The layers of a packed title, as admission sees them.

use crate::ids::{ObjectId, TitleId};
use crate::units::Rate;

pub struct Layer {
    pub object: ObjectId,
    pub mean_rate: Rate,
    /// Its effective bandwidth, which allows for its bursts.
    pub effective_rate: Rate,
    /// What the HLS ladder states as the peak of the layers up to this one. Zero beyond its rungs.
    pub peak_rate: Rate,
}

/// The base layer comes first. Each layer is the track with its index as id.
pub struct LayerStack {
    pub title: TitleId,
    pub layers: Vec<Layer>,
    /// How many of them are rungs of its HLS ladder.
    pub rungs: usize,
}
