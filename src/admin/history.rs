//! The last hour, second by second, for the dashboard's charts.

use std::collections::VecDeque;

use parking_lot::Mutex;
use serde::Serialize;

use crate::metrics::{Metrics, Verdict};
use crate::time::Time;

const LENGTH: usize = 3600;

/// Counts are totals since the start, and rates are in bit/s.
#[derive(Clone, Copy, Serialize)]
pub struct HistoryPoint {
    /// In milliseconds since 1970.
    time: u64,
    origin_bytes: u64,
    sent_bytes: u64,
    refusals: u64,
    viewings: i64,
    /// Zero for a link that is unlimited, or yet to be measured.
    budget: i64,
    reserved: i64,
    cache_bytes: i64,
    cache_size: i64,
}

#[derive(Default)]
pub struct History(Mutex<VecDeque<HistoryPoint>>);

impl History {
    pub fn after(&self, time: u64) -> Vec<HistoryPoint> {
        self.0
            .lock()
            .iter()
            .filter(|point| point.time > time)
            .copied()
            .collect()
    }

    /// Called every second, with the gauges up to date.
    pub fn record(&self, metrics: &Metrics) {
        let point = HistoryPoint {
            time: Time::now().0 / 1000,
            origin_bytes: metrics.origin_bytes.get(),
            sent_bytes: metrics.response_bytes.total() + metrics.rtp_bytes.get(),
            refusals: metrics.admissions.of(Verdict::Refused).get(),
            viewings: metrics.active_viewings.get(),
            budget: 8 * metrics.link_capacity.get(),
            reserved: 8 * metrics.link_reserved.get(),
            cache_bytes: metrics.cache_bytes.get(),
            cache_size: metrics.cache_limit.get(),
        };
        let mut points = self.0.lock();
        let excess = (points.len() + 1).saturating_sub(LENGTH);
        points.drain(..excess);
        points.push_back(point);
    }
}
