//! The settings of admission to the link.

use std::time::Duration;

use super::schema::section;
use super::value::{Value, choices, quote};
use crate::units::Share;

section! {
    /// Who gets the link, when it has a rate.
    pub struct AdmissionSettings {
        /// What happens to a new viewer when the link has too little free bandwidth. `negotiate`
        /// offers a lower quality, and responds 503 if even the lowest does not fit. `queue` makes
        /// the viewer wait. `refuse` responds 503.
        when_full: WhenFull = "negotiate";
        /// Whether HLS and DASH media segments are sent slowly enough to keep adaptive players on a
        /// rendition that the link can carry. It applies only with a link rate and
        /// `when_full = "negotiate"`.
        pacing: bool = "true";
        /// The order of the viewers who wait for bandwidth: `arrival` (first come, first served),
        /// `resource` (lowest bitrate first) or `revenue` (highest `revenue` weight first).
        queue_order: QueueOrder = "arrival";
        /// The maximum number of viewers who wait in the queue for bandwidth.
        queue_length: usize = 100, min 0, max 10_000;
        /// How long a viewer waits in the queue for bandwidth before getting 503.
        queue_timeout: Duration = "10s", min "1ms", max "1h";
        /// What a viewing is worth, by URL path, as a list of `"/prefix=weight"`. The queue and the
        /// planners use it. The longest matching prefix applies, and the default weight is 1.
        revenue: Vec<Revenue>;
        /// The share of the link rate that is kept for viewers of partly cached titles. Other
        /// viewers cannot reserve it.
        trunk: Share = "0%";
        /// The share of the link rate that is kept for lowest renditions while the link is in use.
        /// Higher renditions cannot take it, which leaves room for new viewers.
        ladder_headroom: Share = "5%";
        /// The share of the link rate that no viewer can reserve, so that content without a known
        /// bitrate, such as pages and downloads, always makes progress.
        minimum_share: Share = "2%";
        /// The accepted probability that a variable-bitrate stream needs more than its reserved
        /// bandwidth and its read-ahead can supply. A lower value reserves more bandwidth.
        loss: Share = "0.0001%";
        /// How long fetches of text and images may wait behind media that is being read ahead.
        text_delay: Duration = "250ms";
        /// The maximum number of viewings from one client address that may hold reserved bandwidth.
        per_address: usize = 256, min 1;
    }
}

choices! {
    /// What happens to a viewing for which the link has no room.
    pub enum WhenFull {
        Negotiate = "negotiate",
        Queue = "queue",
        Refuse = "refuse",
    }
}

choices! {
    /// The order in which queued viewings are admitted.
    pub enum QueueOrder {
        Arrival = "arrival",
        Resource = "resource",
        Revenue = "revenue",
    }
}

/// What a viewing of a title under `prefix` is worth.
#[derive(Clone, Debug, PartialEq)]
pub struct Revenue {
    prefix: String,
    weight: f64,
}

impl Value for Revenue {
    fn parse(text: &str) -> Result<Self, String> {
        let revenue = text.rsplit_once('=').and_then(|(prefix, weight)| {
            let weight = weight
                .trim()
                .parse()
                .ok()
                .filter(|weight: &f64| weight.is_finite() && *weight >= 0.0)?;
            prefix.trim().starts_with('/').then(|| Self {
                prefix: prefix.trim().into(),
                weight,
            })
        });
        revenue.ok_or_else(|| "expected a path prefix and a weight, such as /premium/=5".into())
    }

    fn to_toml(&self) -> Option<String> {
        Some(quote(&format!("{}={}", self.prefix, self.weight)))
    }
}

impl AdmissionSettings {
    pub fn revenue_of(&self, path: &str) -> f64 {
        let matching = self
            .revenue
            .iter()
            .filter(|revenue| path.starts_with(&revenue.prefix));
        matching
            .max_by_key(|revenue| revenue.prefix.len())
            .map_or(1.0, |revenue| revenue.weight)
    }
}
