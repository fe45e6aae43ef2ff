//! The chores that no request sets off: at start-up, every second, and on a reload.

use std::sync::Arc;

use super::metering::Metering;
use super::warming::Warming;
use super::{link_memory, outages};
use crate::cache::StateFile;
use crate::config::Settings;
use crate::fatal::spawn_vital;
use crate::gateway::Services;
use crate::metrics;
use crate::origin::Origins;

#[derive(Clone)]
pub struct Housekeeper {
    services: Arc<Services>,
    metering: Arc<Metering>,
    warming: Arc<Warming>,
}

impl Housekeeper {
    /// Loads what has to be known before the first request, and starts the tasks that run beside the
    /// requests. Blocks.
    pub fn start(services: Arc<Services>, warming: Arc<Warming>) -> Self {
        let metering = Arc::new(Metering::load(services.clone()));
        outages::load(&services);
        services
            .cache
            .admitted
            .load(&services.cache.state(StateFile::Admitted));
        spawn_vital("the count of the data quota", metering.clone().run());
        spawn_vital("the probing of origins", outages::watch(services.clone()));
        spawn_vital("the warming queue", warming.clone().run());
        Self {
            services,
            metering,
            warming,
        }
    }

    /// Loads the rest of what an earlier run left in the cache folder. Blocks.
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
        cache.admitted.save(&cache.state(StateFile::Admitted));
    }

    /// Queues all that a clean stop leaves for the disk.
    pub fn finish(&self) {
        self.save();
        self.metering.finish();
        outages::save(&self.services);
        self.services.cache.eviction().save_snapshot();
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
        self.metering.tick();
        self.warming.review();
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
            services.sessions.of_media().len(),
        );
        metrics::set(
            &services.metrics.manifests,
            services.catalog.manifest_count(),
        );
        services.cache.eviction().tick();
        services.pacer.measure();
        self.metering.update_gauges();
        outages::update_gauges(services);
    }

    /// Applies what may change while viewers watch. Transfers that are under way keep their origin.
    pub fn reload(&self, settings: &Settings, mut origins: Origins) {
        origins.take_over_from(&self.services.origins.load());
        self.services.origins.store(Arc::new(origins));
        self.services.pacer.reload(settings);
        self.services.cache.eviction().resize(settings.cache.size.0);
    }
}
