//! Carries out the `planned` policy: plans now and then, and fills the plan with what the link has
//! to spare.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use super::pins::WarmingGuard;
use super::warm::{self, WarmError};
use crate::cache::CacheRequest;
use crate::config::PlanSettings;
use crate::gateway::{Gateway, Services};
use crate::ids::{TitleId, TrackId};
use crate::layered::version_track;
use crate::plan::{self, PlanReport, Resources};
use crate::policy::Keep;
use crate::sessions::DemandSource;
use crate::source::Source;
use crate::time::Time;
use crate::title::ObjectRole;
use crate::units::{Rate, Size};

/// The share of the cache that is planned. Files take a little more than their bytes.
const PLANNED_SHARE: f64 = 0.95;

/// How much of an object is fetched before looking whether the cache keeps it.
const STRIDE: u64 = 32 << 20;

/// A title that the plan has room for.
struct FillOrder {
    title: TitleId,
    source: DemandSource,
    /// The share to cache of each of its layers, and then of each of its versions.
    shares: Vec<f64>,
}

pub struct Planner {
    settings: PlanSettings,
    gateway: Arc<Gateway>,
    services: Arc<Services>,
}

impl Planner {
    pub fn new(settings: PlanSettings, gateway: Arc<Gateway>, services: Arc<Services>) -> Self {
        Self {
            settings,
            gateway,
            services,
        }
    }

    /// Never returns.
    pub async fn run(self: Arc<Self>) {
        while !self.services.cache.eviction().is_recovered() {
            sleep(Duration::from_millis(100)).await;
        }
        loop {
            let planner = self.clone();
            let orders = spawn_blocking(move || planner.plan())
                .await
                .unwrap_or_default();
            let next = Instant::now() + self.settings.period;
            let _goes_on_under_the_next_plan = timeout_at(next, self.fill_in_hours(&orders)).await;
            sleep_until(next).await;
        }
    }

    /// Blocks.
    fn plan(&self) -> Vec<FillOrder> {
        let Services {
            cache,
            demand,
            pacer,
            ..
        } = &*self.services;
        let (catalog, sources) = demand.catalog();
        let resources = Resources {
            cache: Size((cache.eviction().capacity() as f64 * PLANNED_SHARE) as u64),
            link: pacer.report().and_then(|link| link.capacity).map(Rate),
        };
        let allocations = plan::plan(self.settings.planner, &catalog, resources);
        let report = PlanReport::new(self.settings.planner, &catalog, resources, &allocations);

        let (mut keeps, mut orders, mut packed) = (Vec::new(), Vec::new(), HashMap::new());
        for (index, ((title, first_track), source)) in sources.into_iter().enumerate() {
            let (demand, allocation) = (&catalog.titles[index], allocations[index]);
            let shares: Vec<f64> = allocation.shares(demand).collect();
            for (index, &share) in shares.iter().enumerate().filter(|(_, share)| **share > 0.0) {
                let track = match index.checked_sub(demand.layers.len()) {
                    Some(version) => version_track(version),
                    None => TrackId(first_track.0 + index as u32),
                };
                let length = if share < 1.0 {
                    (source.span as f64 * share) as u64
                } else {
                    u64::MAX
                };
                keeps.push(Keep {
                    title,
                    track,
                    length,
                });
            }
            if shares.len() > 1 {
                packed.insert(title, allocation);
            }
            if allocation.bits(demand) > 0.0 {
                orders.push(FillOrder {
                    title,
                    source,
                    shares,
                });
            }
        }
        cache.eviction().follow(keeps);
        self.services.plan.publish(report, packed);
        self.services.metrics.plans.inc();
        orders
    }

    async fn fill_in_hours(&self, orders: &[FillOrder]) {
        loop {
            let (wait, lasting) = match self.settings.hours {
                Some(hours) => hours.next(Time::now()),
                None => (Duration::ZERO, Duration::MAX),
            };
            sleep(wait).await;
            if timeout(lasting, self.fill_all(orders)).await.is_ok() {
                return;
            }
        }
    }

    async fn fill_all(&self, orders: &[FillOrder]) {
        for order in orders {
            match self.fill(order).await {
                Ok(true) => {}
                // Titles that are being played hold the room, and all else would be fetched in vain.
                Ok(false) => return,
                Err(error) => tracing::debug!(
                    "cannot fetch {:?} for the cache plan: {error}",
                    order.source.target
                ),
            }
        }
    }

    /// Tells whether the cache took all of it.
    async fn fill(&self, order: &FillOrder) -> Result<bool, WarmError> {
        let objects = self.objects_of(order).await?;
        let _guard = WarmingGuard::begin(&self.services.cache, order.title);
        for (request, share) in objects {
            if share > 0.0 && !self.fill_object(&request, share).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The requests for a title's objects, each with the share of it to cache.
    async fn objects_of(
        &self,
        order: &FillOrder,
    ) -> Result<Vec<(Arc<CacheRequest>, f64)>, WarmError> {
        let route = |target: &str| {
            self.gateway
                .route_for_operator(Some(&order.source.host), target, Default::default())
        };
        let context = route(&order.source.target)?;
        if let Some(ObjectRole::Part(known)) = context.role() {
            let end = known.list.duration().mul_f64(order.shares[0]);
            let mut objects = Vec::new();
            for part in (0..known.list.parts().len()).map(|index| known.at(index)) {
                let own = part.part();
                let Some(target) = part.shared_target().filter(|_| own.time.start < end) else {
                    break;
                };
                let share = (end - own.time.start).div_duration_f64(own.duration());
                objects.push((route(target)?.request().clone(), share.min(1.0)));
            }
            return Ok(objects);
        }
        let requests = match self.gateway.packed_files(&context).await? {
            Some(mut files) => {
                files.layers.truncate(files.title.served_layers());
                [files.layers, files.versions].concat()
            }
            None => vec![context.request().clone()],
        };
        Ok(requests
            .into_iter()
            .zip(order.shares.iter().copied())
            .collect())
    }

    /// Fetches what is missing of the first `share` of an object, and tells whether that is stored.
    async fn fill_object(
        &self,
        request: &Arc<CacheRequest>,
        share: f64,
    ) -> Result<bool, WarmError> {
        let cache = &self.services.cache;
        // This loads the object, so that `is_whole` knows it.
        cache.cached_ranges(&request.key).await;
        if cache.is_whole(request.key.id) {
            return Ok(true);
        }
        let object = warm::open(cache, request).await?;
        let _pin = object.pin();
        let end = object
            .length()
            .map_or(u64::MAX, |length| (length as f64 * share) as u64);
        let mut done = 0;
        while let Some(gap) = object.stored_gaps().into_iter().next()
            && gap.start < end
        {
            if gap.start < done {
                return Ok(false);
            }
            done = gap.end.min(end).min(gap.start + STRIDE);
            object
                .read(gap.start..done)
                .try_for_each(|_| async { Ok(()) })
                .await?;
            cache.eviction().flush().await?;
        }
        Ok(true)
    }
}
