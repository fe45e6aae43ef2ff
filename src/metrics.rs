//! Every Prometheus metric, defined once with its help text.

use std::collections::HashSet;
use std::marker::PhantomData;

use parking_lot::Mutex;
use prometheus::core::Collector;
use prometheus::{
    Gauge, GaugeVec, Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, Opts,
};
use prometheus::{Registry, TextEncoder};

use crate::failures::Cause;
use crate::named::{Named, named};
use crate::source::Outcome;

named! {
    /// What became of a viewing's application to the link.
    Verdict {
        Admitted = "admitted",
        /// Admitted to fewer qualities than it asked for.
        Lowered = "lowered",
        /// Made to wait. It is counted again when it is admitted or refused.
        Queued = "queued",
        Refused = "refused",
        /// Too large for the whole link, and served from what is left over.
        Download = "download",
        /// Admitted in the middle of its title, whether or not there was room.
        Resumed = "resumed",
    }
}

named! {
    /// Why a layer was left out.
    Shortfall {
        /// The viewer's network does not carry it.
        Viewer = "viewer",
        /// It could not come from the origin in time.
        Origin = "origin",
    }
}

macro_rules! metrics {
    ($($field:ident: $kind:ty = $name:literal, $help:literal;)*) => {
        /// The daemon's metrics.
        pub struct Metrics {
            registry: Registry,
            $(#[doc = $help] pub $field: $kind,)*
        }

        impl Default for Metrics {
            fn default() -> Self {
                let registry = Registry::new();
                $(let $field = <$kind>::define(Opts::new($name, $help), &registry);)*
                Self { registry, $($field,)* }
            }
        }
    };
}

metrics! {
    requests: By<Outcome> = "strata_requests_total",
        "HTTP requests from viewers, by cache outcome.";
    steady_hits: IntCounter = "strata_steady_hits_total",
        "Cache hits that were served by the fast path, which needs less CPU time.";
    response_bytes: By<Outcome> = "strata_response_bytes_total",
        "Response body bytes sent to viewers, by cache outcome.";
    failures: By<Cause> = "strata_failures_total",
        "Requests that failed or were cut short. A cause that begins with `origin-` is a failure of the origin. The other causes are refusals by strata.";
    cut_responses: IntCounter = "strata_cut_responses_total",
        "Responses that were cut short because strata could not get their remaining bytes.";
    first_byte: Histogram = "strata_first_byte_seconds",
        "Time from receiving a request to sending the first byte of its response.";
    connections: IntGauge = "strata_connections",
        "Open connections from viewers.";
    refused_connections: IntCounter = "strata_refused_connections_total",
        "Connections that were refused because a connection limit was reached.";
    viewings: IntCounter = "strata_viewings_total",
        "Viewings started. A viewing is one person watching one title.";
    active_viewings: IntGauge = "strata_active_viewings",
        "Viewings in progress.";
    admissions: By<Verdict> = "strata_admissions_total",
        "Admission decisions for viewings: `admitted`, `lowered` in quality, `queued`, `refused`, served as a `download`, or `resumed` in the middle of a title.";
    reservations: IntGauge = "strata_reservations",
        "Bandwidth reservations on the link. Viewings that share the same transfers from the origin share one reservation.";
    queued: IntGauge = "strata_queued_viewings",
        "Viewings that are waiting for free bandwidth on the link.";
    viewing_floor: ByViewing = "strata_viewing_floor_bytes_per_second",
        "The bandwidth that a viewing needs reserved to play its cheapest rendition. Exported for the 500 oldest admitted viewings.";
    viewing_target_rung: ByViewing = "strata_viewing_target_rung",
        "The rendition that strata steers a viewing to, as an index among those offered to it. 0 is the lowest.";
    viewing_target: ByViewing = "strata_viewing_target_bytes_per_second",
        "The bitrate of the rendition that strata steers a viewing to.";
    viewing_buffer: ByViewing = "strata_viewing_buffer_seconds",
        "The estimated play time that a viewing's player has buffered.";
    paced_responses: IntCounter = "strata_paced_responses_total",
        "HLS and DASH media segments that were sent slowly, to keep a player on the rendition that strata chose for it.";
    prefetched_parts: IntCounter = "strata_prefetched_parts_total",
        "HLS and DASH media segments that were fetched before a viewer requested them.";
    manifests: IntGauge = "strata_manifests",
        "HLS and DASH manifests that strata has parsed and assigned to a title.";
    delayed_starts: IntCounter = "strata_delayed_starts_total",
        "Viewings whose start had to wait for the origin, because the title's opening (its first bytes) was not fully cached.";
    origin_up: ByOrigin = "strata_origin_up",
        "0 while the origin is known to be down, and otherwise 1.";
    origin_since: ByOrigin = "strata_origin_state_since_timestamp_seconds",
        "When the origin last went down or came up, in Unix time. 0 until strata has contacted it.";
    quota_limit: ByPeriod = "strata_quota_limit_bytes",
        "The data quota for the `day` or the `month`, or 0 if none is set.";
    quota_used: ByPeriod = "strata_quota_used_bytes",
        "Data transferred over the link in the current `day` or `month`. It survives restarts. If a quota is set, it covers all nodes of a fleet.";
    quota_level: IntGauge = "strata_quota_level",
        "0 while plenty of the quota is left, 1 while it is low, and 2 once it is used up.";
    warming_queue: IntGauge = "strata_warming_queue",
        "URLs that are queued to be fetched by cache warming.";
    pinned_bytes: IntGauge = "strata_pinned_bytes",
        "Disk space used by pinned titles.";
    origin_requests: IntCounter = "strata_origin_requests_total",
        "Requests sent to origins.";
    origin_retries: IntCounter = "strata_origin_retries_total",
        "Requests to origins that retry or resume a failed request.";
    origin_bytes: IntCounter = "strata_origin_bytes_total",
        "Response body bytes received from origins. The rate of this counter is the traffic on the link.";
    link_rate: IntGauge = "strata_link_rate_bytes_per_second",
        "The link rate that strata may use, or 0 if it is unlimited.";
    link_capacity: IntGauge = "strata_link_capacity_bytes_per_second",
        "The bandwidth that admission works with: the link rate, or the measured bandwidth if that is lower. 0 if unknown.";
    link_reserved: IntGauge = "strata_link_reserved_bytes_per_second",
        "The bandwidth that viewings have reserved on the link.";
    round_trip: Gauge = "strata_link_round_trip_seconds",
        "The smoothed time from a request to an origin until its response begins. Measured only if a link rate is set.";
    fills: IntGauge = "strata_fills",
        "Transfers from origins into the cache that are in progress, including checks of what they fetched.";
    buffer_bytes: IntGauge = "strata_buffer_bytes",
        "Memory used by fetched data that is not on disk.";
    cache_bytes: IntGauge = "strata_cache_bytes",
        "Disk space allocated to cached data.";
    cache_limit: IntGauge = "strata_cache_limit_bytes",
        "The configured size of the cache.";
    cache_room: IntGauge = "strata_cache_room_bytes",
        "The disk space that the cache may use: its configured size, or less while the disk is short of space.";
    cache_titles: IntGauge = "strata_cache_titles",
        "Titles that are cached or being played.";
    cache_recovering: IntGauge = "strata_cache_recovering",
        "1 while the cache directory is being scanned after start-up. Hits are served and misses are stored during the scan.";
    evictions: IntCounter = "strata_evictions_total",
        "Cache segments (the units in which strata stores data) that were evicted.";
    plans: IntCounter = "strata_plans_total",
        "Plans made by the `planned` policy.";
    rtsp_sessions: IntGauge = "strata_rtsp_sessions",
        "Open RTSP sessions.";
    rtsp_refusals: IntCounter = "strata_rtsp_refusals_total",
        "RTSP requests that got 453 (Not Enough Bandwidth), and RTSP connections and sessions that were refused at a limit.";
    rtp_packets: IntCounter = "strata_rtp_packets_total",
        "RTP packets sent, not counting repair packets for forward error correction.";
    rtp_bytes: IntCounter = "strata_rtp_bytes_total",
        "Bytes sent in RTP, RTCP and repair packets.";
    rtp_lost: IntCounter = "strata_rtp_lost_packets_total",
        "RTP packets that viewers reported as lost, before forward error correction.";
    rtp_repairs: IntCounter = "strata_rtp_repair_packets_total",
        "Repair packets sent for forward error correction.";
    rtp_dropped_layers: By<Shortfall> = "strata_rtp_dropped_layers_total",
        "Video layers dropped from RTSP sessions, each counted once for about half a second of play. The label says which side was too slow: `viewer` or `origin`.";
    reload_failed: IntGauge = "strata_reload_failed",
        "1 if the last reload (SIGHUP) found invalid settings, so that the previous settings still apply.";
    fleet_connected: IntGauge = "strata_fleet_connected",
        "1 while Redis works, 0 while it is unreachable or rejects a command, and -1 if `fleet.redis` is not set.";
    fleet_lease: IntGauge = "strata_fleet_lease_bytes_per_second",
        "This node's share of the link rate, when a fleet of nodes shares one link.";
    pending_writes: IntGauge = "strata_pending_writes",
        "Changes waiting to be written to the cache directory.";
    corrupt_blocks: IntCounter = "strata_corrupt_blocks_total",
        "Cached blocks that failed their checksum or were truncated.";
    disk_errors: IntCounter = "strata_disk_errors_total",
        "Failed operations on the cache directory.";
    dropped_log_lines: IntCounter = "strata_dropped_log_lines_total",
        "Log lines that were dropped because the program reading the log was too slow.";
}

impl Metrics {
    /// All that has gone to viewers, over HTTP and RTSP.
    pub fn sent_bytes(&self) -> u64 {
        self.response_bytes.total() + self.rtp_bytes.get()
    }

    /// The classic Prometheus text format.
    pub fn render(&self) -> String {
        let text = TextEncoder.encode_to_string(&self.registry.gather());
        text.expect("every metric has a name and a value")
    }
}

/// Sets a gauge to an unsigned quantity.
pub fn set(gauge: &IntGauge, value: impl TryInto<i64>) {
    gauge.set(value.try_into().unwrap_or(i64::MAX));
}

/// A counter for each variant of `L`, resolved in advance so that a request looks up no labels.
pub struct By<L>(Box<[IntCounter]>, PhantomData<L>);

impl<L: Named> By<L> {
    pub fn total(&self) -> u64 {
        self.0.iter().map(IntCounter::get).sum()
    }

    pub fn of(&self, label: L) -> &IntCounter {
        &self.0[label.index()]
    }
}

/// A gauge for each of a changing set of things. `LABEL` is an index into [`LABELS`].
pub struct GaugeSet<const LABEL: usize>(GaugeVec, Mutex<HashSet<String>>);

const LABELS: [&str; 3] = ["viewing", "origin", "period"];
pub type ByViewing = GaugeSet<0>;
pub type ByOrigin = GaugeSet<1>;
pub type ByPeriod = GaugeSet<2>;

impl<const LABEL: usize> GaugeSet<LABEL> {
    /// Shows these, and no others. A scrape meanwhile misses none that stays, which would reset an alert.
    pub fn replace(&self, values: impl Iterator<Item = (impl ToString, f64)>) {
        let mut shown = self.1.lock();
        let earlier = std::mem::take(&mut *shown);
        for (label, value) in values {
            let label = label.to_string();
            self.0.with_label_values(&[&label]).set(value);
            shown.insert(label);
        }
        for label in earlier.difference(&shown) {
            let _was_there = self.0.remove_label_values(&[label]);
        }
    }
}

trait Define {
    fn define(options: Opts, registry: &Registry) -> Self;
}

fn register<T: Collector + Clone + 'static>(metric: prometheus::Result<T>, to: &Registry) -> T {
    let metric = metric.expect("the name is valid");
    to.register(Box::new(metric.clone()))
        .expect("the name is unique");
    metric
}

