//! What a replay counts, and the figures that come of it.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::media::Medium;

/// What came of the requests after the warm-up. Ratios of nothing are zero.
#[derive(Clone, Debug, Default, Serialize)]
pub struct ReplayResults {
    /// Of the bytes that viewers got, those that the cache had.
    pub byte_hit_ratio: f64,
    /// Of the viewings that played, those whose opening was not all cached.
    pub delayed_start_ratio: f64,
    /// Of all viewings, those that were refused, that got fewer layers, and that had to wait.
    pub blocking: f64,
    pub lowered_ratio: f64,
    pub queued_ratio: f64,
    /// Of the revenue with nobody refused or lowered.
    pub revenue_share: f64,
    pub viewings: u64,
    pub requested_bytes: u64,
    /// In whole blocks or slices, and with what a plan has fetched.
    pub origin_bytes: u64,
    /// The byte-hit ratio of each medium that was asked for.
    pub by_medium: BTreeMap<Medium, f64>,
}

#[derive(Default)]
pub struct ReplayCounters {
    pub viewings: u64,
    pub refused: u64,
    pub lowered: u64,
    pub queued: u64,
    pub delayed: u64,
    /// For each medium, the bytes that viewers got, and those of them that the cache had.
    pub bytes: BTreeMap<Medium, (u64, u64)>,
    pub fetched: u64,
    pub revenue: f64,
    pub full_revenue: f64,
}

impl ReplayCounters {
    pub fn results(&self) -> ReplayResults {
        let ratio = |part: u64, whole: u64| {
            if whole > 0 {
                part as f64 / whole as f64
            } else {
                0.0
            }
        };
        let (bytes, hit) = self.bytes.values().fold((0u64, 0u64), |sum, own| {
            (sum.0.saturating_add(own.0), sum.1.saturating_add(own.1))
        });
        ReplayResults {
            byte_hit_ratio: ratio(hit, bytes),
            by_medium: self
                .bytes
                .iter()
                .map(|(medium, (bytes, hit))| (*medium, ratio(*hit, *bytes)))
                .collect(),
            delayed_start_ratio: ratio(self.delayed, self.viewings - self.refused),
            blocking: ratio(self.refused, self.viewings),
            lowered_ratio: ratio(self.lowered, self.viewings),
            queued_ratio: ratio(self.queued, self.viewings),
            revenue_share: if self.full_revenue > 0.0 {
                self.revenue / self.full_revenue
            } else {
                0.0
            },
            viewings: self.viewings,
            requested_bytes: bytes,
            origin_bytes: self.fetched,
        }
    }
}
