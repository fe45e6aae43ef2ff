//! Counts each day's data, and keeps that count in the cache folder's `quota` file.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::cache::StateFile;
use crate::gateway::Services;
use crate::link::quota::{QuotaLevel, QuotaRecord};
use crate::metrics;
use crate::time::Time;

/// Without a quota, a kill loses at most so much of the count.
const SAVE_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Serialize, Deserialize)]
struct SavedQuota {
    /// Where the folder was, by [`Cache::name_in_place`](crate::cache::Cache::name_in_place).
    folder: String,
    #[serde(flatten)]
    record: QuotaRecord,
}

/// What the last tick saw.
struct Counted {
    received: u64,
    sent: u64,
    level: QuotaLevel,
    unsaved_since: Option<Time>,
}

pub struct Metering {
    services: Arc<Services>,
    folder: String,
    counted: Mutex<Counted>,
}

impl Metering {
    /// Goes on from the earlier run's count. Blocks.
    pub fn load(services: Arc<Services>) -> Self {
        let folder = services.cache.name_in_place("");
        if let Some::<SavedQuota>(saved) = services.cache.state(StateFile::Quota).read_json() {
            services.pacer.quota.update(|account| {
                // A fleet has counted what a copied folder remembers, under the name of its original.
                if account.fleet_nodes.is_none() || saved.folder == folder {
                    account.record = saved.record;
                }
            });
        }
        services.pacer.follow_calendar();
        Self {
            services,
            folder,
            counted: Mutex::new(Counted {
                received: 0,
                sent: 0,
                level: QuotaLevel::Plenty,
                unsaved_since: None,
            }),
        }
    }

    /// Saves the count whenever the quota needs more credit. Never returns.
    pub async fn run(self: Arc<Self>) {
        let Services { cache, pacer, .. } = &*self.services;
        loop {
            pacer.quota.needs_saving.notified().await;
            let (record, credit) = pacer.quota.record_with_credit();
            self.write(record);
            cache.state(StateFile::Quota).written().await;
            pacer.quota.grant(credit);
        }
    }

    fn write(&self, record: QuotaRecord) {
        let folder = self.folder.clone();
        let file = self.services.cache.state(StateFile::Quota);
        file.write_json(&SavedQuota { folder, record });
    }

    /// Called every second, and may block.
    pub fn tick(&self) {
        let mut counted = self.counted.lock();
        self.count(&mut counted);
        if counted
            .unsaved_since
            .take_if(|since| Time::now() - *since >= SAVE_INTERVAL)
            .is_some()
        {
            self.services.pacer.quota.needs_saving.notify_one();
        }
    }

    fn count(&self, counted: &mut Counted) {
        let Services { pacer, metrics, .. } = &*self.services;
        let (received, sent) = (metrics.origin_bytes.get(), metrics.sent_bytes());
        pacer
            .quota
            .count(received - counted.received, sent - counted.sent);
        if (received, sent) != (counted.received, counted.sent) {
            counted.unsaved_since.get_or_insert_with(Time::now);
        }
        (counted.received, counted.sent) = (received, sent);
        pacer.follow_calendar();
        let level = pacer.quota.level();
        if std::mem::replace(&mut counted.level, level) != level {
            self.log_level(level);
        }
    }

    fn log_level(&self, level: QuotaLevel) {
        let trickle = self
            .services
            .pacer
            .quota
            .read(|account| account.settings.trickle);
        match (level, trickle) {
            (QuotaLevel::Plenty, _) => tracing::info!("the data quota is no longer low or spent"),
            (QuotaLevel::Low, _) => tracing::warn!(
                "the data quota is low, so nothing is prefetched and viewers get the lowest rendition"
            ),
            (QuotaLevel::Spent, Some(rate)) => {
                tracing::warn!("the data quota is spent, so the link is limited to {rate}")
            }
            (QuotaLevel::Spent, None) => {
                tracing::warn!("the data quota is spent, so only what is cached plays")
            }
        }
    }

    /// Queues the exact count for the disk, at a clean stop.
    pub fn finish(&self) {
        self.count(&mut self.counted.lock());
        self.write(self.services.pacer.quota.record_without_credit());
    }

    pub fn update_gauges(&self) {
        let Services { pacer, metrics, .. } = &*self.services;
        let balances = pacer.quota.read(|account| account.balances());
        let periods = || ["day", "month"].into_iter().zip(balances);
        let limits = periods().map(|(name, own)| (name, own.limit.unwrap_or(0) as f64));
        metrics.quota_limit.replace(limits);
        metrics
            .quota_used
            .replace(periods().map(|(name, own)| (name, own.used as f64)));
        metrics::set(&metrics.quota_level, pacer.quota.level() as u8);
    }
}
