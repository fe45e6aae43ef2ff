//! What viewers want, by title and quality, for `strata plan` and the `planned` policy.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crossbeam_queue::SegQueue;
use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use super::session::Viewing;
use super::track::PartRef;
use super::{Viewings, Visit};
use crate::cache::ObjectHandle;
use crate::config::PlanSettings;
use crate::ids::{TitleId, TrackId};
use crate::plan::{self, ASSUMED_RATE, DemandCatalog, Estimate, LayerDemand, TitleDemand};
use crate::source::Source;
use crate::time::Time;

/// What a planner takes for a title. Each rendition of a manifest is one by itself.
pub type Item = (TitleId, TrackId);

/// How to fetch an item.
#[derive(Clone, Serialize, Deserialize)]
pub struct Whence {
    pub host: String,
    /// A file, any part of a rendition, or a packed title's stream.
    pub target: String,
    /// The length of each layer's track, as the policy measures it.
    pub span: u64,
}

/// Hits queue it rather than wait for the estimates' lock.
enum News {
    Request(Item, Whence, TitleDemand, usize, Time),
    Ending(Item, f64),
}

pub struct Demand {
    news: SegQueue<News>,
    estimates: Mutex<plan::DemandEstimator<Item, Whence>>,
    unsaved: AtomicBool,
}

impl Demand {
    pub fn new(settings: &PlanSettings) -> Self {
        Self {
            news: SegQueue::new(),
            estimates: Mutex::new(plan::DemandEstimator::new(settings, Time::now())),
            unsaved: AtomicBool::new(false),
        }
    }

    /// The estimates, told of all that has happened.
    pub fn estimates(&self) -> MutexGuard<'_, plan::DemandEstimator<Item, Whence>> {
        let mut estimates = self.estimates.lock();
        while let Some(news) = self.news.pop() {
            self.unsaved.store(true, Relaxed);
            match news {
                News::Request(item, whence, title, layers, time) => {
                    estimates.note_request(item, whence, title, layers, time)
                }
                News::Ending(item, share) => estimates.note_ending(item, share),
            }
        }
        estimates
    }

    /// A viewing has ended after this share of the item.
    pub fn note_ending(&self, item: Item, share: f64) {
        self.news.push(News::Ending(item, share));
    }
}

impl Viewing {
    /// Tells whether this is the first time that the viewing asks for `track`.
    pub(super) fn begins_to_want(&self, track: TrackId) -> bool {
        let wanted = &mut self.state.lock().wanted;
        let is_new = !wanted.contains(&track);
        wanted.extend(is_new.then_some(track));
        is_new
    }
}

impl Viewings {
    /// A viewer asks for `layers` layers of an item, and may yet be refused.
    pub(super) fn note_demand(
        &self,
        visit: &Visit,
        item: Item,
        target: String,
        title: TitleDemand,
        layers: usize,
    ) {
        let whence = Whence {
            host: visit.ask().host().into(),
            target,
            span: (title.top_rate() * title.seconds / 8.0) as u64,
        };
        self.demand
            .news
            .push(News::Request(item, whence, title, layers, Time::now()));
    }

    fn single_layer(&self, name: String, rate: f64, seconds: f64) -> TitleDemand {
        let layer = LayerDemand {
            rate,
            revenue: self.settings.revenue_of(&name),
            ..LayerDemand::default()
        };
        TitleDemand {
            name,
            seconds,
            layers: vec![layer],
            ..TitleDemand::default()
        }
    }

    pub(super) fn note_demand_for_file(
        &self,
        visit: &Visit,
        viewing: &Viewing,
        found: &ObjectHandle,
    ) {
        let placement = found.placement();
        // A packed title's versions are counted with the title.
        if let Some(length) = found
            .length()
            .filter(|_| placement.track == TrackId(0) && viewing.begins_to_want(placement.track))
        {
            let seconds = found
                .timing()
                .map_or(ASSUMED_RATE.time_for(length), |timing| timing.duration)
                .as_secs_f64()
                .max(1e-3);
            let title = self.single_layer(
                found.key().target().into(),
                length as f64 * 8.0 / seconds,
                seconds,
            );
            self.note_demand(
                visit,
                (placement.title, placement.track),
                title.name.clone(),
                title,
                1,
            );
        }
    }

    pub(super) fn note_demand_for_part(&self, visit: &Visit, viewing: &Viewing, part: &PartRef) {
        let track = &part.track;
        if !part.listing.is_live && viewing.begins_to_want(track.id) {
            let rate = track
                .nominal
                .get()
                .copied()
                .or_else(|| track.rate())
                .unwrap_or(ASSUMED_RATE);
            let title = self.single_layer(
                format!("{}#{}", track.name, track.id.0),
                rate.0 as f64,
                part.listing.duration().as_secs_f64(),
            );
            self.note_demand(
                visit,
                (track.title, track.id),
                part.part().target.to_string(),
                title,
                1,
            );
        }
    }

    /// The titles that have been asked for, the most wanted first.
    pub fn demand_catalog(&self) -> DemandCatalog {
        self.demand.estimates().catalog(Time::now()).0
    }

    pub(super) fn save_demand(&self) {
        let (estimates, eviction) = (self.demand.estimates(), &self.cache.eviction);
        if eviction.is_recovered() && self.demand.unsaved.swap(false, Relaxed) {
            let lines = estimates
                .ranked(Time::now())
                .filter_map(|record| serde_json::to_vec(&record).ok());
            eviction.save_demand(lines.map(|line| [&line[..], b"\n"].concat()));
        }
    }

    /// Blocks.
    pub(super) fn load_demand(&self) {
        let (saved, mut estimates) = (self.cache.eviction.demand(), self.demand.estimates());
        for (item, estimate) in serde_json::Deserializer::from_slice(&saved)
            .into_iter::<(Item, Estimate<Whence>)>()
            .map_while(Result::ok)
        {
            estimates.restore(item, estimate, Time::now());
        }
    }
}
