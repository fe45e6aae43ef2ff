//! Carries out the `planned` policy: plans now and then, and fills the plan with what the link has
//! to spare.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use parking_lot::RwLock;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use super::catalog::Role;
use super::demand::Whence;
use super::packed::version_track;
use super::warm::{WarmError, Warming};
use super::{Viewings, Visit};
use crate::config::PlanSettings;
use crate::ids::{TitleId, TrackId};
use crate::plan::{self, Allocation, PlanReport, Resources};
use crate::policy::Keep;
use crate::source::Source;
use crate::time::Time;
use crate::units::{Rate, Size};

/// The share of the cache that is planned. Files take a little more than their bytes.
const PLANNED_SHARE: f64 = 0.95;

pub struct Planning {
    pub settings: PlanSettings,
    pub is_on: bool,
    latest: RwLock<Option<Latest>>,
}

struct Latest {
    report: Arc<PlanReport>,
    allocations: HashMap<TitleId, Allocation>,
}

/// An item that the plan has room for, with the share of each of its layers and versions.
struct Order {
    title: TitleId,
    whence: Whence,
    shares: Vec<f64>,
}

impl Planning {
    pub fn new(settings: &PlanSettings, is_on: bool) -> Self {
        Self {
            settings: settings.clone(),
            is_on,
            latest: RwLock::default(),
        }
    }

    /// What the plan has for a packed title.
    pub fn allocation(&self, title: TitleId) -> Option<Allocation> {
        self.latest
            .read()
            .as_ref()?
            .allocations
            .get(&title)
            .copied()
    }
}

impl Viewings {
    pub fn latest_plan(&self) -> Option<Arc<PlanReport>> {
        self.planning
            .latest
            .read()
            .as_ref()
            .map(|latest| latest.report.clone())
    }

    /// Never returns, unless the policy is another.
    pub async fn follow_plans(self: Arc<Self>) {
        if !self.planning.is_on {
            return;
        }
        loop {
            if !self.cache.eviction.is_recovered() {
                sleep(Duration::from_millis(100)).await;
                continue;
            }
            let own = self.clone();
            let orders = spawn_blocking(move || own.plan()).await.unwrap_or_default();
            let next = Instant::now() + self.planning.settings.period;
            let _goes_on_under_the_next_plan = timeout_at(next, self.fill_in_hours(&orders)).await;
            sleep_until(next).await;
        }
    }

    /// Blocks.
    fn plan(&self) -> Vec<Order> {
        let (catalog, items) = self.demand.estimates().catalog(Time::now());
        let link = self.link_report().and_then(|link| link.capacity).map(Rate);
        let resources = Resources {
            cache: Size((self.cache.eviction.capacity() as f64 * PLANNED_SHARE) as u64),
            link,
        };
        let planner = self.planning.settings.planner;
        let allocations = plan::plan(planner, &catalog, resources);
        let report = Arc::new(PlanReport::new(planner, &catalog, resources, &allocations));

        let (mut keeps, mut orders, mut by_title) = (Vec::new(), Vec::new(), HashMap::new());
        for ((((title, first), whence), planned), allocation) in
            items.into_iter().zip(&catalog.titles).zip(allocations)
        {
            let (shares, layers): (Vec<f64>, _) =
                (allocation.shares(planned).collect(), planned.layers.len());
            for (index, &share) in shares.iter().enumerate().filter(|(_, share)| **share > 0.0) {
                let track = index
                    .checked_sub(layers)
                    .map_or(TrackId(first.0 + index as u32), version_track);
                keeps.push(Keep {
                    title,
                    track,
                    length: if share < 1.0 {
                        (whence.span as f64 * share) as u64
                    } else {
                        u64::MAX
                    },
                });
            }
            by_title.extend((shares.len() > 1).then_some((title, allocation)));
            orders.extend((allocation.bits(planned) > 0.0).then_some(Order {
                title,
                whence,
                shares,
            }));
        }
        self.cache.eviction.follow(keeps);
        *self.planning.latest.write() = Some(Latest {
            report,
            allocations: by_title,
        });
        self.metrics.plans.inc();
        orders
    }

    async fn fill_in_hours(self: &Arc<Self>, orders: &[Order]) {
        loop {
            let (wait, lasting) = self
                .planning
                .settings
                .hours
                .map_or((Duration::ZERO, Duration::MAX), |hours| {
                    hours.next(Time::now())
                });
            sleep(wait).await;
            if timeout(lasting, self.fill_all(orders)).await.is_ok() {
                return;
            }
        }
    }

    async fn fill_all(self: &Arc<Self>, orders: &[Order]) {
        for order in orders {
            match self.fill(order).await {
                Ok(true) => {}
                // Titles that are being played hold the room, and all else would be fetched in vain.
                Ok(false) => return,
                Err(error) => tracing::debug!(
                    "cannot fill {:?} for the plan: {error}",
                    order.whence.target
                ),
            }
        }
    }

    /// Tells whether the cache took all of it.
    async fn fill(self: &Arc<Self>, order: &Order) -> Result<bool, WarmError> {
        let host = Some(order.whence.host.as_str());
        let visit = self.own_visit(host, &order.whence.target)?;
        let objects = if let Some(Role::Part(known)) = &visit.role {
            let end = known.listing.duration().mul_f64(order.shares[0]);
            let parts = known
                .listing
                .parts
                .iter()
                .take_while(|part| part.time.start < end);
            let share = |time: &std::ops::Range<Duration>| {
                (end - time.start)
                    .div_duration_f64(time.end - time.start)
                    .min(1.0)
            };
            parts
                .map(|part| Ok((self.own_visit(host, &part.target)?, share(&part.time))))
                .collect::<Result<_, WarmError>>()?
        } else {
            let visits = self
                .track_visits(&visit)
                .await?
                .unwrap_or_else(|| vec![visit]);
            visits
                .into_iter()
                .zip(order.shares.iter().copied())
                .collect::<Vec<_>>()
        };
        let _warming = Warming::begin(&self.cache.eviction, order.title);
        for (visit, share) in objects.into_iter().filter(|(_, share)| *share > 0.0) {
            if !self.fill_object(&visit, share).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Fetches what is missing of the first `share` of an object, and tells whether that is stored.
    async fn fill_object(&self, visit: &Visit, share: f64) -> Result<bool, WarmError> {
        /// How much is fetched before looking whether the cache keeps it.
        const STRIDE: u64 = 32 << 20;
        self.cache.cached_ranges(&visit.request.key).await;
        if self.cache.is_whole(visit.request.key.id) {
            return Ok(true);
        }
        let found = self.open_for_warming(visit).await?;
        let (_hold, end) = (
            found.pin(),
            found
                .length()
                .map_or(u64::MAX, |length| (length as f64 * share) as u64),
        );
        let mut done = 0;
        while let Some(gap) = found
            .stored_gaps()
            .into_iter()
            .next()
            .filter(|gap| gap.start < end)
        {
            if gap.start < done {
                return Ok(false);
            }
            done = gap.end.min(end).min(gap.start + STRIDE);
            found
                .read(gap.start..done)
                .try_for_each(|_| async { Ok(()) })
                .await?;
            self.cache.eviction.flush().await?;
        }
        Ok(true)
    }
}
