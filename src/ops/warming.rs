//! The operator's orders to warm: at once, or from a queue that waits for off-peak hours, for the origin
//! and for the quota. The queue and the pins are kept in the cache folder's `warming` file.

use std::sync::Arc;
use std::time::Duration;

use indicatif::HumanBytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::pins::{Pin, PinReport, Pins};
use super::warm::{LACKS_KEYS, WarmError, WarmOrder, WarmProgress, Warmer};
use crate::cache::StateFile;
use crate::gateway::{Gateway, Services};
use crate::metrics;
use crate::time::Time;

/// How often the clock and the queue are looked at.
const PERIOD: Duration = Duration::from_millis(500);

/// After a failure that may pass, an order waits this long, and twice as long after each further one.
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const MAX_DOUBLINGS: u32 = 10;

#[derive(Clone, Serialize, Deserialize)]
struct QueuedOrder {
    #[serde(flatten)]
    order: WarmOrder,
    off_peak: bool,
    /// Why its last attempt failed, and whether that was for good.
    error: Option<String>,
    has_failed: bool,
    #[serde(skip)]
    attempts: u32,
    #[serde(skip)]
    not_before: Time,
    /// Set while it is being warmed.
    #[serde(skip)]
    progress: Option<WarmProgress>,
}

#[derive(Default, Serialize, Deserialize)]
struct SavedWarming {
    queue: Vec<QueuedOrder>,
    pins: Vec<Pin>,
}

#[derive(Serialize, Deserialize)]
pub struct OrderReport {
    pub url: String,
    /// `warming`, `queued`, `failed`, or `waiting for` something.
    pub state: String,
    pub pin: bool,
    pub error: Option<String>,
    pub progress: Option<WarmProgress>,
}

#[derive(Serialize, Deserialize)]
pub struct WarmingReport {
    pub queue: Vec<OrderReport>,
    pub pins: Vec<PinReport>,
    /// The bytes that all pins may take.
    pub pin_limit: u64,
}

#[derive(Debug, thiserror::Error)]
pub enum QueueError {
    #[error("link.off_peak is not set; set it to use off-peak warming")]
    NoOffPeak,
    #[error("no origin is configured for {0}")]
    NoOrigin(String),
    #[error("the queue would be too long for a cache of this size; queue fewer URLs at a time")]
    TooLong,
}

pub struct Warming {
    warmer: Warmer,
    queue: Mutex<Vec<QueuedOrder>>,
    changed: Notify,
}

impl Warming {
    /// Must come before the scan of the folder, which might else evict what is pinned. Blocks.
    pub fn load(gateway: Arc<Gateway>, services: Arc<Services>, pin_share: f64) -> Self {
        let saved = services.cache.state(StateFile::Warming).read_json();
        let SavedWarming { queue, pins } = saved.unwrap_or_default();
        let pins = Pins::new(services.cache.clone(), pin_share, pins);
        Self {
            warmer: Warmer {
                gateway,
                services,
                pins,
            },
            queue: Mutex::new(queue),
            changed: Notify::new(),
        }
    }

    pub fn pins(&self) -> &Pins {
        &self.warmer.pins
    }

    pub async fn warm_now(
        &self,
        order: &WarmOrder,
        report: impl FnMut(WarmProgress),
    ) -> Result<WarmProgress, WarmError> {
        let progress = self.warmer.warm(order, report).await?;
        if order.pin {
            self.edit(|_| {}).await;
        }
        Ok(progress)
    }

    /// Queues all `orders` or none. Each replaces any that has its URL.
    pub async fn enqueue(&self, orders: Vec<WarmOrder>, off_peak: bool) -> Result<(), QueueError> {
        if off_peak && self.warmer.services.pacer.settings().off_peak.is_empty() {
            return Err(QueueError::NoOffPeak);
        }
        let origins = self.warmer.services.origins.load_full();
        if let Some(lost) = orders.iter().find(|own| own.origin(&origins).is_none()) {
            return Err(QueueError::NoOrigin(lost.url()));
        }
        let mut urls = std::collections::HashSet::new();
        let orders: Vec<_> = orders
            .into_iter()
            .filter(|own| urls.insert(own.url()))
            .collect();
        let fits = self.edit(|queue| {
            queue.retain(|own| !urls.contains(&own.order.url()));
            queue.extend(orders.into_iter().map(|order| QueuedOrder {
                order,
                off_peak,
                error: None,
                has_failed: false,
                attempts: 0,
                not_before: Time(0),
                progress: None,
            }));
        });
        fits.await.then_some(()).ok_or(QueueError::TooLong)
    }

    /// Takes a URL off the queue, and unpins it. Tells whether it was queued or pinned.
    pub async fn cancel(&self, order: &WarmOrder) -> bool {
        let Warmer {
            gateway,
            services,
            pins,
        } = &self.warmer;
        let context = order.route(gateway, &order.target);
        let title = context
            .ok()
            .map(|own| services.catalog.title_of(own.request().key.id));
        let mut was_known = pins.remove(&order.url(), title);
        self.edit(|queue| {
            was_known |= queue
                .extract_if(.., |own| own.order.has_url_of(order))
                .count()
                > 0
        })
        .await;
        was_known
    }

