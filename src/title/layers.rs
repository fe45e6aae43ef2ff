//! The layers of a packed title, as admission sees them.

use crate::ids::{ObjectId, TitleId};
use crate::units::Rate;

pub struct Layer {
    pub object: ObjectId,
    pub mean_rate: Rate,
    /// The bitrate to reserve for it, which allows for its bursts.
    pub effective_rate: Rate,
}

/// The base layer comes first. Each layer is the track with its index as id.
pub struct LayerStack {
    pub title: TitleId,
    pub layers: Vec<Layer>,
}
