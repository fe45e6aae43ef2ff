//! The chores that no request sets off: at start-up, every second, and on a reload.

use std::sync::Arc;

use super::link_memory;
use crate::config::Settings;
use crate::gateway::Services;
use crate::metrics;
use crate::origin::Origins;

#[derive(Clone)]
pub struct Housekeeper {
    services: Arc<Services>,
}

impl Housekeeper {
    pub fn new(services: Arc<Services>) -> Self {
        Self { services }
    }

    /// Loads what an earlier run left in the cache folder. Blocks.
    pub fn recover(&self) {
        let Services {
            cache,
            catalog,
            demand,
            pacer,
            ..
        } = &*self.services;
        link_memory::load(cache, pacer);
        catalog.load();
        cache.eviction().recover_usage();
        demand.load(cache);
        cache.eviction().recover();
    }

    /// Queues what a later run should know for the disk.
    pub fn save(&self) {
        let Services {
            cache,
            catalog,
            demand,
            pacer,
            ..
        } = &*self.services;
        cache.eviction().save_popularity();
        catalog.save();
        demand.save(cache);
        link_memory::save(cache, pacer);
    }

    /// Ends the viewings that have timed out, reviews the others, and drops what nobody needs.
    pub fn tick(&self) {
        let services = &self.services;
        for viewing in services.sessions.review() {
            if let Some(file) = viewing.playing_file() {
                services.prober.probe_in_background(&file);
            }
        }
        services
            .catalog
            .collect_garbage(2 * services.sessions.idle_timeout());
        services.demand.tick();
        services.cache.eviction().measure_disk();
        services.cache.eviction().tick();
    }

    /// Frees what only objects that are gone had a use for. Called now and then.
    pub fn sweep(&self) {
        let Services { cache, indexes, .. } = &*self.services;
        cache.sweep();
        indexes.sweep(|version| cache.is_current(version));
    }

    pub fn update_gauges(&self) {
        let services = &self.services;
        metrics::set(
            &services.metrics.active_viewings,
            services.sessions.expire().len(),
        );
        metrics::set(
            &services.metrics.manifests,
            services.catalog.manifest_count(),
        );
        services.cache.eviction().tick();
        services.pacer.measure();
    }

    /// Applies what may change while viewers watch. Transfers that are under way keep their origin.
    pub fn reload(&self, settings: &Settings, origins: Origins) {
        self.services.origins.store(Arc::new(origins));
        self.services.pacer.set_rate(settings);
        self.services.cache.eviction().resize(settings.cache.size.0);
    }
}
