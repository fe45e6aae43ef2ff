//! Runs the link's budget on the real clock.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::config::LinkRate;
use crate::link::Bucket;
use crate::metrics::{self, Metrics};
use crate::time::Time;

/// The one gate that every byte from every origin passes.
pub struct Pacer {
    bucket: Option<Mutex<Bucket>>,
    pub(super) metrics: Arc<Metrics>,
}

impl Pacer {
    pub fn new(rate: LinkRate, metrics: Arc<Metrics>) -> Self {
        let bucket = match rate {
            LinkRate::Unlimited => None,
            LinkRate::Fixed(rate) => {
                metrics::set(&metrics.link_rate, rate.0 / 8);
                Some(Mutex::new(Bucket::new(rate)))
            }
        };
        Self { bucket, metrics }
    }

    /// Waits for a turn on the link, and returns how many of `bytes` it covers.
    pub(super) async fn take(&self, bytes: usize) -> usize {
        let Some(bucket) = &self.bucket else {
            return bytes;
        };
        let now = Time::now();
        let (granted, at) = {
            let mut bucket = bucket.lock();
            let granted = bytes.min(bucket.quantum());
            (granted, bucket.book(granted, now))
        };
        if at > now {
            tokio::time::sleep(at - now).await;
        }
        granted
    }
}
