//! The settings that tie several machines together.

use std::path::PathBuf;

use super::LinkRate;
use super::schema::section;
use super::value::Secret;

section! {
    /// Several nodes on one link.
    pub struct FleetSettings {
        /// The Redis through which nodes share `link.rate`, the quota and purges, as
        /// `redis://:PASSWORD@HOST`, or `rediss://…` for TLS.
        redis: Option<Secret>;
        /// A PEM file of the certificates to trust for `rediss://`. Unset, the system's are trusted.
        ca_file: Option<PathBuf>;
        /// How many nodes share the link. While Redis is away, each takes that share of it.
        nodes: u32 = 1, min 1, max 1000;
        /// What sets this fleet's keys in Redis apart from another's.
        name: String = "strata";
    }
}

impl FleetSettings {
    /// What is allowed with a link of this `rate`, but is unlikely to be meant.
    pub(super) fn doubt(&self, rate: LinkRate) -> Option<&'static str> {
        self.redis.as_ref()?;
        match rate {
            LinkRate::Fixed(_) if self.nodes == 1 => {
                Some("fleet.nodes is 1, so this node takes the whole link while Redis is away")
            }
            LinkRate::Auto => Some(
                "a fleet shares only a fixed link.rate, so with \"auto\" Redis carries just purges",
            ),
            _ => None,
        }
    }
}
