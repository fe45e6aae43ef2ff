//! Builds the parts of the daemon that requests are served from.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;

use super::plan::CurrentPlan;
use crate::cache::Cache;
use crate::catalog::{Catalog, Player};
use crate::config::{Preference, Settings};
use crate::demux::{IndexCache, Prober};
use crate::failures::RecentFailures;
use crate::layered::Library;
use crate::metrics::Metrics;
use crate::origin::{Origins, Pacer, SharedOrigins};
use crate::sessions::{AdmissionControl, DemandLog, Sessions};

/// It has no state or behaviour of its own: each member keeps its state behind its methods.
pub struct Services {
    pub cache: Arc<Cache>,
    pub origins: SharedOrigins,
    pub pacer: Arc<Pacer>,
    pub sessions: Arc<Sessions>,
    pub admission: AdmissionControl,
    pub demand: Arc<DemandLog>,
    pub catalog: Arc<Catalog>,
    pub library: Library,
    pub indexes: IndexCache,
    pub prober: Prober,
    pub plan: CurrentPlan,
    pub metrics: Arc<Metrics>,
    pub failures: RecentFailures,
    /// The settings `viewing.prefer` and `admission.text_delay`.
    pub(super) preference: Preference,
    pub(super) text_delay: Duration,
}

impl Services {
    pub fn new(
        settings: &Settings,
        cache: Arc<Cache>,
        origins: Origins,
        pacer: Arc<Pacer>,
        metrics: Arc<Metrics>,
    ) -> Self {
        let origins = Arc::new(ArcSwap::from_pointee(origins));
        let demand = Arc::new(DemandLog::new(&settings.plan));
        let sessions = Sessions::new(
            settings,
            cache.clone(),
            pacer.clone(),
            demand.clone(),
            metrics.clone(),
        );
        let sessions = Arc::new(sessions);
        let players = {
            let sessions = sessions.clone();
            move |title| {
                sessions
                    .playing(title)
                    .into_iter()
                    .map(|viewing| viewing as Player)
                    .collect()
            }
        };
        Self {
            admission: AdmissionControl::new(
                settings.admission.clone(),
                cache.clone(),
                pacer.clone(),
                metrics.clone(),
            ),
            catalog: Arc::new(Catalog::new(
                settings,
                cache.clone(),
                origins.clone(),
                players,
            )),
            library: Library::new(settings, cache.clone()),
            indexes: IndexCache::new(settings.rtsp.index_memory.0),
            prober: Prober::new(settings),
            plan: CurrentPlan::new(settings),
            failures: RecentFailures::default(),
            preference: settings.viewing.prefer,
            text_delay: settings.admission.text_delay,
            cache,
            origins,
            pacer,
            sessions,
            demand,
            metrics,
        }
    }
}
