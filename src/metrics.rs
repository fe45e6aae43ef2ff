//! Every Prometheus metric, defined once with its help text.

use prometheus::core::Collector;
use prometheus::{Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, Opts};
use prometheus::{Registry, TextEncoder};

use crate::source::Outcome;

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
    requests: ByOutcome = "strata_requests_total",
        "Requests from viewers.";
    response_bytes: ByOutcome = "strata_response_bytes_total",
        "Body bytes sent to viewers.";
    cut_responses: IntCounter = "strata_cut_responses_total",
        "Responses cut short because their remaining bytes could not be had.";
    first_byte: Histogram = "strata_first_byte_seconds",
        "Time from a request to the first byte of its response.";
    connections: IntGauge = "strata_connections",
        "Open connections from viewers.";
    refused_connections: IntCounter = "strata_refused_connections_total",
        "Connections turned away at a limit.";
    viewings: IntCounter = "strata_viewings_total",
        "Viewings begun.";
    delayed_starts: IntCounter = "strata_delayed_starts_total",
        "Viewings whose opening was not all cached.";
    origin_requests: IntCounter = "strata_origin_requests_total",
        "Requests sent to origins.";
    origin_retries: IntCounter = "strata_origin_retries_total",
        "Requests to origins that repeat or resume a failed one.";
    origin_bytes: IntCounter = "strata_origin_bytes_total",
        "Body bytes taken from origins. Its rate is the use of the link.";
    link_rate: IntGauge = "strata_link_rate_bytes_per_second",
        "The link's budget, or 0 when it is unlimited.";
    fills: IntGauge = "strata_fills",
        "Running transfers from origins into the cache.";
    buffer_bytes: IntGauge = "strata_buffer_bytes",
        "Memory that holds fetched blocks which are not on disk.";
    cache_bytes: IntGauge = "strata_cache_bytes",
        "Disk space allotted to cached segments.";
    cache_limit: IntGauge = "strata_cache_limit_bytes",
        "The cache's size.";
    cache_titles: IntGauge = "strata_cache_titles",
        "Titles that are cached or being played.";
    cache_recovering: IntGauge = "strata_cache_recovering",
        "1 while the cache folder is scanned after a start. Hits are served; nothing is stored.";
    evictions: IntCounter = "strata_evictions_total",
        "Segments evicted.";
    pending_writes: IntGauge = "strata_pending_writes",
        "Changes waiting to be written to the cache folder.";
    corrupt_blocks: IntCounter = "strata_corrupt_blocks_total",
        "Stored blocks that failed their checksum or were found cut off.";
    disk_errors: IntCounter = "strata_disk_errors_total",
        "Failed operations on the cache folder.";
    dropped_log_lines: IntCounter = "strata_dropped_log_lines_total",
        "Log lines dropped because the log's reader was too slow.";
}

impl Metrics {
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

/// A counter for each outcome, resolved in advance so that a request looks up no labels.
pub struct ByOutcome([IntCounter; Outcome::ALL.len()]);

impl ByOutcome {
    pub fn of(&self, outcome: Outcome) -> &IntCounter {
        &self.0[outcome as usize]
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

impl Define for ByOutcome {
    fn define(options: Opts, registry: &Registry) -> Self {
        let counters = register(IntCounterVec::new(options, &["outcome"]), registry);
        Self(Outcome::ALL.map(|outcome| counters.with_label_values(&[outcome.name()])))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reference_is_current() {
        let mut table = String::from("| Metric | Type | Meaning |\n|---|---|---|\n");
        for family in Metrics::default().registry.gather() {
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
