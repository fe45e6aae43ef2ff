//! What the nodes of a fleet share through Redis: leases on one link, its data quota, and purges.
//! Nodes know nothing else of each other, and each goes on serving when Redis is away.

mod connection;
mod faults;
mod identity;
mod leases;
mod purges;
mod quota;

use std::collections::VecDeque;
use std::sync::Arc;

use crate::config::FleetSettings;
use crate::fatal::spawn_vital;
use crate::gateway::Services;
use crate::ops::Purger;
use faults::Faults;
use identity::Identity;

pub use connection::Redis;
pub use purges::PurgeMessage;

pub struct Fleet {
    redis: Redis,
    settings: FleetSettings,
    services: Arc<Services>,
    identity: Identity,
    faults: Faults,
    /// Purges that Redis has not taken yet.
    unsent: tokio::sync::Mutex<VecDeque<PurgeMessage>>,
}

impl Fleet {
    /// Blocks.
    pub fn join(
        redis: Redis,
        settings: &FleetSettings,
        services: Arc<Services>,
        purger: Purger,
    ) -> Arc<Self> {
        let pacer = &services.pacer;
        pacer.set_lease(pacer.wants().map(|_| Default::default()));
        let fleet = Arc::new(Self {
            redis,
            settings: settings.clone(),
            identity: Identity::load(services.cache.clone()),
            faults: Faults::new(services.metrics.clone()),
            unsent: Default::default(),
            services,
        });
        spawn_vital("the fleet's lease on the link", fleet.clone().keep_lease());
        spawn_vital("the fleet's quota", fleet.clone().share_quota());
        spawn_vital("the fleet's purging", fleet.clone().follow_purges(purger));
        fleet
    }

    /// What does not work, if anything.
    pub fn fault(&self) -> Option<String> {
        self.faults.summary()
    }

    /// The braces keep a fleet's keys together in a cluster.
    fn key(&self, name: &str) -> String {
        format!("{{{}}}:{name}", self.settings.name)
    }
}
