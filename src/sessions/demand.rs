//! What viewers ask for, by title and quality, for `strata plan` and the `planned` policy.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crossbeam_queue::SegQueue;
use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use crate::cache::{Cache, StateFile};
use crate::config::PlanSettings;
use crate::ids::{TitleId, TrackId};
use crate::plan::{DemandCatalog, DemandEstimator, Estimate, TitleDemand};
use crate::time::Time;

/// What a planner takes for a title. Each rendition of a manifest is one by itself.
pub type DemandKey = (TitleId, TrackId);

/// How to fetch what a [`DemandKey`] stands for.
#[derive(Clone, Serialize, Deserialize)]
pub struct DemandSource {
    pub host: String,
    /// A file, any part of a rendition, or a packed title's stream.
    pub target: String,
    /// The length of each layer's track, as the policy measures it.
    pub span: u64,
}

/// Hits queue these rather than wait for the estimator's lock.
enum DemandEvent {
    Request(DemandKey, DemandSource, TitleDemand, usize, Time),
    Ending(DemandKey, f64),
}

pub struct DemandLog {
    events: SegQueue<DemandEvent>,
    estimator: Mutex<DemandEstimator<DemandKey, DemandSource>>,
    is_unsaved: AtomicBool,
}

impl DemandLog {
    pub fn new(settings: &PlanSettings) -> Self {
        Self {
            events: SegQueue::new(),
            estimator: Mutex::new(DemandEstimator::new(settings, Time::now())),
            is_unsaved: AtomicBool::new(false),
        }
    }

    /// A viewer asks for `layers` layers of `title`, at `host` and `target`, and may yet be refused.
    pub fn note_request(
        &self,
        key: DemandKey,
        (host, target): (&str, String),
        title: TitleDemand,
        layers: usize,
    ) {
        let source = DemandSource {
            host: host.into(),
            target,
            span: (title.top_rate() * title.seconds / 8.0) as u64,
        };
        self.events.push(DemandEvent::Request(
            key,
            source,
            title,
            layers,
            Time::now(),
        ));
    }

    /// A viewing has ended after this share of the title.
    pub(super) fn note_ending(&self, key: DemandKey, share: f64) {
        self.events.push(DemandEvent::Ending(key, share));
    }

    /// The titles that have been asked for, the most wanted first, and how to fetch each.
    pub fn catalog(&self) -> (DemandCatalog, Vec<(DemandKey, DemandSource)>) {
        self.estimator().catalog(Time::now())
    }

    /// Empties the queue of events. Called now and then.
    pub fn tick(&self) {
        drop(self.estimator());
    }

    /// Queues as many estimates for the disk as there is room for, the most wanted first.
    pub fn save(&self, cache: &Cache) {
        let estimator = self.estimator();
        if !cache.eviction().is_recovered() || !self.is_unsaved.swap(false, Relaxed) {
            return;
        }
        let (file, mut lines) = (cache.state(StateFile::Demand), Vec::new());
        let records = estimator.ranked(Time::now());
        for line in records.filter_map(|record| serde_json::to_vec(&record).ok()) {
            if (lines.len() + line.len()) as u64 >= file.capacity() {
                break;
            }
            lines.extend(line);
            lines.push(b'\n');
        }
        file.write(lines);
    }

    /// Takes back the estimates that an earlier run saved. Blocks.
    pub fn load(&self, cache: &Cache) {
        let saved = cache.state(StateFile::Demand).read();
        let records = serde_json::Deserializer::from_slice(&saved)
            .into_iter::<(DemandKey, Estimate<DemandSource>)>();
        let mut estimator = self.estimator();
        for (key, estimate) in records.map_while(Result::ok) {
            estimator.restore(key, estimate, Time::now());
        }
    }

    /// The estimator, told of all queued events.
    fn estimator(&self) -> MutexGuard<'_, DemandEstimator<DemandKey, DemandSource>> {
        let mut estimator = self.estimator.lock();
        while let Some(event) = self.events.pop() {
            self.is_unsaved.store(true, Relaxed);
            match event {
                DemandEvent::Request(key, source, title, layers, time) => {
                    estimator.note_request(key, source, title, layers, time);
                }
                DemandEvent::Ending(key, share) => estimator.note_ending(key, share),
            }
        }
        estimator
    }
}
