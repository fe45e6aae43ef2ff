//! Titles that the operator keeps from eviction, within `cache.pin_share`.

use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::cache::Cache;
use crate::ids::TitleId;
use crate::policy::Purpose;

/// Keeps a title from eviction, with the highest value that the policy knows.
pub(super) struct WarmingGuard(Arc<Cache>, TitleId);

impl WarmingGuard {
    pub fn begin(cache: &Arc<Cache>, title: TitleId) -> Self {
        cache.eviction().begin(title, Purpose::Warming);
        Self(cache.clone(), title)
    }
}

impl Drop for WarmingGuard {
    fn drop(&mut self) {
        self.0.eviction().end(self.1);
    }
}

/// What one URL has been found to consist of.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Pin {
    pub url: String,
    pub titles: Vec<TitleId>,
}

#[derive(Serialize, Deserialize)]
pub struct PinReport {
    pub url: String,
    pub bytes: u64,
    /// False while the pins before it fill the share, as after the cache has shrunk.
    pub is_held: bool,
}

pub struct Pins {
    cache: Arc<Cache>,
    share: f64,
    /// The oldest first, each with its guards while it is held.
    pins: Mutex<Vec<(Pin, Vec<WarmingGuard>)>>,
}

impl Pins {
    pub(super) fn new(cache: Arc<Cache>, share: f64, saved: Vec<Pin>) -> Self {
        let pins = Self {
            cache,
            share,
            pins: Mutex::default(),
        };
        let held = saved
            .into_iter()
            .map(|pin| (pin.clone(), pins.guards(&pin)));
        pins.pins.lock().extend(held);
        pins
    }

    fn guards(&self, pin: &Pin) -> Vec<WarmingGuard> {
        let guard = |title: &TitleId| WarmingGuard::begin(&self.cache, *title);
        pin.titles.iter().map(guard).collect()
    }

    fn bytes_of(&self, titles: &[TitleId]) -> u64 {
        let eviction = self.cache.eviction();
        titles.iter().map(|title| eviction.bytes_of(*title)).sum()
    }

    /// The disk space that all pins may take.
    pub fn limit(&self) -> u64 {
        (self.cache.eviction().capacity() as f64 * self.share) as u64
    }

    /// What the pins of other titles than these leave of that.
    pub(super) fn room_for(&self, titles: &[TitleId]) -> u64 {
        let mut others: Vec<_> = self
            .saved()
            .into_iter()
            .flat_map(|pin| pin.titles)
            .collect();
        others.retain(|title| !titles.contains(title));
        self.limit().saturating_sub(self.bytes_of(&others))
    }

    /// Tells whether there is room for it. It replaces any pin of the same titles.
    pub(super) fn add(&self, pin: Pin) -> bool {
        let fits = self.bytes_of(&pin.titles) <= self.room_for(&pin.titles);
        if fits {
            let (guards, mut pins) = (self.guards(&pin), self.pins.lock());
            pins.retain(|(own, _)| !own.titles.iter().any(|title| pin.titles.contains(title)));
            pins.push((pin, guards));
        }
        fits
    }

    /// Removes the pin that has this `url` or `title`, and tells whether there was one.
    pub(super) fn remove(&self, url: &str, title: Option<TitleId>) -> bool {
        let is_meant = |(pin, _): &mut (Pin, _)| {
            pin.url == url || title.is_some_and(|own| pin.titles.contains(&own))
        };
        self.pins.lock().extract_if(.., is_meant).count() > 0
    }

    pub fn holds(&self, title: TitleId) -> bool {
        let pins = self.pins.lock();
        pins.iter()
            .flat_map(|(_, guards)| guards)
            .any(|guard| guard.1 == title)
    }

    /// Holds the oldest pins that fit the share, and lets go of the others. Returns what they take.
    pub(super) fn review(&self) -> u64 {
        let (limit, mut held) = (self.limit(), 0);
        for (pin, guards) in self.pins.lock().iter_mut() {
            let bytes = self.bytes_of(&pin.titles);
            if held + bytes <= limit {
                held += bytes;
                if guards.is_empty() {
                    *guards = self.guards(pin);
                }
            } else if !std::mem::take(guards).is_empty() {
                tracing::warn!(
                    "{:?} no longer fits in cache.pin_share, and may be evicted",
                    pin.url
                );
            }
        }
        held
    }

    pub(super) fn saved(&self) -> Vec<Pin> {
        self.pins
            .lock()
            .iter()
            .map(|(pin, _)| pin.clone())
            .collect()
    }

    pub fn reports(&self) -> Vec<PinReport> {
        let report = |(pin, guards): &(Pin, Vec<_>)| PinReport {
            url: pin.url.clone(),
            bytes: self.bytes_of(&pin.titles),
            is_held: !guards.is_empty(),
        };
        self.pins.lock().iter().map(report).collect()
    }
}
