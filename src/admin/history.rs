//! The last hour, second by second, for the dashboard's charts.

use std::collections::VecDeque;

use parking_lot::Mutex;
use serde::Serialize;

use super::Admin;
use crate::metrics::Verdict;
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
            .filter(|moment| moment.time > time)
            .copied()
            .collect()
    }
}

impl Admin {
    /// Called every second.
    pub fn note_history(&self) {
        self.viewings.measure();
        let own = &self.metrics;
        let moment = HistoryPoint {
            time: Time::now().0 / 1000,
            origin_bytes: own.origin_bytes.get(),
            sent_bytes: own.response_bytes.total() + own.rtp_bytes.get(),
            refusals: own.admissions.of(Verdict::Refused).get(),
            viewings: own.active_viewings.get(),
            budget: 8 * own.link_capacity.get(),
            reserved: 8 * own.link_reserved.get(),
            cache_bytes: own.cache_bytes.get(),
            cache_size: own.cache_limit.get(),
        };
        let mut moments = self.history.0.lock();
        let excess = (moments.len() + 1).saturating_sub(LENGTH);
        moments.drain(..excess);
        moments.push_back(moment);
    }
}