    /// Changes the queue, and returns when that and the pins are on disk. A change that would make
    /// the file too large is not made.
    async fn edit(&self, change: impl FnOnce(&mut Vec<QueuedOrder>)) -> bool {
        let file = self.warmer.services.cache.state(StateFile::Warming);
        let fits = {
            let mut queue = self.queue.lock();
            let mut saved = SavedWarming {
                queue: queue.clone(),
                pins: self.pins().saved(),
            };
            change(&mut saved.queue);
            let fits = file.write_json(&saved);
            if fits || saved.queue.len() <= queue.len() {
                *queue = saved.queue;
            }
            fits
        };
        self.changed.notify_one();
        file.written().await;
        fits
    }

    /// What keeps an order from being warmed now.
    fn obstacle(&self, queued: &QueuedOrder, is_off_peak: bool) -> Option<&'static str> {
        let (services, order) = (&self.warmer.services, &queued.order);
        if queued.has_failed {
            Some("failed")
        } else if queued.off_peak && !is_off_peak {
            Some("waiting for off-peak hours")
        } else if services.pacer.quota.is_short() {
            Some("waiting for the quota")
        } else if order
            .origin(&services.origins.load())
            .is_some_and(|own| own.monitor.is_down())
        {
            Some("waiting for the origin")
        } else {
            (Time::now() < queued.not_before).then_some("waiting for another attempt")
        }
    }

    /// Works through the queue, one order at a time. Never returns.
    pub async fn run(self: Arc<Self>) {
        loop {
            let next = self.find(|own, is_off_peak| self.obstacle(own, is_off_peak).is_none());
            let Some(order) = next else {
                let _looks_again = timeout(PERIOD, self.changed.notified()).await;
                continue;
            };
            let show = |progress| self.update(&order, |own| own.progress = progress);
            show(Some(WarmProgress::default()));
            let result = tokio::select! {
                result = self.warmer.warm(&order, |progress| show(Some(progress))) => Some(result),
                () = self.interruption(&order) => None,
            };
            show(None);
            if let Some(result) = result {
                self.finish(&order, result).await;
            }
        }
    }

    fn find(&self, is_wanted: impl Fn(&QueuedOrder, bool) -> bool) -> Option<WarmOrder> {
        let (is_off_peak, queue) = (self.warmer.services.pacer.is_off_peak(), self.queue.lock());
        let found = queue.iter().find(|own| is_wanted(own, is_off_peak));
        found.map(|own| own.order.clone())
    }

    fn update(&self, order: &WarmOrder, change: impl FnOnce(&mut QueuedOrder)) {
        if let Some(own) = self
            .queue
            .lock()
            .iter_mut()
            .find(|own| own.order.has_url_of(order))
        {
            change(own);
        }
    }

    /// Returns when `order` has been cancelled or replaced, or has to wait.
    async fn interruption(&self, order: &WarmOrder) {
        let may_go_on = |own: &QueuedOrder, is_off_peak| {
            own.order == *order && self.obstacle(own, is_off_peak).is_none()
        };
        while self.find(may_go_on).is_some() {
            sleep(PERIOD).await;
        }
    }

    async fn finish(&self, order: &WarmOrder, result: Result<WarmProgress, WarmError>) {
        let url = order.url();
        let error = match result {
            Ok(WarmProgress { read, cached, .. }) if cached < Some(read) => {
                "the cache has no room for all of it".into()
            }
            Ok(WarmProgress { skipped: 1.., .. }) => LACKS_KEYS.into(),
            Ok(WarmProgress { read, .. }) => {
                tracing::info!("warmed {url:?}: {}", HumanBytes(read));
                self.edit(|queue| queue.retain(|own| !own.order.has_url_of(order)))
                    .await;
                return;
            }
            Err(error) if error.is_transient() => {
                return self.update(order, |own| {
                    own.not_before =
                        Time::now() + FIRST_PAUSE * (1 << own.attempts.min(MAX_DOUBLINGS));
                    (own.attempts, own.error) = (own.attempts + 1, Some(error.to_string()));
                });
            }
            Err(error) => error.to_string(),
        };
        tracing::warn!("cannot warm {url:?}: {error}");
        self.update(order, |own| {
            (own.error, own.has_failed) = (Some(error), true)
        });
        self.edit(|_| {}).await;
    }

    /// Called every second.
    pub fn review(&self) {
        let metrics = &self.warmer.services.metrics;
        metrics::set(&metrics.pinned_bytes, self.pins().review());
        let waiting = self
            .queue
            .lock()
            .iter()
            .filter(|own| !own.has_failed)
            .count();
        metrics::set(&metrics.warming_queue, waiting);
    }

    pub fn report(&self) -> WarmingReport {
        let is_off_peak = self.warmer.services.pacer.is_off_peak();
        let report = |own: &QueuedOrder| {
            let usual = if own.progress.is_some() {
                "warming"
            } else {
                "queued"
            };
            OrderReport {
                url: own.order.url(),
                state: self.obstacle(own, is_off_peak).unwrap_or(usual).into(),
                pin: own.order.pin,
                error: own.error.clone(),
                progress: own.progress,
            }
        };
        let queue = self.queue.lock().iter().map(report).collect();
        WarmingReport {
            queue,
            pins: self.pins().reports(),
            pin_limit: self.pins().limit(),
        }
    }
}
