//! The last day, for the dashboard's charts. It is kept in the cache folder's `history` file.

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::cache::{Cache, StateFile};
use crate::failures::Cause;
use crate::metrics::{Metrics, Verdict};
use crate::time::Time;

const HOUR: u64 = 3_600_000;
const DAY: u64 = 24 * HOUR;

/// The milliseconds between points: beyond the last hour, and on disk within it.
const COARSE_STEP: u64 = 300_000;
const SAVED_STEP: u64 = 10_000;

/// Counts are running totals, and rates are in bit/s.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct HistoryPoint {
    /// In milliseconds since 1970.
    time: u64,
    origin_bytes: u64,
    sent_bytes: u64,
    refusals: u64,
    /// Requests that failed because an origin was down or faulty.
    origin_failures: u64,
    viewings: i64,
    /// Zero for a link that is unlimited, or yet to be measured.
    budget: i64,
    reserved: i64,
    cache_bytes: i64,
    cache_size: i64,
}

pub struct History {
    points: Mutex<Vec<HistoryPoint>>,
    /// The last point of the earlier run, from whose totals this one goes on.
    base: HistoryPoint,
}

/// Keeps the last point in each `step` of the points `before` a time.
fn thin(points: &mut Vec<HistoryPoint>, step: u64, before: u64) {
    points.dedup_by(|later, earlier| {
        let is_same_step = later.time < before && later.time / step == earlier.time / step;
        if is_same_step {
            *earlier = *later;
        }
        is_same_step
    });
}

impl History {
    /// Blocks.
    pub fn load(cache: &Cache) -> Self {
        let file = cache.state(StateFile::History).read();
        let rows = csv::Reader::from_reader(&file[..]).into_deserialize();
        let mut points: Vec<HistoryPoint> = rows.flatten().collect();
        let base = points.last().copied().unwrap_or_default();
        // The clock may have been set back.
        points.retain(|point| point.time < Time::now().millis());
        Self {
            points: Mutex::new(points),
            base,
        }
    }

    /// Queues as many of the latest points for the disk as fit.
    pub fn save(&self, cache: &Cache) {
        let (file, mut points) = (cache.state(StateFile::History), self.points.lock().clone());
        let last_minute = Time::now().millis().saturating_sub(60_000);
        thin(&mut points, SAVED_STEP, last_minute);
        while !points.is_empty() {
            let mut rows = csv::Writer::from_writer(Vec::new());
            let written = points.iter().try_for_each(|point| rows.serialize(point));
            match written.ok().and(rows.into_inner().ok()) {
                Some(bytes) if bytes.len() as u64 <= file.capacity() => return file.write(bytes),
                _ => drop(points.drain(..points.len().div_ceil(4))),
            }
        }
    }

    pub fn after(&self, time: u64) -> Vec<HistoryPoint> {
        let points = self.points.lock();
        points[points.partition_point(|point| point.time <= time)..].to_vec()
    }

    /// Called every second, with the gauges up to date.
    pub fn record(&self, metrics: &Metrics) {
        let base = &self.base;
        let failures = |causes: [Cause; 2]| causes.map(|cause| metrics.failures.of(cause).get());
        let [down, faulty] = failures([Cause::OriginDown, Cause::OriginError]);
        let [over_quota, denied] = failures([Cause::QuotaSpent, Cause::Denied]);
        let point = HistoryPoint {
            time: Time::now().millis(),
            origin_bytes: base.origin_bytes + metrics.origin_bytes.get(),
            sent_bytes: base.sent_bytes + metrics.sent_bytes(),
            refusals: base.refusals
                + metrics.admissions.of(Verdict::Refused).get()
                + over_quota
                + denied,
            origin_failures: base.origin_failures + down + faulty,
            viewings: metrics.active_viewings.get(),
            budget: 8 * metrics.link_capacity.get(),
            reserved: 8 * metrics.link_reserved.get(),
            cache_bytes: metrics.cache_bytes.get(),
            cache_size: metrics.cache_limit.get(),
        };
        let mut points = self.points.lock();
        points.retain(|old| old.time + DAY >= point.time);
        thin(&mut points, COARSE_STEP, point.time.saturating_sub(HOUR));
        points.push(point);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn old_points_are_thinned_and_the_latest_totals_stay() {
        let point = |time| HistoryPoint {
            time,
            ..Default::default()
        };
        let mut points = (0..35).map(point).collect();
        thin(&mut points, 10, 32);
        let times: Vec<_> = points.iter().map(|point| point.time).collect();
        assert_eq!(times, [9, 19, 29, 31, 32, 33, 34]);
    }
}
