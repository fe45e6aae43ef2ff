//! Has the origins probed, and keeps what is known of them in the cache folder's `origins` file.

use std::sync::Arc;
use std::time::Duration;

use crate::cache::StateFile;
use crate::gateway::Services;
use crate::origin::{OriginReport, probe_if_due};

const PERIOD: Duration = Duration::from_millis(250);

pub fn origin_reports(services: &Services) -> Vec<OriginReport> {
    let monitors = services.origins.load().monitors();
    monitors.iter().map(|monitor| monitor.report()).collect()
}

/// Blocks.
pub fn load(services: &Services) {
    let saved: Option<Vec<OriginReport>> = services.cache.state(StateFile::Origins).read_json();
    for monitor in services.origins.load().monitors() {
        if let Some(report) = saved.iter().flatten().find(|own| own.url == monitor.url) {
            monitor.restore(report);
        }
    }
}

/// Queues it for the disk.
pub fn save(services: &Services) {
    let file = services.cache.state(StateFile::Origins);
    file.write_json(&origin_reports(services));
}

/// Never returns.
pub async fn watch(services: Arc<Services>) {
    let changes = || Vec::from_iter(origin_reports(&services).iter().map(|own| own.since));
    let mut saved = changes();
    loop {
        services.origins.load().iter().for_each(probe_if_due);
        tokio::time::sleep(PERIOD).await;
        let latest = changes();
        if latest != saved {
            saved = latest;
            save(&services);
        }
    }
}

pub fn update_gauges(services: &Services) {
    let (metrics, reports) = (&services.metrics, origin_reports(services));
    let values =
        |value: fn(&OriginReport) -> f64| reports.iter().map(move |own| (&own.url, value(own)));
    metrics
        .origin_up
        .replace(values(|own| own.error.is_none().into()));
    metrics
        .origin_since
        .replace(values(|own| (own.since.unwrap_or(0) / 1000) as f64));
}