impl Define for IntCounter {
    fn define(options: Opts, registry: &Registry) -> Self {
        register(Self::with_opts(options), registry)
    }
}

impl Define for IntGauge {
    fn define(options: Opts, registry: &Registry) -> Self {
        register(Self::with_opts(options), registry)
    }
}

impl Define for Histogram {
    fn define(options: Opts, registry: &Registry) -> Self {
        let seconds = vec![0.0001, 0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0];
        register(
            Self::with_opts(HistogramOpts::from(options).buckets(seconds)),
            registry,
        )
    }
}

impl Define for Gauge {
    fn define(options: Opts, registry: &Registry) -> Self {
        register(Self::with_opts(options), registry)
    }
}

impl<const LABEL: usize> Define for GaugeSet<LABEL> {
    fn define(options: Opts, registry: &Registry) -> Self {
        Self(
            register(GaugeVec::new(options, &[LABELS[LABEL]]), registry),
            Mutex::default(),
        )
    }
}

impl<L: Named> Define for By<L> {
    fn define(options: Opts, registry: &Registry) -> Self {
        let counters = register(
            IntCounterVec::new(options, &[&L::KIND.to_lowercase()]),
            registry,
        );
        Self(
            L::NAMES
                .iter()
                .map(|name| counters.with_label_values(&[name]))
                .collect(),
            PhantomData,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reference_is_current() {
        let mut table = String::from("| Metric | Type | Meaning |\n|---|---|---|\n");
        let metrics = Metrics::default();
        for gauge in [
            &metrics.viewing_floor,
            &metrics.viewing_target_rung,
            &metrics.viewing_target,
            &metrics.viewing_buffer,
        ] {
            gauge.replace([(1, 0.0)].into_iter());
        }
        for gauge in [&metrics.origin_up, &metrics.origin_since] {
            gauge.replace([(1, 0.0)].into_iter());
        }
        for gauge in [&metrics.quota_limit, &metrics.quota_used] {
            gauge.replace([(1, 0.0)].into_iter());
        }
        for family in metrics.registry.gather() {
            let labels = family.get_metric()[0].get_label().first();
            let labels = labels.map_or(String::new(), |label| format!("{{{}}}", label.name()));
            let kind = format!("{:?}", family.get_field_type()).to_lowercase();
            table += &format!(
                "| `{}{labels}` | {kind} | {} |\n",
                family.name(),
                family.help()
            );
        }
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/metrics.md");
        let page = std::fs::read_to_string(path).unwrap();
        let (introduction, current) = page.split_at(page.find("| Metric |").unwrap());
        if std::env::var_os("UPDATE_DOCS").is_some() {
            std::fs::write(path, introduction.to_owned() + &table).unwrap();
        } else {
            assert_eq!(current, table, "run the tests with UPDATE_DOCS=1");
        }
    }
}
