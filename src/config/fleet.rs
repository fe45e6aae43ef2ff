//! The settings that tie several machines together.

use super::schema::section;
use super::value::Secret;

section! {
    /// Several nodes on one link.
    pub struct FleetSettings {
        /// The Redis through which nodes share `link.rate` and purges, as `redis://:PASSWORD@HOST`.
        redis: Option<Secret>;
        /// How many nodes share the link. While Redis is away, each takes that share of it.
        nodes: u32 = 1, min 1, max 1000;
        /// What sets this fleet's keys in Redis apart from another's.
        name: String = "strata";
    }
}
