//! The settings of admission to the link.

use std::time::Duration;

use super::schema::section;
use super::value::{Value, choices, quote};
use crate::units::Share;

section! {
    /// Who gets the link, when it has a rate.
    pub struct AdmissionSettings {
        /// What a viewing that does not fit gets: `negotiate` (a lower quality, else 503), `queue`
        /// or `refuse`.
        when_full: WhenFull = "negotiate";
        /// Whether the parts of HLS and DASH titles are sent slowly enough to keep players on the
        /// quality that the link has room for. Only with a link rate and `when_full = "negotiate"`.
        pacing: bool = "true";
        /// Who is first in the queue: by `arrival`, `resource` (the lowest rate) or `revenue`.
        queue_order: QueueOrder = "arrival";
        /// The most viewings in the queue.
        queue_length: usize = 100, min 0, max 10_000;
        /// How long a viewing waits in the queue before it gets 503.
        queue_timeout: Duration = "10s", min "1ms", max "1h";
        /// What viewings are worth, as `"/prefix=weight"`. The longest prefix counts; the default
        /// weight is 1.
        revenue: Vec<Revenue>;
        /// The share of the link that only viewings which the cache partly supplies may reserve.
        trunk: Share = "0%";
        /// The last share of a busy link, which goes only to the lowest rungs of ladders.
        ladder_headroom: Share = "5%";
        /// The share that nobody can reserve, so that content with no known rate always moves.
        minimum_share: Share = "2%";
        /// The chance with which a stream of variable rate may outrun its reservation and its
        /// read-ahead.
        loss: Share = "0.0001%";
        /// How long text and images may wait behind read-ahead.
        text_delay: Duration = "250ms";
        /// The most viewings with a reservation from one address.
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
