//! Shares a viewer's rate by priority: audio, then the base layer, then the layers above it, each
//! with its repair packets (Yu et al., section IV.B). Pure. Rates are in bit/s.

use crate::media::frames::Batch;
use crate::media::packed::Mode;
use crate::media::rtp::{MAX_PAYLOAD, repair};

/// What headers add, down to IP.
const HEADERS: f64 = 1.07;

/// A whole layer is taken up again only once the rate has this much to spare.
const MARGIN: f64 = 1.1;

/// Packets that are protected alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PacketClass {
    Audio,
    Base,
    Enhancement,
}

/// How much loss to expect, and how much each [`PacketClass`] may be left with.
#[derive(Clone, Copy)]
pub struct Protection {
    pub loss: f64,
    pub targets: [f64; 3],
}

impl Protection {
    pub fn repairs(self, class: PacketClass, packets: usize) -> usize {
        repair::needed(packets, self.loss, self.targets[class as usize])
    }

    /// What a source of `rate` takes on the wire (equations 9 and 10).
    pub fn cost(self, class: PacketClass, rate: f64) -> f64 {
        let packets = (rate / 8.0 / MAX_PAYLOAD as f64)
            .ceil()
            .clamp(1.0, repair::SPAN.into());
        HEADERS * rate * (1.0 + self.repairs(class, packets as usize) as f64 / packets)
    }
}

pub struct LayerScheduler {
    mode: Option<Mode>,
    /// The mean of each layer.
    rates: Vec<f64>,
    /// What was sent of the last batch.
    layers: usize,
    /// Bits by which FGS batches have gone over their share.
    debt: f64,
}

impl LayerScheduler {
    pub fn new(mode: Option<Mode>, rates: Vec<f64>) -> Self {
        Self {
            mode,
            layers: rates.len().max(1),
            rates,
            debt: 0.0,
        }
    }

    /// The mean cost of so many layers.
    pub fn cost(&self, layers: usize, protection: Protection) -> f64 {
        let upper: f64 = self.rates.iter().take(layers).skip(1).sum();
        match (self.mode, self.rates.first().copied().unwrap_or(0.0)) {
            // A frame of spatial layers is lost or not as a whole.
            (Some(Mode::Spatial), base) => protection.cost(PacketClass::Base, base + upper),
            (_, base) => {
                protection.cost(PacketClass::Base, base)
                    + protection.cost(PacketClass::Enhancement, upper)
            }
        }
    }

    pub fn all_layers(&self) -> usize {
        self.rates.len().max(1)
    }

    fn affordable(&self, rate: f64, protection: Protection) -> usize {
        (2..=self.rates.len())
            .rev()
            .find(|layers| self.cost(*layers, protection) <= rate)
            .unwrap_or(1)
    }

    /// How many layers are worth reading of the next batch.
    pub fn wanted(&self, rate: Option<f64>, protection: Protection) -> usize {
        let spare = usize::from(self.mode.is_some_and(Mode::has_bitplanes));
        rate.map_or(usize::MAX, |rate| {
            self.affordable(rate * 1.25, protection) + spare
        })
        .min(self.all_layers())
    }

    /// How many layers to send of `batch`. `is_audio` tells the streams apart.
    pub fn choose(
        &mut self,
        batch: &Batch,
        is_audio: impl Fn(usize) -> bool + Copy,
        rate: Option<f64>,
        protection: Protection,
    ) -> f64 {
        if self.mode.is_some_and(Mode::has_bitplanes) {
            return rate.map_or(batch.layers as f64, |rate| {
                self.cut_bitplanes(batch, is_audio, rate, protection)
            });
        }
        let affordable = |margin: f64| {
            rate.map_or(usize::MAX, |rate| {
                self.affordable(rate / margin, protection)
            })
        };
        // A layer can be left out from any frame on, but needs its own past to come back.
        let is_at_key = batch
            .frames
            .iter()
            .find(|frame| !is_audio(frame.stream))
            .is_some_and(|frame| frame.stamp.is_key);
        let higher = if is_at_key {
            affordable(MARGIN).min(if rate.is_some() {
                self.layers + 1
            } else {
                usize::MAX
            })
        } else {
            0
        };
        self.layers = self
            .layers
            .min(affordable(1.0))
            .max(higher)
            .min(batch.layers);
        self.layers as f64
    }

    fn cut_bitplanes(
        &mut self,
        batch: &Batch,
        is_audio: impl Fn(usize) -> bool + Copy,
        rate: f64,
        protection: Protection,
    ) -> f64 {
        let seconds = batch.seconds.max(1e-3);
        let rate_of = |bytes: usize| 8.0 * bytes as f64 / seconds;
        let audio = protection.cost(PacketClass::Audio, rate_of(batch.size(0, is_audio)));
        let base = protection.cost(
            PacketClass::Base,
            rate_of(batch.size(0, |stream| !is_audio(stream))),
        );
        let left = rate - self.debt / seconds - audio - base;
        self.debt = (-left * seconds).clamp(0.0, rate);
        let mut room =
            left.max(0.0).powi(2) / protection.cost(PacketClass::Enhancement, left.max(1.0));
        for layer in 1..batch.layers {
            let slice = rate_of(batch.size(layer, |_| true));
            if slice > room {
                // A share of the first slice would leave some frames with no picture, and flicker.
                return layer as f64 + if layer > 1 { room / slice } else { 0.0 };
            }
            room -= slice;
        }
        batch.layers as f64
    }
}
