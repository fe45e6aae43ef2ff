//! The settings that tie several machines together.

use std::path::PathBuf;

use super::LinkRate;
use super::schema::section;
use super::value::Secret;

section! {
    /// Several nodes on one link.
    pub struct FleetSettings {
        /// The Redis server through which several strata nodes share `link.rate`, the quota and
        /// purges. Give it as `redis://:PASSWORD@HOST`, or `rediss://…` for TLS.
        redis: Option<Secret>;
        /// A PEM file of the certificates to trust for a `rediss://` server. If unset, the system's
        /// certificates are trusted.
        ca_file: Option<PathBuf>;
        /// The number of strata nodes that share the link. While Redis is unreachable, each node
        /// uses the link rate divided by this number.
        nodes: u32 = 1, min 1, max 1000;
        /// The name of this group of nodes. It keeps the group's keys apart from those of other
        /// groups in the same Redis.
        name: String = "strata";
    }
}

impl FleetSettings {
    /// What is allowed with a link of this `rate`, but is unlikely to be meant.
    pub(super) fn doubt(&self, rate: LinkRate) -> Option<&'static str> {
        self.redis.as_ref()?;
        match rate {
            LinkRate::Fixed(_) if self.nodes == 1 => Some(
                "fleet.nodes is 1, so this node takes the whole link while Redis is unavailable",
            ),
            LinkRate::Auto => Some(
                "a fleet shares only a fixed link.rate, so with \"auto\" Redis is used only for purges",
            ),
            _ => None,
        }
    }
}
