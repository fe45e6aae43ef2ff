//! The `planned` policy under simulation: demand is estimated as requests come, and each plan is
//! filled at once, as if the link had the capacity to spare.

use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use super::caches::{Cost, Segmented, SimCache, TrackKey};
use super::workload::{SimRequest, Workload};
use crate::config::{LinkRate, PlannerName, Settings};
use crate::plan::{self, Allocation, DemandEstimator, Resources};
use crate::policy::Reached;
use crate::time::Time;

/// A long workload is planned for less often than the settings say.
const MAX_PLANS: u32 = 100;

pub struct SimPlanner<'a> {
    workload: &'a Workload,
    cache: Segmented,
    demand: DemandEstimator<u32, ()>,
    planner: PlannerName,
    resources: Resources,
    period: Duration,
    due: Time,
    allocations: HashMap<u32, Allocation>,
}

impl<'a> SimPlanner<'a> {
    pub fn new(workload: &'a Workload, settings: &Settings, cache: Segmented) -> Self {
        let [first, last] = workload.times();
        let period = settings.plan.period.max((last - first) / MAX_PLANS);
        let link = if let LinkRate::Fixed(rate) = settings.link.rate {
            Some(rate)
        } else {
            None
        };
        let (demand, resources) = (
            DemandEstimator::new(&settings.plan, first),
            Resources {
                cache: settings.cache.size,
                link,
            },
        );
        Self {
            workload,
            cache,
            demand,
            planner: settings.plan.planner,
            resources,
            period,
            due: first + period,
            allocations: HashMap::new(),
        }
    }

    /// Returns the bytes that the plan takes from the origin.
    fn plan(&mut self, now: Time) -> u64 {
        let (catalog, titles) = self.demand.catalog(now);
        let allocations = plan::plan(self.planner, &catalog, self.resources);
        let mut shares = Vec::new();
        for ((&(id, ()), planned), allocation) in
            titles.iter().zip(&catalog.titles).zip(&allocations)
        {
            let title = &self.workload.titles[id as usize];
            shares.extend(
                allocation
                    .shares(planned)
                    .enumerate()
                    .filter(|(_, share)| *share > 0.0)
                    .map(|(track, share)| (TrackKey { id, title, track }, share)),
            );
        }
        self.allocations = titles
            .into_iter()
            .map(|(id, ())| id)
            .zip(allocations)
            .collect();
        self.cache.follow(&shares, now)
    }
}

impl SimCache for SimPlanner<'_> {
    fn note_request(&mut self, request: &SimRequest) -> u64 {
        let title = self.workload.titles[request.title as usize].for_planning();
        self.demand.note_request(
            request.title,
            (),
            title,
            request.layers.into(),
            request.time,
        );
        if request.time < self.due {
            return 0;
        }
        self.due = request.time + self.period;
        self.plan(request.time)
    }

    fn allocation(&self, title: u32) -> Option<Allocation> {
        self.allocations.get(&title).copied()
    }

    fn begin(&mut self, place: TrackKey<'_>, now: Time) {
        self.cache.begin(place, now);
    }

    fn end(&mut self, place: TrackKey<'_>, share: f64) {
        self.demand.note_ending(place.id, share);
        self.cache.end(place, share);
    }

    fn gaps(&self, place: TrackKey<'_>, bytes: &Range<u64>) -> Vec<Range<u64>> {
        self.cache.gaps(place, bytes)
    }

    fn read(
        &mut self,
        place: TrackKey<'_>,
        bytes: &Range<u64>,
        reached: &mut Reached,
        now: Time,
    ) -> Cost {
        self.cache.read(place, bytes, reached, now)
    }
}
